//! A task as the manager holds it in memory. `store/row.rs` and `store/state.rs` say how it is stored.

mod links;
mod mailbox;
mod output;
mod parts;
mod queue;
mod records;
mod size;
mod steps;
mod waits;

use std::{borrow::Cow, collections::VecDeque, sync::LazyLock, time::Duration};

use baton_shared::{
    AppName, ExecutorId, Failure, Json, Label, Stage, Status, TaskId, TaskSpec, Timestamp,
    api::{Progress, RateLimit},
    limits,
    task::RestartPolicy,
    template::Scope,
};
pub use links::*;
pub use mailbox::Mailbox;
pub use output::*;
pub use parts::*;
pub use queue::{BatchKind, Queue, Target};
pub use records::*;
pub use steps::*;
pub use waits::*;

#[derive(Debug, Clone)]
pub struct Task {
    pub id: TaskId,
    /// Its place in the order of submission.
    pub seq: i64,
    /// What its user gave.
    pub spec: TaskSpec,
    pub origin: Origin,

    /// What it is doing. The rules go by this.
    pub phase: Phase,
    /// What users are shown. It follows from the phase, the open attempt and what happened last.
    pub status: Status,
    pub history: VecDeque<HistoryRecord>,
    pub times: Times,
    pub records: Records,
    /// None until it has emitted.
    pub output: Option<Box<Output>>,
    /// A user has paused it. It becomes `PAUSED` once no stage is running.
    pub pause_requested: bool,
    /// Who asked for that, until the task is `PAUSED`.
    pub paused_by: Option<Label>,
    /// It is deleted as soon as it has stopped, and nothing follows from its end.
    pub is_discarded: bool,

    // The present run.
    pub job_id: Label,
    /// The first stage that has no result.
    pub stage: u32,
    /// How many stages have begun and have not been reverted.
    pub stages_begun: u32,
    /// The stages whose condition did not hold.
    pub skipped: Vec<u32>,
    /// Until a new run begins, those of the last are still shown, so there can be more than `stage` of them.
    pub results: Vec<Json>,
    pub steps: Steps,
    pub error: Option<Failure>,
    pub exit_code: Option<i32>,
    pub progress: Option<Progress>,
    pub retries: u32,
    /// Set while `retries` counts those of one stage that has its own `max_retries`.
    pub stage_retries: Option<StageRetries>,
    /// Its next attempt is a retry, which is added to `retries` when it starts.
    pub retry_pending: bool,
    /// How many executors have died while running it.
    pub restarts: u32,
    pub rollback: Rollback,
    pub cleanup: Cleanup,

    // Its attempts.
    /// The number of the latest.
    pub attempt: u32,
    /// The latest, for as long as it may be on a stream or with an executor.
    pub open_attempt: Option<Attempt>,
    /// Who ran it last.
    pub executor_id: Option<ExecutorId>,
    /// Its worker process died with several calls open, so its stage is to run apart from the usual ones.
    pub alone: bool,
    /// How many other such calls may then share its process.
    pub neighbours: u32,

    // How the scheduler finds it again.
    /// It does not start before this.
    pub due: Timestamp,
    /// Set while it is ready to run, and waits for room.
    pub queue: Option<Queue>,
    /// When the rules must look at it again, if nothing else happens.
    pub wake_at: Option<Timestamp>,
    /// Where it stands with its `concurrency_key`.
    pub permit: Permit,
    /// Set while it is in the line of its `order_key`.
    pub turn: Option<Turn>,

    // Other tasks, and the outside.
    /// Those that are open, oldest first. Once it has ended, those that a retry would go on with.
    pub waits: Vec<Wait>,
    /// The subtasks that it waits for, or would wait for again on a retry.
    pub groups: Vec<SubtaskGroup>,
    /// Its subtasks with a higher `seq` belong to the run whose results are shown.
    pub subtasks_after: Option<i64>,
    /// Indexes into `depends_on` of the tasks that have yet to finish.
    pub blocked_on: Vec<u32>,
    pub has_dependents: bool,
    pub paged_work: VecDeque<PagedWork>,
    pub mailbox: Mailbox,
    pub events: TakenEvents,
    /// For a job on a board.
    pub logbook: Vec<Json>,

