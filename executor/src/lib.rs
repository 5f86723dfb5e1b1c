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

mod attempt;
mod clock;
mod context;
mod engine;
mod executor;
mod heartbeat;
mod held;
mod inbox;
mod intake;
mod methods;
mod outbox;
mod reporter;
mod stage;
mod telemetry;
pub mod testing;
mod threads;
mod throttle;
mod web;

pub use baton_shared::{
    Failure, Invalid, Json, Stage, TaskId, TaskSpec, config::Config, daemon::Shutdown, streams::Streams, task::Action,
};
pub use context::Context;
pub use executor::Executor;

/// Nothing here leaves its data half changed, so a panic elsewhere is no reason to refuse a lock.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
