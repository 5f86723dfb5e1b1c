//! The parts of a task's `state` that are about its waits and its subtasks. The rules of `state.rs` hold here too.

use baton_shared::{Failure, Json, Label, Timestamp, api::Topic, wire::is_default};
use serde::{Deserialize, Serialize};

use crate::lifecycle::{Awaited, Gives, Side, SubtaskGroup, Task, Wait};

/// A stage's own wait.
#[derive(Serialize, Deserialize)]
pub struct StoredStageWait {
    on: StageAwaited,
    limit: Option<Timestamp>,
    /// The numbers of its two sides, once they have passed.
    #[serde(default, skip_serializing_if = "is_default")]
    passed: [Option<u64>; 2],
}

#[derive(Serialize, Deserialize)]
enum StageAwaited {
    Timer(Timestamp),
    Message,
    Subtasks,
    Dependencies,
}

impl StoredStageWait {
    pub fn of(task: &Task) -> Option<Self> {
        let sides = &task.waits.first().filter(|wait| wait.step.is_none() && task.is_waiting())?.sides;
        let on = match sides.first()?.on {
            Awaited::Timer(time) | Awaited::Timeout(time) => StageAwaited::Timer(time),
            Awaited::Message(_) | Awaited::Event(_) => StageAwaited::Message,
            Awaited::Subtasks(_) => StageAwaited::Subtasks,
            Awaited::Dependencies => StageAwaited::Dependencies,
        };
        Some(Self { on, limit: sides.get(1).and_then(Side::time), passed: [0, 1].map(|at| sides.get(at)?.passed) })
    }

    /// The task has its groups and its history by now.
    pub fn put_into(self, task: &mut Task) {
        let on = match self.on {
            StageAwaited::Timer(time) => Awaited::Timer(time),
            StageAwaited::Message => Awaited::Message(None),
            StageAwaited::Subtasks => Awaited::Subtasks(task.groups.first().map_or(0, |group| group.id)),
            StageAwaited::Dependencies => Awaited::Dependencies,
        };
        task.groups.iter_mut().for_each(|group| group.is_awaited = true);
        let began = task.history.iter().rfind(|record| record.status == baton_shared::Status::Waiting);
        let mut wait = Wait::new(None, began.map_or(task.times.created, |record| record.at), on, self.limit);
        wait.sides.iter_mut().zip(self.passed).for_each(|(side, passed)| side.passed = passed);
        task.waits = vec![wait];
    }
}

/// A function's wait.
#[derive(Serialize, Deserialize)]
pub struct StoredWait {
    name: Option<Label>,
    /// In milliseconds since 1970.
    began: i64,
    sides: Vec<StoredSide>,
    #[serde(default, skip_serializing_if = "is_default")]
    is_delay: bool,
}

impl StoredWait {
    pub fn of(wait: &Wait) -> Self {
        let sides = wait.sides.iter().cloned().map(StoredSide).collect();
        Self { name: wait.step.clone(), began: wait.began.millis(), sides, is_delay: wait.is_delay }
    }

    pub fn into_wait(self) -> Wait {
        let sides = self.sides.into_iter().map(|side| side.0).collect();
        Wait { step: self.name, began: Timestamp::from_millis(self.began), sides, is_delay: self.is_delay }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredSide(#[serde(with = "SideFormat")] Side);

#[derive(Serialize, Deserialize)]
#[serde(remote = "Side")]
struct SideFormat {
    #[serde(default, skip_serializing_if = "is_default")]
    name: Option<Label>,
    #[serde(with = "AwaitedFormat")]
    on: Awaited,
    #[serde(default, skip_serializing_if = "is_default")]
    passed: Option<u64>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Awaited")]
enum AwaitedFormat {
    Timer(Timestamp),
    Timeout(Timestamp),
    Message(Option<Label>),
    Event(Topic),
    Subtasks(i64),
    Dependencies,
}

#[derive(Serialize, Deserialize)]
pub struct StoredGroup {
    id: i64,
    stage: u32,
    total: u32,
    spawned: u32,
    open: u32,
    unfinished: u32,
    concurrency: Option<u32>,
    /// How far `after` is past `id`.
    #[serde(default, skip_serializing_if = "is_default")]
    skip: i64,
    #[serde(default, skip_serializing_if = "is_default", with = "GivesFormat")]
    gives: Gives,
    #[serde(default, skip_serializing_if = "Json::is_null")]
    tasks: Json,
    /// For a stage's own group, this follows from the stage's wait.
    #[serde(default, skip_serializing_if = "is_default")]
    awaited: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    ended: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    outcome: Option<Result<Json, Failure>>,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Gives")]
enum GivesFormat {
    Stage,
    One,
    List,
    Settled,
}

impl StoredGroup {
    pub fn of(group: &SubtaskGroup) -> Self {
        let SubtaskGroup { id, stage, total, spawned, open, unfinished, concurrency, gives, ended, .. } = *group;
        let (skip, awaited) = (group.after - id, group.is_awaited && gives != Gives::Stage);
        let (tasks, outcome) = (group.tasks.clone(), group.outcome.clone());
        Self { id, stage, total, spawned, open, unfinished, concurrency, skip, gives, tasks, awaited, ended, outcome }
    }

    pub fn into_group(self) -> SubtaskGroup {
        let Self { id, stage, total, spawned, open, unfinished, concurrency, gives, tasks, ended, outcome, .. } = self;
        let (after, is_awaited, cache) = (id.saturating_add(self.skip), self.awaited, None);
        SubtaskGroup {
            id,
            after,
            stage,
            total,
            spawned,
            open,
            unfinished,
            concurrency,
            gives,
            tasks,
            is_awaited,
            ended,
            outcome,
            cache,
        }
    }
}