    /// These two are never stored.
    pub unsaved: Unsaved,
    pub passing: Passing,
}

/// What a task is doing. A run goes from `Active` to `Ending` and then `Done`, and can wait or be interrupted on the way.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Phase {
    /// Its next stage is running, or is to run when it is due and there is room.
    Active,
    /// Nothing can go on until one of its waits has ended. It holds no executor.
    Waiting,
    /// It has `on_resume: revert` and lost its executor in this stage, which is reverted and then runs again.
    RevertingInterrupted(u32),
    /// It will be done with this outcome, once its subtasks have stopped and its stages have been reverted. The
    /// outcome `IDLE` means that it will then be retried from its first stage.
    Ending { outcome: Status, reverting: Option<u32> },
    /// Nothing more will happen by itself.
    Done,
}

/// What `advance` came to, in one move of a task.
pub(super) enum Move {
    /// Something changed, so there may be more to do.
    Changed,
    /// Nothing can be done until a time comes, or something happens.
    Blocked,
    NeedsExecutor,
}

impl Default for Task {
    fn default() -> Self {
        static BLANK: LazyLock<(TaskId, Label)> = LazyLock::new(|| (TaskId::unchecked(""), Label::unchecked("")));
        Self {
            id: BLANK.0.clone(),
            seq: 0,
            spec: TaskSpec::default(),
            origin: Origin::default(),
            phase: Phase::Active,
            status: Status::Idle,
            history: VecDeque::new(),
            times: Times::default(),
            records: Records::default(),
            output: None,
            pause_requested: false,
            paused_by: None,
            is_discarded: false,
            turn: None,
            events: TakenEvents::default(),
            passing: Passing::default(),
            job_id: BLANK.1.clone(),
            stage: 0,
            stages_begun: 0,
            skipped: Vec::new(),
            results: Vec::new(),
            steps: Steps::default(),
            error: None,
            exit_code: None,
            progress: None,
            retries: 0,
            stage_retries: None,
            retry_pending: false,
            restarts: 0,
            rollback: Rollback::NotStarted,
            attempt: 0,
            open_attempt: None,
            executor_id: None,
            alone: false,
            neighbours: 0,
            due: Timestamp::default(),
            queue: None,
            wake_at: None,
            permit: Permit::None,
            cleanup: Cleanup::NotStarted,
            waits: Vec::new(),
            groups: Vec::new(),
            subtasks_after: None,
            blocked_on: Vec::new(),
            has_dependents: false,
            paged_work: VecDeque::new(),
            mailbox: Mailbox::default(),
            logbook: Vec::new(),
            unsaved: Unsaved::default(),
        }
    }
}

impl Task {
    /// A task that is not yet in the life cycle. `create::start` or `create::reject` puts it there.
    pub fn draft(id: TaskId, mut spec: TaskSpec, origin: Origin) -> Box<Self> {
        spec.id = None;
        Box::new(Self { id, spec, origin, ..Self::default() })
    }

    pub fn is_done(&self) -> bool {
        self.phase == Phase::Done
    }

    /// How it will end, if it is on its way to its end.
    pub fn ending(&self) -> Option<Status> {
        if let Phase::Ending { outcome, .. } = self.phase { Some(outcome) } else { None }
    }

    /// The stage that is being reverted.
    pub fn reverting(&self) -> Option<u32> {
        match self.phase {
            Phase::RevertingInterrupted(stage) => Some(stage),
            Phase::Ending { reverting, .. } => reverting,
            _ => None,
        }
    }

