//! Makes tasks of the rows that applications have inserted, with the checks that a submission gets.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use baton_shared::{Invalid, TaskId};

use super::{PAGE, Tasks, add_order_edges, budget::Take, entry::Saved, find_cycle};
use crate::{
    lifecycle::{Task, create, debounce, depends_on_order, unique_key_of},
    store::{Lookup, Result, Storage, StoredRow},
};

/// A row as its application wrote it, and why it is not a valid task if it is not.
pub struct Inserted {
    pub draft: Box<Task>,
    pub fault: Option<Invalid>,
}

/// Of transactions that are open at once, only one sends a notice, and behind a pooler none is heard. So an insert is
/// followed by extra looks, with gaps that double.
#[derive(Clone, Copy)]
pub struct ExtraPoll {
    pub at: Duration,
    gap: Duration,
}

const FIRST_GAP: Duration = Duration::from_millis(5);

impl<S: Storage> Tasks<S> {
    /// Gives whether it was time for the regular look. Such rows are found by having no `shelf`, so a late commit is no
    /// harm.
    pub async fn poll_inserted_rows(&mut self) -> Result<bool> {
        // Twice in each `refresh_rate`, so that such a task has started, and not only been seen, within one.
        let (now, pause) = (self.now().steady, self.settings.manager.refresh_rate.get() / 2);
        let (is_time, extra) = (now >= self.next_poll, self.extra_poll.take_if(|extra| now >= extra.at));
        if is_time {
            self.next_poll = now + pause;
        }
        if let Some(gap) = extra.map(|extra| 2 * extra.gap).filter(|gap| *gap < pause) {
            self.extra_poll = Some(ExtraPoll { at: now + gap, gap });
        }
        if is_time || extra.is_some() {
            self.take_up_inserted().await?;
        }
        Ok(is_time)
    }

    pub async fn hear_of_insert(&mut self) -> Result<()> {
        self.poll_again_soon();
        self.take_up_inserted().await.map(drop)
    }

    fn poll_again_soon(&mut self) {
        self.extra_poll = Some(ExtraPoll { at: self.now().steady + FIRST_GAP, gap: FIRST_GAP });
    }

    /// For what must come after all that has been committed before it. Gives false if some rows are still left.
    pub async fn take_up_inserted(&mut self) -> Result<bool> {
        if let Some(has_all) = self.has_all_inserted {
            return Ok(has_all);
        }
        self.has_all_inserted = Some(false);
        let found = self.fetch(Lookup::Inserted { limit: PAGE }, Take::InOrder).await?;
        let more = found.len() == PAGE || found.iter().any(|id| self.left_out.get(id).is_some());
        self.has_all_inserted = Some(!more);
        if more {
            self.next_poll = self.now().steady;
        } else if !found.is_empty() {
            self.poll_again_soon();
        }
        Ok(!more)
    }

    /// Requests have come since this cycle looked.
    pub fn forget_last_poll(&mut self) {
        self.has_all_inserted.take_if(|has_all| *has_all);
    }

    pub(super) async fn adopt_inserted(&mut self, rows: Vec<Inserted>) -> Result<()> {
        let mut rows = self.with_related(rows).await?;
        rows.sort_by_key(|row| row.draft.seq);
        self.check_dependencies(&mut rows);
        let mut holders = HashMap::<TaskId, TaskId>::new();
        for Inserted { mut draft, mut fault } in rows {
            for dependency in draft.spec.depends_on.iter_mut().flatten() {
                *dependency = holders.get(dependency).unwrap_or(dependency).clone();
            }
            let holder = self.holder_for(&draft.spec).cloned();
            if let Some(holder) = holder.as_ref().filter(|_| draft.spec.debounce.is_some() && fault.is_none()) {
                let replaced = self.update(holder, |task, cx| debounce::replace(task, cx, &draft.spec));
                fault = replaced.err().map(|refusal| Invalid::new(refusal.to_string()));
            }
            // The working set would count the key as this task's from the moment that it has the task.
            let (id, keys) = (draft.id.clone(), (draft.spec.unique_key.take(), draft.spec.debounce.take()));
            draft.attempt = self.deleted_ids.last_attempt(&id);
            self.unused_ids.remove(&id);
            self.memory.put(draft, Some(Saved::default()));
            let _ = self.update(&id, |task, cx| {
                (task.spec.unique_key, task.spec.debounce) = keys;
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

    /// Looks for the tasks that the rows name. Those may be new rows too, which are added.
    async fn with_related(&mut self, mut unseen: Vec<Inserted>) -> Result<Vec<Inserted>> {
        // One that was asked for by its id must not overtake those that were inserted before it.
        if self.has_all_inserted != Some(false) && unseen.iter().any(|row| depends_on_order(&row.draft.spec)) {
            let earlier = self.storage.tasks(Lookup::Inserted { limit: PAGE }).await?;
            unseen.splice(..0, self.take_stored_rows(earlier, Take::InOrder).await?);
        }
        let (mut rows, mut seen) = (Vec::new(), HashSet::new());
        while !unseen.is_empty() {
            let (mut ids, mut keys) = (BTreeSet::new(), Vec::new());
            for row in unseen.drain(..).filter(|row| seen.insert(row.draft.id.clone())) {
                ids.extend(row.draft.spec.depends_on().iter().cloned());
                keys.extend(unique_key_of(&row.draft.spec));
                rows.push(row);
            }
            let ids: Vec<_> = ids.into_iter().filter(|id| !seen.contains(id) && !self.memory.contains(id)).collect();
            for lookup in ids.chunks(PAGE).map(Lookup::Ids).chain(keys.chunks(PAGE).map(Lookup::UniqueKeys)) {
                let (new, stored) = self.storage.tasks(lookup).await?.into_iter().partition(StoredRow::is_inserted);
                // A new row cannot be left for later, or a cycle of dependencies through it would not be seen.
                unseen.extend(self.take_stored_rows(new, Take::All).await?);
                self.take_stored_rows(stored, Take::AllThatFit).await?;
            }
        }
        Ok(rows)
    }

    fn check_dependencies(&self, rows: &mut [Inserted]) {
        let places: HashMap<_, _> = rows.iter().enumerate().map(|(at, row)| (row.draft.id.clone(), at)).collect();
        let mut edges = Vec::new();
        for (at, row) in rows.iter_mut().enumerate() {
            for id in row.draft.spec.depends_on() {
                match places.get(id) {
                    Some(other) => edges.push((at, *other)),
                    None if self.exists(id) => {}
                    None => row.fault = Some(Invalid::at("depends_on", format!("there is no task with the id `{id}`"))),
                }
            }
        }
        add_order_edges(rows.iter().map(|row| &row.draft.spec), &mut edges);
        // One task of each cycle fails, and so the others are cancelled.
        while let Some(at) = find_cycle(rows.len(), &edges) {
            rows[at].fault = Some(Invalid::at("depends_on", "it depends on itself, through a cycle"));
            edges.retain(|(task, _)| *task != at);
        }
    }
}
