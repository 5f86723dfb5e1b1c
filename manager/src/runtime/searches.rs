//! Has searches take turns, and gives them only a small share of the time while many tasks are running.

use std::time::Duration;

use tokio::{sync::Mutex, time::Instant};

use super::Node;
use crate::store::{Filter, Found, PageSize, Result};

/// Changes of status in a second.
const BUSY: f64 = 1_000.0;
/// While it is busy, a search reads for this long, and the next waits so many times as long as it took.
const SHORT_TURN: Duration = Duration::from_millis(40);
const PAUSE_FACTOR: u32 = 9;
const LONGEST_PAUSE: Duration = Duration::from_millis(550);

/// When the next may begin, if the manager was busy during the last.
#[derive(Default)]
pub struct Searches(Mutex<Option<Instant>>);

impl Node {
    pub async fn find(&self, filter: &Filter, before: Option<i64>, mut size: PageSize) -> Result<Found> {
        if !filter.conditions.needs_scan() {
            return self.reader().await?.page(filter, before, size).await;
        }
        let mut turn = self.searches.0.lock().await;
        // The pause counts too, since a short turn can fall between two commits.
        let (asked, changes) = (Instant::now(), self.events.count());
        if let Some(at) = *turn {
            tokio::time::sleep_until(at).await;
            size.time = SHORT_TURN;
        }
        let began = Instant::now();
        let found = self.reader().await?.page(filter, before, size).await?;
        let is_busy = (self.events.count() - changes) as f64 > BUSY * asked.elapsed().as_secs_f64();
        // Only one that has run out of time is likely to go on at once.
        let pause = found.looked_back_to.map_or(Duration::ZERO, |_| LONGEST_PAUSE.min(began.elapsed() * PAUSE_FACTOR));
        *turn = is_busy.then(|| Instant::now() + pause);
        Ok(found)
    }
}
