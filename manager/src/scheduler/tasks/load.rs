//! Brings tasks from SQL into memory, within the cycle's budget. A task that is already there is newer than its row,
//! and stays as it is.

use std::collections::{HashMap, HashSet};

use baton_shared::{AppName, ExecutorId, Label, TaskId};

use super::{
    Cost, PAGE, Tasks,
    budget::Take,
    entry::{RowsBeside, Saved},
    failures::Failed,
    inserted::Inserted,
    unused_ids::UnusedIds,
};
use crate::{
    lifecycle::{Target, Task, create},
    store::{
        IN_FLIGHT, LinkRead, Loaded, Lookup, Position, Result, RowKind, SMALL_ROW, Storage, StoredRow,
        shared_values::{Reference, Value},
    },
};

/// The most rows that one query asks for.
const QUERY_ROWS: usize = 4 * PAGE;

/// The `seq` and id of some tasks that are now in memory, and whether there may be more after them.
pub type Page = (Vec<(i64, TaskId)>, bool);

impl<S: Storage> Tasks<S> {
    /// Loads these whatever they cost.
    pub async fn load(&mut self, ids: impl IntoIterator<Item = TaskId>) -> Result<()> {
        self.load_ids(ids, Take::All).await
    }

    /// Loads as many as the budget has room for. `left_out` tells the others from those that do not exist.
    pub async fn try_load(&mut self, ids: impl IntoIterator<Item = TaskId>) -> Result<()> {
        self.load_ids(ids, Take::AllThatFit).await
    }

    /// Whether it is known that no task has this id, which a library has generated.
    pub async fn is_unused(&mut self, id: &TaskId) -> Result<bool> {
        let now = self.now();
        if self.unused_ids.is_stale(now.steady) {
            let before = UnusedIds::end(now.wall);
            let after = self.storage.last_id_before(&before).await?.unwrap_or_default();
            self.unused_ids = UnusedIds::new(after, before, now.steady);
            // Those that this cycle has made have no rows yet.
            self.memory.all().for_each(|task| self.unused_ids.remove(&task.id));
        }
        Ok(self.unused_ids.contains(id))
    }

    async fn load_ids(&mut self, ids: impl IntoIterator<Item = TaskId>, take: Take) -> Result<()> {
        let tries_again = take != Take::AllThatFit || !self.budget.is_spent();
        let is_wanted = |id: &TaskId| {
            !self.memory.contains(id)
                && (self.left_out.is_new_id(id) || (tries_again && self.left_out.get(id).is_some()))
        };
        let wanted: Vec<_> = ids.into_iter().filter(is_wanted).collect();
        for ids in wanted.chunks(QUERY_ROWS) {
            let mut rows = self.storage.tasks(Lookup::Ids(ids)).await?;
            if take == Take::InOrder {
                rows.sort_by_key(StoredRow::seq);
            }
            self.take_rows(rows, take).await?;
        }
        Ok(())
    }

    /// Finds the live tasks that hold these keys, for `holder_of`.
    pub async fn load_unique_keys(&mut self, mut keys: Vec<Label>) -> Result<()> {
        keys.retain(|key| self.left_out.is_new_key(key));
        for keys in keys.chunks(QUERY_ROWS) {
            self.fetch(Lookup::UniqueKeys(keys), Take::AllThatFit).await?;
        }
        Ok(())
    }

    /// Reads a task that was left out, less its large results, and does not keep it.
    pub async fn peek(&mut self, id: &TaskId) -> Result<Option<Box<Task>>> {
        let row = self.storage.tasks(Lookup::Brief(std::slice::from_ref(id))).await?.pop();
        Ok(row.map(|row| row.load(Vec::new()).task))
    }

