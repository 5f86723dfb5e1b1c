//! The database, as maps. It holds real rows, so tasks go through the same encoding as in SQL.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::{Arc, Mutex},
};

use baton_shared::{
    Json, Label, TaskId, Timestamp,
    api::{Notification, Step, Topic},
    wire::OutputPlace,
};

use super::sql::Sql;
use crate::store::{
    Commit, Definition, EventLookup, EventRow, Extent, FULL_EVERY, LinkRead, Loaded, Lookup, OutputBefore, OutputRow,
    Position, Result, STOPPING, StepRange, Storage, StoreError, StoredRow, StoredSummary, TaskRow,
    shared_values::{Reference, Value},
};

/// Less than in SQL, so that many rows come as outlines.
const SMALL_ROW: usize = 1_000;

#[derive(Default)]
pub struct Tables {
    pub epoch: i64,
    pub tasks: BTreeMap<TaskId, TaskRow>,
    pub extra_results: BTreeMap<(TaskId, u32), Json>,
    pub steps: BTreeMap<(TaskId, u32), Step>,
    pub output: BTreeMap<(TaskId, u32), OutputRow>,
    pub values: BTreeMap<Label, String>,
    pub value_users: BTreeSet<(Label, i64)>,
    pub links: BTreeMap<(TaskId, i64), TaskId>,
    pub events: BTreeMap<i64, EventRow>,
    /// Those who are in the audit log.
    pub actors: BTreeSet<Label>,
    pub registry: BTreeMap<(&'static str, String), String>,
    pub tallies: Vec<(i64, String)>,
    pub notifications: Vec<Notification>,
    /// Rows written since the checks last looked.
    pub written: Vec<TaskId>,
    /// The next commit reports an error; and whether it is made all the same.
    pub failure: Option<bool>,
    /// If set, it answers in place of these maps, and must hold the same.
    pub sql: Option<Sql>,
}

#[derive(Clone, Default)]
pub struct Memory(pub Arc<Mutex<Tables>>);

fn definition(row: &TaskRow) -> &Definition {
    row.definition.as_deref().unwrap()
}

impl Tables {
    pub fn stored(&self, row: &TaskRow) -> StoredRow {
        let extra_results = self.extra_results.range((row.id.clone(), 0)..=(row.id.clone(), u32::MAX));
        let spilled =
            (row.spilled > 0).then(|| extra_results.map(|(_, result)| result.text()).collect::<Vec<_>>().join(","));
        let Definition { commands, kws, options, .. } = definition(row);
        let texts =
            [Some(commands), kws.as_ref(), options.as_ref(), Some(&row.state), row.result.as_ref(), spilled.as_ref()];
        let size = row.steps_size + texts.into_iter().flatten().map(String::len).sum::<usize>();
        StoredRow { row: row.clone(), next_run: None, spilled, whole: None, size, extent: Extent::Whole }
    }

    pub fn load(&self, row: &TaskRow) -> Loaded {
        let stored = self.stored(row);
        let value =
            |Reference(slot, digest, _)| (slot, self.values.get(&digest).map(|body| Value::parse(slot, body).unwrap()));
        let values = stored.references().into_iter().map(value).collect();
        stored.load(values)
    }

    pub fn steps_of(&self, id: &TaskId) -> Vec<Step> {
        self.steps.range((id.clone(), 0)..=(id.clone(), u32::MAX)).map(|(_, step)| step.clone()).collect()
    }

    pub fn compare_with_sql(&mut self, ids: Vec<TaskId>) {
        let content = |StoredRow { mut row, spilled, .. }| {
            row.place.app_name.take_if(|name| name.is_empty());
            let Definition { seq, commands, kws, options, .. } = *row.definition.unwrap();
            (
                (seq, commands, kws, options),
                row.status,
                row.place,
                row.state,
                row.result,
                row.error,
                row.shared,
                spilled,
            )
        };
        for id in ids {
            let Some(real) = self.sql.as_mut().map(|sql| sql.row(&id)) else { return };
            let modelled = self.tasks.get(&id).map(|row| self.stored(row));
            assert_eq!(real.map(content), modelled.map(content), "the row of {id} is not what was committed");
            let all = [(id.clone(), 0..u32::MAX)];
            let real = self.sql.iter_mut().flat_map(|sql| sql.run(async |session| session.steps(&all).await));
            let real: Vec<_> = real.map(|(_, step)| step).collect();
            assert_eq!(real, self.steps_of(&id), "the steps of {id} are not those that were committed");
        }
    }

