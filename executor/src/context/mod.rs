//! What a handler knows about its stage, and what it can do besides returning.

mod batch;
mod clock;
mod log_buffer;
mod output;
mod step_options;
mod steps;
mod waits;

use std::{
    any::{Any, TypeId, type_name},
    collections::HashMap,
    fmt,
    sync::{
        Arc, Mutex, OnceLock,
        atomic::{AtomicBool, AtomicU32, Ordering},
    },
    task::Waker,
};

use baton_shared::{
    Failure, Invalid, Json, TaskId, TaskSpec, Timestamp,
    api::{LogLevel, Progress},
    limits, lock,
    task::{Action, Cause, RestartPolicy},
    wire::RunTask,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

pub(crate) use self::clock::{Clock, Reading};
pub use self::{
    batch::Item,
    step_options::StepOptions,
    waits::{Side, Won},
};
use self::{batch::Items, log_buffer::LogBuffer, output::OutputBuffer};
use crate::steps::{Replay, StepLog, TestSteps};

pub(crate) type HandlerState = HashMap<TypeId, Box<dyn Any + Send + Sync>>;

/// Why a call's failure may not be its own fault.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum OutsideCause {
    /// Its process died with so many calls open.
    SharedProcess(u32),
    /// Its process had so many calls open, and was killed since one of them kept all from going on.
    Blocked(u32),
    /// It was sent to a process that was blocked, and that never read it.
    NeverRead,
    /// Its process got a signal that may be on its way to the executor too.
    Signal,
}

impl OutsideCause {
    /// What fails this soon after a process was told to stop is taken to have been told too.
    pub const AFTER_A_SIGNAL: std::time::Duration = std::time::Duration::from_secs(2);
}

/// One call of a method. It is cheap to clone, and can be sent to other threads.
#[derive(Clone)]
pub struct Context(Arc<Inner>);

struct Inner {
    task: Arc<RunTask>,
    /// These two change if the call lingers, and goes on in another attempt.
    attempt: AtomicU32,
    retries: AtomicU32,
    is_lingering: AtomicBool,
    place_wanted: Notify,
    stage: u32,
    result: Option<Json>,
    handler_state: Arc<HandlerState>,
    /// That of the stage's own span, if it has one.
    traceparent: Option<String>,
    clock: Clock,
    cancel: CancellationToken,
    watched: AtomicBool,
    outside_cause: OnceLock<OutsideCause>,
    has_timed_out: AtomicBool,
    progress: Mutex<Option<Progress>>,
    progress_made: Notify,
    /// With their total size.
    subtasks: Mutex<(Vec<Json>, usize)>,
    steps: StepLog,
    /// Only a Rust handler has one, from its first step or wait.
    replay: OnceLock<Arc<Replay>>,
    /// That of the Tokio task that runs such a handler.
    driver: Mutex<Option<Waker>>,
    /// None if lines are not kept.
    log: Option<LogBuffer>,
    test_steps: Option<Arc<TestSteps>>,
    items: Items,
    output: OutputBuffer,
}

/// What a [`Context`] is made from.
pub(crate) struct CallSetup {
    pub task: Arc<RunTask>,
    pub stage: u32,
    /// Of the stage that is reverted.
    pub result: Option<Json>,
    pub handler_state: Arc<HandlerState>,
    pub traceparent: Option<String>,
    pub steps: StepLog,
    pub keeps_log: bool,
    pub stream_limit: u64,
    pub test_steps: Option<Arc<TestSteps>>,
    /// For a batch.
    pub items: Vec<Item>,
}

impl Context {
    pub fn task_id(&self) -> &TaskId {
        &self.0.task.task_id
    }

    /// The id of this run of the task.
    pub fn job_id(&self) -> &str {
        &self.0.task.job_id
    }

    /// The stage's index, from 0.
    pub fn stage(&self) -> u32 {
        self.0.stage
    }

    /// Higher each time the task is sent to an executor.
    pub fn attempt(&self) -> u32 {
        self.0.attempt.load(Ordering::Relaxed)
    }

    /// How many times this run has been retried since its last recorded step.
    pub fn retries(&self) -> u32 {
        let is_reset = self.0.task.restart_policy != RestartPolicy::First && self.0.steps.has_progressed();
        if is_reset { 0 } else { self.0.retries.load(Ordering::Relaxed) }
    }

    /// Whether a failure of this call would not be retried.
    pub fn last_try(&self) -> bool {
        self.action() == Action::Revert || self.retries() >= self.0.task.max_retries
    }

    pub fn action(&self) -> Action {
        self.0.task.action
    }

    /// The same whenever this stage runs again after a crash or for a retry, and new for a new run. Inside a
    /// [step](Self::step), it is that step's own.
    pub fn idempotency_key(&self) -> String {
        steps::own_key(self.0.task.idempotency_key(self.0.stage))
    }

