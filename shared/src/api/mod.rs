//! The bodies of the HTTP API's requests and replies.

mod access;
mod boards;
mod events;
mod finding;
mod fleet;
mod output;
mod records;
mod replays;
mod schedules;
mod steps;
mod tasks;

pub use access::*;
pub use boards::*;
pub use events::*;
pub use finding::*;
pub use fleet::*;
pub use output::*;
pub use records::*;
pub use replays::*;
pub use schedules::*;
use serde::{Deserialize, Serialize};
pub use steps::*;
pub use tasks::*;
use utoipa::ToSchema;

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
