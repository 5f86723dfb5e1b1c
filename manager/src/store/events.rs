//! The rows of `baton_events`. Only the leader adds any, but deleting them needs no lease.

use baton_shared::{
    Json, Label, TaskId, Timestamp,
    api::{Event, Topic},
    json,
};

use super::{
    EventLookup, LinkRead, Result, Session, Storage,
    list::PAGE_BYTES,
    session::{Row, Value},
    statement::Columns,
};
use crate::lifecycle::list;

/// How many of the tasks that an event has woken are shown.
const WOKEN_SHOWN: usize = 100;
/// The most rows that one statement deletes.
const DELETED_AT_ONCE: usize = 2_000;

#[derive(Debug, Clone, PartialEq)]
pub struct EventRow {
    pub seq: i64,
    pub id: Label,
    pub name: Label,
    pub key: Option<Label>,
    pub group: Option<Label>,
    pub published_at: Timestamp,
    pub data: Json,
    /// A list of ids.
    pub started: Json,
}

#[derive(Debug, Default)]
pub struct EventFilter {
    pub name: Option<Label>,
    pub key: Option<Label>,
    pub id: Option<Label>,
}

impl EventRow {
    pub fn started(&self) -> Vec<TaskId> {
        self.started.decode().unwrap_or_default()
    }

    pub(super) fn columns(rows: &[Self]) -> Columns<'_> {
        vec![
            ("seq", Value::ints(rows.iter().map(|row| row.seq))),
            ("id", Value::texts(rows.iter().map(|row| row.id.as_str()))),
            ("name", Value::texts(rows.iter().map(|row| row.name.as_str()))),
            ("key", Value::Texts(rows.iter().map(|row| row.key.as_deref()).collect())),
            ("group_name", Value::Texts(rows.iter().map(|row| row.group.as_deref()).collect())),
            ("published_at", Value::ints(rows.iter().map(|row| row.published_at.millis()))),
            ("data", Value::texts(rows.iter().map(|row| row.data.text()))),
            ("started", Value::texts(rows.iter().map(|row| row.started.text()))),
        ]
    }

    fn read(row: &Row) -> Self {
        let label = |column| row.maybe_text(column).map(Label::unchecked);
        let value = |column| row.maybe_text(column).and_then(|text| json::parse(text).ok()).unwrap_or_default();
        Self {
            seq: row.int(0),
            id: Label::unchecked(&row.text(1)),
            name: Label::unchecked(&row.text(2)),
            key: label(3),
            group: label(4),
            published_at: Timestamp::from_millis(row.int(5)),
            data: value(6),
            started: value(7),
        }
    }
}

impl Session {
    pub(super) async fn find_events(&mut self, lookup: EventLookup<'_>) -> Result<Vec<EventRow>> {
        let (column, data, keys) = match lookup {
            EventLookup::Ids(ids) => ("id", "'null'", Value::texts(ids.iter().map(Label::as_str))),
            EventLookup::Seqs(seqs) => ("seq", "data", Value::ints(seqs.iter().copied())),
        };
        let sql = format!(
            "SELECT seq, id, name, key, group_name, published_at, {data}, started FROM baton_events WHERE {column} {}",
            self.among(1)
        );
        Ok(self.query(sql, &[keys]).await?.iter().map(EventRow::read).collect())
    }

    pub(super) async fn first_events_after(&mut self, reads: &[(Topic, i64)]) -> Result<Vec<Option<(i64, usize)>>> {
        let mut found = vec![None; reads.len()];
        // The order names the whole index, so that the planner cannot choose to walk another.
        for (has_key, condition, order) in [(true, "key = {3} AND", "key, name, seq"), (false, "", "name, seq")] {
            let own = || (0..).zip(reads).filter(move |(_, (topic, _))| topic.key.is_some() == has_key);
            let mut columns = vec![
                Value::ints(own().map(|(index, _)| index)),
                Value::texts(own().map(|(_, (topic, _))| topic.name.as_str())),
                Value::ints(own().map(|(_, (_, after))| *after)),
            ];
            columns.extend(has_key.then(|| Value::texts(own().filter_map(|(_, (topic, _))| topic.key.as_deref()))));
            let sql = format!(
                "SELECT {{0}}, seq, CAST(octet_length(data) AS bigint) FROM baton_events
                WHERE {condition} (name, seq) > ({{1}}, {{2}}) AND name <= {{1}} ORDER BY {order} LIMIT 1"
            );
            for row in if own().next().is_some() { self.query_each(&sql, &columns).await? } else { Vec::new() } {
                found[row.int(0) as usize] = Some((row.int(1), row.int(2) as usize));
            }
        }
        Ok(found)
    }

