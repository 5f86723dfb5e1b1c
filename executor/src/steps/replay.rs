//! Gives a Rust handler its outcomes one at a time, in the order of their records. `docs/reference/replay.md` has the rules.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    future::poll_fn,
    sync::Mutex,
    task::{Poll, Waker},
};

use baton_shared::{
    Failure, Json, Label, lock,
    wire::{CANCELLED_STEP, HIDDEN, RecordedStep, StepWait},
};

use super::{Activity, Names, Notice, StepLog, blame::Blame, cancelled, driver, invalid_step, names};

const PATCHED: &str = " (patched)";

pub struct Replay(Mutex<State>);

#[derive(Default)]
struct State {
    names: Names,
    blame: Blame,
    /// Where each record of an earlier call is.
    places: HashMap<Label, usize>,
    /// Those that have not been asked for, and the same of the waits that were left open.
    unasked: BTreeSet<usize>,
    unasked_open: HashSet<Label>,
    /// Records before this place are not waited for. Past the last record, nor are the waits that were left open.
    passed_until: usize,
    /// The place after the latest record that has been handed over.
    handed_until: usize,
    /// The place and the error of the record `(cancelled)`, until it has been raised.
    cancellation: Option<(usize, Failure)>,
    patches: HashMap<Label, bool>,
    /// How many records there are, with those of this call.
    seen: usize,

    /// By name, each with its number in the order of asking.
    asks: HashMap<Label, (u64, Asked)>,
    /// Those whose outcome is there, by its place.
    ready: BTreeMap<usize, Label>,
    dropped: Vec<Label>,
    /// Counts asks and polls.
    clock: u64,
    poll_began: u64,
    has_begun_step: bool,
    is_stopping: bool,
    /// What its next ask fails with, and whether its result is in doubt too.
    doubt: Option<(Failure, bool)>,
    /// How the call ends, whatever the handler does.
    ending: Option<Result<Json, Failure>>,
    driver: Option<Waker>,
}

struct Asked {
    stage: Stage,
    turn: Option<Turn>,
    /// When it was last polled.
    polled_at: u64,
    /// Set if it is polled by a combinator with wakers of its own, or in another Tokio task.
    waker: Option<Waker>,
    is_in_other_task: bool,
}

enum Stage {
    NewStep,
    Running,
    Wait { wait: Box<StepWait>, is_open: bool },
    Ready(Result<Json, Failure>),
    Ended,
}

pub enum Turn {
    /// The step is to be run, and recorded.
    Begin,
    Outcome(Result<Json, Failure>),
}

/// What the driver is to do.
pub(super) enum Next {
    Poll { is_reaction: bool },
    Sleep,
    AwaitGap,
    End(Result<Json, Failure>),
}

/// A step or a wait that the handler has asked for. Dropping it gives that up.
pub struct Ask<'a>(&'a Replay, Label);

impl Replay {
    pub fn new(log: &StepLog) -> Self {
        let places: HashMap<_, _> = log.earlier.iter().enumerate().map(|(at, step)| (step.name.clone(), at)).collect();
        let is_note = |name: &str| name == CANCELLED_STEP || name.ends_with(HIDDEN) || name.ends_with(PATCHED);
        let unasked = places.iter().filter(|(name, _)| !is_note(name)).map(|(_, place)| *place).collect();
        let cancellation = places.get(CANCELLED_STEP).and_then(|at| Some((*at, log.earlier[*at].error.clone()?)));
        let unasked_open = log.open.iter().flatten().cloned().collect();
        Self(Mutex::new(State {
            seen: places.len().max(log.earlier.len()),
            places,
            unasked,
            unasked_open,
            cancellation,
            ..State::default()
        }))
    }

    pub fn take_name(&self, given: &str) -> Result<Label, Failure> {
        let state = &mut *lock(&self.0);
        let doubt = state.doubt.take().map(|(failure, _)| failure);
        match doubt.or_else(|| state.names.is_raced(given).then(|| names::raced(given))) {
            Some(failure) => Err(state.fail(failure)),
            None => state.names.take(given),
        }
    }

    /// Ends the call with this failure, even if the handler catches it.
    pub fn fail(&self, failure: Failure) -> Failure {
        lock(&self.0).fail(failure)
    }

