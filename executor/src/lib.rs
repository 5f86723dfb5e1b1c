//! Baton's executor, as a library: register async functions as methods, and run.
//!
//! ```no_run
//! use baton_executor::{Context, Executor, Failure};
//!
//! #[tokio::main]
//! async fn main() -> anyhow::Result<()> {
//!     Executor::from_args()?.method("total", total).run().await
//! }
//!
//! async fn total(prices: Vec<f64>, _stage: Context) -> Result<f64, Failure> {
//!     Ok(prices.iter().sum())
//! }
//! ```
//!
//! Handlers run on the application's runtime. Reading tasks, timing stages and reporting have one thread of their own,
//! and pings another, so a handler that blocks holds up only other handlers.
//!
//! # Inside
//!
//! Each of these uses only those below it:
//!
//! | Module | Its job |
//! |---|---|
//! | `executor` | the public builder |
//! | `engine` | the loops that read tasks and the inbox, send pings and serve metrics; and starting and stopping them |
//! | `attempt` | running one task's stages in order, and reporting each |
//! | `state` | what those share: the free slots, the running attempts, and the reports that wait for a manager |
//! | `methods` | the kinds of code that a stage can call, worker processes among them |
//! | `context`, `telemetry` | what a handler is given; counters and spans |
//! | `steps` | the steps and waits of one call of a durable function |

mod attempt;
mod context;
mod engine;
mod executor;
mod methods;
#[doc(hidden)]
pub mod program;
mod state;
mod steps;
mod telemetry;
pub mod testing;
mod threads;
mod warning_limit;

pub use baton_shared::{
    Failure, Invalid, Json, Stage, TaskId, TaskSpec, config::Config, daemon::Shutdown, streams::Streams, task::Action,
};
pub use baton_shared::{
    Timestamp,
    api::NewEvent,
    task::{Batch, Cause},
};
pub use baton_shared::{api::LogLevel, task_log::TaskLogLayer};
pub use context::{Context, Item, Side, StepOptions, Won};
pub use executor::{Executor, FailedTask};
#[doc(hidden)]
pub use methods::check;
#[cfg(fuzzing)]
pub use methods::{CallEvent, WorkerMessage};
