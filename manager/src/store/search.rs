//! Finds the tasks that fit a filter, newest first. Each call takes a bounded time, and says where to go on.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    ops::Range,
    time::{Duration, Instant},
};

use baton_shared::{Label, Status, TaskId, Timestamp};

use super::{
    Conditions, Detail, IN_FLIGHT, Lookup, Match, Result, SMALL_ROW, Session, Storage, Tally, TextSearch,
    session::Value, shelf,
};
use crate::lifecycle::Task;

/// Blocks of tasks in flight are read this many at a time.
const BLOCKS: usize = 32;
/// With more, a page's worth of each would be too much to read, so they are scanned.
const FEW_APPS: usize = 32;
/// A scan reads a window of `seq` at a time. It grows for as long as that is quick.
const WINDOWS: Range<i64> = 1_024..131_072;
/// A window costs a lookup for each application, so a search starts with a task of each for so much of its time.
const TIME_FOR_A_TASK: Duration = Duration::from_millis(15);
const LISTED: usize = 8_192;

#[derive(Debug, Clone, Default)]
pub struct Filter {
    /// With none, any.
    pub statuses: Vec<Status>,
    pub apps: Option<Vec<Label>>,
    pub group: Option<Label>,
    pub parent: Option<TaskId>,
    pub conditions: Conditions,
}

impl Filter {
    /// Its group, if it asks for all that the group has, in some applications or in all.
    pub fn only_group(&self) -> Option<&Label> {
        let Conditions { after, before, .. } = self.conditions;
        let is_narrowed = !self.statuses.is_empty() || self.parent.is_some() || after.or(before).is_some();
        self.group.as_ref().filter(|_| !is_narrowed && !self.conditions.needs_scan())
    }

    /// For a task that was read without its large values.
    pub fn fits(&self, task: &Task) -> bool {
        let parent = task.origin.parent.as_ref().map(|parent| &parent.id);
        (self.statuses.is_empty() || self.statuses.contains(&task.status))
            && self.apps.as_ref().is_none_or(|apps| apps.iter().any(|app| app.as_str() == task.app()))
            && self.group.as_ref().is_none_or(|group| task.spec.group.as_ref() == Some(group))
            && self.parent.as_ref().is_none_or(|id| parent == Some(id))
            && self.conditions.hold_for(task)
            && self.conditions.text.as_ref().is_none_or(|text| TextSearch::new(text).find(task).is_some())
    }
}

/// How much one call is to do.
#[derive(Clone, Copy)]
pub struct PageSize {
    pub tasks: usize,
    pub detail: Detail,
    pub time: Duration,
}

impl PageSize {
    pub fn of(tasks: usize, detail: Detail) -> Self {
        Self { tasks, detail, time: Duration::from_millis(250) }
    }
}

#[derive(Default)]
pub struct Found {
    pub tasks: Vec<Task>,
    /// The cursor to go on from, if there may be more.
    pub next: Option<i64>,
    /// Set if the time ran out: all that were submitted since then have been looked at.
    pub looked_back_to: Option<Timestamp>,
    /// In a search for text, by `seq`.
    pub matches: HashMap<i64, Match>,
}

type Ids = Vec<(i64, TaskId)>;

/// A stretch of an index: an application or any, a shelf, and the `seq` of its tasks.
type Stretch<'a> = (Option<&'a Label>, i64, Range<i64>);

fn keep_newest(found: &mut Ids, limit: usize) {
    found.sort_by(|a, b| b.cmp(a));
    found.dedup();
    found.truncate(limit);
}

