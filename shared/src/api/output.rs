//! A task's live output: its stream and its state.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Json, Span};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum EntryKind {
    Data,
    Progress,
    State,
    /// Throw away the earlier entries of its `source`. With no source, throw away all: the stream begins again.
    Reset,
    /// Its value has the task's `status`.
    End,
}

/// One entry of a task's stream.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct StreamEntry {
    /// To go on after it, give this.
    pub id: u64,
    pub kind: EntryKind,
    /// The step or stage that emitted it.
    pub source: Option<String>,
    pub value: Json,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct TaskState {
    /// Null if none has been set.
    pub state: Json,
}

/// What a task's own token may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TaskScope {
    /// Its stream, state and status.
    Read,
    Message,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TaskTokenRequest {
    /// `read` if not given.
    pub scopes: Option<Vec<TaskScope>>,
    /// An hour if not given.
    pub ttl: Option<Span>,
}

/// What a reader is left with, once it has applied each reset: the `data` entries that still count.
pub fn apply_resets(entries: impl IntoIterator<Item = StreamEntry>) -> Vec<StreamEntry> {
    let mut kept = Vec::<StreamEntry>::new();
    for entry in entries {
        match entry.kind {
            EntryKind::Data => kept.push(entry),
            EntryKind::Reset => kept.retain(|earlier| entry.source.is_some() && earlier.source != entry.source),
            _ => {}
        }
    }
    kept
}
