//! Counts and times stages. No label's values come from tasks, so their number is bounded.

use std::time::Duration;

use prometheus_client::{
    metrics::{counter::Counter, family::Family, histogram::Histogram},
    registry::Registry,
};

use super::StageOutcome;

const BUCKETS: [f64; 12] = [0.001, 0.005, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0, 600.0, 3600.0];

pub type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    stages: Family<Labels<2>, Counter>,
    durations: Family<Labels<1>, Histogram>,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { stages: Family::default(), durations: Family::new_with_constructor(|| Histogram::new(BUCKETS)) }
    }
}

impl Metrics {
    /// `method` must be one that the executor has, or empty.
    pub fn record(&self, method: &str, ended: StageOutcome, ran: Option<Duration>) {
        // The encoder writes a label's value as it is.
        let method = ("method", method.replace(['"', '\\', '\n'], "_"));
        self.stages.get_or_create(&[method.clone(), ("outcome", ended.as_str().to_owned())]).inc();
        if let Some(ran) = ran {
            self.durations.get_or_create(&[method]).observe(ran.as_secs_f64());
        }
    }

    pub fn register(&self, registry: &mut Registry) {
        registry.register("stages", "Stages that have ended", self.stages.clone());
        registry.register("stage_duration_seconds", "How long methods ran", self.durations.clone());
    }
}
