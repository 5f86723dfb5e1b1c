//! What a cycle knows of the rows that it has looked for, and has had no room to load.

use std::collections::{HashMap, HashSet};

use baton_shared::{Label, Status, TaskId};

use crate::store::{Place, StoredRow};

#[derive(Default)]
pub struct LeftOut {
    /// All that have been looked for in SQL, found or not.
    ids: HashSet<TaskId>,
    keys: HashSet<Label>,
    rows: HashMap<TaskId, Outline>,
    key_holders: HashMap<Label, TaskId>,
}

pub struct Outline {
    pub seq: i64,
    pub status: Status,
    pub place: Place,
    pub is_inserted: bool,
}

impl LeftOut {
    /// True only once in a cycle.
    pub fn is_new_id(&mut self, id: &TaskId) -> bool {
        self.ids.insert(id.clone())
    }

    pub fn is_new_key(&mut self, key: &Label) -> bool {
        self.keys.insert(key.clone())
    }

    pub fn add(&mut self, stored: StoredRow) {
        let (seq, is_inserted, row) = (stored.seq(), stored.is_inserted(), stored.row);
        self.key_holders.extend(row.place.unique_key.clone().map(|key| (key, row.id.clone())));
        self.rows.insert(row.id, Outline { seq, status: row.status, place: row.place, is_inserted });
    }

    /// It has been loaded after all.
    pub fn remove(&mut self, id: &TaskId) {
        if !self.rows.is_empty() {
            self.rows.remove(id);
        }
    }

    pub fn get(&self, id: &TaskId) -> Option<&Outline> {
        self.rows.get(id)
    }

    pub fn holder_of(&self, key: &Label) -> Option<&TaskId> {
        self.key_holders.get(key).filter(|id| self.rows.contains_key(*id))
    }
}
