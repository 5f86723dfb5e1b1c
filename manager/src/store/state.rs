//! The JSON in a task's `state` column, and the `origin` in its `options` column.
//!
//! These types are the released format. A key may be added, with a default. None may be renamed or change its meaning.
//! A row is written with every change of its task, so keys are short and defaults are left out.

use std::{borrow::Cow, collections::VecDeque};

use baton_shared::{
    AppName, ExecutorId, Failure, Invalid, Json, Label, Span, Status, TaskId, TaskSpec, Timestamp,
    api::{Progress, Topic},
    json, limits,
    template::Inputs,
    wire::is_default,
};
use serde::{Deserialize, Serialize};

use super::{
    history,
    state_steps::StoredSteps,
    state_waits::{StoredGroup, StoredStageWait, StoredWait},
};
use crate::lifecycle::{
    Attempt, AttemptState, Claim, Cleanup, Event, Gives, HistoryRecord, Mailbox, Members, Origin, PagedWork, Parent,
    Phase, Records, Rollback, StageRetries, SubtaskState, TakenEvents, Task, Times, Turn,
};

pub fn write(task: &Task) -> String {
    json::to_text_of_about(256, &StoredState::of(task))
}

/// Gives a task that lacks only what the other columns hold.
pub fn read(text: &str) -> Result<Box<Task>, Invalid> {
    json::parse(text).map(StoredState::into_task)
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct StoredState<'a> {
    job: Option<Label>,
    #[serde(skip_serializing_if = "is_default")]
    done: bool,
    #[serde(skip_serializing_if = "is_default")]
    stage: u32,
    #[serde(rename = "reached", skip_serializing_if = "is_default")]
    stages_begun: u32,
    #[serde(skip_serializing_if = "is_default")]
    skipped: Cow<'a, [u32]>,
    attempt: u32,
    #[serde(skip_serializing_if = "is_default")]
    retries: u32,
    /// The stage, and the task's own count.
    #[serde(skip_serializing_if = "is_default")]
    stage_retries: Option<(u32, u32)>,
    #[serde(skip_serializing_if = "Option::is_none")]
    steps: Option<StoredSteps>,
    #[serde(rename = "retrying", skip_serializing_if = "is_default")]
    retry_pending: bool,
    #[serde(skip_serializing_if = "is_default")]
    restarts: u32,
    #[serde(skip_serializing_if = "is_default")]
    alone: bool,
    #[serde(skip_serializing_if = "is_default")]
    neighbours: u32,
    /// In milliseconds since 1970, like the next two.
    #[serde(rename = "made")]
    created: i64,
    #[serde(rename = "sent", skip_serializing_if = "is_default")]
    queued: Option<i64>,
    #[serde(rename = "ended", skip_serializing_if = "is_default")]
    finished: Option<i64>,
    #[serde(skip_serializing_if = "is_default")]
    scheduled: Option<i64>,
    #[serde(rename = "by", skip_serializing_if = "is_default")]
    executor_id: Option<ExecutorId>,
    #[serde(skip_serializing_if = "is_default")]
    progress: Option<Cow<'a, Progress>>,
    #[serde(rename = "flight", skip_serializing_if = "Option::is_none")]
    open_attempt: Option<StoredAttempt<'a>>,
    #[serde(rename = "pause", skip_serializing_if = "is_default")]
    pause_requested: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    paused_by: Option<Label>,
    #[serde(skip_serializing_if = "is_default")]
    discarded: bool,
    /// Its place at its order key, and whether its turn has come.
    #[serde(skip_serializing_if = "is_default")]
    turn: Option<(i64, bool)>,
    /// The name and key of each topic, and the `seq` of its last event.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    events: Vec<(Label, Option<Label>, i64)>,
    #[serde(skip_serializing_if = "is_default")]
    events_after: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    wait: Option<StoredStageWait>,
    /// A function's waits, and whether it can do nothing until one of them has ended.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    waits: Vec<StoredWait>,
    #[serde(skip_serializing_if = "is_default")]
    blocked: bool,
    #[serde(skip_serializing_if = "is_default")]
    mailbox: Cow<'a, VecDeque<Json>>,
    #[serde(skip_serializing_if = "is_default")]
    mail_names: Cow<'a, VecDeque<Option<Label>>>,
    #[serde(skip_serializing_if = "is_default")]
    mail_keys: Cow<'a, VecDeque<Label>>,
    /// The number of each message, and then that of the last arrival. It is left out while they count from 1.
    #[serde(skip_serializing_if = "is_default")]
    mail_numbers: Vec<u64>,
    #[serde(rename = "family", skip_serializing_if = "Option::is_none")]
    stage_group: Option<StoredGroup>,
    /// A function's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<StoredGroup>,
    #[serde(rename = "first_family", skip_serializing_if = "is_default")]
    subtasks_after: Option<i64>,
    #[serde(skip_serializing_if = "is_default")]
    blocked_on: Cow<'a, [u32]>,
    #[serde(skip_serializing_if = "is_default")]
    has_dependents: bool,
    #[serde(rename = "chores", skip_serializing_if = "Vec::is_empty")]
    paged_work: Vec<StoredWork>,
    #[serde(skip_serializing_if = "is_default")]
    ending: Option<Status>,
    #[serde(rename = "undo", skip_serializing_if = "is_default")]
    reverting: Option<u32>,
    #[serde(skip_serializing_if = "is_default")]
    reverted: bool,
    #[serde(skip_serializing_if = "is_default")]
    revert_error: Option<Cow<'a, Failure>>,
    #[serde(skip_serializing_if = "is_default", with = "CleanupFormat")]
    cleanup: Cleanup,
    #[serde(rename = "spared_until", skip_serializing_if = "is_default")]
    keep_until: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    run_began: Option<Timestamp>,
    #[serde(skip_serializing_if = "is_default")]
    logbook: Cow<'a, [Json]>,
    /// How many reports, and the attempt and number of the next.
    #[serde(skip_serializing_if = "is_default")]
    logs: (u64, u32, u32),
    #[serde(skip_serializing_if = "is_default")]
    runs: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    output: Option<Box<crate::lifecycle::Output>>,
    #[serde(rename = "log", serialize_with = "history::serialize", deserialize_with = "history::deserialize")]
    history: Cow<'a, VecDeque<HistoryRecord>>,
}