    /// Loads a page of the tasks whose `wake_at` has come.
    pub async fn load_woken(&mut self) -> Result<Vec<TaskId>> {
        let now = self.now().wall;
        let Some(from) = self.next_wake.filter(|(at, _)| *at <= now.millis()) else { return Ok(Vec::new()) };
        let woken = self.fetch(Lookup::Woken { from, until: now, limit: PAGE }, Take::AllThatFit).await?;
        let left_out = woken.iter().find_map(|id| self.left_out.get(id));
        self.next_wake = match (left_out, woken.get(PAGE - 1)) {
            (Some(first), _) => first.place.wake_at.map(|at| (at, first.seq)),
            (None, Some(last)) => self.get(last).and_then(wake_position).or(Some(from)),
            (None, None) => self.storage.next_wake(now).await?,
        };
        Ok(woken)
    }

    /// Has `load_woken` give this task again, since this cycle has had no time for it.
    pub fn wake_again(&mut self, id: &TaskId) {
        self.next_wake = self.next_wake.into_iter().chain(self.get(id).and_then(wake_position)).min();
    }

    pub async fn load_subtasks(&mut self, parent: &TaskId, after: i64, limit: usize) -> Result<Page> {
        self.load_page(Lookup::Subtasks { parent, after, limit }, limit).await
    }

    pub(super) async fn load_failed(&mut self, app: &Label, after: i64, limit: usize) -> Result<Page> {
        self.load_page(Lookup::Failed { app, after, limit }, limit).await
    }

    async fn load_page(&mut self, lookup: Lookup<'_>, limit: usize) -> Result<Page> {
        let rows = self.storage.tasks(lookup).await?;
        let found = rows.iter().map(|row| (row.seq(), row.row.id.clone())).collect();
        self.take_rows(rows, Take::InOrder).await?;
        Ok(self.loaded_part(found, limit))
    }

    /// Loads a page of the tasks that wait for this one.
    pub async fn load_dependents(&mut self, id: &TaskId, after: i64, limit: usize) -> Result<Page> {
        let found = self.linked(&[LinkRead { list: id.clone(), after, limit }]).await?.pop().unwrap_or_default();
        self.load(found.first().map(|(_, id)| id.clone())).await?;
        self.load_ids(found.iter().map(|(_, id)| id.clone()).collect::<Vec<_>>(), Take::InOrder).await?;
        Ok(self.loaded_part(found, limit))
    }

    /// For each read, the tasks that are on its list as this cycle has left it. It loads none.
    pub async fn linked(&mut self, reads: &[LinkRead]) -> Result<Vec<Vec<(i64, TaskId)>>> {
        let links = self.memory.links();
        let longer = reads.iter().map(|read| LinkRead { limit: read.limit + links.removed_from(read), ..read.clone() });
        let stored = self.storage.links(&Vec::from_iter(longer)).await?;
        Ok(reads.iter().zip(stored).map(|(read, stored)| links.merged(read, stored)).collect())
    }

    fn loaded_part(&self, mut found: Vec<(i64, TaskId)>, limit: usize) -> Page {
        let cut = found.iter().position(|(_, id)| self.left_out.get(id).is_some());
        let has_more = cut.is_some() || found.len() == limit;
        found.truncate(cut.unwrap_or(limit));
        (found, has_more)
    }

    /// Loads all that have an open attempt, for a new leader. Gives the executor and application of each that is begun.
    pub async fn load_in_flight(&mut self) -> Result<Vec<(ExecutorId, AppName)>> {
        self.fetch(Lookup::Stopping, Take::All).await?;
        // In parts, so that no query is long even if each block has only one task in flight.
        for blocks in self.tally.blocks(&IN_FLIGHT).chunks(64) {
            self.fetch(Lookup::InFlight(blocks), Take::All).await?;
        }
        let attempts = self.memory.in_flight().map(|running| running.attempt).filter(|attempt| attempt.claim.is_none());
        Ok(attempts.filter_map(|attempt| Some((attempt.owner.clone()?, attempt.app.clone()))).collect())
    }

