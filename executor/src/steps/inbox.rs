//! What has arrived for one attempt, and has not been taken. The manager bounds it, since it holds the same.

use std::{collections::VecDeque, sync::Mutex};

use baton_shared::{lock, wire::Arrival};
use tokio::sync::Notify;

#[derive(Default)]
pub struct Inbox {
    /// Oldest first, with the number of the last that has come.
    state: Mutex<(VecDeque<Arrival>, u64)>,
    changed: Notify,
}

impl Inbox {
    /// If some before these were lost, they are ignored: the manager sends all again, or the next attempt has them.
    pub fn add(&self, after: u64, arrivals: Vec<Arrival>) {
        let (waiting, last) = &mut *lock(&self.state);
        if after > *last {
            return;
        }
        for arrival in arrivals {
            if arrival.number > *last {
                *last = arrival.number;
                waiting.push_back(arrival);
            }
        }
        self.changed.notify_one();
    }

    pub fn take_first(&self, is_wanted: impl Fn(&Arrival) -> bool) -> Option<Arrival> {
        let waiting = &mut lock(&self.state).0;
        let place = waiting.iter().position(is_wanted)?;
        waiting.remove(place)
    }

    /// Forgets the outcomes of waits that have been closed. Messages stay.
    pub fn forget(&self, is_closed: impl Fn(&str) -> bool) {
        lock(&self.state).0.retain(|arrival| arrival.is_message || !is_closed(&arrival.name));
    }

    pub async fn changed(&self) {
        self.changed.notified().await;
    }
}