impl<'a> StoredState<'a> {
    fn of(task: &'a Task) -> Self {
        let Mailbox { numbers, last_number, .. } = &task.mailbox;
        let has_gaps = *last_number != numbers.len() as u64;
        Self {
            job: Some(task.job_id.clone()),
            done: task.is_done(),
            stage: task.stage,
            stages_begun: task.stages_begun,
            skipped: Cow::Borrowed(&task.skipped),
            attempt: task.attempt,
            retries: task.retries,
            stage_retries: task.stage_retries.map(|StageRetries { stage, of_task }| (stage, of_task)),
            steps: StoredSteps::of(&task.steps),
            retry_pending: task.retry_pending,
            restarts: task.restarts,
            alone: task.alone,
            neighbours: if task.alone { task.neighbours } else { 0 },
            created: task.times.created.millis(),
            queued: task.times.queued.map(Timestamp::millis),
            finished: task.times.finished.map(Timestamp::millis),
            executor_id: task.executor_id.clone(),
            progress: task.progress.as_ref().map(Cow::Borrowed),
            open_attempt: task.open_attempt.as_ref().map(StoredAttempt::of),
            pause_requested: task.pause_requested,
            paused_by: task.paused_by.clone().filter(|_| task.pause_requested),
            scheduled: task.times.scheduled.map(Timestamp::millis),
            discarded: task.is_discarded,
            turn: task.turn.map(|turn| (turn.place, turn.has_come)),
            events: task.events.last.iter().map(|(topic, seq)| (topic.name.clone(), topic.key.clone(), *seq)).collect(),
            events_after: task.events.floor,
            wait: StoredStageWait::of(task),
            waits: task.waits.iter().filter(|wait| wait.step.is_some()).map(StoredWait::of).collect(),
            blocked: task.is_waiting() && task.waits.iter().any(|wait| wait.step.is_some()),
            mailbox: Cow::Borrowed(&task.mailbox.messages),
            mail_names: Cow::Borrowed(&task.mailbox.names),
            mail_keys: Cow::Borrowed(&task.mailbox.keys),
            mail_numbers: numbers.iter().chain([last_number]).copied().take_while(|_| has_gaps).collect(),
            stage_group: task.stage_group().map(StoredGroup::of),
            groups: task.groups.iter().filter(|group| group.gives != Gives::Stage).map(StoredGroup::of).collect(),
            cleanup: task.cleanup.clone(),
            subtasks_after: task.subtasks_after,
            blocked_on: Cow::Borrowed(&task.blocked_on),
            has_dependents: task.has_dependents,
            paged_work: task.paged_work.iter().cloned().map(StoredWork).collect(),
            ending: task.ending(),
            reverting: task.reverting(),
            reverted: task.rollback == Rollback::Complete,
            revert_error: task.rollback.error().map(Cow::Borrowed),
            keep_until: task.times.keep_until,
            run_began: task.times.began,
            logbook: Cow::Borrowed(&task.logbook),
            logs: (task.records.logs, task.records.next_log.0, task.records.next_log.1),
            runs: task.records.runs,
            output: task.output.clone(),
            history: Cow::Borrowed(&task.history),
        }
    }