    pub fn is_waiting(&self) -> bool {
        self.phase == Phase::Waiting
    }

    /// Whether a stage or a function has begun to wait, and not just the task for its dependencies.
    pub fn waits_in_stage(&self) -> bool {
        self.is_waiting() && !self.waits.iter().any(|wait| wait.is_for(&Awaited::Dependencies))
    }

    pub fn open_waits(&self) -> &[Wait] {
        if self.is_done() || self.ending().is_some() { &[] } else { &self.waits }
    }

    pub fn is_cleaning_up(&self) -> bool {
        matches!(self.cleanup, Cleanup::Running { .. })
    }

    /// It is on its way to its end, perhaps by a cleanup.
    pub fn is_ending(&self) -> bool {
        self.ending().is_some() || self.is_cleaning_up()
    }

    pub fn group(&self, id: i64) -> Option<&SubtaskGroup> {
        self.groups.iter().find(|group| group.id == id)
    }

    pub(super) fn group_mut(&mut self, id: i64) -> Option<&mut SubtaskGroup> {
        self.groups.iter_mut().find(|group| group.id == id)
    }

    /// The subtasks that a stage has spawned, or that a `_MAP_` has.
    pub fn stage_group(&self) -> Option<&SubtaskGroup> {
        self.groups.first().filter(|group| group.gives == Gives::Stage)
    }

    pub fn has_open_subtasks(&self) -> bool {
        self.groups.iter().any(|group| group.open > 0)
    }

    pub fn caches(&self) -> impl Iterator<Item = &GroupCache> {
        self.groups.iter().filter_map(|group| group.cache.as_deref())
    }

    /// The name that it is counted and listed under. It is empty until the task is routed.
    pub fn app(&self) -> &str {
        self.spec.app_name.as_deref().unwrap_or_default()
    }

    pub fn stages(&self) -> u32 {
        self.spec.commands.len() as u32
    }

    /// The stage to run or revert next.
    pub fn next_stage(&self) -> u32 {
        self.reverting().unwrap_or(self.stage)
    }

    /// The stage that a failure now would be of. One that has spawned subtasks is complete, but still answers for them.
    pub fn failing_stage(&self) -> u32 {
        self.stage_group().map_or(self.next_stage(), |group| group.stage)
    }

    /// That of its present stage, or else its own.
    pub fn max_retries(&self) -> u32 {
        let stage = self.spec.commands.get(self.failing_stage() as usize);
        stage.and_then(|stage| stage.max_retries).unwrap_or(self.spec.max_retries())
    }

    pub fn restarts_from_first(&self) -> bool {
        self.spec.restart_policy == Some(RestartPolicy::First)
    }

    /// Whether its next attempt goes on from steps that have been recorded.
    pub fn resumes(&self) -> bool {
        self.steps.in_stage() > 0 && self.reverting().is_none()
    }

    /// Whether its next attempt is only for an executor that takes many waits.
    pub fn needs_waits(&self) -> bool {
        self.steps.needs_waits && self.reverting().is_none()
    }

    pub fn app_of(&self, stage: u32) -> Option<&AppName> {
        self.spec.commands.get(stage as usize)?.app_name.as_ref().or(self.spec.app_name.as_ref())
    }

    pub fn last_result(&self) -> Json {
        self.results.last().cloned().unwrap_or_default()
    }

    /// An executor has it, or will take it.
    pub fn is_running(&self) -> bool {
        self.open_attempt.as_ref().is_some_and(|attempt| attempt.state == AttemptState::Live)
    }

    /// It has been sent out and nobody has reported on it. So an executor may have begun it, or may not.
    pub fn may_have_begun(&self) -> bool {
        self.open_attempt.as_ref().is_some_and(|it| it.owner.is_none() && it.state != AttemptState::Stopping)
    }

