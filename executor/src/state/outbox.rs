//! Reports to one manager, gathered into numbered entries and kept until they are confirmed.

use std::collections::VecDeque;

use baton_shared::{
    ExecutorId,
    limits::MIB,
    wire::{Message, Sequence},
};

/// An entry or a write is closed once it is this large, so that it does not hold up Redis.
const BATCH_BYTES: usize = 2 * MIB;

/// Entries count from 1. All up to `confirmed` are forgotten, and those after `sealed` can still grow.
#[derive(Default)]
pub struct Outbox {
    /// The entries after `confirmed`: each report with a comma before it.
    entries: VecDeque<String>,
    pub bytes: usize,
    pub confirmed: u64,
    /// The last entry that Redis has accepted.
    pub accepted: u64,
    /// The last entry that has been handed to a write.
    sealed: u64,
    /// The next write starts after this entry.
    cursor: u64,
}

impl Outbox {
    fn last(&self) -> u64 {
        self.confirmed + self.entries.len() as u64
    }

    /// Gives the number of the entry that the report is in.
    pub fn push(&mut self, report: &str) -> u64 {
        let is_open = self.last() > self.sealed;
        match self.entries.back_mut() {
            Some(entry) if is_open && entry.len() < BATCH_BYTES => entry.extend([",", report]),
            _ => self.entries.push_back([",", report].concat()),
        }
        self.bytes += 1 + report.len();
        self.last()
    }

    /// The bodies to write next, and the number of the last of them. With a `sender`, each starts with `sequence`.
    pub fn next_write(&mut self, sender: Option<&ExecutorId>) -> (Vec<String>, u64) {
        let (mut bodies, mut bytes) = (Vec::new(), 0);
        while self.cursor < self.last() && bytes < BATCH_BYTES {
            let reports = &self.entries[(self.cursor - self.confirmed) as usize];
            self.cursor += 1;
            bytes += reports.len();
            bodies.push(match sender {
                Some(id) => {
                    let sequence = Sequence { executor_id: id.clone(), seq: self.cursor, confirmed: self.confirmed };
                    ["[", &Message::Sequence(sequence).encode(), reports, "]"].concat()
                }
                None => ["[", &reports[1..], "]"].concat(),
            });
        }
        self.sealed = self.sealed.max(self.cursor);
        (bodies, self.cursor)
    }

    /// Writes everything after `seq` again, as far as it is still kept.
    pub fn rewind(&mut self, seq: u64) {
        self.cursor = self.cursor.min(seq).max(self.confirmed);
    }

    pub fn confirm(&mut self, seq: u64) {
        let count = seq.min(self.sealed).saturating_sub(self.confirmed);
        self.bytes -= self.entries.drain(..count as usize).map(|entry| entry.len()).sum::<usize>();
        self.confirmed += count;
        // A write whose reply was lost can be confirmed all the same.
        self.accepted = self.accepted.max(self.confirmed);
        self.cursor = self.cursor.max(self.confirmed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_entry_that_has_been_written_never_grows() {
        let mut outbox = Outbox::default();
        assert_eq!([outbox.push("1"), outbox.push("2")], [1, 1]);
        assert_eq!(outbox.next_write(None), (vec!["[1,2]".to_owned()], 1));
        outbox.rewind(0);
        assert_eq!(outbox.push("3"), 2);
        assert_eq!(outbox.next_write(None), (vec!["[1,2]".to_owned(), "[3]".to_owned()], 2));
    }

    #[test]
    fn a_confirm_cannot_cover_what_was_never_written() {
        let mut outbox = Outbox::default();
        outbox.push("1");
        outbox.next_write(None);
        outbox.push("2");
        outbox.confirm(u64::MAX);
        outbox.rewind(0);
        assert_eq!((outbox.confirmed, outbox.accepted, outbox.bytes), (1, 1, 2));
        assert_eq!(outbox.next_write(None), (vec!["[2]".to_owned()], 2));
    }

    #[test]
    fn large_reports_are_split_over_entries_and_writes() {
        let mut outbox = Outbox::default();
        let large = "1".repeat(BATCH_BYTES);
        assert_eq!([outbox.push(&large), outbox.push(&large)], [1, 2]);
        assert_eq!([outbox.next_write(None).1, outbox.next_write(None).1], [1, 2]);
    }
}
