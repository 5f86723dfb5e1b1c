//! A clock that runs only while the manager can hear. Silence and timeouts are measured on it, so neither an outage
//! nor a backlog of reports is held against an executor.

use std::time::Duration;

use baton_shared::wire::Tick;

pub const TICK: Duration = Duration::from_millis(250);
/// A longer gap between ticks was an outage, or a freeze of this process.
const LONGEST_GAP: Duration = Duration::from_secs(2);
/// After an outage, executors need this long to connect again and be heard.
const GRACE: Duration = Duration::from_millis(1_500);

#[derive(Debug, Default)]
pub struct Hearing {
    /// All that was written up to this time has been read.
    pub heard: Duration,
    pub next_tick: Duration,
    /// The last tick sent, and the last that came back.
    pub sent: u64,
    pub back: u64,
    judge_from: Duration,
}

impl Hearing {
    pub fn new() -> Self {
        Self { judge_from: GRACE, ..Self::default() }
    }

    pub fn send_tick(&mut self, epoch: i64, steady: Duration) -> Tick {
        self.next_tick = steady + TICK;
        self.sent = (steady.as_millis() as u64).max(self.sent + 1);
        Tick { epoch, sent: self.sent }
    }

    /// Gives whether the tick ends an outage.
    pub fn tick_returned(&mut self, sent: u64) -> bool {
        if sent <= self.back || sent > self.sent {
            return false;
        }
        let (gap, is_first) = (Duration::from_millis(sent - self.back), self.back == 0);
        self.back = sent;
        self.heard += if is_first || gap > LONGEST_GAP { Duration::ZERO } else { gap };
        !is_first && gap > LONGEST_GAP
    }

    pub fn give_grace(&mut self, steady: Duration) {
        self.judge_from = self.stamp(steady) + GRACE;
    }

    pub fn can_judge(&self) -> bool {
        self.heard >= self.judge_from
    }

    /// What the clock will read for this moment, once it has been heard.
    pub fn stamp(&self, steady: Duration) -> Duration {
        let since = steady.saturating_sub(Duration::from_millis(self.back));
        if self.back == 0 { self.heard } else { self.heard + since.min(LONGEST_GAP) }
    }
}