    /// As a lookup gives it.
    fn found(&self, row: &TaskRow) -> StoredRow {
        let mut stored = self.stored(row);
        if stored.size - row.steps_size > SMALL_ROW {
            let definition = Some(Box::new(Definition { seq: stored.seq(), ..Definition::default() }));
            stored.row =
                TaskRow { definition, state: String::new(), result: None, error: None, shared: None, ..stored.row };
            (stored.spilled, stored.extent) = (None, Extent::Outline);
        }
        stored
    }

    fn permits(&self) -> Vec<(String, i64)> {
        let mut permits = BTreeMap::new();
        self.tasks
            .values()
            .flat_map(|row| &row.place.permit)
            .for_each(|name| *permits.entry(name.to_string()).or_default() += 1);
        permits.into_iter().collect()
    }

    /// The first rows in the order of `key`, among those that have one.
    fn select(&self, limit: usize, key: impl Fn(&TaskRow) -> Option<Position>) -> Vec<StoredRow> {
        let mut rows: Vec<_> = self.tasks.values().filter_map(|row| Some((key(row)?, row))).collect();
        rows.sort_by_key(|(key, _)| *key);
        rows.into_iter().take(limit).map(|(_, row)| self.found(row)).collect()
    }

    fn filter(&self, keep: impl Fn(&TaskRow) -> bool) -> Vec<StoredRow> {
        self.select(usize::MAX, |row| keep(row).then_some((0, 0)))
    }

