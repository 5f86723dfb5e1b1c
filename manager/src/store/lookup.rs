//! The scheduler's reads.

use baton_shared::{AppName, Label, Status, TaskId, Timestamp};

use super::{
    Commit, Definition, FULL_EVERY, Lookup, Place, Position, Result, STOPPING, Session, Storage, StoredRow,
    StoredSummary, TaskRow,
    session::{Row, Value},
    shelf,
};

impl Session {
    /// The start of a query whose rows `task_row` reads. Results that are stored beside a row come in the same snapshot as that row.
    pub(super) fn select_tasks(&self) -> String {
        let next_run = self.pick("extract(epoch FROM next_run)::text", "next_run");
        format!(
            "SELECT id, app_name, status, CAST(exit_code AS bigint), error, result, due, queue, wake_at, permit, state,
                seq, commands, kws, cron, CAST(priority AS text), CAST(max_retries AS text), options,
                CASE WHEN state IS NULL THEN {next_run} END,
                CASE WHEN spilled > 0 THEN
                    (SELECT string_agg(r.result, ',' ORDER BY r.stage) FROM baton_results r WHERE r.task_id = tasks.id) END,
                CASE WHEN state IS NULL THEN task END
             FROM tasks"
        )
    }

    pub(super) async fn find(&mut self, condition: &str, values: &[Value<'_>]) -> Result<Vec<StoredRow>> {
        let rows = self.query(format!("{} WHERE {condition}", self.select_tasks()), values).await?;
        Ok(rows.iter().filter_map(task_row).collect())
    }

    async fn find_among<'a>(&mut self, column: &str, keys: impl Iterator<Item = &'a str>) -> Result<Vec<StoredRow>> {
        let keys = Value::texts(keys);
        match keys.len() {
            1 => self.find(&format!("{column} = $1"), &[keys.at(0)]).await,
            _ => self.find(&format!("{column} {} AND {column} IS NOT NULL", self.among(1)), &[keys]).await,
        }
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

/// None for a row whose id is not text, which nothing could name.
fn task_row(row: &Row) -> Option<StoredRow> {
    let text = |column| row.maybe_text(column).map(str::to_owned);
    // What is not a whole number is made too large, and so refused with the name of its column.
    let number = |column| row.maybe_text(column).map_or(0, |text| text.parse().unwrap_or(i64::MAX));
    let definition = Definition {
        seq: row.int(11),
        commands: row.text(12),
        kws: text(13),
        cron: text(14),
        priority: number(15),
        max_retries: number(16),
        options: text(17),
        ..Definition::default()
    };
    let place = Place {
        app_name: row.maybe_text(1).map(AppName::unchecked),
        due: row.int(6),
        queue: text(7),
        wake_at: row.maybe_int(8),
        permit: row.maybe_text(9).map(Label::unchecked),
        ..Place::default()
    };
    let task = TaskRow {
        id: TaskId::unchecked(row.maybe_text(0)?),
        definition: Some(Box::new(definition)),
        place,
        has_moved: false,
        status: row.maybe_text(2).and_then(|status| status.parse().ok()).unwrap_or_default(),
        exit_code: row.maybe_int(3),
        error: text(4),
        result: text(5),
        spilled: 0,
        state: row.text(10),
    };
    Some(StoredRow { row: task, next_run: text(18), spilled: text(19), whole: text(20) })
}

impl Storage for Session {
    async fn tasks(&mut self, lookup: Lookup<'_>) -> Result<Vec<StoredRow>> {
        match lookup {
            Lookup::Ids(ids) => self.find_among("id", ids.iter().map(TaskId::as_str)).await,
            Lookup::UniqueKeys(keys) => self.find_among("unique_key", keys.iter().map(Label::as_str)).await,
            Lookup::NextTasks(ids) => self.find_among("next_task", ids.iter().map(TaskId::as_str)).await,
            Lookup::Type(name) => self.find("type_name = $1 LIMIT 1", &[name.as_str().into()]).await,
            Lookup::Queues(reads) => {
                let select = self.select_tasks();
                let sql = format!(
                    "{select} WHERE queue = {{0}} AND (due, seq) >= ({{1}}, {{2}}) ORDER BY due, seq LIMIT {{3}}"
                );
                let columns = [
                    Value::texts(reads.iter().map(|read| read.queue.as_str())),
                    Value::ints(reads.iter().map(|read| read.from.0)),
                    Value::ints(reads.iter().map(|read| read.from.1)),
                    Value::ints(reads.iter().map(|read| read.limit as i64)),
                ];
                Ok(self.query_each(&sql, &columns).await?.iter().filter_map(task_row).collect())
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
            Lookup::Inserted { limit } => self.find("shelf IS NULL ORDER BY seq LIMIT $1", &[limit.into()]).await,
            Lookup::InFlight(blocks) => {
                let sql = format!(
                    "{} WHERE app_name = {{0}} AND shelf = {} AND seq >= {{1}} AND seq < {{2}} AND status <> 'FINISHED'
                     ORDER BY seq",
                    self.select_tasks(),
                    shelf(Status::Finished)
                );
                let columns = [
                    Value::texts(blocks.iter().map(|(app, _)| app.as_str())),
                    Value::ints(blocks.iter().map(|(_, seqs)| seqs.start)),
                    Value::ints(blocks.iter().map(|(_, seqs)| seqs.end)),
                ];
                Ok(self.query_each(&sql, &columns).await?.iter().filter_map(task_row).collect())
            }
            Lookup::Stopping => self.find("queue = $1", &[STOPPING.into()]).await,
        }
    }

    async fn next_wake(&mut self, after: Timestamp) -> Result<Option<Position>> {
        let sql = "SELECT wake_at, seq FROM tasks WHERE wake_at > $1 ORDER BY wake_at, seq LIMIT 1";
        Ok(self.query(sql, &[after.millis().into()]).await?.first().map(|row| (row.int(0), row.int(1))))
    }

    async fn dependents(&mut self, id: &TaskId, after: i64, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let sql =
            "SELECT seq, dependent_id FROM baton_dependents WHERE task_id = $1 AND seq > $2 ORDER BY seq LIMIT $3";
        let rows = self.query(sql, &[id.as_str().into(), after.into(), limit.into()]).await?;
        Ok(rows.iter().map(|row| (row.int(0), TaskId::unchecked(&row.text(1)))).collect())
    }

    async fn requests(&mut self, limit: usize) -> Result<Vec<(String, String)>> {
        self.open_requests(limit).await
    }

    async fn summary(&mut self) -> Result<StoredSummary> {
        let queues = self
            .query("SELECT queue, count(*), min(due) FROM tasks WHERE queue IS NOT NULL GROUP BY queue", &[])
            .await?;
        let permits =
            self.query("SELECT permit, count(*) FROM tasks WHERE permit IS NOT NULL GROUP BY permit", &[]).await?;
        let registry = self.query("SELECT kind, name, body FROM baton_registry ORDER BY kind, name", &[]).await?;
        Ok(StoredSummary {
            queues: queues.iter().map(|row| (row.text(0), row.int(1), row.int(2))).collect(),
            permits: permits.iter().map(|row| (row.text(0), row.int(1))).collect(),
            registry: registry.iter().map(|row| (row.text(0), row.text(1), row.text(2))).collect(),
            tallies: self.tallies().await?,
        })
    }

    async fn commit(&mut self, epoch: i64, commit: Commit) -> Result<()> {
        self.write(epoch, &commit).await
    }
}
