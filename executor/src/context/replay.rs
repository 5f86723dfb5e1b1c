//! Where a Rust handler is among its steps: the names that it has used, the steps that run, and the waits it has met.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Mutex,
};

use baton_shared::{Failure, Label, lock, wire::RecordedStep};
use tokio::sync::Notify;

use super::step_log::{Suspension, invalid_step};

#[derive(Default)]
pub struct Replay {
    state: Mutex<State>,
    changed: Notify,
}

#[derive(Default)]
struct State {
    /// Each name that is taken, with the last number that was added to it.
    names: HashMap<String, u32>,
    /// Where each recorded step is in the list of them.
    places: HashMap<Label, usize>,
    running: usize,
    /// What the parts of the handler that cannot go on are waiting for, oldest first.
    blocked: BTreeMap<u64, Suspension>,
    tickets: u64,
    is_stopping: bool,
}

/// Undoes its entry when it is dropped, as by `select!`.
pub struct Guard<'a>(&'a Replay, Option<u64>);

impl Replay {
    /// The name itself, or with `#2`, `#3` and so on if it has been used.
    pub fn take_name(&self, given: &str) -> Result<Label, Failure> {
        let names = &mut lock(&self.state).names;
        let mut name = given.to_owned();
        if let Some(mut count) = names.get(given).copied() {
            while names.contains_key(&name) {
                count += 1;
                name = format!("{given}#{count}");
            }
            names.insert(given.to_owned(), count);
        }
        let label = name.parse().map_err(|error| invalid_step(format!("the step {name:.60?}: {error}")))?;
        names.insert(name, 1);
        Ok(label)
    }

    pub fn start_over(&self) {
        lock(&self.state).names.clear();
    }

    /// `recorded` is the same at every call.
    pub fn find<'a>(&self, recorded: &'a [RecordedStep], name: &Label) -> Option<&'a RecordedStep> {
        let places = &mut lock(&self.state).places;
        if places.is_empty() {
            places.extend(recorded.iter().enumerate().map(|(place, step)| (step.name.clone(), place)));
        }
        recorded.get(*places.get(name)?)
    }

    pub fn begin_step(&self) -> Guard<'_> {
        lock(&self.state).running += 1;
        Guard(self, None)
    }

    pub fn note_stopping(&self) {
        lock(&self.state).is_stopping = true;
    }

    pub fn is_stopping(&self) -> bool {
        lock(&self.state).is_stopping
    }

    /// It never returns: the handler is dropped once nothing else in it is running.
    pub async fn block<T>(&self, on: Suspension) -> T {
        let _guard = {
            let state = &mut *lock(&self.state);
            state.tickets += 1;
            state.blocked.insert(state.tickets, on);
            Guard(self, Some(state.tickets))
        };
        self.changed.notify_one();
        std::future::pending().await
    }

    /// Waits until the handler is blocked and has no step running. A wait goes before handing the task back.
    pub async fn stalled(&self) -> Suspension {
        loop {
            {
                let state = &mut *lock(&self.state);
                let first_wait = state.blocked.iter().find(|(_, on)| !matches!(on, Suspension::HandBack));
                let ticket = first_wait.or(state.blocked.first_key_value()).map(|(ticket, _)| *ticket);
                if let Some(on) = ticket.filter(|_| state.running == 0).and_then(|ticket| state.blocked.remove(&ticket))
                {
                    return on;
                }
            }
            self.changed.notified().await;
        }
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        let state = &mut *lock(&self.0.state);
        match self.1 {
            Some(ticket) => drop(state.blocked.remove(&ticket)),
            None => state.running -= 1,
        }
        if !state.blocked.is_empty() {
            self.0.changed.notify_one();
        }
    }
}