    /// Its running attempt has done nothing that would be repeated, missed or left unreverted if it were forgotten.
    pub fn has_only_begun(&self) -> bool {
        let has_news = !self.unsaved.steps.is_empty()
            || !self.unsaved.logs.is_empty()
            || !self.unsaved.output.is_empty()
            || self.progress.is_some();
        !has_news && self.stage == 0 && self.spec.commands.first().is_some_and(|stage| stage.revert.is_none())
    }

    pub fn owner(&self) -> Option<&ExecutorId> {
        self.open_attempt.as_ref()?.owner.as_ref()
    }

    pub fn claim(&self) -> Option<&Claim> {
        self.open_attempt.as_ref()?.claim.as_ref()
    }

    pub fn subtask_state(&self) -> SubtaskState {
        match (self.is_done(), self.status) {
            (false, _) => SubtaskState::Open,
            (true, Status::Finished) => SubtaskState::Finished,
            (true, _) => SubtaskState::Unfinished,
        }
    }

    /// Whether anything of its present run has been done or tried.
    pub fn has_begun(&self) -> bool {
        self.stages_begun > 0 || self.stage > 0 || self.retries > 0 || self.retry_pending || self.owner().is_some()
    }

    /// The key by which it stands for later submissions: its `unique_key` until it is done, or its debounce key until it
    /// is first sent out.
    pub fn unique_key(&self) -> Option<Label> {
        let is_fresh =
            || self.phase == Phase::Active && !self.has_begun() && self.times.queued.or(self.times.finished).is_none();
        unique_key_of(&self.spec).filter(|_| if self.spec.debounce.is_some() { is_fresh() } else { !self.is_done() })
    }

    /// Its rate key and limit.
    pub fn rate(&self) -> Option<(Label, RateLimit)> {
        let limit = self.spec.rate_limit?;
        Some((self.spec.rate_key.as_ref().or(self.first_method())?.clone(), limit))
    }

    /// That of the first stage that needs an executor.
    pub fn first_method(&self) -> Option<&Label> {
        self.spec.commands.iter().find(|stage| !stage.is_wait()).map(|stage| &stage.method)
    }

    /// That of the stage that its error is of.
    pub fn failed_method(&self) -> Option<&Label> {
        let stage = self.error.as_ref()?.stage.and_then(|stage| self.spec.commands.get(stage as usize));
        stage.map(|stage| &stage.method).or(self.first_method())
    }

    /// The dependencies that it still waits for.
    pub fn blockers(&self) -> impl Iterator<Item = &TaskId> {
        self.blocked_on.iter().filter_map(|index| self.spec.depends_on().get(*index as usize))
    }

    /// When it got its error.
    pub fn failed_at(&self) -> Option<Timestamp> {
        self.error.as_ref()?;
        let failed = || self.history.iter().rfind(|record| record.status == Status::Failed).or(self.history.back());
        self.times.finished.filter(|_| self.is_done()).or_else(|| Some(failed()?.at))
    }

    /// The method, error and time that it is counted under. The last run of a cron task is counted with its other runs.
    pub fn counted_failure(&self) -> Option<(&str, &Failure, Timestamp)> {
        let is_a_run = self.records.runs > 0 && self.status == Status::Failed && self.is_done();
        let error = self.error.as_ref().filter(|_| !is_a_run)?;
        Some((self.failed_method().map_or("", |method| method), error, self.failed_at()?))
    }

    /// Where it waits once its rate key has let it through: for its concurrency key, and then for its application.
    pub(super) fn queue_after_rate(&self) -> Option<Queue> {
        self.key_queue().filter(|_| self.permit == Permit::None).or_else(|| {
            let app = self.app_of(self.next_stage())?.clone();
            let target = match BatchKind::of(self, &app) {
                Some(kind) => Target::Batch(kind),
                None => Target::App(app),
            };
            Some(Queue { target, priority: self.spec.priority(), share: self.share() })
        })
    }

