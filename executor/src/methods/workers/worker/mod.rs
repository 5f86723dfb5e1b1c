//! One worker process and the calls that are open in it: begins them, and passes on what is said about them.

mod limits;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::{Duration, Instant},
};

use baton_shared::{
    Failure, TaskSpec,
    limits::{NAME_BYTES, STEPS},
    wire::RecordedStep,
};
use tokio::time::MissedTickBehavior;

use super::{
    pool::{self, CallRequest, Load, Pool},
    process::{Fault, Process},
    protocol::{self, CallEvent, WorkerMessage},
    step_notices::StepNotices,
};
use crate::{
    context::OutsideCause,
    methods::Outcome,
    steps::{Notice, Suspension, invalid_step},
    warning_limit::WarningLimit,
};

/// How often its deadlines, its memory and its silence are looked at, while it has calls.
const CHECK_EVERY: Duration = Duration::from_millis(100);
/// For a worker whose input has been closed, unless it has a longer `cancel_grace`.
const EXIT_WITHIN: Duration = Duration::from_secs(1);
/// Of those that one call has started, the newest so many are remembered.
const MOST_CHILDREN: usize = 1_024;

pub struct Worker {
    pool: Arc<Pool>,
    process: Process,
    calls: BTreeMap<u64, Call>,
    /// Calls that went on past their `cancel_grace`, and that nobody waits for any more.
    abandoned: BTreeSet<u64>,
    /// How many it has been sent, which is also the id of the last.
    sent: u64,
    /// It has begun a call, and so is known to work.
    pub has_begun: bool,
    /// Why it is to be given no more calls.
    retirement: Option<String>,
    /// It asks when it gets a signal, which may be on its way to the executor too.
    asked_to_retire_at: Option<Instant>,
    /// Once it has left its slot: how many open calls the pool has been told that it has.
    counted_as_retired: Option<usize>,
    pinged_at: Option<Instant>,
    /// It has left a ping unanswered for long.
    is_silent: bool,
    /// It answers, but says that this call keeps others from going on.
    blocked_by: Option<u64>,
    /// It takes only calls that must run apart from the usual ones.
    pub is_spare: bool,
    pub is_too_large: bool,
    /// When the earliest call began that has since been cancelled, and whose processes have not been looked for.
    cancelled_since: Option<Instant>,
    warnings: WarningLimit,
    step_notices: StepNotices,
    /// It has been given a call that may linger.
    may_linger: bool,
}

struct Call {
    request: CallRequest,
    /// Where its line ends, among all the bytes sent.
    line_end: u64,
    began: Instant,
    /// A worker is not told that a subtask or an entry was refused, so it is the stage that fails.
    spawned: Result<(), Failure>,
    children: Vec<i32>,
    /// How many it has asked to have recorded.
    steps: u32,
    /// It was lingering, and has been given up.
    is_leaving: bool,
    /// Set once it has been told to stop.
    give_up_at: Option<Instant>,
    /// It has said that it will have ended by then.
    ends_by: Option<Instant>,
}

/// Why [`Worker::serve`] has returned.
pub enum Ending {
    /// It takes no calls, and has none.
    Idle,
    /// It takes no more calls, for this reason, but may still have some.
    Retired(String),
    /// It is dead, for this reason.
    Lost(String),
    PoolClosed,
}

impl Worker {
    pub fn new(pool: Arc<Pool>, process: Process) -> Self {
        let (calls, abandoned, retirement, pinged_at, cancelled_since, warnings) = Default::default();
        let (sent, has_begun) = (0, false);
        Self {
            pool,
            process,
            calls,
            abandoned,
            sent,
            has_begun,
            retirement,
            asked_to_retire_at: None,
            counted_as_retired: None,
            pinged_at,
            is_silent: false,
            blocked_by: None,
            is_spare: false,
            is_too_large: false,
            cancelled_since,
            warnings,
            step_notices: StepNotices::new(),
            may_linger: false,
        }
    }

