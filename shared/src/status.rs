use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Invalid;

/// Where a task is in its life cycle.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "UPPERCASE")]
pub enum Status {
    #[default]
    Idle,
    Queued,
    Executed,
    Suspended,
    Waiting,
    Paused,
    Finished,
    Failed,
    Cancelled,
}

impl Status {
    /// Rows store a status as its place here, so a new one goes at the end.
    pub const ALL: [Self; 9] = [
        Self::Idle,
        Self::Queued,
        Self::Executed,
        Self::Suspended,
        Self::Waiting,
        Self::Paused,
        Self::Finished,
        Self::Failed,
        Self::Cancelled,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Idle => "IDLE",
            Self::Queued => "QUEUED",
            Self::Executed => "EXECUTED",
            Self::Suspended => "SUSPENDED",
            Self::Waiting => "WAITING",
            Self::Paused => "PAUSED",
            Self::Finished => "FINISHED",
            Self::Failed => "FAILED",
            Self::Cancelled => "CANCELLED",
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

impl FromStr for Status {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let found = Self::ALL.into_iter().find(|status| status.as_str().eq_ignore_ascii_case(text));
        found.ok_or_else(|| Invalid::unknown("status", text, &Self::ALL.map(Self::as_str)))
    }
}
