//! The steps of one call, whatever its language: those recorded before it, those on their way, and its suspension.

use std::{sync::Mutex, time::Duration};

use baton_shared::{
    Failure, Json, Label, lock,
    wire::{RecordedStep, StepWait, check_step},
};
use tokio::sync::Notify;

pub struct StepLog {
    /// By earlier calls of this stage.
    pub earlier: Vec<RecordedStep>,
    /// Why this call can have no steps at all.
    pub unavailable: Option<&'static str>,
    state: Mutex<State>,
    added: Notify,
}

struct State {
    /// Of this stage, with those that have yet to be sent.
    count: u32,
    /// Of those, and of the task's results.
    bytes: usize,
    unsent: Vec<NewStep>,
    /// The call has ended, or has been cancelled or suspended.
    is_closed: bool,
    suspension: Option<Suspension>,
}

pub struct NewStep {
    /// How many the stage has before it.
    pub number: u32,
    pub name: Label,
    pub result: Json,
    pub duration: Duration,
    pub reply: Reply,
}

/// How a call ends, whatever it then answers.
pub enum Suspension {
    Wait(Box<StepWait>),
    /// It was told that it is stopping, and has come to its next step.
    HandBack,
    Invalid(Failure),
}

pub struct Recorded {
    /// The call is to begin no other step.
    pub stopping: bool,
}

/// Tells the handler what became of its step. If it is dropped, the call has been cancelled.
pub struct Reply(Option<Tell>);

type Tell = Box<dyn FnOnce(Result<Recorded, Failure>) + Send>;

impl Reply {
    pub fn new(tell: impl FnOnce(Result<Recorded, Failure>) + Send + 'static) -> Self {
        Self(Some(Box::new(tell)))
    }

    pub fn send(mut self, outcome: Result<Recorded, Failure>) {
        if let Some(tell) = self.0.take() {
            tell(outcome);
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        if let Some(tell) = self.0.take() {
            tell(Err(cancelled()));
        }
    }
}

pub fn cancelled() -> Failure {
    Failure::new(Failure::CANCELLED, "the stage was stopped")
}

pub fn invalid_step(cause: impl std::fmt::Display) -> Failure {
    Failure::new(Failure::INVALID_STEP, cause).permanent()
}

impl StepLog {
    /// `result_bytes` are those of the task's results so far.
    pub fn new(earlier: Vec<RecordedStep>, result_bytes: usize) -> Self {
        let bytes = result_bytes + earlier.iter().map(|step| step.result.text().len()).sum::<usize>();
        let state =
            State { count: earlier.len() as u32, bytes, unsent: Vec::new(), is_closed: false, suspension: None };
        Self { earlier, unavailable: None, state: Mutex::new(state), added: Notify::new() }
    }

    /// From now on, no step is taken.
    pub fn close(&self) {
        lock(&self.state).is_closed = true;
    }

    /// Why no step can be added.
    pub fn refusal(&self) -> Option<Failure> {
        self.refusal_in(&lock(&self.state))
    }

    fn refusal_in(&self, state: &State) -> Option<Failure> {
        self.unavailable.map(invalid_step).or_else(|| state.is_closed.then(cancelled))
    }

    pub fn add(&self, name: Label, result: Json, duration: Duration, reply: Reply) {
        let mut state = lock(&self.state);
        let checked = self.refusal_in(&state).map_or_else(|| check_step(&name, &result, state.count, state.bytes), Err);
        if let Err(failure) = checked {
            // A reply may look at this log.
            drop(state);
            return reply.send(Err(failure));
        }
        let number = state.count;
        (state.count, state.bytes) = (number + 1, state.bytes + result.text().len());
        state.unsent.push(NewStep { number, name, result, duration, reply });
        self.added.notify_one();
    }

    /// Only the first counts.
    pub fn suspend(&self, suspension: Suspension) {
        let state = &mut *lock(&self.state);
        let checked = match (self.unavailable, suspension) {
            _ if state.is_closed => return,
            (Some(why), _) => Suspension::Invalid(invalid_step(why)),
            (None, Suspension::Wait(wait)) => match wait.check() {
                Ok(()) => Suspension::Wait(wait),
                Err(error) => Suspension::Invalid(invalid_step(format!("the wait `{}`: {error}", wait.name))),
            },
            (None, other) => other,
        };
        (state.suspension, state.is_closed) = (Some(checked), true);
    }

    pub async fn added(&self) {
        self.added.notified().await;
    }

    pub fn take_unsent(&self) -> Vec<NewStep> {
        std::mem::take(&mut lock(&self.state).unsent)
    }

    pub fn take_suspension(&self) -> Option<Suspension> {
        lock(&self.state).suspension.take()
    }

    pub fn count(&self) -> u32 {
        lock(&self.state).count
    }

    pub fn has_new(&self) -> bool {
        self.count() as usize > self.earlier.len()
    }
}
