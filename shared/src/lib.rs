//! What Baton's manager, executor and client have in common: the task model, templates and conditions, the stream
//! protocol and its transports, and configuration.

pub mod api;
pub mod budget;
pub mod condition;
pub mod config;
pub mod cron;
pub mod daemon;
pub mod document;
mod failure;
pub mod http;
mod invalid;
pub mod json;
pub mod limits;
mod names;
pub mod outage;
mod status;
pub mod streams;
pub mod task;
pub mod task_log;
pub mod template;
pub mod text;
mod time;
pub mod wire;
pub mod zones;

pub use baton_system::open_files;
pub use failure::Failure;
pub use invalid::Invalid;
pub use json::Json;
pub use names::{AppName, ExecutorId, Label, TaskId};
pub use status::Status;
pub use task::{Stage, TaskSpec};
pub use time::{Span, TimeInput, Timestamp, backoff, brief};

/// The version of this release, as pings and `--version` give it.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// Picks the TLS implementation for the process, unless the application has picked its own.
#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds in a fraction of the time")]
pub fn install_tls() {
    let _ = rustls::crypto::ring::default_provider().install_default();
}

/// Takes a lock even if a thread has panicked with it: nothing in Baton leaves such data half changed.
pub fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}
