//! How long to wait for PostgreSQL, whose connection may have died without closing.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

const LEAST: Duration = Duration::from_secs(10);
const MOST: Duration = Duration::from_secs(160);
/// How long a timeout is remembered.
const MEMORY: Duration = Duration::from_secs(600);

/// It starts short, so that a dead connection is soon replaced, and doubles when it runs out, so that a query that is
/// only slow gets through in the end.
#[derive(Debug, Default)]
pub struct QueryTimeout(Mutex<Option<(Instant, Duration)>>);

impl QueryTimeout {
    pub fn limit(&self) -> Duration {
        let raised = *baton_shared::lock(&self.0);
        raised.filter(|(at, _)| at.elapsed() < MEMORY).map_or(LEAST, |(_, limit)| limit)
    }

    pub fn ran_out(&self, limit: Duration) {
        let raised = (2 * limit).clamp(self.limit(), MOST);
        *baton_shared::lock(&self.0) = Some((Instant::now(), raised));
    }
}
