//! How many tasks each application has in each status, and where those in flight are, with no need to read rows.
//!
//! Each commit appends its changes as a new row, and now and then a full tally replaces the rows before it. Updating
//! one row in place would pile up versions of it for as long as a backup holds a snapshot.

use std::{collections::BTreeMap, ops::Range};

use baton_shared::{Label, Status, json};
use serde::{Deserialize, Serialize};

/// Every row whose number is a multiple of this is a full tally.
pub const FULL_EVERY: i64 = 64;
/// No index tells these from `FINISHED`, so they are counted for each block of `seq`, and found by reading the blocks.
pub const IN_FLIGHT: [Status; 2] = [Status::Queued, Status::Executed];
pub(super) const BLOCK: i64 = 512;

/// What a task's row counts as.
#[derive(Debug, Clone)]
pub struct Counted {
    pub app: Label,
    pub status: Status,
    pub seq: i64,
}

/// Some of an application's tasks, by `seq`.
pub type Block = (Label, Range<i64>);

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    /// In the order of `Status::ALL`.
    pub tasks: [i64; Status::ALL.len()],
    /// In the order of `IN_FLIGHT`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    blocks: BTreeMap<i64, [i64; 2]>,
}

impl Counts {
    fn absorb(&mut self, changes: &Self) {
        let add = |totals: &mut [i64], changes: &[i64]| {
            totals.iter_mut().zip(changes).for_each(|(total, change)| *total += change)
        };
        add(&mut self.tasks, &changes.tasks);
        for (block, changes) in &changes.blocks {
            let totals = self.blocks.entry(*block).or_default();
            add(totals, changes);
            if *totals == [0; 2] {
                self.blocks.remove(block);
            }
        }
    }

    fn is_empty(&self) -> bool {
        self.tasks.iter().chain(self.blocks.values().flatten()).all(|count| *count == 0)
    }
}

#[derive(Debug, Default)]
pub struct Tally {
    /// As of the last row.
    pub counts: BTreeMap<Label, Counts>,
    changes: BTreeMap<Label, Counts>,
    next: i64,
}

impl Tally {
    pub fn read(rows: &[(i64, String)]) -> Self {
        let mut tally = Self::default();
        for (number, body) in rows {
            let changes = json::parse::<BTreeMap<String, Counts>>(body);
            for (app, counts) in
                changes.inspect_err(|error| tracing::error!(number, %error, "ignored a tally")).unwrap_or_default()
            {
                tally.counts.entry(Label::unchecked(&app)).or_default().absorb(&counts);
            }
            tally.next = tally.next.max(number + 1);
        }
        tally
    }

    pub fn counted(&self, app: &str, status: Status, seq: i64) -> Counted {
        // The name is shared with every other use of it.
        let app = self.counts.get_key_value(app).map_or_else(|| Label::unchecked(app), |(name, _)| name.clone());
        Counted { app, status, seq }
    }

    pub fn add(&mut self, Counted { app, status, seq }: &Counted, change: i64) {
        let counts = self.changes.entry(app.clone()).or_default();
        counts.tasks[*status as usize] += change;
        if let Some(index) = IN_FLIGHT.iter().position(|in_flight| in_flight == status) {
            counts.blocks.entry(seq.div_euclid(BLOCK)).or_default()[index] += change;
        }
    }

    /// The row that records what has changed since the last call.
    pub fn take_row(&mut self) -> Option<(i64, String)> {
        let mut changes = std::mem::take(&mut self.changes);
        changes.retain(|_, counts| !counts.is_empty());
        if changes.is_empty() {
            return None;
        }
        changes.iter().for_each(|(app, counts)| self.counts.entry(app.clone()).or_default().absorb(counts));
        let number = self.next;
        self.next += 1;
        if number % FULL_EVERY != 0 {
            return Some((number, json::to_text(&changes)));
        }
        self.counts.retain(|_, counts| !counts.is_empty());
        Some((number, json::to_text(&self.counts)))
    }

    /// What would have to be added to it to give these counts, as an application, a status, a `seq` and a number.
    pub fn differences(&self, rows: impl Iterator<Item = (Counted, i64)>) -> Vec<(String, Status, i64, i64)> {
        let mut differences = BTreeMap::<_, i64>::new();
        let mut add = |app: &Label, status, seq: i64, count| {
            let seq = if IN_FLIGHT.contains(&status) { seq.div_euclid(BLOCK) * BLOCK } else { 0 };
            *differences.entry((app.to_string(), status, seq)).or_default() += count;
        };
        rows.for_each(|(row, count)| add(&row.app, row.status, row.seq, count));
        for (app, counts) in &self.counts {
            let at_rest = Status::ALL.into_iter().filter(|status| !IN_FLIGHT.contains(status));
            at_rest.for_each(|status| add(app, status, 0, -counts.tasks[status as usize]));
            for (block, in_flight) in &counts.blocks {
                IN_FLIGHT
                    .into_iter()
                    .zip(in_flight)
                    .for_each(|(status, count)| add(app, status, block * BLOCK, -count));
            }
        }
        let differences = differences.into_iter().filter(|(_, count)| *count != 0);
        differences.map(|((app, status, seq), count)| (app, status, seq, count)).collect()
    }

    /// Each application and status that has any tasks.
    pub fn pairs(&self) -> impl Iterator<Item = (&Label, Status)> {
        self.counts.iter().flat_map(|(app, counts)| {
            Status::ALL.into_iter().filter(|status| counts.tasks[*status as usize] > 0).map(move |status| (app, status))
        })
    }

    /// The blocks that hold tasks in flight with one of these statuses, newest first.
    pub fn blocks(&self, statuses: &[Status]) -> Vec<Block> {
        let holds = |counts: &[i64; 2]| {
            IN_FLIGHT.iter().zip(counts).any(|(status, count)| *count > 0 && statuses.contains(status))
        };
        let mut blocks = Vec::new();
        for (app, counts) in &self.counts {
            let held = counts.blocks.iter().filter(|(_, counts)| holds(counts));
            blocks.extend(held.map(|(block, _)| (app.clone(), block * BLOCK..(block + 1) * BLOCK)));
        }
        blocks.sort_by_key(|(_, seqs)| std::cmp::Reverse(seqs.start));
        blocks
    }
}
