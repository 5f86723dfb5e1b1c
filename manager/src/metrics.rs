//! What the manager counts.

use std::time::Duration;

use prometheus_client::metrics::counter::Counter;

use crate::scheduler::Output;

#[derive(Debug, Default)]
pub struct Metrics {
    pub dropped_messages: Counter,
}

impl Metrics {
    /// Takes note of a cycle, and of how long it took.
    pub fn record(&self, output: &Output, _took: Duration) {
        self.dropped_messages.inc_by(output.dropped);
    }
}
