use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Failure, Json, Label, Timestamp};

/// A recorded step of a durable function, or the outcome of one of its waits.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Step {
    pub name: Label,
    pub stage: u32,
    pub result: Json,
    /// Set for a step that failed, and for a wait that timed out or whose subtasks did not all finish.
    pub error: Option<Failure>,
    pub started_at: Timestamp,
    pub finished_at: Timestamp,
}

impl Step {
    /// What it counts for, towards the limit on a task's results.
    pub fn size(&self) -> usize {
        let error = |error: &Failure| error.message.len() + error.details.as_ref().map_or(0, |json| json.text().len());
        self.result.text().len() + self.error.as_ref().map_or(0, error)
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Steps {
    /// In the order in which they were recorded.
    pub steps: Vec<Step>,
}

/// A wait that has not ended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct OpenWait {
    /// Null for a stage's own wait.
    pub name: Option<Label>,
    pub since: Timestamp,
    /// The first of these to end, ends it. A timeout is one of them.
    pub sides: Vec<WaitSide>,
}

/// One thing that a wait is for.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct WaitSide {
    /// Set in a `first`.
    pub name: Option<Label>,
    pub message: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub event: Option<super::Topic>,
    pub until: Option<Timestamp>,
    /// How many have not ended.
    pub subtasks: Option<u32>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct UnreadMessages {
    /// Oldest first.
    pub messages: Vec<UnreadMessage>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct UnreadMessage {
    pub name: Option<Label>,
    pub message: Json,
}

/// How to retry. A step or stage that is named is forgotten, with all later ones.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct RetryOptions {
    pub from_step: Option<Label>,
    /// With `from_step`, it says which stage's step of that name is meant.
    pub from_stage: Option<u32>,
    /// Also retry the tasks that were cancelled because this one did not finish.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub dependents: bool,
}
