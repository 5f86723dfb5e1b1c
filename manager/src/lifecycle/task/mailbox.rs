//! The messages that a task has not taken yet.

use std::collections::VecDeque;

use baton_shared::{Json, Label, limits};

#[derive(Debug, Clone, Default)]
pub struct Mailbox {
    pub messages: VecDeque<Json>,
    /// The name of each message. It ends with the last that has one.
    pub names: VecDeque<Option<Label>>,
    /// The number of each. All that can end a wait is numbered as it arrives, timers and subtasks too.
    pub numbers: VecDeque<u64>,
    pub last_number: u64,
    /// Digests of the idempotency keys of the latest messages, read or not.
    pub keys: VecDeque<Label>,
}

impl Mailbox {
    pub fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    pub fn add(&mut self, message: Json, name: Option<Label>, key: Option<Label>) {
        if name.is_some() {
            self.names.resize(self.messages.len(), None);
            self.names.push_back(name);
        }
        let number = self.next_number();
        self.messages.push_back(message);
        self.numbers.push_back(number);
        self.keys.extend(key);
        self.keys.drain(..self.keys.len().saturating_sub(limits::NOTES));
    }

    /// The number, name and value of those that have a higher number than this, oldest first.
    pub fn after(&self, number: u64) -> impl Iterator<Item = (u64, Option<&Label>, &Json)> {
        let first = self.numbers.partition_point(|own| *own <= number);
        (first..self.messages.len()).map_while(|at| {
            Some((*self.numbers.get(at)?, self.names.get(at).and_then(Option::as_ref), self.messages.get(at)?))
        })
    }

    pub fn take(&mut self, number: u64) -> Option<Json> {
        let place = self.numbers.binary_search(&number).ok()?;
        self.numbers.remove(place);
        self.names.remove(place);
        self.messages.remove(place)
    }
}
