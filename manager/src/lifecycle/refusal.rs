//! Why a rule or a request changed nothing.

use baton_shared::Invalid;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Refusal {
    #[error("{0}")]
    Invalid(String),
    #[error("{0}")]
    TooLarge(String),
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Unavailable(String),
    /// A report that is late or repeated.
    #[error("it is out of date")]
    Stale,
}

impl Refusal {
    pub fn no_job(board: &str, id: &str) -> Self {
        Self::NotFound(format!("the board `{board}` has no job with the id `{id}`"))
    }

    pub fn no_type(name: &str) -> Self {
        Self::NotFound(format!("there is no type `{name}`"))
    }

    pub fn no_executor(id: &str) -> Self {
        Self::NotFound(format!("there is no live executor with the id `{id}`"))
    }

    pub fn no_schedule(id: &str) -> Self {
        Self::NotFound(format!("there is no schedule with the id `{id}`"))
    }

    pub fn no_task(id: &str) -> Self {
        Self::NotFound(format!("there is no task with the id `{id}`"))
    }
}

impl From<Invalid> for Refusal {
    fn from(error: Invalid) -> Self {
        if error.too_large { Self::TooLarge(error.to_string()) } else { Self::Invalid(error.to_string()) }
    }
}
