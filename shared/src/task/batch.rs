//! Tasks that share one call.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Label, Span, time};

/// Tasks of one method and `key` are given to one call: when `size` of them are due, or the oldest has been for `wait`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Batch {
    pub size: u32,
    /// With none, a call takes those that are due when there is room for it.
    #[serde(default, deserialize_with = "time::short")]
    pub wait: Span,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Label>,
}

impl Batch {
    pub fn new(size: u32, wait: impl Into<Span>) -> Self {
        Self { size, wait: wait.into(), key: None }
    }

    #[must_use]
    pub fn with_key(self, key: Label) -> Self {
        Self { key: Some(key), ..self }
    }
}
