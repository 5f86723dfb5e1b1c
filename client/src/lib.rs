//! A typed client for Baton's HTTP API.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use baton_client::{Client, TaskSpec};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new("http://127.0.0.1:7420")?;
//! let spec = TaskSpec::parse(r#"{"commands": [{"method": "echo", "params": "hello"}]}"#)?;
//! let task = client.submit_and_wait(&spec, Duration::from_secs(30)).await?;
//! println!("{} {:?}", task.status, task.result);
//! # Ok(())
//! # }
//! ```

mod access;
mod boards;
mod error;
mod events;
mod finding;
mod fleet;
mod notifications;
mod output;
mod published;
mod schedules;
mod settings;
mod tasks;
mod transport;

pub use access::AuditFilter;
pub use baton_shared::{Json, Span, Stage, Status, TaskId, TaskSpec, api};
pub use boards::{Board, Claim};
pub use error::{Error, Result};
pub use events::{Event, EventFilter, Events};
pub use finding::TaskFilter;
pub use notifications::NotificationFilter;
pub use output::Stream;
pub use published::PublishedFilter;
pub use schedules::ScheduleFilter;
pub use transport::Client;