    fn into_task(self) -> Box<Task> {
        let blank = Task::default();
        let phase = match (self.done, self.ending, self.reverting, self.wait.is_some() || self.blocked) {
            (true, ..) => Phase::Done,
            (_, Some(outcome), reverting, _) => Phase::Ending { outcome, reverting },
            (_, _, Some(stage), _) => Phase::RevertingInterrupted(stage),
            (.., true) => Phase::Waiting,
            _ => Phase::Active,
        };
        let rollback = match self.revert_error {
            Some(error) => Rollback::Failed(error.into_owned()),
            None if self.reverted => Rollback::Complete,
            None => Rollback::NotStarted,
        };
        let (count, mut numbers) = (self.mailbox.len() as u64, VecDeque::from(self.mail_numbers));
        if numbers.len() as u64 != count + 1 {
            numbers = (1..=count).chain([count]).collect();
        }
        let mut task = Box::new(Task {
            phase,
            history: self.history.into_owned(),
            times: Times {
                created: Timestamp::from_millis(self.created),
                queued: self.queued.map(Timestamp::from_millis),
                finished: self.finished.map(Timestamp::from_millis),
                keep_until: self.keep_until,
                scheduled: self.scheduled.map(Timestamp::from_millis),
                began: self.run_began,
            },
            records: Records { logs: self.logs.0, next_log: (self.logs.1, self.logs.2), runs: self.runs },
            output: self.output,
            pause_requested: self.pause_requested,
            paused_by: self.paused_by,
            is_discarded: self.discarded,
            turn: self.turn.map(|(place, has_come)| Turn { place, has_come }),
            events: TakenEvents {
                last: self.events.into_iter().map(|(name, key, seq)| (Topic { name, key }, seq)).collect(),
                floor: self.events_after,
            },
            job_id: self.job.unwrap_or_else(|| blank.job_id.clone()),
            stage: self.stage,
            stages_begun: self.stages_begun,
            skipped: self.skipped.into_owned(),
            progress: self.progress.map(Cow::into_owned),
            retries: self.retries,
            stage_retries: self.stage_retries.map(|(stage, of_task)| StageRetries { stage, of_task }),
            retry_pending: self.retry_pending,
            restarts: self.restarts,
            rollback,
            attempt: self.attempt,
            open_attempt: self.open_attempt.map(StoredAttempt::into_attempt),
            executor_id: self.executor_id,
            alone: self.alone,
            neighbours: self.neighbours,
            cleanup: self.cleanup,
            waits: self.waits.into_iter().map(StoredWait::into_wait).filter(|wait| !wait.sides.is_empty()).collect(),
            groups: self.stage_group.into_iter().chain(self.groups).map(StoredGroup::into_group).collect(),
            subtasks_after: self.subtasks_after,
            blocked_on: self.blocked_on.into_owned(),
            has_dependents: self.has_dependents,
            paged_work: self.paged_work.into_iter().map(|stored| stored.0).collect(),
            mailbox: Mailbox {
                messages: self.mailbox.into_owned(),
                names: self.mail_names.into_owned(),
                keys: self.mail_keys.into_owned(),
                last_number: numbers.pop_back().unwrap_or_default(),
                numbers,
            },
            logbook: self.logbook.into_owned(),
            ..blank
        });
        self.wait.into_iter().for_each(|wait| wait.put_into(&mut task));
        self.steps.into_iter().for_each(|steps| steps.put_into(&mut task));
        task
    }
}

