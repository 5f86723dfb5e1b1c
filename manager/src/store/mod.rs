//! SQL, on PostgreSQL and SQLite. Nothing outside this module knows any.

mod activity;
mod audit_log;
mod conditions;
mod connect;
mod counts;
mod credentials;
mod events;
mod forwarded_requests;
mod history;
mod insert_notices;
mod lease;
mod list;
mod lookup;
mod notifications;
mod output;
mod postgres_checks;
mod postgres_setup;
mod postgres_url;
mod query_timeout;
mod records;
mod row;
mod schema;
mod search;
mod select;
mod session;
mod set_aside;
pub mod shared_values;
mod state;
mod state_steps;
mod state_waits;
mod statement;
mod steps;
mod storage;
mod tally;
mod text_search;
mod transaction;
mod write;

pub use activity::{ALL, ActivityRow};
pub use audit_log::{AuditFilter, AuditRow};
pub use conditions::Conditions;
pub use connect::Database;
pub use counts::{GroupError, Miscounts};
pub use credentials::{CredentialKind, CredentialRow, Rights};
pub use events::{EventFilter, EventRow};
pub use list::Detail;
pub use notifications::{Delivery, NotificationFilter};
pub use output::{OutputBefore, OutputRow};
pub use records::{LogRow, RunRow};
pub use row::*;
pub use search::{Filter, Found, PageSize};
pub use select::SMALL_ROW;
pub use session::Session;
pub use set_aside::SetAside;
pub use steps::{StepRange, StepRow};
pub use storage::*;
pub use tally::{Block, Counted, FULL_EVERY, IN_FLIGHT, Tally};
pub use text_search::{Match, TextSearch};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// Trying again may help. A commit that fails with this may or may not have been made.
    #[error("{0}")]
    Unavailable(String),
    /// The statement was not made, and the cause may be one of its rows: a lock, a constraint or a trigger.
    #[error("{0}")]
    Rejected(String),
    #[error("another manager has taken the lease")]
    Deposed,
    /// This manager must not use this database.
    #[error("{0}")]
    Refused(String),
}

/// Something about the database that works, but is unlikely to be what was meant.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Warning {
    pub detail: String,
    pub fix: &'static str,
}

impl Warning {
    fn new(detail: impl Into<String>, fix: &'static str) -> Self {
        Self { detail: detail.into(), fix }
    }
}

const ID_IS_TAKEN: &str = "another row of `tasks` has the id";

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

impl From<sqlx::Error> for StoreError {
    fn from(error: sqlx::Error) -> Self {
        const SQLITE_BUSY: &str = "5";
        const STATEMENT_CONFUSED: [&str; 2] = ["42P05", "26000"];
        // Trying again could run one session's parameters in another's statement of the same name.
        if let Some(cause) = error.as_database_error()
            && cause.code().is_some_and(|code| STATEMENT_CONFUSED.contains(&&*code))
        {
            return Self::Refused(format!("{}: {}", cause.message(), postgres_setup::SHARED_SESSIONS));
        }
        if let Some(cause) = error.as_database_error()
            && cause.code().is_some_and(|code| may_be_a_row(&code))
        {
            // PostgreSQL's messages are in the server's language, and SQLite names no constraint.
            let is_of_id = cause.constraint() == Some("tasks_pkey") || cause.message().ends_with(": tasks.id");
            let is_taken = cause.is_unique_violation() && is_of_id;
            return Self::Rejected(if is_taken { ID_IS_TAKEN } else { cause.message() }.to_owned());
        }
        Self::Unavailable(match error.as_database_error() {
            Some(cause) if cause.code().as_deref() == Some(SQLITE_BUSY) => {
                "another process has kept the SQLite file to itself for too long".into()
            }
            Some(cause) => cause.message().to_owned(),
            None => error.to_string(),
        })
    }
}

/// For SQLite that is a constraint, which includes triggers. A PostgreSQL trigger can raise any code, so there it is all
/// but the classes that are about the connection or the server.
fn may_be_a_row(code: &str) -> bool {
    const SQLITE_CONSTRAINT: u32 = 19;
    const OF_THE_SERVER: [&str; 9] = ["08", "25", "28", "3D", "53", "57", "58", "F0", "XX"];
    match code.len() {
        5 => !OF_THE_SERVER.iter().any(|class| code.starts_with(class)),
        _ => code.parse::<u32>().is_ok_and(|code| code & 0xff == SQLITE_CONSTRAINT),
    }
}