    /// Whether an earlier call has recorded this. If so, the replay does not wait for it to be asked for.
    pub fn claim(&self, name: &str) -> bool {
        let state = &mut *lock(&self.0);
        state.places.get(name).inspect(|place| _ = state.unasked.remove(place)).is_some()
    }

    pub fn is_recorded(&self, name: &str) -> bool {
        lock(&self.0).places.contains_key(name)
    }

    /// Gives the answer, and a name if that is to be recorded.
    pub fn patched(&self, name: &str) -> Result<(bool, Option<Label>), Failure> {
        let (state, name) = (&mut *lock(&self.0), names::label(name).and(names::label(&format!("{name}{PATCHED}")))?);
        if let Some(known) = state.patches.get(&name).copied().or(state.places.contains_key(&name).then_some(true)) {
            return Ok((known, None));
        }
        let has_records_ahead = state.unasked.range(state.handed_until..).next().is_some() || !state.ready.is_empty();
        let is_new = !has_records_ahead && state.unasked_open.is_empty() && state.cancellation.is_none();
        state.patches.insert(name.clone(), is_new);
        Ok((is_new, is_new.then_some(name)))
    }

    /// For a wait, or with none for a step.
    pub fn ask(&self, log: &StepLog, name: Label, wait: Option<Box<StepWait>>) -> Ask<'_> {
        let state = &mut *lock(&self.0);
        state.clock += 1;
        state.blame.note_ask();
        state.unasked_open.remove(&name);
        let mut turn = None;
        let stage = match (state.places.get(&name).copied(), wait) {
            (Some(place), _) => {
                state.unasked.remove(&place);
                state.ready.insert(place, name.clone());
                Stage::Ready(outcome_of(log.earlier[place].clone()))
            }
            (None, Some(wait)) => Stage::Wait { wait, is_open: false },
            (None, None) if state.has_caught_up() && !state.is_stopping => {
                (turn, state.has_begun_step) = (Some(Turn::Begin), true);
                Stage::Running
            }
            (None, None) => Stage::NewStep,
        };
        let asked = Asked { stage, turn, polled_at: state.clock, waker: None, is_in_other_task: false };
        state.asks.insert(name.clone(), (state.clock, asked));
        Ask(self, name)
    }

    pub fn note_failure(&self, name: &Label, error: &Failure, is_wait: bool, is_given: bool) {
        lock(&self.0).blame.note_failure(name, error, is_wait, is_given);
    }

    pub fn hear(&self, notice: Notice) {
        let state = &mut *lock(&self.0);
        match notice {
            Notice::Recorded { step, stopping, .. } => {
                (state.seen, state.is_stopping) = (state.seen + 1, state.is_stopping || stopping);
                if let Some((_, asked)) = state.asks.get_mut(&step.name) {
                    state.ready.insert(state.seen - 1, step.name.clone());
                    asked.stage = Stage::Ready(outcome_of(step));
                }
            }
            Notice::Refused(name, failure) => match state.asks.get_mut(name.as_str()) {
                Some((_, asked)) => asked.give(Turn::Outcome(Err(failure))),
                None => drop(state.fail(failure)),
            },
            Notice::Suspend => drop(state.ending.get_or_insert(Ok(Json::null()))),
        }
        state.driver.iter().for_each(Waker::wake_by_ref);
    }

    /// The call has been stopped, so no outcome will come.
    pub fn cancel(&self) {
        let state = &mut *lock(&self.0);
        state.ready.clear();
        state.asks.values_mut().for_each(|(_, asked)| asked.give(Turn::Outcome(Err(cancelled()))));
        state.driver.iter().for_each(Waker::wake_by_ref);
    }

    pub fn set_driver(&self, waker: &Waker) {
        lock(&self.0).driver = Some(waker.clone());
    }

    pub(super) fn begin_poll(&self) {
        let state = &mut *lock(&self.0);
        state.clock += 1;
        state.poll_began = state.clock;
    }

    /// The handler is pending and has not been woken. `has_waited` says that a gap has been waited for long enough.
    pub(super) fn settle(&self, log: &StepLog, has_outside_work: bool, has_waited: bool) -> Next {
        let mut state = lock(&self.0);
        if let Some(ending) = state.ending.clone() {
            return Next::End(ending);
        }
        let is_busy = has_outside_work || state.asks.values().any(|(_, asked)| asked.waker.is_some());
        state.names.settle(is_busy);
        if let Some(next) = state.hand_over(is_busy && !has_waited).or_else(|| state.begin_steps()) {
            return next;
        }
        let (opened, activity) = (state.change_waits(), state.activity(is_busy));
        let (dropped, seen) = (std::mem::take(&mut state.dropped), state.seen as u32);
        let has_waits = state.asks.values().any(|(_, asked)| matches!(asked.stage, Stage::Wait { is_open: true, .. }));
        // The log may call `hear`.
        drop(state);
        dropped.iter().for_each(|name| log.drop_wait(name));
        opened.into_iter().for_each(|wait| log.open_wait(wait));
        if has_waits || activity == Activity::Held || !dropped.is_empty() {
            log.settle(seen, if has_waits || activity == Activity::Held { activity } else { Activity::Running });
        }
        Next::Sleep
    }

    /// What the call ends with, if its handler has given this.
    pub(super) fn end(&self, log: &StepLog, outcome: Result<Json, Failure>) -> Result<Json, Failure> {
        let state = &mut *lock(&self.0);
        let doubt = state.doubt.take().filter(|(_, spoils_result)| *spoils_result && outcome.is_ok());
        let outcome = state.ending.clone().or(doubt.map(|(failure, _)| Err(failure))).unwrap_or(outcome);
        outcome.inspect_err(|error| log.forget(state.blame.for_error(error)))
    }

    /// The records that the handler has passed over, if it has also begun a step.
    pub fn passed_over<'a>(&self, log: &'a StepLog) -> Vec<&'a Label> {
        let state = lock(&self.0);
        let unasked = state.unasked.range(..state.passed_until).filter(|_| state.has_begun_step);
        unasked.map(|place| &log.earlier[*place].name).collect()
    }
}