impl Session {
    /// `before` is the cursor.
    pub async fn page(&mut self, filter: &Filter, before: Option<i64>, size: PageSize) -> Result<Found> {
        let (tally, conditions) = (Tally::read(&self.tallies().await?), &filter.conditions);
        let mut seqs = i64::MIN..before.unwrap_or(i64::MAX);
        if let Some(time) = conditions.before.filter(|_| before.is_none()) {
            seqs.end = self.first_seq_since(&tally, time).await?;
        }
        if let Some(time) = conditions.after {
            seqs.start = self.first_seq_since(&tally, time).await?;
        }
        let is_narrow = filter.apps.is_some() || filter.group.is_some() || filter.parent.is_some();
        let (mut ids, mut found) = match conditions.needs_scan() || (!is_narrow && tally.counts.len() > FEW_APPS) {
            true => self.scan(&tally, filter, seqs, size).await?,
            false => (self.ids(&tally, filter, seqs, size.tasks + 1).await?, Found::default()),
        };
        if ids.len() > size.tasks {
            ids.truncate(size.tasks);
            found.next = ids.last().map(|(seq, _)| *seq);
        }
        let mut rows = self.tasks(Lookup::Ids(&Vec::from_iter(ids.into_iter().map(|(_, id)| id)))).await?;
        // A task may have moved on between the two reads.
        rows.retain(|row| filter.statuses.is_empty() || filter.statuses.contains(&row.row.status));
        rows.sort_by_key(|row| std::cmp::Reverse(row.seq()));
        let large: HashSet<_> = rows.iter().filter(|row| row.size > SMALL_ROW).map(|row| row.seq()).collect();
        let is_cut;
        (found.tasks, is_cut) = self.complete(rows, size.detail).await?;
        if is_cut {
            (found.next, found.looked_back_to) = (found.tasks.last().map(|task| task.seq), None);
        }
        found.tasks.retain(|task| conditions.hold_for(task));
        let Some(search) = conditions.text.as_deref().map(TextSearch::new) else { return Ok(found) };
        let (began, mut has_read) = (Instant::now(), false);
        for task in std::mem::take(&mut found.tasks) {
            let mut hit = search.find(&task);
            // SQL may have seen it in a large value that was left out here, or only in one of Baton's own names.
            if hit.is_none() && size.detail == Detail::Brief && large.contains(&task.seq) {
                if std::mem::replace(&mut has_read, true) && began.elapsed() > size.time {
                    (found.next, found.looked_back_to) = (Some(task.seq + 1), Some(task.times.created));
                    break;
                }
                hit = self.task(&task.id).await?.and_then(|whole| search.find(&whole));
            }
            if let Some(hit) = hit {
                found.matches.insert(task.seq, hit);
                found.tasks.push(task);
            }
        }
        Ok(found)
    }

    /// Gives one more than a page, or else all that it has found by the end of its time or of the tasks.
    async fn scan(
        &mut self,
        tally: &Tally,
        filter: &Filter,
        mut seqs: Range<i64>,
        size: PageSize,
    ) -> Result<(Ids, Found)> {
        let indexed = Filter { conditions: Conditions::default(), ..filter.clone() };
        let apps = filter.apps.as_ref().map_or(tally.counts.len(), Vec::len) as i64;
        let of_each = size.time.div_duration_f32(TIME_FOR_A_TASK) as i64;
        let first_width = if filter.conditions.needs_scan() { apps * of_each } else { 0 };
        let first_width = first_width.clamp(WINDOWS.start, WINDOWS.end / 2);
        let (mut ids, mut width, began) = (Ids::new(), first_width, Instant::now());
        while ids.len() <= size.tasks {
            let asked = Instant::now();
            let Some((newest, id)) = self.ids(tally, &indexed, seqs.clone(), 1).await?.pop() else { break };
            if width > first_width && began.elapsed() > size.time {
                let looked_back_to = self.task_with(Detail::Brief, &id).await?.map(|task| task.times.created);
                return Ok((ids, Found { next: Some(newest + 1), looked_back_to, ..Found::default() }));
            }
            let (fixed_cost, asked) = (asked.elapsed(), Instant::now());
            seqs.end = newest.saturating_sub(width).max(seqs.start);
            ids.extend(self.ids(tally, filter, seqs.end..newest + 1, size.tasks + 1 - ids.len()).await?);
            let is_quick = asked.elapsed() < 2 * fixed_cost + size.time / 5;
            width = if is_quick { WINDOWS.end.min(2 * width) } else { width + 1 };
        }
        Ok((ids, Found::default()))
    }

