//! A clock that runs only while the manager is reading its stream. Silence and timeouts are measured on it, so neither
//! an outage nor a backlog of reports is held against an executor.
//!
//! Four times a second the manager writes a tick to its own stream, with the time in it. When it reads that tick back,
//! it has also read all that executors wrote before then, and the clock moves up to that time.
//!
//! While nothing is in flight and no executor is late, there is nothing to judge. Ticks then stay in the manager, since
//! some Redis services charge for each command.

use std::time::Duration;

use baton_shared::wire::Tick;

const TICK: Duration = Duration::from_millis(250);
/// A longer gap between ticks was an outage, or a freeze of this process.
const LONGEST_GAP: Duration = Duration::from_secs(2);
/// After an outage, executors need this long to connect again and be heard.
const GRACE: Duration = Duration::from_millis(1_500);

#[derive(Debug, Default)]
pub struct LivenessClock {
    /// That of the lease, which tells this leader's ticks from an earlier one's.
    epoch: i64,
    /// All that was written up to this time has been read.
    reading: Duration,
    /// A tick has come back since `take_fresh_reading` was last called.
    is_fresh: bool,
    trusted_from: Duration,
    next_tick: Duration,
    /// The last tick that was sent, and the last that came back, in milliseconds on the steady clock.
    sent: u64,
    returned: u64,
}

impl LivenessClock {
    pub fn new(epoch: i64) -> Self {
        Self { epoch, trusted_from: GRACE, ..Self::default() }
    }

    pub fn next_tick(&self) -> Duration {
        self.next_tick
    }

    /// Whether the tick before this one has come back, and no outage is in doubt.
    pub fn is_up_to_date(&self, tick: &Tick) -> bool {
        self.is_trusted() && tick.sent < self.returned + 2 * TICK.as_millis() as u64
    }

    pub fn send_tick_if_due(&mut self, steady: Duration) -> Option<Tick> {
        (steady >= self.next_tick).then(|| {
            self.next_tick = steady + TICK;
            self.sent = (steady.as_millis() as u64).max(self.sent + 1);
            Tick { epoch: self.epoch, sent: self.sent }
        })
    }

    /// Makes the next tick due at once, and gives a number that `last_returned` will reach when it is back.
    pub fn hurry_next_tick(&mut self, steady: Duration) -> u64 {
        self.next_tick = steady;
        self.sent + 1
    }

    pub fn last_returned(&self) -> u64 {
        self.returned
    }

    /// Gives whether the tick ends an outage.
    pub fn tick_returned(&mut self, tick: &Tick) -> bool {
        if tick.epoch != self.epoch || tick.sent <= self.returned || tick.sent > self.sent {
            return false;
        }
        let (gap, is_first) = (Duration::from_millis(tick.sent - self.returned), self.returned == 0);
        (self.returned, self.is_fresh) = (tick.sent, true);
        self.reading += if is_first || gap > LONGEST_GAP { Duration::ZERO } else { gap };
        !is_first && gap > LONGEST_GAP
    }

    /// After an outage, nobody is blamed for silence until executors have had time to come back.
    pub fn give_grace(&mut self, steady: Duration) {
        self.trusted_from = self.reading_for(steady) + GRACE;
    }

    pub fn is_trusted(&self) -> bool {
        self.reading >= self.trusted_from
    }

    /// The time, if a tick has come back since the last call and the clock can be trusted.
    pub fn take_fresh_reading(&mut self) -> Option<Duration> {
        (std::mem::take(&mut self.is_fresh) && self.is_trusted()).then_some(self.reading)
    }

    /// What the clock will read for this moment, once a tick from it has come back.
    pub fn reading_for(&self, steady: Duration) -> Duration {
        let since = steady.saturating_sub(Duration::from_millis(self.returned));
        if self.returned == 0 { self.reading } else { self.reading + since.min(LONGEST_GAP) }
    }
}