#[derive(Serialize, Deserialize)]
struct StoredAttempt<'a> {
    /// Plain text, since a board's name is not one that users may give an application.
    app: Cow<'a, str>,
    until: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    owner: Option<ExecutorId>,
    #[serde(default, skip_serializing_if = "is_default")]
    mode: StoredMode,
    #[serde(default, skip_serializing_if = "is_default")]
    is_superseded: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    passenger: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    claim: Option<StoredClaim>,
    #[serde(default, skip_serializing_if = "is_default")]
    wait_reports: u32,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
enum StoredMode {
    #[default]
    Live,
    Recalled,
    Stopping,
}

impl<'a> StoredAttempt<'a> {
    fn of(attempt: &'a Attempt) -> Self {
        Self {
            app: Cow::Borrowed(&attempt.app),
            until: attempt.until,
            owner: attempt.owner.clone(),
            mode: match attempt.state {
                AttemptState::Live => StoredMode::Live,
                AttemptState::Recalled => StoredMode::Recalled,
                AttemptState::Stopping => StoredMode::Stopping,
            },
            is_superseded: attempt.is_superseded,
            passenger: attempt.is_passenger,
            claim: attempt.claim.clone().map(StoredClaim),
            wait_reports: attempt.wait_reports,
        }
    }

    fn into_attempt(self) -> Attempt {
        Attempt {
            app: AppName::unchecked(&self.app),
            until: self.until,
            owner: self.owner,
            state: match self.mode {
                StoredMode::Live => AttemptState::Live,
                StoredMode::Recalled => AttemptState::Recalled,
                StoredMode::Stopping => AttemptState::Stopping,
            },
            is_superseded: self.is_superseded,
            is_passenger: self.passenger,
            claim: self.claim.map(|stored| stored.0),
            wait_reports: self.wait_reports,
            told: 0,
            first_to_begin: None,
        }
    }
}