    /// Tasks have their `seq` in the order of submission, so it is found by halving. One application's tasks narrow it
    /// down first, since a look at all of them costs a lookup for each.
    async fn first_seq_since(&mut self, tally: &Tally, time: Timestamp) -> Result<i64> {
        let largest = tally.counts.iter().max_by_key(|(_, counts)| counts.tasks.iter().sum::<i64>());
        // All below `low` are earlier, and all from `high` on are not.
        let (mut low, mut high) = (0, i64::MAX);
        for apps in [largest.map(|(app, _)| vec![app.clone()]), None] {
            let (filter, mut from, mut to) = (Filter { apps, ..Filter::default() }, low, high);
            let (mut middle, mut listed) = (to, None::<Ids>);
            while from < to {
                // The last few are read once, and halved in memory.
                if listed.is_none() && to - from <= LISTED as i64 {
                    listed = Some(self.ids(tally, &filter, from..to, LISTED).await?);
                }
                let newest = match &listed {
                    Some(listed) => listed.iter().find(|(seq, _)| (from..middle).contains(seq)).cloned(),
                    None => self.ids(tally, &filter, from..middle, 1).await?.pop(),
                };
                match newest {
                    Some((seq, id)) => match self.task_with(Detail::Brief, &id).await?.map(|task| task.times.created) {
                        Some(created) if created >= time => (to, high) = (seq, seq),
                        _ => (from, low) = (middle, seq + 1),
                    },
                    None => from = middle,
                }
                middle = to - (to - from) / 2;
            }
        }
        Ok(high)
    }

    /// The `seq` and id of up to `limit` tasks, newest first. The indexes are by shelf, so the start of each shelf is
    /// read and these are merged.
    async fn ids(&mut self, tally: &Tally, filter: &Filter, seqs: Range<i64>, limit: usize) -> Result<Ids> {
        let statuses = if filter.statuses.is_empty() { &Status::ALL[..] } else { &filter.statuses };
        if filter.parent.is_some() {
            let apps = filter.apps.as_ref().map_or(vec![None], |apps| apps.iter().map(Some).collect());
            let stretches: Vec<_> = apps.into_iter().map(|app| (app, 0, seqs.clone())).collect();
            return self.read_stretches(filter, statuses, &stretches, limit).await;
        }
        let is_wanted = |app: &Label| filter.apps.as_ref().is_none_or(|apps| apps.contains(app));
        // Without those that have finished, the ones in flight would be a few among all the rest of their shelf.
        let by_blocks = !statuses.contains(&Status::Finished);
        let on_shelves = || statuses.iter().filter(|status| !(by_blocks && IN_FLIGHT.contains(status)));
        let apps = match (&filter.apps, &filter.group) {
            (Some(apps), _) => apps.iter().map(Some).collect(),
            (None, Some(_)) => vec![None],
            (None, None) => tally.counts.keys().map(Some).collect(),
        };
        // Where it costs little, even shelves that the tally has as empty, since a task may have moved to one by now.
        let reads_all = apps.len() <= FEW_APPS;
        let mut stretches = Vec::new();
        for app in apps {
            let counts = app.and_then(|app| tally.counts.get(app));
            let is_used =
                |status: &&Status| reads_all || counts.is_some_and(|counts| counts.tasks[**status as usize] > 0);
            let shelves: BTreeSet<_> = on_shelves().filter(is_used).copied().map(shelf).collect();
            stretches.extend(shelves.into_iter().map(|shelf| (app, shelf, seqs.clone())));
        }
        let mut found = self.read_stretches(filter, statuses, &stretches, limit).await?;

        let mut blocks = if by_blocks { tally.blocks(statuses) } else { Vec::new() };
        blocks.retain(|(app, block)| is_wanted(app) && block.start < seqs.end && block.end > seqs.start);
        for blocks in blocks.chunks(BLOCKS) {
            if found.get(limit - 1).is_some_and(|(seq, _)| *seq >= blocks[0].1.end) {
                break;
            }
            let within = |block: &Range<i64>| block.start.max(seqs.start)..block.end.min(seqs.end);
            let stretches = blocks.iter().map(|(app, block)| (Some(app), shelf(Status::Finished), within(block)));
            found.extend(self.read_stretches(filter, statuses, &stretches.collect::<Vec<_>>(), limit).await?);
            keep_newest(&mut found, limit);
        }
        Ok(found)
    }

