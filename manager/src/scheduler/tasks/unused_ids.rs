//! Knows of most ids that a library has just generated that no task has them, which saves asking SQL.
//!
//! Such ids are UUIDv7, and so sort by time. One query finds a stretch of ids, from about now to an hour ahead, that has
//! no row. From then on, the only ids in use there are those that this leader has seen.

use std::{collections::BTreeSet, time::Duration};

use baton_shared::{TaskId, Timestamp};

/// How far the stretch reaches, for a client whose clock is ahead; and how long it is used before a new one is found.
const AHEAD: Duration = Duration::from_secs(3_600);
const LIFE: Duration = Duration::from_secs(600);
/// Past this many ids, the stretch is shortened.
const MOST: usize = if cfg!(test) { 4 } else { 16_384 };

#[derive(Default)]
pub struct UnusedIds {
    /// Neither end is in the stretch.
    after: String,
    before: String,
    used: BTreeSet<TaskId>,
    /// On the steady clock.
    until: Duration,
}

impl UnusedIds {
    pub fn is_stale(&self, steady: Duration) -> bool {
        steady >= self.until
    }

    /// Where a stretch that is found now is to end.
    pub fn end(now: Timestamp) -> String {
        format!("{:08x}", (now + AHEAD).millis() >> 16)
    }

    /// No row has an id between `after` and `before`.
    pub fn new(after: String, before: String, steady: Duration) -> Self {
        Self { after, before, used: BTreeSet::new(), until: steady + LIFE }
    }

    fn covers(&self, id: &str) -> bool {
        self.after.as_str() < id && id < self.before.as_str()
    }

    /// If not, it may or may not be in use.
    pub fn contains(&self, id: &TaskId) -> bool {
        self.covers(id) && !self.used.contains(id)
    }

    pub fn remove(&mut self, id: &TaskId) {
        if self.covers(id) {
            self.used.insert(id.clone());
        }
        if self.used.len() > MOST
            && let Some(oldest) = self.used.pop_first()
        {
            self.after.replace_range(.., &oldest);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_id_that_was_used_is_never_unused_again() {
        let id = |number: u32| TaskId::unchecked(&format!("id{number:02}"));
        let mut unused = UnusedIds::new(id(10).to_string(), id(50).to_string(), Duration::ZERO);
        let used = [30, 12, 40, 14, 20, 44, 11];
        used.iter().for_each(|number| unused.remove(&id(*number)));
        let left: Vec<_> = (0..60).filter(|number| unused.contains(&id(*number))).collect();
        assert_eq!(left, (15..50).filter(|number| !used.contains(number)).collect::<Vec<_>>());
    }

    #[test]
    fn the_stretch_ends_about_an_hour_after_the_ids_of_now() {
        let now = Timestamp::from_millis(1_798_000_000_000);
        let id_at = |minutes: u64| {
            let millis = (now + Duration::from_secs(60 * minutes)).millis() as u64;
            uuid::Builder::from_unix_timestamp_millis(millis, &[0xff; 10]).into_uuid().to_string()
        };
        assert!(id_at(58) < UnusedIds::end(now) && UnusedIds::end(now) < id_at(60));
    }
}
