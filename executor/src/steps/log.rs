//! The steps and waits of one call, whatever its language. It puts their outcomes in one order.

use std::{
    sync::{Mutex, OnceLock},
    time::Duration,
};

use baton_shared::{
    Failure, Json, Label, lock,
    wire::{Forget, RecordedStep, StepWait, check_step, is_progress},
};
use serde::Deserialize;
use tokio::sync::Notify;

use super::{Inbox, cancelled, invalid_step, waits::Waits};

pub struct StepLog {
    /// By earlier calls of this stage.
    pub earlier: Vec<RecordedStep>,
    /// The waits that those have left open. It is none if the manager keeps only one wait at a time.
    pub open: Option<Vec<Label>>,
    /// Why this call can have no steps at all.
    pub unavailable: Option<&'static str>,
    listener: OnceLock<Box<dyn Fn(Notice) + Send + Sync>>,
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    /// Of this stage, with those that have yet to be sent.
    count: u32,
    /// Of those, and of the task's results.
    bytes: usize,
    has_progressed: bool,
    unsent: Vec<Report>,
    waits: Waits,
    /// What the handler is doing, if it has settled since its last record.
    activity: Option<Activity>,
    /// The call has ended, or has been cancelled or suspended.
    is_closed: bool,
    suspension: Option<Suspension>,
    forget: Option<Box<Forget>>,
}

/// What a handler that has settled is doing. `docs/reference/workers.md` explains each.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Activity {
    Running,
    Busy,
    Blocked,
    Held,
}

/// For the manager.
pub enum Report {
    Step(NewStep),
    Waits { steps: u32, drop: Vec<Label>, open: Vec<StepWait> },
}

pub struct NewStep {
    /// How many the stage has before it.
    pub number: u32,
    pub step: RecordedStep,
    pub duration: Duration,
    pub is_wait: bool,
    /// The number of the message that a wait has taken.
    pub message: Option<u64>,
}

/// For the handler. With `stopping`, it is to begin no other step.
pub enum Notice {
    Recorded { step: RecordedStep, is_wait: bool, stopping: bool },
    Refused(String, Failure),
    Suspend,
}

/// How a call ends, whatever it then answers.
pub enum Suspension {
    /// It is blocked on its open waits.
    Blocked,
    /// It has open waits, and has been busy with something else for all the time that it had.
    Overdue,
    /// It has a step to begin, which is for its next call.
    Held,
    /// From a worker that takes one wait at a time. With none, it was told that it is stopping.
    Only(Option<Box<StepWait>>),
    Continue(Json),
    Invalid(Failure),
}

impl StepLog {
    /// `result_bytes` are those of the task's results so far.
    pub fn new(earlier: Vec<RecordedStep>, open: Option<Vec<Label>>, result_bytes: usize) -> Self {
        let bytes = result_bytes + earlier.iter().map(|step| step.result.text().len()).sum::<usize>();
        let waits = Waits::new(open.as_deref().unwrap_or_default());
        let state = Mutex::new(State { count: earlier.len() as u32, bytes, waits, ..State::default() });
        Self { earlier, open, unavailable: None, listener: OnceLock::new(), state, changed: Notify::new() }
    }

    /// Why no step can be added.
    pub fn refusal(&self) -> Option<Failure> {
        self.refusal_in(&lock(&self.state))
    }

    fn refusal_in(&self, state: &State) -> Option<Failure> {
        self.unavailable.map(invalid_step).or_else(|| state.is_closed.then(cancelled))
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).is_closed
    }

    pub fn count(&self) -> u32 {
        lock(&self.state).count
    }

    /// Less those that have yet to be reported.
    pub fn count_sent(&self) -> u32 {
        let state = lock(&self.state);
        state.count - state.unsent.iter().filter(|report| matches!(report, Report::Step(_))).count() as u32
    }

    pub fn has_new(&self) -> bool {
        self.count() as usize > self.earlier.len()
    }

    /// Whether it has recorded anything from which retries count anew.
    pub fn has_progressed(&self) -> bool {
        lock(&self.state).has_progressed
    }
}

