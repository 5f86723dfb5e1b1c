//! The scheduler's reads.

use std::collections::HashSet;

use baton_shared::{
    Failure, Label, Status, TaskId, Timestamp,
    api::{Step, Topic},
    json,
};

use super::{
    Commit, Detail, EventLookup, EventRow, Extent, FULL_EVERY, LinkRead, Lookup, Position, Result, STOPPING, Session,
    StepRange, Storage, StoredRow, StoredSummary,
    session::{NOT_UTF8, Value},
    shelf,
};

fn texts(ids: &[TaskId]) -> Value<'_> {
    Value::texts(ids.iter().map(TaskId::as_str))
}

impl Session {
    async fn inserted(&mut self, limit: usize) -> Result<Vec<StoredRow>> {
        let condition = "shelf IS NULL ORDER BY seq LIMIT $1";
        let rows = self.find(condition, &[limit.into()]).await?;
        let may_have_odd_ids = rows.iter().any(|row| self.pick(false, true) || row.row.id.as_str() == NOT_UTF8);
        if may_have_odd_ids && self.fail_rows_with_odd_ids(limit).await? {
            let again = self.find(condition, &[limit.into()]).await?;
            // Any that have moved up into the page have not been looked at.
            let seen: HashSet<_> = rows.iter().map(|row| &row.row.id).filter(|id| id.as_str() != NOT_UTF8).collect();
            return Ok(again.into_iter().filter(|row| seen.contains(&row.row.id)).collect());
        }
        Ok(rows)
    }

    /// SQLite takes any value as an id, and a `SQL_ASCII` database any bytes, but such a row could never be written by its
    /// id. It is failed where it is, on a shelf that nothing reads. Gives whether there were any.
    async fn fail_rows_with_odd_ids(&mut self, limit: usize) -> Result<bool> {
        let (address, kind) = self.pick(("ctid::text", "'text'"), ("CAST(rowid AS text)", "typeof(id)"));
        let sql = format!("SELECT {address}, {kind}, id FROM tasks WHERE shelf IS NULL ORDER BY seq LIMIT $1");
        let rows = self.query(sql, &[limit.into()]).await?;
        let odd =
            rows.iter().filter(|row| row.text(1) != "text" || row.text(2) == NOT_UTF8 || row.text(2).contains('\0'));
        let odd = Value::texts(odd.filter_map(|row| row.maybe_text(0)));
        if odd.len() == 0 {
            return Ok(false);
        }
        tracing::warn!(rows = odd.len(), "rows of the tasks table have an id that is not text");
        let error = json::to_text(&Failure::new(Failure::INVALID_TASK, "id: must be text, in UTF-8"));
        let sql = format!(
            "UPDATE tasks SET status = 'FAILED', exit_code = 1, error = $2, shelf = -2 WHERE shelf IS NULL AND {address} {}",
            self.among(1)
        );
        self.query(sql, &[odd, error.as_str().into()]).await.map(|_| true)
    }

    pub async fn tallies(&mut self) -> Result<Vec<(i64, String)>> {
        let last_full = format!("(SELECT max(number) FROM baton_tallies) / {FULL_EVERY} * {FULL_EVERY}");
        let rows =
            self.query(format!("SELECT number, body FROM baton_tallies WHERE number >= {last_full}"), &[]).await?;
        Ok(rows.iter().map(|row| (row.int(0), row.text(1))).collect())
    }

    /// The names and bodies of one kind of entry in the registry.
    pub async fn registry(&mut self, kind: &str) -> Result<Vec<(String, String)>> {
        let rows =
            self.query("SELECT name, body FROM baton_registry WHERE kind = $1 ORDER BY name", &[kind.into()]).await?;
        Ok(rows.iter().map(|row| (row.text(0), row.text(1))).collect())
    }
}

impl Storage for Session {
    async fn tasks(&mut self, lookup: Lookup<'_>) -> Result<Vec<StoredRow>> {
        match lookup {
            Lookup::Ids(ids) => self.find_among(Extent::Outline, "id", texts(ids)).await,
            Lookup::Whole(ids) => self.find_among(Extent::Whole, "id", texts(ids)).await,
            Lookup::Brief(ids) => self.find_among(Extent::Brief, "id", texts(ids)).await,
            Lookup::UniqueKeys(keys) => {
                self.find_among(Extent::Outline, "unique_key", Value::texts(keys.iter().map(Label::as_str))).await
            }
            Lookup::NextTasks(ids) => self.find_each("next_task = {0} LIMIT 1", &[texts(ids)]).await,
            Lookup::Type(name) => self.find("type_name = $1 LIMIT 1", &[name.as_str().into()]).await,
            Lookup::Queues(reads) => {
                let columns = [
                    Value::texts(reads.iter().map(|read| read.queue.as_str())),
                    Value::ints(reads.iter().map(|read| read.from.0)),
                    Value::ints(reads.iter().map(|read| read.from.1)),
                    Value::ints(reads.iter().map(|read| read.limit as i64)),
                ];
                self.find_each("queue = {0} AND (due, seq) >= ({1}, {2}) ORDER BY due, seq LIMIT {3}", &columns).await
            }
            Lookup::Woken { from, until, limit } => {
                let values = [from.0.into(), from.1.into(), until.millis().into(), limit.into()];
                self.find("(wake_at, seq) >= ($1, $2) AND wake_at <= $3 ORDER BY wake_at, seq LIMIT $4", &values).await
            }
            Lookup::Subtasks { parent, after, limit } => {
                self.find(
                    "parent_id = $1 AND seq > $2 ORDER BY seq LIMIT $3",
                    &[parent.as_str().into(), after.into(), limit.into()],
                )
                .await
            }
            Lookup::Failed { app, after, limit } => {
                let sql =
                    format!("app_name = $1 AND shelf = {} AND seq > $2 ORDER BY seq LIMIT $3", shelf(Status::Failed));
                self.find(&sql, &[app.as_str().into(), after.into(), limit.into()]).await
            }
            Lookup::Inserted { limit } => self.inserted(limit).await,
            Lookup::InFlight(blocks) => {
                let sql = format!(
                    "app_name = {{0}} AND shelf = {} AND seq >= {{1}} AND seq < {{2}} AND status <> 'FINISHED'
                     ORDER BY seq",
                    shelf(Status::Finished)
                );
                let columns = [
                    Value::texts(blocks.iter().map(|(app, _)| app.as_str())),
                    Value::ints(blocks.iter().map(|(_, seqs)| seqs.start)),
                    Value::ints(blocks.iter().map(|(_, seqs)| seqs.end)),
                ];
                self.find_each(&sql, &columns).await
            }
            Lookup::Stopping => self.find("queue = $1", &[STOPPING.into()]).await,
        }
    }

