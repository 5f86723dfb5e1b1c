//! The parts of a task's `state` that are about its steps and its subtasks. The rules of `state.rs` hold here too.

use baton_shared::{Json, Label, Timestamp, wire::is_default};
use serde::{Deserialize, Serialize};

use crate::lifecycle::{FailedWait, StepCount, Steps, SubtaskGroup, WaitingStep};

/// A number of steps, and their bytes.
type StoredCount = (u32, usize);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredSteps {
    all: StoredCount,
    #[serde(skip_serializing_if = "is_default")]
    before: StoredCount,
    #[serde(skip_serializing_if = "is_default")]
    old: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    waiting: Option<Box<StoredWaiting>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    failed: Option<Box<StoredFailedWait>>,
}

#[derive(Serialize, Deserialize)]
struct StoredFailedWait {
    step: StoredWaiting,
    error_type: String,
    before: StoredCount,
    group: Option<StoredGroup>,
}

impl StoredSteps {
    /// None for a task that has never had a step.
    pub fn of(steps: &Steps) -> Option<Self> {
        let stored = |StepCount { count, bytes }| (count, bytes);
        let failed = |FailedWait { step, error_type, before, group }| {
            let (step, before, group) = (StoredWaiting(step), stored(before), group.map(StoredGroup));
            Box::new(StoredFailedWait { step, error_type, before, group })
        };
        (!is_default(steps)).then(|| Self {
            all: stored(steps.all),
            before: stored(steps.before_stage),
            old: steps.are_of_last_run,
            waiting: steps.waiting.as_deref().cloned().map(StoredWaiting).map(Box::new),
            failed: steps.failed_wait.as_deref().cloned().map(failed),
        })
    }

    pub fn into_steps(self) -> Steps {
        let read = |(count, bytes)| StepCount { count, bytes };
        let failed = |StoredFailedWait { step, error_type, before, group }| {
            Box::new(FailedWait { step: step.0, error_type, before: read(before), group: group.map(|group| group.0) })
        };
        Steps {
            all: read(self.all),
            before_stage: read(self.before),
            are_of_last_run: self.old,
            waiting: self.waiting.map(|step| Box::new(step.0)),
            failed_wait: self.failed.map(|wait| failed(*wait)),
        }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredWaiting(#[serde(with = "WaitingFormat")] WaitingStep);

#[derive(Serialize, Deserialize)]
#[serde(remote = "WaitingStep")]
struct WaitingFormat {
    name: Label,
    began: Timestamp,
    #[serde(default, skip_serializing_if = "is_default")]
    message: Option<Label>,
    #[serde(default, skip_serializing_if = "Json::is_null")]
    tasks: Json,
    #[serde(default, skip_serializing_if = "is_default")]
    is_single: bool,
}

#[derive(Serialize, Deserialize)]
pub struct StoredGroup(#[serde(with = "GroupFormat")] pub SubtaskGroup);

#[derive(Serialize, Deserialize)]
#[serde(remote = "SubtaskGroup")]
struct GroupFormat {
    id: i64,
    stage: u32,
    total: u32,
    spawned: u32,
    open: u32,
    unfinished: u32,
    concurrency: Option<u32>,
}