    /// For each target, its next `count` ready tasks, and whether the budget has cut them short. One query loads all
    /// that are not in memory.
    pub async fn next_in_line(&mut self, wanted: &[(Target, usize)]) -> Result<Vec<(Vec<TaskId>, bool)>> {
        let plans = self.memory.plans(wanted);
        let (queues, mut reads) = self.memory.queues().reads(plans.iter());
        let mut cuts = HashMap::new();
        if !reads.is_empty() {
            let all_fit = reads.iter().map(|read| read.limit).sum::<usize>() <= QUERY_ROWS;
            let most = if all_fit { QUERY_ROWS } else { (QUERY_ROWS / reads.len()).max(1) };
            let short: Vec<_> = reads.iter().map(|read| read.limit > most).collect();
            reads.iter_mut().for_each(|read| read.limit = read.limit.min(most));
            let rows = self.storage.tasks(Lookup::Queues(&reads)).await?;
            let mut found = HashMap::<String, Vec<(Position, TaskId)>>::new();
            for row in &rows {
                let members = found.entry(row.row.place.queue.clone().unwrap_or_default()).or_default();
                members.push(((row.row.place.due, row.seq()), row.row.id.clone()));
            }
            self.take_rows(rows, Take::AllThatFit).await?;
            for ((queue, read), is_short) in queues.into_iter().zip(reads).zip(short) {
                let members = found.remove(&read.queue).unwrap_or_default();
                let left_out =
                    members.iter().filter(|(_, id)| self.left_out.get(id).is_some()).map(|(at, _)| *at).min();
                let last = members.iter().map(|(at, _)| *at).max().filter(|_| members.len() == read.limit);
                let unread = left_out.or(last.map(|(due, seq)| (due, seq + 1)));
                self.memory.queues_mut().read_until(&queue, unread);
                cuts.extend(unread.filter(|_| is_short || left_out.is_some()).map(|unread| (queue, unread)));
            }
        }
        Ok(plans.iter().map(|plan| self.memory.queues().members(plan, &cuts)).collect())
    }

    /// Loads the rows that `lookup` finds, and gives their ids in its order.
    pub(super) async fn fetch(&mut self, lookup: Lookup<'_>, take: Take) -> Result<Vec<TaskId>> {
        let rows = self.storage.tasks(lookup).await?;
        let ids = rows.iter().map(|row| row.row.id.clone()).collect();
        self.take_rows(rows, take).await.map(|()| ids)
    }

    async fn take_rows(&mut self, rows: Vec<StoredRow>, take: Take) -> Result<()> {
        let inserted = self.take_stored_rows(rows, take).await?;
        if inserted.is_empty() { Ok(()) } else { self.adopt_inserted(inserted).await }
    }

    /// Gives back the rows that applications have inserted, which need checks first.
    pub(super) async fn take_stored_rows(&mut self, mut rows: Vec<StoredRow>, take: Take) -> Result<Vec<Inserted>> {
        rows.retain(|row| !self.memory.contains(&row.row.id));
        let rows = self.keep_fitting(rows, take, |_, row| match row.needs_reading() {
            true => (Cost::LargeRows, row.size),
            false => (Cost::SmallRows, row.size.min(SMALL_ROW)),
        });
        let rows = self.read_outlines(rows).await?;
        let rows = self.read_values(rows, take).await?;
        let (mut inserted, mut is_cut) = (Vec::new(), false);
        for row in rows {
            // A type can make a large task of a small row.
            let is_full = row.is_inserted() && !inserted.is_empty() && !self.budget.has_room(Cost::Writes);
            is_cut = take != Take::All && (is_full || (is_cut && take == Take::InOrder));
            if is_cut { self.left_out.add(row) } else { inserted.extend(self.take_row(row)) }
        }
        Ok(inserted)
    }

    fn keep_fitting(
        &mut self,
        rows: Vec<StoredRow>,
        take: Take,
        mut price: impl FnMut(&Self, &StoredRow) -> (Cost, usize),
    ) -> Vec<StoredRow> {
        let (mut kept, mut is_cut) = (Vec::with_capacity(rows.len()), false);
        for row in rows {
            let (cost, bytes) = price(self, &row);
            let fits = bytes == 0 || self.budget.has_room(cost);
            is_cut = match take {
                Take::All => false,
                Take::AllThatFit => !fits,
                Take::InOrder => is_cut || !(fits || kept.is_empty()),
            };
            if is_cut {
                self.left_out.add(row);
            } else {
                self.budget.spend(cost, bytes);
                kept.push(row);
            }
        }
        kept
    }

