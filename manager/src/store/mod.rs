//! SQL, on PostgreSQL and SQLite. Nothing outside this module knows any.

mod connect;
mod forwarded_requests;
mod history;
mod lease;
mod list;
mod lookup;
mod notifications;
mod postgres_checks;
mod postgres_setup;
mod postgres_url;
mod query_timeout;
mod row;
mod schema;
mod session;
mod state;
mod storage;
mod tally;
mod write;

pub use connect::Database;
pub use list::Filter;
pub use notifications::{Delivery, NotificationFilter};
pub use row::*;
pub use session::Session;
pub use storage::*;
pub use tally::{Block, Counted, FULL_EVERY, IN_FLIGHT, Tally};

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    /// Trying again may help. A commit that fails with this may or may not have been made.
    #[error("{0}")]
    Unavailable(String),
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
        Self::Unavailable(match error.as_database_error() {
            Some(cause) if cause.code().as_deref() == Some(SQLITE_BUSY) => {
                "another process has kept the SQLite file to itself for too long".into()
            }
            Some(cause) => cause.message().to_owned(),
            None => error.to_string(),
        })
    }
}