    /// A fan-out is a share of its own, so that it does not hold up tasks that come after it.
    fn share(&self) -> Option<Label> {
        self.spec.group.clone().or_else(|| self.origin.parent.as_ref().map(|parent| Label::unchecked(&parent.id)))
    }

    /// Where it waits for its rate key. Tasks that could be held up by different things take turns there.
    pub fn rate_queue(&self) -> Option<Queue> {
        let (key, share) = (self.rate()?.0, self.share());
        let parts =
            [self.app_of(self.next_stage()).map(|app| &**app), share.as_deref(), self.spec.concurrency_key.as_deref()];
        let share = Label::unchecked(parts.map(Option::unwrap_or_default).join(" ").trim_end());
        Some(Queue { target: Target::Rate(key), priority: self.spec.priority(), share: Some(share) })
    }

    /// The task that this one may yet start.
    pub fn next_task(&self) -> Option<&TaskId> {
        self.spec.next_task.as_ref().filter(|_| !self.is_done())
    }

    /// Where it waits for its concurrency key. Each application and priority has a queue of its own, so that tasks that
    /// cannot start hold up no others.
    pub fn key_queue(&self) -> Option<Queue> {
        let share = self.app_of(self.next_stage()).map(|app| Label::unchecked(app));
        Some(Queue { target: Target::Key(self.spec.concurrency_key.clone()?), priority: self.spec.priority(), share })
    }

    /// What it is counted under: its concurrency key while it holds that, or the queue that it is next in.
    pub fn permit_name(&self) -> Option<Label> {
        match self.permit {
            Permit::None => None,
            Permit::NextInLine => self.key_queue().map(|queue| queue.name()),
            Permit::Held => self.spec.concurrency_key.clone(),
        }
    }

    pub fn is_of_map(&self) -> bool {
        self.origin.inputs.index.is_some()
    }

    /// Whether retention or `purge` may delete it, as far as the task itself can tell.
    pub fn is_disposable(&self) -> bool {
        let kept = (self.spec.system == Some(true) || self.spec.cron.is_some()) && !self.is_discarded;
        self.is_done() && !kept && self.paged_work.is_empty() && self.open_attempt.is_none()
    }

    /// When its retention ends. `default` is the manager's.
    pub fn deleted_at(&self, default: Retention) -> Option<Timestamp> {
        if self.is_discarded {
            return self.times.finished.max(self.times.keep_until).filter(|_| self.is_disposable());
        }
        let of_failure = self.spec.failure_retention.or(default.of_failure).filter(|_| self.status != Status::Finished);
        let retention = of_failure.or(self.spec.retention).or(default.usual).filter(|_| self.is_disposable())?;
        let foreseen = self.foreseen_deletion(default).filter(|_| self.status == Status::Finished);
        Some(self.times.finished? + retention.get()).max(self.times.keep_until).max(foreseen)
    }

    /// When it will be deleted if its first attempt finishes quickly. Its row has that time from the start, so that its
    /// end changes no index. The time is rounded up, so that a steady flow of tasks does not give every cycle some to
    /// read and delete. That keeps it for up to two seconds longer than its retention.
    pub fn foreseen_deletion(&self, default: Retention) -> Option<Timestamp> {
        let retention =
            self.spec.retention.or(default.usual).filter(|_| self.attempt == 1 && self.spec.cron.is_none())?.get();
        let slack = Duration::from_secs(1).min(retention / 10);
        let (at, unit) = ((self.times.queued? + retention + slack).millis(), 1.max(slack.as_millis() as i64));
        Some(Timestamp::from_millis(at + (-at).rem_euclid(unit)))
    }
}

/// What a new task would hold. No name has a control character, so a debounce key differs from any unique key.
pub fn unique_key_of(spec: &TaskSpec) -> Option<Label> {
    let of_debounce = || spec.debounce.as_ref().map(|debounce| Label::unchecked(&format!("\x1f{}", debounce.key)));
    spec.unique_key.clone().or_else(of_debounce)
}

