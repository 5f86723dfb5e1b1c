//! Prometheus metrics. The only label that comes from users is the application, and its values are capped.

use std::{
    collections::HashSet,
    fmt,
    sync::{Mutex, atomic::AtomicU64},
};

use baton_shared::{Status, Timestamp, api::Stats};
use prometheus_client::{
    encoding::prometheus_text,
    metrics::{
        counter::Counter,
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::Histogram,
    },
    registry::Registry,
};

use crate::scheduler::Output;

/// The first that a process meets have a label each, and all later ones share `OTHER`.
const MOST_APPS: usize = 200;
const OTHER: &str = "(other)";
const WAIT_BUCKETS: [f64; 10] = [0.005, 0.025, 0.1, 0.5, 2.5, 10.0, 60.0, 300.0, 1800.0, 7200.0];
const COMMIT_BUCKETS: [f64; 8] = [0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 1.0, 5.0];

type Labels<const N: usize> = [(&'static str, String); N];

pub struct Metrics {
    pub dropped_messages: Counter,
    changes: Family<Labels<2>, Counter>,
    failures: Family<Labels<1>, Counter>,
    waits: Family<Labels<1>, Histogram>,
    pub commits: Histogram,
    apps: Mutex<HashSet<String>>,
}

impl Default for Metrics {
    fn default() -> Self {
        let (dropped_messages, changes, failures, apps) = Default::default();
        let waits: Family<_, _> = Family::new_with_constructor(|| Histogram::new(WAIT_BUCKETS));
        Self { dropped_messages, changes, failures, waits, commits: Histogram::new(COMMIT_BUCKETS), apps }
    }
}

impl Metrics {
    pub fn record(&self, output: &Output) {
        self.dropped_messages.inc_by(output.dropped);
        for run in output.changes.chunk_by(|a, b| a.app_name == b.app_name) {
            let (app, mut counts) = (run[0].app_name.as_deref().unwrap_or_default(), [0; Status::ALL.len()]);
            run.iter().for_each(|change| counts[change.status as usize] += 1);
            for (status, count) in Status::ALL.into_iter().zip(counts).filter(|(_, count)| *count > 0) {
                self.changes.get_or_create(&[self.label(app), ("status", status.to_string())]).inc_by(count);
            }
        }
        for (app, count) in &output.failures {
            self.failures.get_or_create(&[self.label(app)]).inc_by(*count);
        }
        for run in output.waits.chunk_by(|a, b| a.0 == b.0) {
            let waits = self.waits.get_or_create(&[self.label(&run[0].0)]);
            run.iter().for_each(|(_, waited)| waits.observe(waited.as_secs_f64()));
        }
    }

    fn label(&self, app: &str) -> (&'static str, String) {
        let mut apps = baton_shared::lock(&self.apps);
        let has_own = apps.contains(app) || (apps.len() < MOST_APPS && apps.insert(app.to_owned()));
        // The encoder writes a value as it is, and a row that was inserted by SQL can have any name.
        ("app", if has_own { app.replace(['"', '\\', '\n'], "_") } else { OTHER.to_owned() })
    }

    /// Only the leader gives `stats`, so that a sum over all managers counts nothing twice.
    pub fn encode(
        &self,
        is_ready: bool,
        set_aside: u64,
        stats: Option<&Stats>,
        now: Timestamp,
    ) -> Result<String, fmt::Error> {
        let mut registry = Registry::with_prefix("baton_manager");
        registry.register(
            "ready",
            "Whether it has its database, Redis and a leader",
            ConstGauge::new(i64::from(is_ready)),
        );
        registry.register("leader", "Whether it holds the lease", ConstGauge::new(i64::from(stats.is_some())));
        registry.register("set_aside", "Rows that the table of tasks will not take", ConstGauge::new(set_aside as i64));
        registry.register("status_changes", "Changes of tasks to a status", self.changes.clone());
        registry.register("failures", "Tasks that have failed for good", self.failures.clone());
        registry.register("wait_seconds", "How long attempts had been due when they began", self.waits.clone());
        registry.register("commit_seconds", "How long commits took", self.commits.clone());
        registry.register(
            "dropped_messages",
            "Messages on its streams that it could not use",
            self.dropped_messages.clone(),
        );

        let tasks = Family::<Labels<2>, Gauge>::default();
        let [backlog, executors, slots] = [(); 3].map(|()| Family::<Labels<1>, Gauge>::default());
        let oldest = Family::<Labels<1>, Gauge<f64, AtomicU64>>::default();
        for (name, app) in stats.iter().flat_map(|stats| &stats.apps) {
            let label = [self.label(name)];
            // A counter that first appears above 0 shows no increase.
            drop(self.failures.get_or_create(&label));
            for (status, count) in &app.tasks {
                tasks.get_or_create(&[label[0].clone(), ("status", status.to_string())]).inc_by(*count as i64);
            }
            for (family, count) in
                [(&backlog, app.backlog), (&executors, app.executors.into()), (&slots, app.slots.into())]
            {
                family.get_or_create(&label).inc_by(count as i64);
            }
            let age = oldest.get_or_create(&label);
            age.set(app.oldest_due.map_or(0.0, |due| now.since(due).as_secs_f64()).max(age.get()));
        }
        registry.register("tasks", "Tasks that are stored", tasks);
        registry.register("backlog", "Tasks that are due and have not begun", backlog);
        registry.register("oldest_due_seconds", "How long the oldest of the backlog has been due", oldest);
        registry.register("executors", "Executors that are alive", executors);
        registry.register("slots", "Tasks that live executors can run at once", slots);
        let mut text = String::new();
        prometheus_text::encode(&mut text, &registry).map(|()| text)
    }
}