/// What the handler says.
impl StepLog {
    /// Only the first listener counts.
    pub fn listen<F: Fn(Notice) + Send + Sync + 'static>(&self, listener: impl FnOnce() -> F) {
        self.listener.get_or_init(|| Box::new(listener()));
    }

    pub fn add(&self, step: RecordedStep, duration: Duration) {
        let (name, mut state) = (step.name.clone(), lock(&self.state));
        let is_progress = is_progress(&name, step.error.as_ref());
        let step = NewStep { number: state.count, step, duration, is_wait: false, message: None };
        let added = self.refusal_in(&state).map_or_else(|| state.add(step, is_progress), Err);
        // The listener may look at this log.
        drop(state);
        match added {
            Ok(()) => self.changed.notify_one(),
            Err(failure) => self.tell(Notice::Refused(name.to_string(), failure)),
        }
    }

    pub fn open_wait(&self, wait: StepWait) {
        let mut state = lock(&self.state);
        state.activity = None;
        let opened = self.refusal_in(&state).map_or_else(|| state.waits.open(wait), Err);
        drop(state);
        opened.unwrap_or_else(|failure| self.suspend(Suspension::Invalid(failure)));
    }

    pub fn drop_wait(&self, name: &Label) {
        let state = &mut *lock(&self.state);
        state.activity = None;
        state.waits.drop(name);
    }

    /// `seen` is how many records the handler has had.
    pub fn settle(&self, seen: u32, activity: Activity) {
        let state = &mut *lock(&self.state);
        state.activity = (seen == state.count).then_some(activity);
        self.changed.notify_one();
    }

    pub fn forget(&self, forget: Forget) {
        lock(&self.state).forget = Some(Box::new(forget));
    }

    /// Only the first counts. The handler is told to unwind, unless it has ended the call itself.
    pub fn suspend(&self, suspension: Suspension) {
        let mut state = lock(&self.state);
        if state.is_closed {
            return;
        }
        let is_told = !matches!(suspension, Suspension::Only(_) | Suspension::Continue(_));
        let checked = match (self.unavailable, &suspension) {
            (Some(why), _) => Err(invalid_step(why)),
            (None, Suspension::Only(Some(wait))) => wait.check(),
            _ => Ok(()),
        };
        (state.suspension, state.is_closed) = (Some(checked.map_or_else(Suspension::Invalid, |()| suspension)), true);
        drop(state);
        if is_told {
            self.tell(Notice::Suspend);
        }
    }
}

/// What its attempt asks.
impl StepLog {
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Answers a handler that has settled: with the first arrival that it wants, if it may take one, and otherwise by
    /// opening its waits at the manager. In that case it gives what the handler is doing.
    pub fn answer(&self, inbox: &Inbox, may_take: bool) -> Result<Option<Activity>, Failure> {
        let state = &mut *lock(&self.state);
        let Some(activity) = state.activity.filter(|_| !state.is_closed) else { return Ok(None) };
        if let Some(ended) = may_take.then(|| state.waits.end_first(inbox)).flatten() {
            let is_progress = ended.step.error.is_none() && !ended.is_delay;
            let (number, duration) = (state.count, Duration::ZERO);
            let step = NewStep { number, step: ended.step, duration, is_wait: true, message: ended.message };
            return state.add(step, is_progress).map(|()| None);
        }
        if activity == Activity::Blocked {
            if state.waits.is_empty() {
                return Err(invalid_step("the call was suspended with nothing to wait for"));
            }
            state.waits.drop_unopened();
        }
        let (changes, steps) = (state.waits.take_changes(inbox), state.count);
        state.unsent.extend(changes.map(|(drop, open)| Report::Waits { steps, drop, open }));
        Ok(Some(activity))
    }

    /// Whether it has open waits and no running step, and awaits something else besides.
    pub fn is_busy_beside_waits(&self) -> bool {
        let state = lock(&self.state);
        state.activity == Some(Activity::Busy) && !state.waits.is_empty() && !state.is_closed
    }

    /// Takes a step that the manager has recorded while the call lingered.
    pub fn catch_up(&self, step: RecordedStep) {
        let mut state = lock(&self.state);
        (state.count, state.bytes, state.activity) = (state.count + 1, state.bytes + step.result.text().len(), None);
        state.waits.ended_at_manager(&step.name);
        drop(state);
        self.tell(Notice::Recorded { step, is_wait: true, stopping: false });
    }

    /// A new attempt counts retries from here.
    pub fn begin_attempt(&self) {
        lock(&self.state).has_progressed = false;
    }

    pub fn tell(&self, notice: Notice) {
        self.listener.get().into_iter().zip([notice]).for_each(|(listener, notice)| listener(notice));
    }

    pub fn take_unsent(&self) -> Vec<Report> {
        std::mem::take(&mut lock(&self.state).unsent)
    }

    pub fn has_unsent(&self) -> bool {
        !lock(&self.state).unsent.is_empty()
    }

    /// From now on, no step is taken.
    pub fn close(&self) {
        lock(&self.state).is_closed = true;
    }

    pub fn take_suspension(&self) -> Option<Suspension> {
        lock(&self.state).suspension.take()
    }

    pub fn take_forget(&self) -> Option<Box<Forget>> {
        lock(&self.state).forget.take()
    }
}

impl State {
    fn add(&mut self, new: NewStep, is_progress: bool) -> Result<(), Failure> {
        check_step(&new.step.name, &new.step.result, new.is_wait, self.count, self.bytes)?;
        (self.count, self.bytes, self.activity) = (self.count + 1, self.bytes + new.step.result.text().len(), None);
        self.has_progressed |= is_progress;
        self.unsent.push(Report::Step(new));
        Ok(())
    }
}
