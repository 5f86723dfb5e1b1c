//! The waits that a call has open, and what the manager has been told of them.

use std::collections::{HashMap, HashSet};

use baton_shared::{
    Failure, Label,
    wire::{RecordedStep, StepWait, Won, check_open_waits},
};

use super::Inbox;

#[derive(Default)]
pub struct Waits {
    /// Oldest first.
    open: Vec<StepWait>,
    /// How many things those wait for, and the bytes of their subtasks.
    size: (usize, usize),
    /// Those that the manager has, from this call or an earlier one.
    at_manager: HashSet<Label>,
    dropped: Vec<Label>,
}

/// The outcome of a wait.
pub struct Ended {
    pub step: RecordedStep,
    /// The number of the message that it has taken.
    pub message: Option<u64>,
    pub is_delay: bool,
}

impl Waits {
    pub fn new(at_manager: &[Label]) -> Self {
        Self { at_manager: at_manager.iter().cloned().collect(), ..Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.open.is_empty()
    }

    pub fn open(&mut self, wait: StepWait) -> Result<(), Failure> {
        wait.check()?;
        self.close(&wait.name);
        let size = (self.size.0 + wait.sides().count(), self.size.1 + wait.size());
        check_open_waits(&wait.name, size.0, size.1)?;
        self.size = size;
        self.open.push(wait);
        Ok(())
    }

    fn close(&mut self, name: &Label) -> Option<StepWait> {
        let wait = self.open.remove(self.open.iter().position(|wait| wait.name == *name)?);
        self.size = (self.size.0 - wait.sides().count(), self.size.1 - wait.size());
        Some(wait)
    }

    pub fn drop(&mut self, name: &Label) {
        self.close(name);
        self.dropped.extend(self.at_manager.take(name));
    }

    pub fn ended_at_manager(&mut self, name: &Label) {
        self.close(name);
        self.at_manager.remove(name);
    }

    /// The function has come to all the waits that it will, so those of earlier calls that it has not opened are gone.
    pub fn drop_unopened(&mut self) {
        let open: HashSet<_> = self.open.iter().map(|wait| &wait.name).collect();
        self.dropped.extend(self.at_manager.extract_if(|name| !open.contains(name)));
    }

    /// Ends the wait that the earliest arrival is for. A message goes to the oldest that wants it.
    pub fn end_first(&mut self, inbox: &Inbox) -> Option<Ended> {
        let mut wanted = HashMap::new();
        for wait in &self.open {
            wanted.extend(self.at_manager.get(&wait.name).map(|name| ((name.clone(), false), (&wait.name, None))));
            for (side, message) in wait.sides().filter_map(|(name, side)| Some((name, side.message_name()?))) {
                wanted.entry((message, true)).or_insert((&wait.name, side));
            }
        }
        let arrival = inbox.take_first(|arrival| wanted.contains_key(&(arrival.name.clone(), arrival.is_message)))?;
        let (name, side) = *wanted.get(&(arrival.name.clone(), arrival.is_message))?;
        let step = RecordedStep { name: name.clone(), result: Won::result(side, arrival.result), error: arrival.error };
        let is_delay = self.close(&step.name)?.backoff.is_some();
        if self.at_manager.remove(&step.name) {
            inbox.forget(|name| name == step.name.as_str());
        }
        Some(Ended { step, message: arrival.is_message.then_some(arrival.number), is_delay })
    }

    /// Those to drop and those to open, for the manager to have the same as the call.
    pub fn take_changes(&mut self, inbox: &Inbox) -> Option<(Vec<Label>, Vec<StepWait>)> {
        let dropped = std::mem::take(&mut self.dropped);
        if !dropped.is_empty() {
            let names: HashSet<_> = dropped.iter().map(Label::as_str).collect();
            inbox.forget(|name| names.contains(name));
        }
        let opened: Vec<_> =
            self.open.iter().filter(|wait| self.at_manager.insert(wait.name.clone())).cloned().collect();
        (!dropped.is_empty() || !opened.is_empty()).then_some((dropped, opened))
    }
}