/// Whether it matters which tasks were submitted before it.
pub fn depends_on_order(spec: &TaskSpec) -> bool {
    spec.order_key.is_some() || spec.commands.first().is_some_and(|stage| stage.method.as_str() == Stage::PUBLISH)
}

/// The small changes that rules are made of.
impl Task {
    pub(super) fn scope(&self) -> Scope<'_> {
        let results = self.results.get(..self.stage as usize).unwrap_or(&self.results);
        let inputs = &self.origin.inputs;
        Scope { id: &self.id, job_id: &self.job_id, kws: self.spec.kws.as_ref(), results, inputs, executor: None }
    }

    /// Also adds an entry to its history. A task that is cleaning up stays `CANCELLED`, whatever it does.
    pub(super) fn set_status(&mut self, now: Timestamp, status: Status, reason: Option<Cow<'static, str>>) {
        if self.is_cleaning_up() {
            return;
        }
        let executor =
            self.executor_id.clone().filter(|_| status == Status::Executed || self.status == Status::Executed);
        if self.history.len() >= limits::HISTORY
            && let Some(oldest) = self.history.pop_front()
        {
            let last_end = self.times.finished.filter(|_| self.spec.cron.is_some());
            if oldest.is_work() && Some(oldest.at) > last_end && self.times.began <= last_end {
                self.times.began = Some(oldest.at);
            }
        }
        let (stage, attempt) = (self.next_stage(), self.attempt);
        let actor = self.paused_by.take_if(|_| status == Status::Paused);
        self.history.push_back(HistoryRecord { status, at: now, stage, attempt, executor, reason, actor });
        self.unsaved.history = (self.unsaved.history + 1).min(self.history.len());
        self.status = status;
    }

    /// As `set_status`, unless it has that status already.
    pub(super) fn move_to(&mut self, now: Timestamp, status: Status, reason: impl Into<Cow<'static, str>>) {
        if self.status != status {
            self.set_status(now, status, Some(reason.into()));
        }
    }

    /// A stage's own wait goes, and a function's stay open.
    pub(super) fn stop_waiting(&mut self) {
        if self.is_waiting() {
            self.phase = Phase::Active;
        }
        self.waits.retain(|wait| wait.step.is_some());
        self.groups.iter_mut().filter(|group| group.gives == Gives::Stage).for_each(|group| group.is_awaited = false);
    }

    /// Settles how the run ends. `ending::next_move` takes it from there.
    pub(super) fn begin_ending(&mut self, outcome: Status, failure: Option<Failure>) {
        self.exit_code = Some(failure.as_ref().map_or(0, Failure::exit_code));
        self.error = failure.map(Failure::bounded);
        self.phase = Phase::Ending { outcome, reverting: None };
        (self.pause_requested, self.retry_pending, self.steps.lingering) = (false, false, None);
    }

    /// A new `job_id` gives it new idempotency keys.
    pub(super) fn renew_job(&mut self, job_id: Label) {
        self.job_id = job_id;
        if let Some(attempt) = &mut self.open_attempt {
            attempt.is_superseded = true;
        }
    }

    /// Has the rules look at it again at this time, or sooner if they were going to.
    pub(super) fn wake(&mut self, at: Timestamp) {
        self.wake_at = Some(self.wake_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// Whether it is enabled, due and free of its last attempt. If it only has to wait, it is woken in time.
    pub(super) fn may_start(&mut self, now: Timestamp) -> bool {
        // A task that is ending could neither be cancelled nor deleted while it waited to be enabled.
        let is_held = !self.spec.enabled() && self.ending().is_none() && !self.is_cleaning_up();
        if is_held || self.awaits_turn() || self.open_attempt.is_some() || !self.paged_work.is_empty() {
            return false;
        }
        if self.due > now {
            self.wake(self.due);
        }
        self.due <= now
    }
}
