//! The parts of a task's `state` that are about its steps. The rules of `state.rs` hold here too.

use baton_shared::{ExecutorId, Json, Label, Timestamp, wire::is_default};
use serde::{Deserialize, Serialize};

use super::state_waits::{StoredGroup, StoredWait};
use crate::lifecycle::{Awaited, Gives, Lingering, Side, StepCount, Steps, SubtaskGroup, Task, Wait};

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
    #[serde(skip_serializing_if = "is_default")]
    needs_waits: bool,
    #[serde(skip_serializing_if = "is_default")]
    forgotten: Vec<Label>,
    #[serde(skip_serializing_if = "is_default")]
    failed_by: Vec<Label>,
    #[serde(skip_serializing_if = "is_default")]
    last_wait: Option<(Label, String)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    failed_waits: Vec<StoredWait>,
    #[serde(skip_serializing_if = "is_default")]
    lingering: Option<(ExecutorId, Timestamp, StoredCount)>,
    /// These two are only read. Format 2 had one wait at a time, which was the task's own.
    #[serde(skip_serializing)]
    waiting: Option<Box<OnlyWait>>,
    #[serde(skip_serializing)]
    failed: Option<Box<OnlyFailedWait>>,
}

#[derive(Deserialize)]
struct OnlyWait {
    name: Label,
    began: Timestamp,
    message: Option<Label>,
    #[serde(default)]
    tasks: Json,
    #[serde(default)]
    is_single: bool,
}

#[derive(Deserialize)]
struct OnlyFailedWait {
    step: OnlyWait,
    error_type: String,
    group: Option<StoredGroup>,
}

impl OnlyWait {
    /// Makes the group its own, and gives a wait for that.
    fn take(self, group: &mut SubtaskGroup) -> Wait {
        (group.gives, group.tasks) = (if self.is_single { Gives::One } else { Gives::List }, self.tasks);
        Wait::new(Some(self.name), self.began, Awaited::Subtasks(group.id), None)
    }
}

impl StoredSteps {
    /// None for a task that has never had a step.
    pub fn of(steps: &Steps) -> Option<Self> {
        let stored = |StepCount { count, bytes }| (count, bytes);
        (!is_default(steps)).then(|| Self {
            all: stored(steps.all),
            before: stored(steps.before_stage),
            old: steps.are_of_last_run,
            needs_waits: steps.needs_waits,
            forgotten: steps.forgotten.clone(),
            failed_by: steps.failed_by.clone(),
            last_wait: steps.last_wait.clone(),
            failed_waits: steps.failed_waits.iter().map(StoredWait::of).collect(),
            lingering: steps.lingering.as_ref().map(|it| (it.executor.clone(), it.until, stored(it.steps))),
            waiting: None,
            failed: None,
        })
    }

    /// The task has its waits and groups by now.
    pub fn put_into(self, task: &mut Task) {
        let read = |(count, bytes)| StepCount { count, bytes };
        task.steps = Steps {
            all: read(self.all),
            before_stage: read(self.before),
            are_of_last_run: self.old,
            needs_waits: self.needs_waits,
            forgotten: self.forgotten,
            failed_by: self.failed_by,
            last_wait: self.last_wait,
            failed_waits: self.failed_waits.into_iter().map(StoredWait::into_wait).collect(),
            lingering: self
                .lingering
                .map(|(executor, until, steps)| Box::new(Lingering { executor, until, steps: read(steps) })),
        };
        match (self.waiting, task.groups.first_mut(), task.waits.first_mut()) {
            (Some(only), Some(group), _) => task.waits = vec![only.take(group)],
            (Some(only), None, Some(wait)) => {
                if let Some(Side { on: Awaited::Message(name), .. }) = wait.sides.first_mut() {
                    *name = only.message;
                }
                (wait.step, wait.began) = (Some(only.name), only.began);
            }
            _ => {}
        }
        if let Some(failed) = self.failed {
            task.steps.last_wait = Some((failed.step.name.clone(), failed.error_type));
            if let Some(mut group) = failed.group.map(StoredGroup::into_group) {
                task.steps.failed_waits.push(failed.step.take(&mut group));
                task.groups.push(group);
            }
        }
    }
}
