//! Counts the permits of each concurrency key. A task with such a key needs one of `concurrency_limit` permits to run.
//!
//! The tasks that are next in line for one are counted here too, under the name of the queue that they came from.

use std::collections::{BTreeSet, HashMap};

use baton_shared::Label;

#[derive(Default)]
pub struct Permits {
    keys: HashMap<Label, Key>,
    /// The keys for which a permit may be both free and wanted.
    to_check: BTreeSet<Label>,
}

#[derive(Clone, Copy, Default)]
struct Key {
    held: u32,
    /// That of the last task that was given a permit, or 0 if this leader has given none.
    limit: u32,
}

impl Permits {
    pub fn held(&self, key: &Label) -> u32 {
        self.keys.get(key).map_or(0, |key| key.held)
    }

    pub fn note_limit(&mut self, key: &Label, limit: u32) {
        self.keys.entry(key.clone()).and_modify(|key| key.limit = limit);
    }

    /// Each with how many permits it seems to have free.
    pub fn take_keys_to_check(&mut self, most: usize) -> Vec<(Label, usize)> {
        let free = |key: &Label| self.keys.get(key).map_or(0, |key| key.limit.saturating_sub(key.held) as usize);
        std::iter::from_fn(|| self.to_check.pop_first()).take(most).map(|key| (key.clone(), free(&key))).collect()
    }

    pub fn check(&mut self, key: &Label) {
        self.to_check.insert(key.clone());
    }

    /// Drops the keys for which no task waits, and gives whether any is left to check.
    pub(super) fn retain_wanted(&mut self, is_wanted: impl FnMut(&Label) -> bool) -> bool {
        self.to_check.retain(is_wanted);
        !self.to_check.is_empty()
    }

    pub(super) fn hold(&mut self, key: Label, count: u32) {
        self.keys.entry(key).or_default().held += count;
    }

    /// Gives each name whose count is not the right one, and with `mend` corrects it.
    pub(super) fn compare(&mut self, right: HashMap<Label, u32>, mend: bool) -> Vec<Label> {
        let is_wrong = |name: &&Label| self.held(name) != right.get(*name).copied().unwrap_or(0);
        let wrong: BTreeSet<_> = self.keys.keys().chain(right.keys()).filter(is_wrong).cloned().collect();
        if mend {
            self.keys = right
                .into_iter()
                .filter(|(_, held)| *held > 0)
                .map(|(name, held)| (name, Key { held, limit: 0 }))
                .collect();
        }
        wrong.into_iter().collect()
    }

    pub(super) fn release(&mut self, name: &Label) {
        if let Some(key) = self.keys.get_mut(name) {
            key.held -= 1;
            if key.held == 0 {
                self.keys.remove(name);
            }
        }
    }
}