    /// The W3C trace context: that of the stage's own span if spans are exported, else the task's.
    pub fn traceparent(&self) -> Option<&str> {
        self.0.traceparent.as_deref().or(self.0.task.traceparent.as_deref())
    }

    /// In a revert: the method of the stage that is undone.
    pub(crate) fn reverts(&self) -> Option<&str> {
        let stage = self.0.task.commands.get(self.0.stage as usize);
        stage.filter(|_| self.action() == Action::Revert).map(|stage| stage.method.as_str())
    }

    /// In a revert: the stage's own result, if it had got that far.
    pub fn result(&self) -> Option<&Json> {
        self.0.result.as_ref()
    }

    /// In a revert: why the stage is being undone.
    pub fn failures(&self) -> &[Failure] {
        &self.0.task.failures
    }

    /// In a callback: the `id`, `status`, last `result` and `error` of the task that has ended.
    pub fn parent(&self) -> Option<&Json> {
        self.0.task.parent.as_ref()
    }

    /// In a run of a schedule: when it was due.
    pub fn scheduled_at(&self) -> Option<Timestamp> {
        self.0.task.scheduled_at
    }

    /// Give this as the `cause` of a task or an event that the handler sends by HTTP, so that it takes this task's group.
    pub fn cause(&self) -> Option<&Cause> {
        self.0.task.cause.as_ref()
    }

    /// The value of this type that was given to [`Executor::state`](crate::Executor::state).
    pub fn state<T: Send + Sync + 'static>(&self) -> Result<&T, Failure> {
        self.0.handler_state.get(&TypeId::of::<T>()).and_then(|state| state.downcast_ref()).ok_or_else(|| {
            let message = format!("the executor has no state of type {}; add it with .state(...)", type_name::<T>());
            Failure::new(Failure::ERROR, message)
        })
    }

    /// Waits until the stage is stopped or timed out. The handler then has 200 ms to tidy up before it is dropped,
    /// and what it returns is ignored.
    pub async fn cancelled(&self) {
        self.0.watched.store(true, Ordering::Relaxed);
        self.stopped().await;
    }

    /// As [`cancelled`](Self::cancelled), for code that does not await.
    pub fn is_cancelled(&self) -> bool {
        self.0.watched.store(true, Ordering::Relaxed);
        self.0.cancel.is_cancelled()
    }

    /// Says how far the stage is, from 0 to 1. Call it freely: about ten reports a second are sent, and the last.
    pub fn progress(&self, fraction: f64, message: impl Into<String>) {
        let fraction = if fraction.is_nan() { 0.0 } else { fraction.clamp(0.0, 1.0) };
        let mut message = message.into();
        message.truncate(message.floor_char_boundary(limits::MESSAGE_BYTES));
        if lock(&self.0.progress).replace(Progress { fraction, message }).is_none() {
            self.0.progress_made.notify_one();
        }
    }

    /// Adds a line to the task's log. What a handler logs with `tracing` goes there by itself.
    pub fn log(&self, level: LogLevel, message: impl Into<String>) {
        self.0.log.iter().zip([message]).for_each(|(log, message)| log.add(level, message.into()));
    }

    /// Adds a subtask, which is created together with the stage's result, and not at all if the stage fails.
    pub fn spawn(&self, task: TaskSpec) -> Result<(), Failure> {
        let refuse = |error: Invalid| Failure::new(Failure::INVALID_TASK, error.within("subtask")).permanent();
        if self.action() == Action::Revert || self.is_batch() {
            return Err(refuse(Invalid::new("a revert or a batch cannot spawn one")));
        }
        let json = Json::of(&task);
        task.check().and_then(|()| json.check("the task", limits::TASK_BYTES)).map_err(refuse)?;
        let (subtasks, bytes) = &mut *lock(&self.0.subtasks);
        if subtasks.len() >= limits::SUBTASKS {
            return Err(refuse(Invalid::new(format!("past the limit of {} for one stage", limits::SUBTASKS))));
        }
        if *bytes + json.text().len() > limits::REQUEST_BYTES {
            return Err(refuse(Invalid::too_large("the sum of a stage's subtasks", limits::REQUEST_BYTES)));
        }
        *bytes += json.text().len();
        subtasks.push(json);
        Ok(())
    }
}