#[derive(Serialize, Deserialize)]
struct StoredClaim(#[serde(with = "ClaimFormat")] Claim);

#[derive(Serialize, Deserialize)]
struct StoredWork(#[serde(with = "WorkFormat")] PagedWork);

// These are stored as they are in memory. If one changes there, its format here stops compiling.

#[derive(Serialize, Deserialize)]
#[serde(remote = "Cleanup")]
enum CleanupFormat {
    NotStarted,
    Running { why: String, until: Option<Timestamp> },
    Over,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Members")]
struct MembersFormat {
    after: i64,
    #[serde(default, skip_serializing_if = "is_default")]
    group: Option<i64>,
    #[serde(default = "unbounded", skip_serializing_if = "is_unbounded")]
    left: u32,
}

fn unbounded() -> u32 {
    u32::MAX
}

fn is_unbounded(left: &u32) -> bool {
    *left > limits::SUBTASKS as u32
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Claim")]
struct ClaimFormat {
    token: Label,
    expiry: Span,
    renewals: u64,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "PagedWork")]
enum WorkFormat {
    CancelSubtasks(#[serde(with = "MembersFormat")] Members),
    RetrySubtasks(#[serde(with = "MembersFormat")] Members),
    CollectResults,
    TellDependents {
        after: i64,
        status: Status,
    },
    LinkDependencies {
        from: u32,
    },
    Tell {
        task: TaskId,
        #[serde(with = "EventFormat")]
        event: Event,
    },
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "Event")]
enum EventFormat {
    Subtask {
        group: i64,
        #[serde(with = "SubtaskStateFormat")]
        from: SubtaskState,
        #[serde(with = "SubtaskStateFormat")]
        to: SubtaskState,
    },
    Follow,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "SubtaskState")]
enum SubtaskStateFormat {
    Open,
    Finished,
    Unfinished,
}

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct StoredOrigin {
    #[serde(skip_serializing_if = "is_default")]
    parent: Option<StoredParent>,
    #[serde(skip_serializing_if = "is_default")]
    inputs: Inputs,
    #[serde(skip_serializing_if = "is_default")]
    fingerprint: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    has_continued: bool,
    #[serde(skip_serializing_if = "is_default")]
    next_spec: Option<Box<TaskSpec>>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct StoredParent {
    id: TaskId,
    #[serde(rename = "family")]
    group: i64,
    depth: u32,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    order_keys: Vec<Label>,
}

impl From<Origin> for StoredOrigin {
    fn from(Origin { parent, inputs, fingerprint, has_continued, next_spec }: Origin) -> Self {
        let parent =
            parent.map(|Parent { id, group, depth, order_keys }| StoredParent { id, group, depth, order_keys });
        Self { parent, inputs, fingerprint, has_continued, next_spec }
    }
}

impl From<StoredOrigin> for Origin {
    fn from(StoredOrigin { parent, inputs, fingerprint, has_continued, next_spec }: StoredOrigin) -> Self {
        let parent =
            parent.map(|StoredParent { id, group, depth, order_keys }| Parent { id, group, depth, order_keys });
        Self { parent, inputs, fingerprint, has_continued, next_spec }
    }
}

#[cfg(test)]
mod tests {
    use sqlx::{Connection, SqliteConnection};

    use super::*;

    #[tokio::test]
    async fn every_state_of_format_1_is_written_back_as_it_was() {
        let mut database = SqliteConnection::connect("sqlite::memory:").await.unwrap();
        let dump = include_str!("../../../tests/released/format-1/sqlite.sql");
        sqlx::raw_sql(dump).execute(&mut database).await.unwrap();
        let query = sqlx::query_scalar("SELECT state FROM tasks WHERE state <> ''");
        let states: Vec<String> = query.fetch_all(&mut database).await.unwrap();
        assert!(states.len() > 20);
        for state in states {
            assert_eq!(write(&read(&state).unwrap()), state);
        }
    }

    /// These last for so short a time that no recorded database holds them.
    #[test]
    fn the_passing_states_of_format_1_are_written_back_as_they_were() {
        let attempt = r#""flight":{"app":"a","until":2,"owner":"e","mode":"Stopping","is_superseded":true}"#;
        let work = r#""chores":[{"CancelSubtasks":{"after":3}},{"RetrySubtasks":{"after":4}},"CollectResults",{"TellDependents":{"after":5,"status":"FAILED"}}]"#;
        let ending = Phase::Ending { outcome: Status::Cancelled, reverting: Some(1) };
        for (keys, phase) in [
            (attempt, Phase::Active),
            (r#""flight":{"app":"a","until":1,"mode":"Recalled"},"pause":true"#, Phase::Active),
            (work, Phase::Active),
            (r#""undo":1"#, Phase::RevertingInterrupted(1)),
            (r#""ending":"CANCELLED","undo":1"#, ending),
        ] {
            let state = format!(r#"{{"job":"j","attempt":1,"made":7,{keys},"log":[]}}"#);
            let task = read(&state).unwrap();
            assert_eq!((task.phase, write(&task)), (phase, state));
        }
    }
}
