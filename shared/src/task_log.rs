//! Copies what a Rust handler logs with `tracing` into its task's log.

use std::{fmt::Write, sync::Arc};

use tracing::{Event, Level, Subscriber, field::Field};
use tracing_subscriber::{Layer, layer::Context};

use crate::api::LogLevel;

pub type Sink = Arc<dyn Fn(LogLevel, String) + Send + Sync>;

tokio::task_local! {
    /// Set while a handler's future is polled.
    pub static SINK: Sink;
}

/// An application that sets up its own subscriber adds this layer to it.
#[derive(Debug, Clone, Copy, Default)]
pub struct TaskLogLayer;

impl<S: Subscriber> Layer<S> for TaskLogLayer {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let Ok(sink) = SINK.try_with(Sink::clone) else { return };
        let (mut message, mut fields) = (String::new(), String::new());
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(fields, " {name}={value:?}"),
            };
        });
        let level = match *event.metadata().level() {
            Level::ERROR => LogLevel::Error,
            Level::WARN => LogLevel::Warning,
            Level::INFO => LogLevel::Info,
            _ => LogLevel::Debug,
        };
        sink(level, message + &fields);
    }
}