    /// Newest first, with the `seq` to go on before if there may be more.
    pub async fn published(
        &mut self,
        filter: &EventFilter,
        before: i64,
        limit: usize,
    ) -> Result<(Vec<Event>, Option<i64>)> {
        let (mut condition, mut values) = (String::new(), vec![before.into(), (limit + 1).into()]);
        for (column, wanted) in [("name", &filter.name), ("key", &filter.key), ("id", &filter.id)] {
            if let Some(wanted) = wanted {
                values.push(wanted.as_str().into());
                condition += &format!(" AND {column} = ${}", values.len());
            }
        }
        // The sizes first, so that a page of large events stops at the limit of a reply.
        let sql = format!(
            "SELECT seq, CAST(octet_length(data) AS bigint) FROM baton_events WHERE seq < $1{condition} ORDER BY seq DESC LIMIT $2"
        );
        let (sizes, mut room) = (self.query(sql, &values).await?, PAGE_BYTES as i64);
        let fits = |row: &&Row| {
            room -= row.int(1);
            room > 0
        };
        let seqs: Vec<_> = sizes.iter().take(limit).take_while(fits).map(|row| row.int(0)).collect();
        let mut rows = self.find_events(EventLookup::Seqs(&seqs)).await?;
        rows.sort_by_key(|row| std::cmp::Reverse(row.seq));
        let read = |row: &EventRow| LinkRead { list: list::of_woken(row.seq), after: 0, limit: WOKEN_SHOWN + 1 };
        let woken = self.links(&Vec::from_iter(rows.iter().map(read))).await?;
        let show = |(row, woken): (EventRow, Vec<(i64, TaskId)>)| Event {
            started: row.started(),
            has_more_woken: woken.len() > WOKEN_SHOWN,
            woken: woken.into_iter().take(WOKEN_SHOWN).map(|(_, id)| id).collect(),
            id: row.id,
            event: row.name,
            key: row.key,
            data: row.data,
            group: row.group,
            published_at: row.published_at,
        };
        let next = seqs.last().copied().filter(|_| sizes.len() > seqs.len());
        Ok((rows.into_iter().zip(woken).map(show).collect(), next))
    }

    /// Deletes some of the events from before this time, and gives whether there were any.
    pub async fn delete_old_events(&mut self, before: Timestamp) -> Result<bool> {
        let sql = "SELECT seq, published_at FROM baton_events ORDER BY seq LIMIT $1";
        let oldest = self.query(sql, &[DELETED_AT_ONCE.into()]).await?;
        let old = oldest.iter().take_while(|row| row.int(1) < before.millis()).map(|row| row.int(0));
        self.delete_events(old.collect()).await
    }

    /// The same for the events of a group.
    pub async fn delete_events_of(&mut self, group: &Label) -> Result<bool> {
        let sql = "SELECT seq FROM baton_events WHERE group_name = $1 ORDER BY seq LIMIT $2";
        let rows = self.query(sql, &[group.as_str().into(), DELETED_AT_ONCE.into()]).await?;
        self.delete_events(rows.iter().map(|row| row.int(0)).collect()).await
    }

    /// Their lists of woken tasks go first, a part at a time.
    async fn delete_events(&mut self, seqs: Vec<i64>) -> Result<bool> {
        if seqs.is_empty() {
            return Ok(false);
        }
        let lists: Vec<_> = seqs.iter().map(|seq| list::of_woken(*seq)).collect();
        let sql = format!(
            "DELETE FROM baton_dependents WHERE (task_id, seq) IN
            (SELECT task_id, seq FROM baton_dependents WHERE task_id {} LIMIT {DELETED_AT_ONCE}) RETURNING 1",
            self.among(1)
        );
        if self.query(sql, &[Value::texts(lists.iter().map(TaskId::as_str))]).await?.len() < DELETED_AT_ONCE {
            self.query(format!("DELETE FROM baton_events WHERE seq {}", self.among(1)), &[Value::ints(seqs)]).await?;
        }
        Ok(true)
    }
}