impl State {
    fn fail(&mut self, failure: Failure) -> Failure {
        self.ending.get_or_insert(Err(failure.clone()));
        self.driver.iter().for_each(Waker::wake_by_ref);
        failure
    }

    /// Whether something of an earlier call, before this place, is still to be asked for.
    fn has_gap(&self, until: usize) -> bool {
        let has_open = until == usize::MAX && !self.unasked_open.is_empty();
        self.passed_until < until && (has_open || self.unasked.range(self.passed_until..until).next().is_some())
    }

    fn has_caught_up(&self) -> bool {
        self.ready.is_empty() && self.cancellation.is_none() && !self.has_gap(usize::MAX)
    }

    /// A future that the handler holds and does not poll is given nothing, or `select!` could find two that are ready.
    fn is_awaited(&self, asked: &Asked) -> bool {
        asked.polled_at >= self.poll_began || asked.waker.is_some()
    }

    fn hand_over(&mut self, awaits_gaps: bool) -> Option<Next> {
        // Another task must have taken its outcome before the next is given.
        if self.asks.values().any(|(_, asked)| asked.is_in_other_task && asked.turn.is_some()) {
            return Some(Next::Sleep);
        }
        let is_awaited = |name: &Label| self.asks.get(name).is_some_and(|(_, asked)| self.is_awaited(asked));
        let first = self.ready.iter().find(|(_, name)| is_awaited(name)).map(|(place, _)| *place);
        let place =
            first.into_iter().chain(self.cancellation.as_ref().map(|(place, _)| *place)).min().unwrap_or(usize::MAX);
        if self.has_gap(place) && awaits_gaps {
            return Some(Next::AwaitGap);
        }
        self.passed_until = self.passed_until.max(place);
        if first == Some(place) {
            let name = self.ready.remove(&place)?;
            let (_, asked) = self.asks.get_mut(&name)?;
            let Stage::Ready(outcome) = std::mem::replace(&mut asked.stage, Stage::Ended) else { return None };
            if outcome.is_ok() {
                self.names.react_to(&name);
            }
            asked.give(Turn::Outcome(outcome));
        } else if self.asks.is_empty() {
            return None;
        } else {
            let (_, error) = self.cancellation.take()?;
            self.asks.values_mut().for_each(|(_, asked)| asked.give(Turn::Outcome(Err(error.clone().permanent()))));
        }
        self.handed_until = self.handed_until.max(place + 1);
        Some(Next::Poll { is_reaction: true })
    }

