//! The messages that have come before their task waits for them.

use std::collections::VecDeque;

use baton_shared::{Json, Label, limits};

#[derive(Debug, Clone, Default)]
pub struct Mailbox {
    pub messages: VecDeque<Json>,
    /// The name of each message. It ends with the last that has one.
    pub names: VecDeque<Option<Label>>,
    /// Digests of the idempotency keys of the latest messages, read or not.
    pub keys: VecDeque<Label>,
}

impl Mailbox {
    pub fn add(&mut self, message: Json, name: Option<Label>, key: Option<Label>) {
        if name.is_some() {
            self.names.resize(self.messages.len(), None);
            self.names.push_back(name);
        }
        self.messages.push_back(message);
        self.keys.extend(key);
        self.keys.drain(..self.keys.len().saturating_sub(limits::NOTES));
    }

    /// Removes the oldest message that has this name. With no name, it takes the oldest of all.
    pub fn take(&mut self, name: Option<&Label>) -> Option<Json> {
        let place = if name.is_some() { self.names.iter().position(|own| own.as_ref() == name)? } else { 0 };
        self.names.remove(place);
        self.messages.remove(place)
    }
}
