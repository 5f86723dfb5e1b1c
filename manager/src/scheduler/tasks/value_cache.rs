//! The shared values that tasks in memory have, so that each is read, parsed and hashed once for all of them.

use std::collections::HashMap;

use baton_shared::Label;

use crate::store::{Commit, shared_values::Value};

/// Values that no task has are dropped on each tick, and whenever this much has been added.
const SWEEP_AFTER: usize = 16 << 20;

#[derive(Default)]
pub struct ValueCache {
    /// Each value, its digest and its size. Holding the value keeps another from getting its address.
    by_address: HashMap<usize, (Value, Label, usize)>,
    by_digest: HashMap<Label, Known>,
    added: usize,
}

struct Known {
    address: usize,
    /// A stored row uses it, so it need not be written again.
    is_stored: bool,
}

impl ValueCache {
    pub fn get(&self, digest: &Label) -> Option<Value> {
        Some(self.by_address.get(&self.by_digest.get(digest)?.address)?.0.clone())
    }

    pub fn add_stored(&mut self, digest: Label, bytes: usize, value: Value) {
        self.by_digest.insert(digest.clone(), Known { address: value.address(), is_stored: true });
        self.by_address.insert(value.address(), (value, digest, bytes));
        self.added += bytes;
    }

    /// Gives its digest and its size.
    pub fn identify(&mut self, value: &Value) -> (Label, usize) {
        let (_, digest, bytes) = self.by_address.entry(value.address()).or_insert_with(|| {
            let (digest, bytes) = value.identify();
            self.added += bytes;
            (value.clone(), digest, bytes)
        });
        (digest.clone(), *bytes)
    }

    /// The task with this `seq` has begun to use the value.
    pub fn add_user(&mut self, digest: Label, value: &Value, seq: i64, commit: &mut Commit) {
        let known =
            self.by_digest.entry(digest.clone()).or_insert(Known { address: value.address(), is_stored: false });
        if !std::mem::replace(&mut known.is_stored, true) {
            commit.values.push((digest.clone(), value.body()));
        }
        commit.value_users.insert((digest, seq), true);
    }

    /// It may have been the last, so the value may be deleted.
    pub fn remove_user(&mut self, digest: Label, seq: i64, commit: &mut Commit) {
        self.by_digest.entry(digest.clone()).and_modify(|known| known.is_stored = false);
        commit.value_users.insert((digest, seq), false);
    }

    pub fn sweep_if_large(&mut self) {
        if self.added > SWEEP_AFTER {
            self.sweep();
        }
    }

    pub fn sweep(&mut self) {
        self.by_address.retain(|_, (value, ..)| value.clones() > 1);
        self.by_digest.retain(|_, known| self.by_address.contains_key(&known.address));
        self.added = 0;
    }
}