    fn apply(&mut self, commit: &Commit) {
        for id in &commit.deletes {
            self.tasks.remove(id).expect("a deletion of a row that is there");
        }
        self.written.extend(commit.deletes.iter().cloned());
        self.values.extend(commit.values.iter().cloned());
        for (user, is_used) in &commit.value_users {
            assert!(if *is_used { self.value_users.insert(user.clone()) } else { self.value_users.remove(user) });
        }
        for ((digest, _), _) in commit.value_users.iter().filter(|(_, is_used)| !**is_used) {
            if self.value_users.iter().all(|(used, _)| used != digest) {
                self.values.remove(digest);
            }
        }
        self.extra_results.retain(|(id, _), _| !commit.drop_extra_results.contains(id));
        self.links.retain(|(id, _), _| !commit.drop_links_and_notifications.contains(id));
        for row in &commit.inserts {
            assert!(self.tasks.insert(row.id.clone(), row.clone()).is_none(), "{} is inserted twice", row.id);
        }
        for new in &commit.updates {
            let row = self.tasks.get_mut(&new.id).expect("an update of a row that is there");
            let (definition, result) =
                (new.definition.clone().or(row.definition.take()), new.result.clone().or(row.result.take()));
            let place = if new.has_moved { new.place.clone() } else { row.place.clone() };
            *row = TaskRow { definition, result, place, ..new.clone() };
        }
        self.written.extend(commit.inserts.iter().chain(&commit.updates).map(|row| row.id.clone()));
        self.extra_results
            .extend(commit.extra_results.iter().map(|(id, stage, result)| ((id.clone(), *stage), result.clone())));
        self.steps.retain(|(id, number), _| {
            !commit.drop_steps.iter().any(|(of, numbers)| of == id && numbers.contains(number))
        });
        self.steps.extend(commit.steps.iter().map(|row| ((row.task_id.clone(), row.number), row.step.clone())));
        let is_dropped =
            |id: &TaskId, number: &u32| commit.drop_output.iter().any(|(of, rows)| of == id && rows.contains(number));
        assert!(!commit.output.iter().any(|row| is_dropped(&row.task_id, &row.number)), "a row is in a commit twice");
        self.output.retain(|(id, number), _| !is_dropped(id, number));
        self.output.extend(commit.output.iter().map(|row| ((row.task_id.clone(), row.number), row.clone())));
        self.actors.extend(commit.audit.values().map(|entry| entry.actor.clone()));
        let told = commit.notifications.iter().filter(|note| note.status == baton_shared::Status::Failed).count();
        assert!(commit.failures.values().sum::<u64>() >= told as u64, "a failure is not counted in its own commit");
        for row in &commit.events {
            assert!(self.events.values().all(|other| other.id != row.id), "the event {} is inserted twice", row.id);
            self.events.insert(row.seq, row.clone());
        }
        put(&mut self.links, &commit.links);
        put(&mut self.registry, &commit.registry);
        self.notifications.extend(commit.notifications.iter().cloned());
        if commit.tally.as_ref().is_some_and(|(number, _)| number % FULL_EVERY == 0) {
            self.tallies.clear();
        }
        self.tallies.extend(commit.tally.clone());
    }
}

fn put<K: Ord + Clone, V: Clone>(table: &mut BTreeMap<K, V>, changes: &BTreeMap<K, Option<V>>) {
    for (key, value) in changes {
        match value {
            Some(value) => table.insert(key.clone(), value.clone()),
            None => table.remove(key),
        };
    }
}

/// Gives the locked tables, or returns the real database's answer if there is one.
macro_rules! unless_real {
    ($memory:ident.$method:ident($($argument:ident),*)) => {{
        let mut db = $memory.0.lock().unwrap();
        if let Some(sql) = &mut db.sql {
            return Ok(sql.run(async |session| Storage::$method(session, $($argument),*).await));
        }
        db
    }};
}

impl Storage for Memory {
    async fn tasks(&mut self, lookup: Lookup<'_>) -> Result<Vec<StoredRow>> {
        let db = unless_real!(self.tasks(lookup));
        Ok(match lookup {
            Lookup::Ids(ids) => db.filter(|row| ids.contains(&row.id)),
            Lookup::Whole(ids) => ids.iter().filter_map(|id| db.tasks.get(id)).map(|row| db.stored(row)).collect(),
            Lookup::Brief(ids) => {
                let rows = ids.iter().filter_map(|id| db.tasks.get(id));
                rows.map(|row| StoredRow { spilled: None, extent: Extent::Brief, ..db.stored(row) }).collect()
            }
            Lookup::UniqueKeys(keys) => {
                db.filter(|row| row.place.unique_key.as_ref().is_some_and(|key| keys.contains(key)))
            }
            Lookup::NextTasks(ids) => db.filter(|row| row.place.next_task.as_ref().is_some_and(|id| ids.contains(id))),
            Lookup::Type(name) => db.filter(|row| definition(row).kind.as_ref() == Some(name)),
            Lookup::Queues(reads) => {
                let queue = |read: &crate::store::QueueRead| {
                    let place =
                        |row: &TaskRow| Some((row.place.due, definition(row).seq)).filter(|at| *at >= read.from);
                    db.select(read.limit, |row| place(row).filter(|_| row.place.queue.as_ref() == Some(&read.queue)))
                };
                reads.iter().flat_map(queue).collect()
            }
            Lookup::Woken { from, until, limit } => db.select(limit, |row| {
                Some((row.place.wake_at?, definition(row).seq)).filter(|at| *at >= from && at.0 <= until.millis())
            }),
            Lookup::Subtasks { parent, after, limit } => db.select(limit, |row| {
                let Definition { seq, parent_id, .. } = definition(row);
                (parent_id.as_ref() == Some(parent) && *seq > after).then_some((*seq, 0))
            }),
            Lookup::Failed { app, after, limit } => db.select(limit, |row| {
                let is_own = app.as_str() == row.place.app_name.as_deref().unwrap_or_default();
                (is_own && row.status.as_str() == "FAILED" && definition(row).seq > after)
                    .then_some((definition(row).seq, 0))
            }),
            Lookup::Inserted { .. } => db.filter(|row| row.state.is_empty()),
            Lookup::InFlight(blocks) => db.filter(|row| {
                let is_listed = blocks.iter().any(|(app, seqs)| {
                    app.as_str() == row.place.app_name.as_deref().unwrap_or_default()
                        && seqs.contains(&definition(row).seq)
                });
                is_listed && matches!(row.status.as_str(), "QUEUED" | "EXECUTED")
            }),
            Lookup::Stopping => db.filter(|row| row.place.queue.as_deref() == Some(STOPPING)),
        })
    }

    async fn values(&mut self, digests: &[Label]) -> Result<Vec<(Label, String)>> {
        let db = unless_real!(self.values(digests));
        Ok(digests.iter().filter_map(|digest| Some((digest.clone(), db.values.get(digest)?.clone()))).collect())
    }

    async fn steps(&mut self, ranges: &[StepRange]) -> Result<Vec<(TaskId, Step)>> {
        let db = unless_real!(self.steps(ranges));
        let rows = ranges
            .iter()
            .flat_map(|(id, numbers)| db.steps.range((id.clone(), numbers.start)..(id.clone(), numbers.end)));
        Ok(rows.map(|((id, _), step)| (id.clone(), step.clone())).collect())
    }

