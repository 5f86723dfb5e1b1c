//! Reads events: those in SQL, and after them those that this cycle has published.

use std::collections::HashMap;

use baton_shared::{
    Label,
    api::{Published, Topic},
};

use super::{Cost, ROW_BYTES, Tasks};
use crate::store::{EventLookup, EventRow, Result, Storage};

/// The ids that this cycle has looked for, each with its event if it has one.
pub type EventIds = HashMap<Label, Option<Published>>;

fn published(row: &EventRow) -> Published {
    Published { id: row.id.clone(), started: row.started() }
}

impl<S: Storage> Tasks<S> {
    /// Looks for these in one query, for `event_with_id`.
    pub async fn load_event_ids(&mut self, mut ids: Vec<Label>) -> Result<()> {
        ids.retain(|id| !self.event_ids.contains_key(id));
        if !ids.is_empty() {
            let rows = self.storage.events(EventLookup::Ids(&ids)).await?;
            self.event_ids.extend(ids.into_iter().map(|id| (id, None)));
            self.event_ids.extend(rows.iter().map(|row| (row.id.clone(), Some(published(row)))));
        }
        Ok(())
    }

    pub fn event_with_id(&self, id: &Label) -> Option<&Published> {
        self.event_ids.get(id)?.as_ref()
    }

    pub fn add_event(&mut self, row: EventRow) -> Published {
        let reply = published(&row);
        self.budget.spend(Cost::Writes, ROW_BYTES + row.data.text().len());
        self.event_ids.insert(row.id.clone(), Some(reply.clone()));
        self.commit.events.push(row);
        reply
    }

    /// For each topic, the `seq` and size of its first event after the `seq` that is given.
    pub async fn next_events(&mut self, reads: &[(Topic, i64)]) -> Result<Vec<Option<(i64, usize)>>> {
        let stored = self.storage.next_events(reads).await?;
        let new = |(topic, after): &(Topic, i64)| {
            let fits = |row: &&EventRow| row.name == topic.name && (topic.key.is_none() || row.key == topic.key);
            let rows = self.commit.events.iter().filter(|row| row.seq > *after).filter(fits);
            rows.map(|row| (row.seq, row.data.text().len())).min()
        };
        Ok(stored.into_iter().zip(reads).map(|(stored, read)| stored.or_else(|| new(read))).collect())
    }

    /// Those that still exist.
    pub async fn events(&mut self, mut seqs: Vec<i64>) -> Result<HashMap<i64, EventRow>> {
        seqs.sort();
        seqs.dedup();
        let new = self.commit.events.iter().filter(|row| seqs.binary_search(&row.seq).is_ok());
        let mut rows: HashMap<_, _> = new.map(|row| (row.seq, row.clone())).collect();
        seqs.retain(|seq| !rows.contains_key(seq));
        if !seqs.is_empty() {
            rows.extend(self.storage.events(EventLookup::Seqs(&seqs)).await?.into_iter().map(|row| (row.seq, row)));
        }
        Ok(rows)
    }
}
