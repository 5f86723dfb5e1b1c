use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{ExecutorId, Failure, Json, Label, Span, Status, TaskId, Timestamp};

/// A task on a board, as its owners see it.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Job {
    pub id: TaskId,
    pub board: String,
    pub name: Label,
    pub details: Json,
    pub priority: i32,
    pub status: Status,
    pub done: bool,
    /// Who holds its claim now, or who ended it.
    pub owner: Option<ExecutorId>,
    pub logbook: Vec<Json>,
    pub result: Option<Json>,
    pub error: Option<Failure>,
    pub created_at: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Jobs {
    pub jobs: Vec<Job>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewJob {
    pub name: Label,
    pub details: Option<Json>,
    pub priority: Option<i32>,
    #[serde(default, deserialize_with = "crate::time::short")]
    pub reclaim_delay: Option<Span>,
    pub id: Option<TaskId>,
    /// How many lapsed claims it survives; any number if not given.
    pub max_restarts: Option<u32>,
    pub retention: Option<Span>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct ClaimRequest {
    pub owner: ExecutorId,
    /// 30 seconds if not given.
    #[serde(default, deserialize_with = "crate::time::short")]
    pub expiry: Option<Span>,
    /// Keep the response open, and the claim with it.
    #[serde(default)]
    pub hold: bool,
    /// With `hold`: the owner calls `extend` itself, so the claim also lapses if it vanishes with its connection open.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub owner_extends: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Claimed {
    pub claim: String,
    pub job: Job,
}

/// The body of each call that an owner makes on its job.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct ClaimCall {
    pub claim: Option<String>,
    /// For `extend`; the claim's own if not given.
    #[serde(default, deserialize_with = "crate::time::short")]
    pub expiry: Option<Span>,
    /// For `logbook`.
    pub entry: Option<Json>,
    /// For `consume`.
    pub result: Option<Json>,
    /// For `trash`.
    pub reason: Option<String>,
}