    async fn permits(&mut self) -> Result<Vec<(String, i64)>> {
        Ok(unless_real!(self.permits()).permits())
    }

    async fn last_output(&mut self, read: OutputBefore<'_>) -> Result<Option<(u32, OutputPlace)>> {
        let db = unless_real!(self.last_output(read));
        let mut rows = db.output.values().filter(|row| row.task_id == *read.task_id && read.rows.contains(&row.number));
        let found = rows.rfind(|row| row.numbers[2..] < read.point.map(i64::from)[..]);
        Ok(found.map(|row| (row.number, baton_shared::json::parse(&row.place).unwrap())))
    }

    async fn last_id_before(&mut self, end: &str) -> Result<Option<String>> {
        let db = unless_real!(self.last_id_before(end));
        Ok(db.tasks.keys().rfind(|id| id.as_str() < end).map(TaskId::to_string))
    }

    async fn next_wake(&mut self, after: Timestamp) -> Result<Option<Position>> {
        let db = unless_real!(self.next_wake(after));
        Ok(db
            .tasks
            .values()
            .filter_map(|row| Some((row.place.wake_at.filter(|at| *at > after.millis())?, definition(row).seq)))
            .min())
    }

    async fn links(&mut self, reads: &[LinkRead]) -> Result<Vec<Vec<(i64, TaskId)>>> {
        let db = unless_real!(self.links(reads));
        let page = |LinkRead { list, after, limit }: &LinkRead| {
            let links = db.links.range((list.clone(), after + 1)..(list.clone(), i64::MAX));
            links.take(*limit).map(|((_, place), task)| (*place, task.clone())).collect()
        };
        Ok(reads.iter().map(page).collect())
    }

    async fn next_events(&mut self, reads: &[(Topic, i64)]) -> Result<Vec<Option<(i64, usize)>>> {
        let db = unless_real!(self.next_events(reads));
        let next = |(topic, after): &(Topic, i64)| {
            let mut rows = db.events.range(after + 1..).map(|(_, row)| row);
            let row = rows.find(|row| row.name == topic.name && (topic.key.is_none() || row.key == topic.key))?;
            Some((row.seq, row.data.text().len()))
        };
        Ok(reads.iter().map(next).collect())
    }

    async fn events(&mut self, lookup: EventLookup<'_>) -> Result<Vec<EventRow>> {
        let db = unless_real!(self.events(lookup));
        let is_wanted = |row: &&EventRow| match lookup {
            EventLookup::Ids(ids) => ids.contains(&row.id),
            EventLookup::Seqs(seqs) => seqs.contains(&row.seq),
        };
        Ok(db.events.values().filter(is_wanted).cloned().collect())
    }

    /// The simulated users call the leader itself.
    async fn requests(&mut self, _limit: usize) -> Result<Vec<(String, String)>> {
        Ok(Vec::new())
    }

    async fn summary(&mut self) -> Result<StoredSummary> {
        let db = unless_real!(self.summary());
        let mut queues = BTreeMap::new();
        for row in db.tasks.values() {
            if let Some(queue) = &row.place.queue {
                let (count, earliest) = queues.entry(queue.clone()).or_insert((0, row.place.due));
                (*count, *earliest) = (*count + 1, row.place.due.min(*earliest));
            }
        }
        Ok(StoredSummary {
            queues: queues.into_iter().map(|(queue, (count, earliest))| (queue, count, earliest)).collect(),
            permits: db.permits(),
            registry: db
                .registry
                .iter()
                .map(|((kind, name), body)| (kind.to_string(), name.clone(), body.clone()))
                .collect(),
            tallies: db.tallies.clone(),
        })
    }

    async fn commit(&mut self, epoch: i64, commit: Commit) -> Result<()> {
        let mut db = self.0.lock().unwrap();
        if epoch != db.epoch {
            return Err(StoreError::Deposed);
        }
        let failure = db.failure.take();
        if failure != Some(false) {
            db.apply(&commit);
            db.sql.iter_mut().for_each(|sql| sql.commit(&commit));
            let written = db.written.clone();
            db.compare_with_sql(written);
        }
        failure.map_or(Ok(()), |_| Err(StoreError::Unavailable("a simulated fault".into())))
    }
}