    async fn values(&mut self, digests: &[Label]) -> Result<Vec<(Label, String)>> {
        let sql = format!("SELECT digest, body FROM baton_values WHERE digest {}", self.among(1));
        let rows = self.query(sql, &[Value::texts(digests.iter().map(Label::as_str))]).await?;
        Ok(rows.into_iter().map(|row| (Label::unchecked(&row.text(0)), row.text(1))).collect())
    }

    async fn steps(&mut self, ranges: &[StepRange]) -> Result<Vec<(TaskId, Step)>> {
        self.read_steps(ranges, Detail::Whole).await
    }

    async fn permits(&mut self) -> Result<Vec<(String, i64)>> {
        let sql = format!("SELECT permit, count(*) FROM {} WHERE permit IS NOT NULL GROUP BY permit", self.all_tasks());
        Ok(self.query(sql, &[]).await?.iter().map(|row| (row.text(0), row.int(1))).collect())
    }

    async fn last_output(
        &mut self,
        read: super::OutputBefore<'_>,
    ) -> Result<Option<(u32, baton_shared::wire::OutputPlace)>> {
        self.read_last_output(read).await
    }

    async fn last_id_before(&mut self, end: &str) -> Result<Option<String>> {
        let sql = format!("SELECT id FROM {} WHERE id < $1 ORDER BY id DESC LIMIT 1", self.all_tasks());
        let last = self.query(sql, &[end.into()]).await?.first().map(|row| row.text(0));
        // One that is not text could be anywhere.
        Ok(last.map(|id| if id == NOT_UTF8 { end.to_owned() } else { id }))
    }

    async fn next_wake(&mut self, after: Timestamp) -> Result<Option<Position>> {
        let sql =
            format!("SELECT wake_at, seq FROM {} WHERE wake_at > $1 ORDER BY wake_at, seq LIMIT 1", self.all_tasks());
        Ok(self.query(sql, &[after.millis().into()]).await?.first().map(|row| (row.int(0), row.int(1))))
    }

    async fn links(&mut self, reads: &[LinkRead]) -> Result<Vec<Vec<(i64, TaskId)>>> {
        let sql = "SELECT {0}, seq, dependent_id FROM baton_dependents WHERE task_id = {1} AND seq > {2} ORDER BY seq LIMIT {3}";
        let columns = [
            Value::ints(0..reads.len() as i64),
            Value::texts(reads.iter().map(|read| read.list.as_str())),
            Value::ints(reads.iter().map(|read| read.after)),
            Value::ints(reads.iter().map(|read| read.limit as i64)),
        ];
        let mut pages = vec![Vec::new(); reads.len()];
        for row in self.query_each(sql, &columns).await? {
            pages[row.int(0) as usize].push((row.int(1), TaskId::unchecked(&row.text(2))));
        }
        pages.iter_mut().for_each(|page| page.sort());
        Ok(pages)
    }

    async fn next_events(&mut self, reads: &[(Topic, i64)]) -> Result<Vec<Option<(i64, usize)>>> {
        self.first_events_after(reads).await
    }

    async fn events(&mut self, lookup: EventLookup<'_>) -> Result<Vec<EventRow>> {
        self.find_events(lookup).await
    }

    async fn requests(&mut self, limit: usize) -> Result<Vec<(String, String)>> {
        self.open_requests(limit).await
    }

    async fn summary(&mut self) -> Result<StoredSummary> {
        self.look_for_set_aside().await?;
        let sql = format!(
            "SELECT queue, count(*), min(due) FROM {} WHERE queue IS NOT NULL GROUP BY queue",
            self.all_tasks()
        );
        let queues = self.query(sql, &[]).await?;
        let registry = self.query("SELECT kind, name, body FROM baton_registry ORDER BY kind, name", &[]).await?;
        Ok(StoredSummary {
            queues: queues.iter().map(|row| (row.text(0), row.int(1), row.int(2))).collect(),
            permits: self.permits().await?,
            registry: registry.iter().map(|row| (row.text(0), row.text(1), row.text(2))).collect(),
            tallies: self.tallies().await?,
        })
    }

    async fn commit(&mut self, epoch: i64, commit: Commit) -> Result<()> {
        self.write(epoch, &commit).await
    }
}
