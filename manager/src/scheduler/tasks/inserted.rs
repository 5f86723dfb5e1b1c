//! Makes tasks of the rows that applications have inserted, with the checks that a submission gets.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use baton_shared::{Invalid, TaskId};

use super::{PAGE, Tasks, find_cycle, working_set::Saved};
use crate::{
    lifecycle::{Task, create},
    store::{Lookup, Result, Storage},
};

/// A row as its application wrote it, and why it is not a valid task if it is not.
pub struct Inserted {
    pub draft: Box<Task>,
    pub fault: Option<Invalid>,
}

impl<S: Storage> Tasks<S> {
    /// Gives whether it was time to look. Such rows are found by having no `shelf`, so a late commit is no harm.
    pub async fn poll_inserted_rows(&mut self) -> Result<bool> {
        let steady = self.now().steady;
        if steady < self.next_poll {
            return Ok(false);
        }
        let more = self.fetch(Lookup::Inserted { limit: PAGE }).await?.len() == PAGE;
        // Twice in each `refresh_rate`, so that such a task has started, and not only been seen, within one.
        self.next_poll = steady + if more { Duration::ZERO } else { self.settings.manager.refresh_rate.get() / 2 };
        Ok(true)
    }

    pub(super) async fn adopt_inserted(&mut self, rows: Vec<Inserted>) -> Result<()> {
        let mut rows = self.with_related(rows).await?;
        rows.sort_by_key(|row| row.draft.seq);
        self.check_dependencies(&mut rows);
        let mut holders = HashMap::<TaskId, TaskId>::new();
        for Inserted { mut draft, fault } in rows {
            for dependency in draft.spec.depends_on.iter_mut().flatten() {
                *dependency = holders.get(dependency).unwrap_or(dependency).clone();
            }
            // The working set would count the key as this task's from the moment that it has the task.
            let (id, key) = (draft.id.clone(), draft.spec.unique_key.take());
            let holder = key.as_ref().and_then(|key| self.memory.holder_of(key)).cloned();
            self.memory.put(draft, Some(Saved::default()));
            let _ = self.update(&id, |task, cx| {
                task.spec.unique_key = key;
                match (fault, holder) {
                    (Some(cause), _) => {
                        tracing::warn!(task_id = ?id.as_str(), %cause, "a row of the tasks table is not a valid task");
                        create::reject(task, cx, cause)
                    }
                    (None, Some(holder)) => {
                        create::cancel_duplicate(task, cx, holders.entry(id.clone()).or_insert(holder))
                    }
                    (None, None) => create::start(task, cx),
                }
            });
        }
        Ok(())
    }

    /// Fills in defaults, and loads the tasks that the rows name. Those may be new rows too, which are added.
    async fn with_related(&mut self, mut unseen: Vec<Inserted>) -> Result<Vec<Inserted>> {
        let mut rows = BTreeMap::new();
        while !unseen.is_empty() {
            let (mut ids, mut keys) = (Vec::new(), Vec::new());
            for mut row in unseen.drain(..) {
                row.fault = row.fault.or_else(|| self.apply_defaults(&mut row.draft.spec).err());
                ids.extend_from_slice(row.draft.spec.depends_on());
                keys.extend(row.draft.spec.unique_key.clone());
                rows.insert(row.draft.id.clone(), row);
            }
            ids.retain(|id| !rows.contains_key(id) && !self.memory.contains(id));
            let lookups = [
                (!ids.is_empty()).then_some(Lookup::Ids(&ids)),
                (!keys.is_empty()).then_some(Lookup::UniqueKeys(&keys)),
            ];
            for lookup in lookups.into_iter().flatten() {
                let found = self.storage.tasks(lookup).await?;
                unseen.extend(found.into_iter().filter_map(|row| self.take_row(row)));
            }
        }
        Ok(rows.into_values().collect())
    }

    fn check_dependencies(&self, rows: &mut [Inserted]) {
        let places: HashMap<_, _> = rows.iter().enumerate().map(|(at, row)| (row.draft.id.clone(), at)).collect();
        let mut edges = Vec::new();
        for (at, row) in rows.iter_mut().enumerate() {
            for id in row.draft.spec.depends_on() {
                match places.get(id) {
                    Some(other) => edges.push((at, *other)),
                    None if self.memory.get(id).is_some() => {}
                    None => row.fault = Some(Invalid::at("depends_on", format!("there is no task with the id `{id}`"))),
                }
            }
        }
        // One task of each cycle fails, and so the others are cancelled.
        while let Some(at) = find_cycle(rows.len(), &edges) {
            rows[at].fault = Some(Invalid::at("depends_on", "it depends on itself, through a cycle"));
            edges.retain(|(task, _)| *task != at);
        }
    }
}