    async fn read_outlines(&mut self, rows: Vec<StoredRow>) -> Result<Vec<StoredRow>> {
        let ids: Vec<_> = rows.iter().filter(|row| row.needs_reading()).map(|row| row.row.id.clone()).collect();
        if ids.is_empty() {
            return Ok(rows);
        }
        let whole = self.storage.tasks(Lookup::Whole(&ids)).await?;
        let mut whole: HashMap<_, _> = whole.into_iter().map(|row| (row.row.id.clone(), row)).collect();
        Ok(rows
            .into_iter()
            .filter_map(|row| if row.needs_reading() { whole.remove(&row.row.id) } else { Some(row) })
            .collect())
    }

    /// Gives the rows whose shared values are now in the cache.
    async fn read_values(&mut self, rows: Vec<StoredRow>, take: Take) -> Result<Vec<StoredRow>> {
        if rows.iter().all(|row| row.row.shared.is_none()) {
            return Ok(rows);
        }
        let mut paid = HashSet::new();
        let rows = self.keep_fitting(rows, take, |tasks, row| {
            let mut missing = row.references();
            missing.retain(|Reference(_, digest, _)| tasks.values.get(digest).is_none() && !paid.contains(digest));
            if tasks.budget.has_room(Cost::SharedValues) {
                paid.extend(missing.iter().map(|Reference(_, digest, _)| digest.clone()));
            }
            (Cost::SharedValues, missing.iter().map(|Reference(.., bytes)| bytes).sum())
        });
        let references = rows.iter().flat_map(StoredRow::references);
        let slots: HashMap<_, _> = references.map(|Reference(slot, digest, _)| (digest, slot)).collect();
        let missing: Vec<_> = slots.keys().filter(|digest| self.values.get(digest).is_none()).cloned().collect();
        for (digest, body) in if missing.is_empty() { Vec::new() } else { self.storage.values(&missing).await? } {
            if let Some(value) = slots.get(&digest).and_then(|slot| Value::parse(*slot, &body).ok()) {
                self.values.add_stored(digest, body.len(), value);
            }
        }
        Ok(rows)
    }

    fn take_row(&mut self, row: StoredRow) -> Option<Inserted> {
        let (id, references) = (row.row.id.clone(), row.references());
        if self.memory.contains(&id) {
            return None;
        }
        self.left_out.remove(&id);
        let permit = row.row.place.permit.clone();
        let values = references.iter().map(|Reference(slot, digest, _)| (*slot, self.values.get(digest))).collect();
        let Loaded { mut task, kind } = row.load(values);
        let counted_as = Some(self.tally.counted(task.app(), task.status, task.seq));
        let values = references.into_iter().map(|Reference(_, digest, _)| (digest, task.seq)).collect();
        let (failed, beside) = (Failed::of(&task), RowsBeside::of(&task));
        let saved = Saved { counted_as, failed, place: None, permit, values, inline: 0, results: 1, beside };
        match kind {
            RowKind::Task { inline } => {
                let results = task.results.len();
                self.memory.put(task, Some(Saved { inline, results, ..saved }));
            }
            RowKind::Inserted(outcome) => {
                let fault = outcome.and_then(|()| self.apply_defaults(&mut task.spec)).err();
                self.budget.spend(Cost::Writes, task.size());
                return Some(Inserted { draft: task, fault });
            }
            RowKind::Damaged(error) => {
                let cause = error.within("the row was changed from outside");
                tracing::warn!(task_id = ?id.as_str(), %cause, "a row of the tasks table is not a valid task");
                self.memory.put(task, Some(saved));
                let _ = self.update(&id, |task, cx| create::reject(task, cx, cause));
            }
        }
        None
    }
}

fn wake_position(task: &Task) -> Option<Position> {
    Some((task.wake_at?.millis(), task.seq))
}
