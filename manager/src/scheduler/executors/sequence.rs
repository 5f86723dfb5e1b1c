//! An executor numbers its stream entries, and keeps each until the manager confirms that it is committed. This is the
//! manager's side: it notices a repeat or a gap, and decides when to confirm and when to ask for a resend.

use std::time::Duration;

use baton_shared::wire::Sequence;

/// Time for a resend to arrive, before it is asked for again.
const RESEND_PAUSE: Duration = Duration::from_millis(500);
/// A confirmation only lets an executor forget its entries, so it waits for this long or for this many.
const CONFIRM_AFTER: (Duration, u64) = (Duration::from_secs(1), 16);

/// Where an entry stands among those of its executor.
#[derive(PartialEq)]
pub enum Arrival {
    InOrder,
    Repeat,
    /// An earlier one is missing.
    Early,
}

/// What has come from one executor.
#[derive(Default)]
pub struct Received {
    /// The entries up to this number have all come.
    complete_until: u64,
    /// The highest number that is known to have been sent.
    sent: u64,
    owes_confirmation: bool,
    /// When the last confirmation was sent, and of which entry.
    confirmed: (Duration, u64),
    resend_at: Duration,
}

impl Received {
    /// Takes the executor's word for how many entries it has sent, and how many it has had confirmed.
    pub fn learn(&mut self, sent: u64, confirmed: u64) {
        (self.sent, self.complete_until) = (self.sent.max(sent), self.complete_until.max(confirmed));
        self.owes_confirmation |= confirmed < self.complete_until;
    }

    pub fn arrival(&mut self, sequence: &Sequence) -> Arrival {
        self.learn(sequence.seq, sequence.confirmed);
        if sequence.seq <= self.complete_until {
            Arrival::Repeat
        } else if sequence.seq - 1 == self.complete_until {
            (self.complete_until, self.owes_confirmation) = (sequence.seq, true);
            Arrival::InOrder
        } else {
            Arrival::Early
        }
    }

    /// The entry to confirm now, if any, and whether to ask for those after it again.
    pub fn take_confirmation(&mut self, steady: Duration, is_leaving: bool) -> Option<(u64, bool)> {
        let resend = self.sent > self.complete_until && steady >= self.resend_at;
        if resend {
            self.resend_at = steady + RESEND_PAUSE;
        }
        let (at, seq) = self.confirmed;
        let is_due = is_leaving || steady >= at + CONFIRM_AFTER.0 || self.complete_until - seq >= CONFIRM_AFTER.1;
        ((self.owes_confirmation && is_due) || resend).then(|| {
            (self.owes_confirmation, self.confirmed) = (false, (steady, self.complete_until));
            (self.complete_until, resend)
        })
    }
}
