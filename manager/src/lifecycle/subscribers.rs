//! The methods that applications' code has asked to have started: for events, and for tasks that fail.

use std::collections::BTreeMap;

use baton_shared::{
    AppName, Failure, Json, Label, TaskId, TaskSpec, limits,
    task::QueueTimeout,
    wire::{Definitions, Subscriber},
};
use serde::Serialize;

use super::Task;

/// Larger params are left out of what a failure handler is given.
const FAILED_PARAMS_BYTES: usize = limits::MIB;

/// A method, and the application that its tasks are for.
pub struct Subscription {
    app: AppName,
    subscriber: Subscriber,
    has_own_queue_timeout: bool,
}

#[derive(Default)]
struct OfOneSender {
    events: BTreeMap<Label, Vec<Subscription>>,
    failures: Vec<Subscription>,
}

/// By the application of the executors that sent them.
#[derive(Default)]
pub struct Subscribers(BTreeMap<AppName, OfOneSender>);

#[derive(Serialize)]
struct FailedTask<'a> {
    id: &'a TaskId,
    method: &'a str,
    params: Option<Json>,
    error: &'a Option<Failure>,
}

impl Subscription {
    pub fn task(&self, value: &Json) -> TaskSpec {
        let mut task = self.subscriber.task(&self.app, value);
        task.queue_timeout = (!self.has_own_queue_timeout).then_some(QueueTimeout::Never);
        task
    }
}

impl Subscribers {
    pub fn set(&mut self, sender: AppName, definitions: &Definitions, app_of: impl Fn(&Label) -> AppName) {
        let subscription = |subscriber: &Subscriber| {
            let defaults = definitions.defaults.get(&subscriber.method);
            let has_own_queue_timeout = defaults.is_some_and(|spec| spec.queue_timeout.is_some());
            Subscription { app: app_of(&subscriber.method), subscriber: subscriber.clone(), has_own_queue_timeout }
        };
        let all = |subscribers: &Vec<Subscriber>| subscribers.iter().map(subscription).collect();
        let events = definitions.subscriptions.iter().map(|(event, list)| (event.clone(), all(list))).collect();
        self.0.insert(sender, OfOneSender { events, failures: all(&definitions.on_failure) });
    }

    pub fn of_event(&self, event: &Label) -> impl Iterator<Item = &Subscription> {
        self.0.values().filter_map(move |sender| sender.events.get(event)).flatten()
    }

    /// The tasks to start for one that has failed for good.
    pub(super) fn of_failure(&self, task: &Task) -> Vec<TaskSpec> {
        let app = task.app_of(task.failing_stage()).or(task.spec.app_name.as_ref());
        let handlers = || self.0.values().flat_map(|sender| &sender.failures).filter(|it| Some(&it.app) == app);
        let (method, mut cause) = (task.failed_method(), task.spec.as_cause().unwrap_or_default());
        if cause.failures >= limits::FAILURE_CHAIN || handlers().any(|it| Some(&it.subscriber.method) == method) {
            return Vec::new();
        }
        cause.failures += 1;
        let start = |handler: &Subscription| {
            let stage = task.spec.commands.iter().find(|stage| Some(&stage.method) == method);
            let failed = task.spec.commands.get(task.failing_stage() as usize).filter(|it| !it.is_wait()).or(stage);
            let params = failed.map(|stage| stage.render(&stage.params(), &task.scope()).unwrap_or(stage.params()));
            let params = params.filter(|params| params.text().len() <= FAILED_PARAMS_BYTES);
            let method = method.map_or("", Label::as_str);
            let mut spec = handler.task(&Json::of(&FailedTask { id: &task.id, method, params, error: &task.error }));
            (spec.cause, spec.traceparent) = (Some(cause.clone()), task.spec.traceparent.clone());
            spec
        };
        handlers().map(start).collect()
    }
}