    /// With a `slot` it takes the pool's calls, and with none it only sees its open ones to their end.
    pub async fn serve(&mut self, slot: Option<usize>) -> Ending {
        let pool = self.pool.clone();
        let (mut arrivals, mut stops) = (pool.arrivals.subscribe(), pool.stops.subscribe());
        stops.mark_changed();
        let mut checks = tokio::time::interval(CHECK_EVERY);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut has_room = false;
            self.count_as_retired(self.calls.len());
            match (slot, &self.retirement) {
                (Some(_), Some(why)) => {
                    self.counted_as_retired = Some(0);
                    return Ending::Retired(why.clone());
                }
                (Some(slot), None) => {
                    arrivals.mark_unchanged();
                    pool.take(slot, self.load()).into_iter().for_each(|request| self.begin(request));
                    has_room = self.load().open < self.load().most;
                    if self.retirement.is_some() {
                        continue;
                    }
                }
                (None, _) if self.calls.is_empty() && self.cancelled_since.is_none() => return Ending::Idle,
                (None, None) if self.is_spare => {
                    arrivals.mark_unchanged();
                    has_room = self.take_more_suspects();
                }
                (None, _) => {}
            }
            if self.may_linger {
                self.make_room();
            }
            let is_busy = !self.calls.is_empty() || self.cancelled_since.is_some();
            let outcome = tokio::select! {
                biased;
                _ = stops.changed() => self.cancel_stopped(),
                _ = checks.tick(), if is_busy => self.check().await,
                () = pool.closing.cancelled() => return Ending::PoolClosed,
                notices = self.step_notices.next() => {
                    notices.into_iter().for_each(|(id, notice)| self.pass_on(id, notice));
                    Ok(())
                }
                // Before new calls, so that none goes to a process that is known to be lost.
                message = self.process.receive() => self.handle_all(message),
                _ = arrivals.changed(), if has_room || self.may_linger => Ok(()),
            };
            if let Err(fault) = outcome {
                slot.into_iter().for_each(|slot| pool.clear_slot(slot));
                return Ending::Lost(self.kill(fault).await);
            }
        }
    }

    /// Gives whether it has room for more.
    fn take_more_suspects(&mut self) -> bool {
        let allowed = self.calls.values().map(|call| call.request.context.most_in_process());
        let mut most = allowed.fold(self.load().most, usize::min);
        while self.calls.len() < most
            && let Some(request) = self.pool.take_alone(self.calls.len())
        {
            most = most.min(request.context.most_in_process());
            self.begin(request);
        }
        self.calls.len() < most
    }

    fn count_as_retired(&mut self, open: usize) {
        if let Some(counted) = self.counted_as_retired.as_mut().filter(|counted| **counted != open) {
            self.pool.note_retired_calls(std::mem::replace(counted, open), open);
        }
    }

    fn load(&self) -> Load {
        let (open, config) = (self.calls.len(), &self.pool.config);
        let most = pool::concurrency_of(config, &self.process.ready).min(self.pool.concurrency) as usize;
        let left = config.max_calls.map_or(u64::MAX, |most| u64::from(most.get()).saturating_sub(self.sent));
        // If it is the only process, the calls that it can still run are better off there.
        let is_blocked = self.is_silent || (self.blocked_by.is_some() && self.pool.size > 1);
        Load { open, most: if is_blocked { open } else { most.min(open.saturating_add(left as usize)) } }
    }

    pub fn begin(&mut self, request: CallRequest) {
        if request.context.is_stopped() {
            return;
        }
        let (ready, context) = (&self.process.ready, &request.context);
        if (!ready.steps && !context.step_log().earlier.is_empty()) || (!ready.waits && context.needs_waits()) {
            let message = "the function has recorded steps, and this worker is too old for them; upgrade its library";
            return drop(request.reply.send(Err(Failure::new(Failure::INVALID_STEP, message))));
        }
        self.sent += 1;
        self.may_linger |= request.context.may_linger();
        request.context.clock().resume();
        self.process.log_for(self.calls.is_empty().then_some(&request.context));
        let line =
            protocol::request(self.sent, &request.method, &request.params, &request.context, &self.process.ready);
        let line_end = self.process.send(&line);
        let (began, spawned, children) = (Instant::now(), Ok(()), Vec::new());
        let (steps, is_leaving, give_up_at, ends_by) = Default::default();
        let call = Call { request, line_end, began, spawned, children, steps, is_leaving, give_up_at, ends_by };
        self.calls.insert(self.sent, call);
        if self.pool.config.max_calls.is_some_and(|most| self.sent >= most.get().into()) {
            self.retire(format!("it has been given its max_calls of {}", self.sent));
        }
    }

    pub fn has_calls(&self) -> bool {
        !self.calls.is_empty()
    }

    pub fn is_retired(&self) -> bool {
        self.retirement.is_some()
    }

    fn retire(&mut self, why: String) {
        self.retirement.get_or_insert(why);
    }

    fn handle_all(&mut self, first: Result<WorkerMessage, Fault>) -> Result<(), Fault> {
        self.handle(first?)?;
        while let Some(message) = self.process.receive_buffered() {
            self.handle(message?)?;
        }
        if self.calls.is_empty() {
            self.check_memory();
        }
        Ok(())
    }

    fn handle(&mut self, message: WorkerMessage) -> Result<(), Fault> {
        match message {
            WorkerMessage::Answer(id, outcome) => return self.answer(id, outcome),
            WorkerMessage::About(id, note) => self.note(id, note),
            WorkerMessage::Pong(blocked_by) => {
                (self.pinged_at, self.is_silent, self.blocked_by) = (None, false, blocked_by)
            }
            WorkerMessage::Retire => {
                self.asked_to_retire_at.get_or_insert_with(Instant::now);
                self.retire("it asked to be".to_owned());
            }
            WorkerMessage::Other => {}
            WorkerMessage::Ready(_) | WorkerMessage::CannotStart(_) => {
                return Err(Fault::Garbage("`ready` for a second time".to_owned()));
            }
        }
        Ok(())
    }

    fn answer(&mut self, id: u64, outcome: Outcome) -> Result<(), Fault> {
        let Some(call) = self.calls.remove(&id) else {
            let garbage = || Fault::Garbage(format!("an answer to call {id}, which is not running"));
            return self.abandoned.remove(&id).then_some(()).ok_or_else(garbage);
        };
        let now = Instant::now();
        (self.has_begun, self.pinged_at) = (true, self.pinged_at.map(|_| now));
        self.blocked_by.take_if(|culprit| *culprit == id || self.calls.is_empty());
        self.process.log_for(None);
        self.pool.read_ahead.call_took(now - call.began);
        if outcome.is_err() && !call.children.is_empty() {
            self.process.tree().kill_children(call.children);
        }
        let is_recent = self.asked_to_retire_at.is_some_and(|at| now - at < OutsideCause::AFTER_A_SIGNAL);
        if is_recent && call.give_up_at.is_none() && outcome.as_ref().is_err_and(|failure| !failure.permanent) {
            call.request.context.set_outside_cause(OutsideCause::Signal);
        }
        if call.give_up_at.is_some() {
            self.cancelled_since = Some(self.cancelled_since.map_or(call.began, |earlier| earlier.min(call.began)));
        }
        drop(call.request.reply.send(call.spawned.and(outcome)));
        Ok(())
    }

    fn note(&mut self, id: u64, note: CallEvent) {
        // A thread that outlives its call may still report, harmlessly.
        let Some(call) = self.calls.get_mut(&id) else { return };
        let context = &call.request.context;
        let log = || {
            self.step_notices.listen(id, context);
            context.step_log()
        };
        match note {
            CallEvent::Progress { fraction, message } => context.progress(fraction, message),
            CallEvent::Spawn(task) if call.spawned.is_ok() => {
                let refuse = |error| Failure::new(Failure::INVALID_TASK, format!("subtask: {error}")).permanent();
                call.spawned =
                    TaskSpec::parse_unchecked(task.text()).map_err(refuse).and_then(|task| context.spawn(task));
            }
            CallEvent::Output(kind, step, value) if call.spawned.is_ok() => {
                call.spawned = context.add_output(kind, step.as_deref(), value);
                // A step must not be recorded without what it has emitted.
                if let Err(failure) = &call.spawned {
                    log().suspend(Suspension::Invalid(failure.clone()));
                }
            }
            CallEvent::Spawn(_) | CallEvent::Output(..) => {}
            CallEvent::Item(index, outcome) => context.settle_item(index, outcome),
            // Word of it has crossed the cancellation.
            CallEvent::Child(id) if call.give_up_at.is_some() => self.process.tree().kill_children(vec![id]),
            CallEvent::Child(id) => {
                call.children.drain(..call.children.len().saturating_sub(MOST_CHILDREN - 1));
                call.children.push(id);
            }
            // Its replies must not pile up without limit, if it goes on asking and never reads them.
            CallEvent::Step { .. } if call.steps >= 2 * STEPS => {}
            CallEvent::Step { mut name, result, error, duration } => {
                call.steps += 1;
                match name.parse() {
                    Ok(name) => {
                        self.step_notices.listen(id, context);
                        context.add_step(RecordedStep { name, result, error }, duration);
                    }
                    Err(error) => {
                        let failure = invalid_step(format!("the step {name:.60?}: {error}"));
                        name.truncate(name.floor_char_boundary(4 * NAME_BYTES));
                        log().tell(Notice::Refused(name, failure));
                    }
                }
            }
            CallEvent::Wait(Ok(wait)) => log().open_wait(wait),
            CallEvent::Wait(Err(failure)) => log().suspend(Suspension::Invalid(failure)),
            CallEvent::Drop(name) => log().drop_wait(&name),
            CallEvent::Settled { seen, activity } => log().settle(seen, activity),
            CallEvent::Limit(time) => call.ends_by = time.and_then(|time| Instant::now().checked_add(time.get())),
            CallEvent::Checked { .. } => {}
            CallEvent::Forget(forget) => log().forget(forget),
            CallEvent::Log(level, message) => context.log(level, message),
            CallEvent::Suspend(suspension) => context.step_log().suspend(suspension),
            CallEvent::Warning(message) => {
                let (method, task_id) = (&call.request.method, context.task_id());
                self.warnings
                    .warn(format_args!("the handler `{method}` of task {task_id}: {:.2000}", message.trim_end()));
            }
        }
    }

    fn pass_on(&mut self, id: u64, notice: Notice) {
        let is_known = self.process.ready.waits || !matches!(notice, Notice::Suspend);
        if let Some(call) = self.calls.get(&id).filter(|_| is_known) {
            self.process.send(&protocol::notice(id, notice, &call.request.context));
        }
    }

    /// Gives up as many lingering calls as there are calls that no process has room for, oldest first. A process that is
    /// being replaced gives up all.
    fn make_room(&mut self) {
        let wanted = if self.retirement.is_some() { usize::MAX } else { self.pool.waiting_for_room() };
        if wanted == 0 {
            return;
        }
        let leaving = self.calls.values().filter(|call| call.is_leaving).count();
        let lingering = self.calls.values_mut().filter(|call| call.request.context.want_place());
        lingering.take(wanted.saturating_sub(leaving)).for_each(|call| call.is_leaving = true);
    }

    pub async fn close(mut self) {
        if self.calls.is_empty() && self.abandoned.is_empty() {
            self.process.close(self.pool.cancel_grace.max(EXIT_WITHIN)).await;
        } else {
            self.kill(Fault::Stopped).await;
        }
    }
}