    async fn read_stretches(
        &mut self,
        filter: &Filter,
        statuses: &[Status],
        stretches: &[Stretch<'_>],
        limit: usize,
    ) -> Result<Ids> {
        // What is not to be looked up in an index is wrapped in a function.
        let condition = match (&filter.parent, &filter.group) {
            (Some(_), _) => {
                "parent_id = {5} AND coalesce(app_name = {0}, true) AND ({4} IS NULL OR coalesce(group_name, '') = {4})"
            }
            (None, Some(_)) => "group_name = {4} AND shelf = {1} AND coalesce(app_name = {0}, true)",
            (None, None) => "app_name = {0} AND shelf = {1}",
        };
        let statuses: String = statuses.iter().map(|status| status.as_str()).collect();
        let each = |text| Value::Texts(vec![text; stretches.len()]);
        let (more, values) = filter.conditions.sql(self.pick("strpos", "instr"), 8);
        let mut columns = vec![
            Value::Texts(stretches.iter().map(|(app, ..)| app.map(Label::as_str)).collect()),
            Value::ints(stretches.iter().map(|(_, shelf, _)| *shelf)),
            Value::ints(stretches.iter().map(|(.., seqs)| seqs.start)),
            Value::ints(stretches.iter().map(|(.., seqs)| seqs.end)),
            each(filter.group.as_deref()),
            each(filter.parent.as_deref()),
            each(Some(&statuses)),
            Value::ints(vec![limit as i64; stretches.len()]),
        ];
        columns.extend(values.iter().map(|value| each(Some(value))));
        let sql = format!(
            "SELECT seq, id FROM {} WHERE {condition} AND seq >= {{2}} AND seq < {{3}} AND {{6}} LIKE '%' || status || '%'
             {more} ORDER BY seq DESC LIMIT {{7}}",
            self.all_tasks()
        );
        let rows = self.query_each(&sql, &columns).await?;
        let mut found = rows.iter().map(|row| (row.int(0), TaskId::unchecked(&row.text(1)))).collect();
        keep_newest(&mut found, limit);
        Ok(found)
    }

    /// The subtasks of its run: the failed, then the unfinished, then the rest, each in the order in which they were made.
    pub async fn subtasks_by_trouble(&mut self, parent: &Task, limit: usize) -> Result<Vec<Task>> {
        let Some(after) = parent.subtasks_after else { return Ok(Vec::new()) };
        let sql = format!(
            "SELECT id FROM {} WHERE parent_id = $1 AND seq > $2
             ORDER BY CASE status WHEN 'FAILED' THEN 0 WHEN 'FINISHED' THEN 3 WHEN 'CANCELLED' THEN 2 ELSE 1 END, seq LIMIT {limit}",
            self.all_tasks()
        );
        let rows = self.query(sql, &[parent.id.as_str().into(), after.into()]).await?;
        let ids: Vec<_> = rows.iter().map(|row| TaskId::unchecked(&row.text(0))).collect();
        let mut tasks = self.brief_tasks(&ids).await?;
        tasks.sort_by_key(|task| ids.iter().position(|id| *id == task.id));
        Ok(tasks)
    }

    /// For work on many tasks that needs only their ids. It ignores the filter's conditions.
    pub async fn newest_ids(&mut self, filter: &Filter, seqs: Range<i64>, limit: usize) -> Result<Ids> {
        let tally = Tally::read(&self.tallies().await?);
        self.ids(&tally, &Filter { conditions: Conditions::default(), ..filter.clone() }, seqs, limit).await
    }
}
