//! What work passes on to the work that it starts.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::TaskSpec;
use crate::{Label, wire::is_default};

/// A handler is given this with its call, and its library adds it to each task and event that the handler makes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Cause {
    /// For a task that nothing else gives a group.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Label>,
    /// How many failure handlers have led to it.
    #[serde(skip_serializing_if = "is_default")]
    pub failures: u32,
}

impl TaskSpec {
    /// What this task passes on. None if that is nothing.
    pub fn as_cause(&self) -> Option<Cause> {
        let failures = self.cause.as_ref().map_or(0, |cause| cause.failures);
        (self.group.is_some() || failures > 0).then(|| Cause { group: self.group.clone(), failures })
    }

    /// It comes after all other defaults.
    pub fn take_group_of_cause(&mut self) {
        let inherited = self.cause.as_mut().and_then(|cause| cause.group.take());
        self.group = self.group.take().or(inherited);
        self.cause.take_if(|cause| is_default(cause));
    }
}
