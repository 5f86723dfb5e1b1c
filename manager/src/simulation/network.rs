//! Redis, as one that loses, repeats, delays and reorders what it is given.

use std::collections::{BTreeMap, VecDeque};

use baton_shared::{
    streams::{EntryId, Outgoing},
    wire::{self, Message, RunTask},
};
use fastrand::Rng;

use crate::scheduler::{Findings, Input, Receipt, StreamCheck};

pub const MANAGER: &str = "dev.manager.manager";

struct Letter {
    arrives: u64,
    messages: Vec<Message>,
    /// The last term of a manager that has read it.
    read_in: i64,
}

#[derive(Default)]
pub struct Network {
    /// The chance of each kind of mishap, for each entry.
    pub chance: f64,
    to_manager: BTreeMap<u64, Letter>,
    pub tasks: BTreeMap<String, VecDeque<RunTask>>,
    inboxes: Vec<(u64, String, Message)>,
    count: u64,
}

impl Network {
    /// When each copy of an entry arrives: there may be none, or two.
    fn fates(&self, random: &mut Rng, now: u64) -> Vec<u64> {
        let copies = 1 + usize::from(random.f64() < self.chance) - usize::from(random.f64() < self.chance);
        (0..copies).map(|_| now + if random.f64() < self.chance { random.u64(..1_500) } else { 0 }).collect()
    }

    pub fn report(&mut self, random: &mut Rng, now: u64, messages: Vec<Message>) {
        for arrives in self.fates(random, now) {
            self.count += 1;
            self.to_manager.insert(self.count, Letter { arrives, messages: messages.clone(), read_in: 0 });
        }
    }

    pub fn publish(&mut self, random: &mut Rng, now: u64, entry: &Outgoing) {
        let messages: Vec<_> = wire::decode(entry.body.as_bytes()).into_iter().map(Result::unwrap).collect();
        if &*entry.stream == MANAGER {
            return self.report(random, now, messages);
        }
        // The tasks of a list share their fate.
        for arrives in self.fates(random, now) {
            for message in &messages {
                match message {
                    Message::RunTask(run) | Message::ResumeTask(run) | Message::ResumeFunction(run)
                        if run.goes_on.is_none() =>
                    {
                        let stream = self.tasks.entry(entry.stream.to_string()).or_default();
                        let place = if arrives > now { random.usize(..=stream.len()) } else { stream.len() };
                        stream.insert(place, (**run).clone());
                    }
                    _ => self.inboxes.push((arrives, entry.stream.to_string(), message.clone())),
                }
            }
        }
    }

    /// Each term reads all that earlier ones did not acknowledge.
    pub fn read(&mut self, now: u64, epoch: i64) -> Vec<Input> {
        let unread = self.to_manager.iter_mut().filter(|(_, letter)| letter.arrives <= now && letter.read_in < epoch);
        let read = unread.map(|(id, letter)| {
            letter.read_in = epoch;
            Input::Entry((0, EntryId(*id, 0)), letter.messages.clone())
        });
        read.collect()
    }

    pub fn acknowledge(&mut self, receipts: &[Receipt]) {
        self.to_manager.retain(|id, _| !receipts.contains(&(0, EntryId(*id, 0))));
    }

    pub fn inbox(&mut self, now: u64, name: &str) -> Vec<Message> {
        self.inboxes
            .extract_if(.., |(arrives, to, _)| *arrives <= now && to == name)
            .map(|(.., message)| message)
            .collect()
    }

    pub fn delete(&mut self, name: &str) {
        self.inboxes.retain(|(_, to, _)| to != name);
    }

    pub fn inspect(&mut self, check: StreamCheck) -> Findings {
        let stream = self.tasks.entry(check.stream.to_string()).or_default();
        let (present, withdrawn) = stream
            .iter()
            .map(|run| (run.task_id.clone(), run.attempt))
            .partition(|run| check.still_wanted.contains(run));
        stream.retain(|run| check.still_wanted.contains(&(run.task_id.clone(), run.attempt)));
        Findings { app: check.app, round: check.round, present, withdrawn }
    }

    pub fn flush(&mut self) {
        *self = Self { chance: self.chance, count: self.count, ..Self::default() };
    }
}
