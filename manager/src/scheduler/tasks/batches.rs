//! When each kind of batch is next to be looked at. Its tasks wait in ready queues, and so in SQL.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use baton_shared::{AppName, Timestamp};

use crate::lifecycle::BatchKind;

/// The time of a kind that is in `ready`.
const READY: i64 = i64::MIN;

#[derive(Default)]
pub struct Batches {
    times: HashMap<BatchKind, i64>,
    filling: BTreeSet<(i64, BatchKind)>,
    /// Those whose time has come. They take turns at their application's room.
    ready: BTreeMap<AppName, VecDeque<BatchKind>>,
    last_look: Timestamp,
}

impl Batches {
    /// `waiting` tasks are due, and none of them since before `oldest`.
    pub fn expect(&mut self, kind: &BatchKind, waiting: usize, oldest: i64) {
        let at = if waiting >= kind.size { 0 } else { oldest.saturating_add(kind.wait_millis) };
        if waiting > 0 && self.times.get(kind).is_none_or(|earlier| at < *earlier) {
            if let Some(later) = self.times.insert(kind.clone(), at) {
                self.filling.remove(&(later, kind.clone()));
            }
            self.filling.insert((at, kind.clone()));
        }
    }

    /// The applications that may have a batch to send.
    pub fn ready_apps(&mut self, now: Timestamp) -> Vec<AppName> {
        let has_stepped_back = std::mem::replace(&mut self.last_look, now) > now;
        while self.filling.first().is_some_and(|(at, _)| has_stepped_back || *at <= now.millis())
            && let Some((_, kind)) = self.filling.pop_first()
        {
            self.times.insert(kind.clone(), READY);
            self.ready.entry(kind.app.clone()).or_default().push_back(kind);
        }
        self.ready.retain(|_, kinds| !kinds.is_empty());
        self.ready.keys().cloned().collect()
    }

    pub fn peek(&self, app: &AppName) -> Option<&BatchKind> {
        self.ready.get(app)?.front()
    }

    /// Whatever is left of it afterwards must be given to `expect`, or to `put_back`.
    pub fn take(&mut self, app: &AppName) -> Option<BatchKind> {
        let kind = self.ready.get_mut(app)?.pop_front()?;
        self.times.remove(&kind);
        Some(kind)
    }

    /// For one that is held up by something that time does not end.
    pub fn put_back(&mut self, kind: BatchKind) {
        match self.times.insert(kind.clone(), READY) {
            Some(READY) => return,
            Some(at) => drop(self.filling.remove(&(at, kind.clone()))),
            None => {}
        }
        self.ready.entry(kind.app.clone()).or_default().push_back(kind);
    }

    pub fn next_time(&self) -> Option<Timestamp> {
        self.filling.first().map(|(at, _)| Timestamp::from_millis(*at))
    }
}
