//! The lists of tasks that wait for an order key or an event. They are stored as those of a task's dependents are.

use std::collections::BTreeMap;

use baton_shared::{Label, TaskId, Timestamp, api::Topic};

use super::{Awaited, Permit, Task};

/// Where a task stands with its `order_key`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Turn {
    /// Its place in the key's line. It is drawn as a `seq` is.
    pub place: i64,
    pub has_come: bool,
}

/// Which events a task has been given.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct TakenEvents {
    /// For each topic, the `seq` of the last.
    pub last: BTreeMap<Topic, i64>,
    /// It takes none up to this one, nor any from before its own submission.
    pub floor: i64,
}

/// What is known of a task only while it is in memory.
#[derive(Debug, Clone, Default)]
pub struct Passing {
    /// When it last found that no event was there for it.
    pub looked_for_events: Option<Timestamp>,
    /// The task that has its order key, once that has been looked up.
    pub blocked_by: Option<TaskId>,
}

/// The name of a list. Each has a control character, which no task's id has.
pub mod list {
    use super::{Label, TaskId, Topic};

    const ORDER: &str = "\x1fo";

    pub fn of_order_key(key: &Label) -> TaskId {
        TaskId::unchecked(&format!("{ORDER}{key}"))
    }

    pub fn is_of_order_key(name: &str) -> bool {
        name.starts_with(ORDER)
    }

    pub fn of_topic(topic: &Topic) -> TaskId {
        TaskId::unchecked(&format!("\x1fe{}\x1f{}", topic.name, topic.key.as_deref().unwrap_or_default()))
    }

    /// The tasks that have been given the event with this `seq`. These names sort as the numbers do.
    pub fn of_woken(seq: i64) -> TaskId {
        TaskId::unchecked(&format!("\x1fw{seq:016x}"))
    }
}

/// A list that a task is on, and its place there.
pub type Link = (TaskId, i64);

impl Task {
    /// Whether others wait until its handler has really stopped.
    pub fn holds_key(&self) -> bool {
        self.permit == Permit::Held || self.turn.is_some()
    }

    /// Another task has its order key.
    pub fn awaits_turn(&self) -> bool {
        self.turn.is_some_and(|turn| !turn.has_come)
    }

    /// Those for which it has more open waits than unread events.
    pub fn wanted_topics(&self) -> Vec<&Topic> {
        let mut waits = BTreeMap::<_, usize>::new();
        for side in self.open_waits().iter().flat_map(|wait| &wait.sides) {
            if let Awaited::Event(topic) = &side.on {
                *waits.entry(topic).or_default() += 1;
            }
        }
        let unread = |topic: &Topic| match self.mailbox.names.is_empty() {
            true => 0,
            false => {
                let name = topic.message_name();
                self.mailbox.names.iter().flatten().filter(|own| **own == name).count()
            }
        };
        waits.into_iter().filter(|(topic, count)| *count > unread(topic)).map(|(topic, _)| topic).collect()
    }

    pub fn links(&self) -> Vec<Link> {
        if self.turn.is_none() && self.waits.is_empty() {
            return Vec::new();
        }
        let line = self.spec.order_key.as_ref().zip(self.turn).map(|(key, turn)| (list::of_order_key(key), turn.place));
        let topics = self.wanted_topics().into_iter().map(|topic| (list::of_topic(topic), self.seq));
        line.into_iter().chain(topics).collect()
    }
}
