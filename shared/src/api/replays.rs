//! What `baton check` needs of an application's unfinished tasks.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Step;
use crate::{Json, Label, TaskId};

/// The call that a worker would be given for a task's present stage.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Replay {
    #[serde(deserialize_with = "TaskId::stored")]
    pub task_id: TaskId,
    pub job_id: Label,
    pub stage: u32,
    pub attempt: u32,
    pub method: Label,
    /// With their templates filled in.
    pub params: Json,
    /// With the libraries' own notes.
    pub steps: Vec<Step>,
    /// The names of its open waits.
    pub open: Vec<Label>,
    /// It has been given all its records, and has come to rest at those waits.
    pub is_waiting: bool,
    pub cleanup: bool,
    /// That of its last failure.
    pub error_type: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct ReplayPage {
    pub replays: Vec<Replay>,
    /// How many tasks were looked at for this page.
    pub seen: u64,
    pub next: Option<String>,
}