    fn begin_steps(&mut self) -> Option<Next> {
        let (mut next, is_stopping) = (None, self.is_stopping);
        for (_, asked) in
            self.asks.values_mut().filter(|(_, asked)| matches!(asked.stage, Stage::NewStep) && !is_stopping)
        {
            asked.give(Turn::Begin);
            (next, self.has_begun_step) = (Some(Next::Poll { is_reaction: false }), true);
        }
        next
    }

    /// Gives those that are to be opened, in order. A message is not taken for a future that nobody polls.
    fn change_waits(&mut self) -> Vec<StepWait> {
        let mut opened = Vec::new();
        for (name, (number, asked)) in &mut self.asks {
            let is_awaited = asked.polled_at >= self.poll_began || asked.waker.is_some();
            let Stage::Wait { wait, is_open } = &mut asked.stage else { continue };
            let is_wanted = is_awaited || !wait.takes_message() || wait.timeout.is_some();
            match (std::mem::replace(is_open, is_wanted), is_wanted) {
                (false, true) => opened.push((*number, (**wait).clone())),
                (true, false) => self.dropped.push(name.clone()),
                _ => {}
            }
        }
        opened.sort_by_key(|(number, _)| *number);
        opened.into_iter().map(|(_, wait)| wait).collect()
    }

    fn activity(&self, is_busy: bool) -> Activity {
        let any = |is_it: fn(&Stage) -> bool| self.asks.values().any(|(_, asked)| is_it(&asked.stage));
        match () {
            () if any(|stage| matches!(stage, Stage::Running)) => Activity::Running,
            () if any(|stage| matches!(stage, Stage::NewStep)) => Activity::Held,
            () if is_busy => Activity::Busy,
            () => Activity::Blocked,
        }
    }
}

impl Asked {
    fn give(&mut self, turn: Turn) {
        self.stage = if matches!(turn, Turn::Begin) { Stage::Running } else { Stage::Ended };
        self.turn = Some(turn);
        self.waker.iter().for_each(Waker::wake_by_ref);
    }
}

impl Ask<'_> {
    pub async fn turn(&self) -> Turn {
        poll_fn(|cx| {
            let state = &mut *lock(&self.0.0);
            let Some((_, asked)) = state.asks.get_mut(&self.1) else {
                return Poll::Ready(Turn::Outcome(Err(cancelled())));
            };
            (asked.polled_at, asked.is_in_other_task) = (state.clock, driver::is_reaction().is_none());
            asked.waker = driver::task_waker(cx.waker()).is_none().then(|| cx.waker().clone());
            state.driver.iter().filter(|_| asked.is_in_other_task).for_each(Waker::wake_by_ref);
            asked.turn.take().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Its step has failed, and will be asked for again.
    pub fn withdraw(self) {
        lock(&self.0.0).asks.remove(&self.1);
    }
}

impl Drop for Ask<'_> {
    fn drop(&mut self) {
        let (state, name) = (&mut *lock(&self.0.0), &self.1);
        let Some((_, asked)) = state.asks.remove(name) else { return };
        state.driver.iter().filter(|_| asked.is_in_other_task).for_each(Waker::wake_by_ref);
        match asked.stage {
            Stage::Ended => return,
            Stage::Wait { is_open: true, .. } => state.dropped.push(name.clone()),
            Stage::Ready(_) => state.ready.retain(|_, own| own != name),
            _ => {}
        }
        if let Some(first) = state.names.lost_to_twin(name) {
            state.doubt = Some((names::raced(first), true));
        } else if driver::is_reaction() == Some(false) {
            let message = format!(
                "`{name}` was given up for something that is neither a step nor a wait, and a replay could not do the same. \
                 Give it a `timeout` of its own, or use `first`"
            );
            state.doubt.get_or_insert((invalid_step(message), false));
        }
    }
}

fn outcome_of(step: RecordedStep) -> Result<Json, Failure> {
    step.error.map_or(Ok(step.result), Err)
}
