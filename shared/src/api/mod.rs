//! The bodies of the HTTP API's requests and replies.

mod boards;
mod events;
mod finding;
mod fleet;
mod output;
mod records;
mod schedules;
mod steps;
mod tasks;

pub use boards::*;
pub use events::*;
pub use finding::*;
pub use fleet::*;
pub use output::*;
pub use records::*;
pub use schedules::*;
use serde::{Deserialize, Serialize};
pub use steps::*;
pub use tasks::*;
use utoipa::ToSchema;

use crate::{AppName, Span, Timestamp};

/// An error, as RFC 9457 describes it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    pub kind: String,
    pub title: String,
    pub status: u16,
    /// The field and the cause.
    pub detail: String,
}

/// What a temporary token may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum TokenScope {
    Read,
    Submit,
    Manage,
    Board,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenRequest {
    pub scopes: Vec<TokenScope>,
    /// Applications and boards; all of them if not given.
    pub apps: Option<Vec<AppName>>,
    /// An hour if not given.
    pub ttl: Option<Span>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Token {
    pub token: String,
    pub expires_at: Timestamp,
}
