//! Sees that a client is submitting tasks one after another, with nobody waiting for their results.
//!
//! Executors' reports then wait a moment, to share the next submission's commit. With a commit of their own, they would
//! keep that submission waiting.

use std::time::Duration;

use tokio::time::Instant;

const CLOSE: Duration = Duration::from_millis(4);

#[derive(Default)]
pub struct SubmitPace {
    /// When the last submission came, and how many waits for a result had begun by then.
    last: Option<(Instant, u64)>,
    /// It came close after the one before, with no such wait between them.
    is_steady: bool,
}

impl SubmitPace {
    pub fn note(&mut self, now: Instant, waits: u64) {
        self.is_steady = self.close_until(now, waits).is_some();
        self.last = Some((now, waits));
    }

    /// By when the next submission should have come, if one is expected.
    pub fn next_expected(&self, now: Instant, waits: u64) -> Option<Instant> {
        self.close_until(now, waits).filter(|_| self.is_steady)
    }

    fn close_until(&self, now: Instant, waits: u64) -> Option<Instant> {
        let (at, waits_then) = self.last?;
        Some(at + CLOSE).filter(|end| waits == waits_then && now < *end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_close_submissions_that_nobody_awaits_hold_reports_back() {
        let (mut pace, now) = (SubmitPace::default(), Instant::now());
        pace.note(now, 0);
        assert_eq!(pace.next_expected(now, 0), None);
        pace.note(now, 0);
        assert_eq!(pace.next_expected(now, 0), Some(now + CLOSE));
        assert_eq!(pace.next_expected(now, 1), None);
        pace.note(now, 1);
        assert_eq!(pace.next_expected(now, 1), None);
        pace.note(now, 1);
        assert_eq!(pace.next_expected(now + CLOSE, 1), None);
    }
}