impl Context {
    pub(crate) fn new(setup: CallSetup) -> Self {
        let CallSetup {
            task,
            stage,
            result,
            handler_state,
            traceparent,
            steps,
            keeps_log,
            stream_limit,
            test_steps,
            items,
        } = setup;
        let context = Self(Arc::new(Inner {
            attempt: task.attempt.into(),
            retries: task.retries.into(),
            is_lingering: false.into(),
            place_wanted: Notify::new(),
            task,
            stage,
            result,
            handler_state,
            traceparent,
            clock: Clock::start(),
            cancel: CancellationToken::new(),
            watched: AtomicBool::new(false),
            outside_cause: OnceLock::new(),
            has_timed_out: AtomicBool::new(false),
            progress: Mutex::default(),
            progress_made: Notify::new(),
            subtasks: Mutex::default(),
            steps,
            replay: OnceLock::new(),
            driver: Mutex::default(),
            log: keeps_log.then(LogBuffer::default),
            test_steps,
            items: Items::new(items),
            output: OutputBuffer::new(stream_limit),
        }));
        context.0.task.output.iter().for_each(|place| context.resume_output(place));
        context
    }

    pub(crate) fn cancel(&self) {
        self.0.steps.close();
        self.0.cancel.cancel();
        self.0.replay.get().into_iter().for_each(|replay| replay.cancel());
    }

    /// Gives what it was. A call that lingers stops doing so when its place is wanted.
    pub(crate) fn set_lingering(&self, is_lingering: bool) -> bool {
        self.0.is_lingering.swap(is_lingering, Ordering::SeqCst)
    }

    /// Has the call given up if it lingers, and says whether it did.
    pub(crate) fn want_place(&self) -> bool {
        let was_lingering = self.set_lingering(false);
        if was_lingering {
            self.0.place_wanted.notify_one();
        }
        was_lingering
    }

    pub(crate) async fn place_wanted(&self) {
        self.0.place_wanted.notified().await;
    }

    /// A call that has lingered goes on in this attempt.
    pub(crate) fn go_on_in(&self, task: &RunTask) {
        self.0.attempt.store(task.attempt, Ordering::Relaxed);
        self.0.retries.store(task.retries, Ordering::Relaxed);
        self.0.steps.begin_attempt();
        self.0.clock.restart();
    }

    pub(crate) fn needs_waits(&self) -> bool {
        // Only the first stage of an attempt has had earlier calls.
        self.0.task.needs_waits && self.0.stage == self.0.task.stage
    }

    pub(crate) fn may_linger(&self) -> bool {
        !self.0.task.alone && self.0.task.linger.is_some_and(|time| !time.get().is_zero())
    }

    pub(crate) fn has_cleanup(&self) -> bool {
        self.0.task.cleanup
    }

    pub(crate) fn log_buffer(&self) -> Option<&LogBuffer> {
        self.0.log.as_ref()
    }

    pub(crate) fn step_log(&self) -> &StepLog {
        &self.0.steps
    }

    /// For a test that calls its handler again.
    pub(crate) fn start_over(&self) {
        self.0.test_steps.iter().for_each(|steps| steps.start_over());
    }

    /// As `cancelled`, without counting as the handler's interest.
    pub(crate) async fn stopped(&self) {
        self.0.cancel.cancelled().await;
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.0.cancel.is_cancelled()
    }

    pub(crate) fn must_be_alone(&self) -> bool {
        self.0.task.alone
    }

    /// With `must_be_alone`, how many calls its process may have in all.
    pub(crate) fn most_in_process(&self) -> usize {
        self.0.task.neighbours as usize + 1
    }

    pub(crate) fn holds_key(&self) -> bool {
        self.0.task.holds_key
    }

    pub(crate) fn note_timeout(&self) {
        self.0.has_timed_out.store(true, Ordering::Relaxed);
    }

    pub(crate) fn has_timed_out(&self) -> bool {
        self.0.has_timed_out.load(Ordering::Relaxed)
    }

    pub(crate) fn set_outside_cause(&self, outside_cause: OutsideCause) {
        let _ = self.0.outside_cause.set(outside_cause);
    }

    pub(crate) fn outside_cause(&self) -> Option<OutsideCause> {
        self.0.outside_cause.get().copied()
    }

    pub(crate) fn clock(&self) -> &Clock {
        &self.0.clock
    }

    /// Whether the handler has ever asked about cancellation.
    pub(crate) fn is_watched(&self) -> bool {
        self.0.watched.load(Ordering::Relaxed)
    }

    pub(crate) async fn progress_made(&self) {
        self.0.progress_made.notified().await;
    }

    pub(crate) fn take_progress(&self) -> Option<Progress> {
        lock(&self.0.progress).take()
    }

    pub(crate) fn peek_progress(&self) -> Option<Progress> {
        lock(&self.0.progress).clone()
    }

    pub(crate) fn peek_subtasks(&self) -> Vec<Json> {
        lock(&self.0.subtasks).0.clone()
    }

    pub(crate) fn take_subtasks(&self) -> Vec<Json> {
        std::mem::take(&mut lock(&self.0.subtasks).0)
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Context");
        fields.field("task_id", self.task_id()).field("attempt", &self.attempt()).field("stage", &self.stage());
        fields.finish_non_exhaustive()
    }
}
