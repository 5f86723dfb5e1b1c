//! How many tasks each application has in each status, with no need to count rows.
//!
//! Each commit appends its changes as a new row, and now and then a full tally replaces the rows before it. Updating
//! one row in place would pile up versions of it for as long as a backup holds a snapshot.

use std::collections::BTreeMap;

use baton_shared::{Label, Status, json};

/// Every row whose number is a multiple of this is a full tally.
pub const FULL_EVERY: i64 = 64;

/// In the order of `Status::ALL`.
pub type Counts = [i64; Status::ALL.len()];

#[derive(Debug, Default)]
pub struct Tally {
    pub counts: BTreeMap<Label, Counts>,
    changes: BTreeMap<Label, Counts>,
    next: i64,
}

impl Tally {
    pub fn read(rows: &[(i64, String)]) -> Self {
        let mut tally = Self::default();
        for (number, body) in rows {
            for (app, counts) in json::parse::<BTreeMap<String, Counts>>(body).unwrap_or_default() {
                let totals = tally.counts.entry(Label::unchecked(&app)).or_default();
                totals.iter_mut().zip(counts).for_each(|(total, change)| *total += change);
            }
            tally.next = tally.next.max(number + 1);
        }
        tally
    }

    /// The application's name, shared with every other use of it.
    pub fn name(&self, app: &str) -> Label {
        self.counts.get_key_value(app).map_or_else(|| Label::unchecked(app), |(name, _)| name.clone())
    }

    pub fn add(&mut self, app: &Label, status: Status, change: i64) {
        for counts in [&mut self.counts, &mut self.changes] {
            counts.entry(app.clone()).or_default()[status as usize] += change;
        }
    }

    /// The row that records what has changed since the last call.
    pub fn take_row(&mut self) -> Option<(i64, String)> {
        let any = |_: &Label, counts: &mut Counts| counts.iter().any(|count| *count != 0);
        let mut changes = std::mem::take(&mut self.changes);
        changes.retain(any);
        if changes.is_empty() {
            return None;
        }
        let number = self.next;
        self.next += 1;
        if number % FULL_EVERY != 0 {
            return Some((number, json::to_text(&changes)));
        }
        self.counts.retain(any);
        Some((number, json::to_text(&self.counts)))
    }

    /// Each application and status that has any tasks.
    pub fn pairs(&self) -> impl Iterator<Item = (&Label, Status)> {
        let of = |(app, counts): (_, &Counts)| {
            let counts = *counts;
            Status::ALL.into_iter().filter(move |status| counts[*status as usize] > 0).map(move |status| (app, status))
        };
        self.counts.iter().flat_map(of)
    }
}
