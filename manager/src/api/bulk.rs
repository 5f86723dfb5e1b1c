//! One action on all tasks that match a filter, a batch in each commit.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    str::FromStr,
    time::Duration,
};

use baton_shared::{
    Label, Status, TaskId, Timestamp,
    api::{Bulk, BulkAction, BulkOutcome, Scope, SideEffects, TaskQuery},
    json, limits, text,
};
use tokio::time::Instant;
use uuid::Uuid;

use super::{
    Api, Followers, State,
    access::{Access, Caller},
    add_side_effects,
    extract::{Body, Params},
    problem::{Outcome, ok},
};
use crate::{
    lifecycle::{
        Parent, Task,
        control::{self, Command},
    },
    runtime::acting,
    scheduler::{Reply, Request},
    store::{AuditRow, Conditions, Detail, Filter, PageSize},
};

const BATCH: usize = 500;
/// How long one request goes on, unless it gives a `wait`.
const USUAL_TIME: Duration = Duration::from_secs(30);

const GROUP_STOPS_WITHIN: Duration = Duration::from_secs(10);

/// Where an action goes on.
#[derive(Clone, Copy)]
pub struct Cursor {
    before: i64,
    /// The time of a dry run. Only tasks that have matched ever since are acted on, since only they were surely counted.
    counted_at: Option<Timestamp>,
    /// Set once it has begun to change tasks, so that its later requests are counted in the same entry of the audit log.
    began: Option<Uuid>,
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.before)?;
        self.counted_at.map_or(Ok(()), |at| write!(f, ".{}", at.millis()))?;
        self.began.map_or(Ok(()), |id| write!(f, "_{}", id.simple()))
    }
}

impl FromStr for Cursor {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let split = |text, at| str::split_once(text, at).map_or((text, None), |(start, end)| (start, Some(end)));
        let (text, began) = split(text, '_');
        let (before, at) = split(text, '.');
        let counted_at = at.map(str::parse).transpose()?.map(Timestamp::from_millis);
        Ok(Self { before: before.parse()?, counted_at, began: began.map(str::parse).transpose()? })
    }
}

pub fn scope_for(action: BulkAction) -> Scope {
    match action {
        BulkAction::Retry => Scope::Retry,
        BulkAction::Cancel | BulkAction::Pause | BulkAction::Resume => Scope::Cancel,
        BulkAction::Delete => Scope::Delete,
    }
}

/// Has the action counted in one entry, and gives what its cursors carry. A cursor comes from the caller, so it can lead
/// only to an entry of theirs, for the same action and filter, and from the last hour.
fn begin_entry(now: Timestamp, caller: &Access, action: BulkAction, query: &TaskQuery, cursor: Option<Cursor>) -> Uuid {
    let is_recent = |id: &Uuid| {
        id.get_timestamp().is_some_and(|at| at.to_unix().0.abs_diff(Timestamp::now().millis() as u64 / 1_000) < 3_600)
    };
    let began = cursor.and_then(|cursor| cursor.began).filter(is_recent).unwrap_or_else(Uuid::now_v7);
    let details = serde_json::json!({"filter": query, "apps": caller.apps});
    let entry = AuditRow::new(now, &caller.actor(), &format!("tasks.{}", action.as_str()), None, details);
    let id = format!("{began}-{}", text::digest(&json::to_text(&(&entry.actor, &entry.action, &entry.details))));
    acting::count_in(AuditRow { id: Label::unchecked(&id), ..entry });
    began
}

/// How far an action has got.
#[derive(Default)]
pub struct Progress {
    pub matched: u64,
    pub changed: u64,
    pub side_effects: SideEffects,
    pub others: Followers,
    /// It starts at the newest that matched.
    pub first: Option<Cursor>,
    pub next: Option<Cursor>,
}

/// For a task that matches now: whether its history shows that it has all along.
fn has_matched_since(task: &Task, time: Timestamp, action: BulkAction, filter: &Filter) -> bool {
    let newer = task.history.iter().rev().take_while(|record| record.at > time).count();
    if newer == 0 {
        return true;
    }
    // The other actions are for tasks at rest.
    if newer == task.history.len() || !matches!(action, BulkAction::Cancel | BulkAction::Pause) {
        return false;
    }
    let Conditions { executor_id, error_type, text, failed_after, .. } = &filter.conditions;
    let goes_by_error = error_type.is_some() || text.is_some() || failed_after.is_some();
    task.history.iter().rev().take(newer + 1).all(|record| {
        let is_new = record.at > time;
        filter.statuses.contains(&record.status)
            && match record.status {
                Status::Executed => !(is_new && executor_id.is_some()),
                Status::Failed => !(is_new && goes_by_error) && Some(record.at) != task.times.finished,
                Status::Paused => action != BulkAction::Pause,
                _ => true,
            }
    })
}

/// None for deletion.
fn command(action: BulkAction) -> Option<Command> {
    match action {
        BulkAction::Retry => Some(Command::Retry),
        BulkAction::Cancel => Some(Command::Cancel),
        BulkAction::Pause => Some(Command::Pause),
        BulkAction::Resume => Some(Command::Resume),
        BulkAction::Delete => None,
    }
}

impl Api {
    /// Goes through the tasks from the cursor, for about `time`. With `dry_run` it only counts.
    pub async fn bulk(
        &self,
        caller: &Access,
        (action, dry_run): (BulkAction, bool),
        query: TaskQuery,
        cursor: Option<Cursor>,
        time: Duration,
    ) -> Outcome<Progress> {
        let caller = caller.for_scope(scope_for(action))?;
        let began = (!dry_run).then(|| begin_entry(self.now(), &caller, action, &query, cursor));
        let mut filter = self.filter(query, &caller)?;
        let counted_at = match cursor {
            None if dry_run => Some(self.time_of_all_commits().await),
            _ => cursor.and_then(|cursor| cursor.counted_at),
        };
        let (command, deadline) = (command(action), Instant::now() + time);
        let mut progress = Progress { next: cursor, ..Progress::default() };
        let whole_group = filter.only_group().filter(|_| action == BulkAction::Delete).cloned();
        let is_chosen = |status: &_| filter.statuses.is_empty() || filter.statuses.contains(status);
        let statuses = Status::ALL.into_iter().filter(is_chosen);
        filter.statuses = statuses.filter(|status| command.as_ref().is_none_or(|it| it.may_change(*status))).collect();
        let allows = |task: &&Task| {
            whole_group.is_some()
                || command.as_ref().map_or_else(|| control::check_removable(task), |it| it.check(task)).is_ok()
                    && counted_at.is_none_or(|time| has_matched_since(task, time, action, &filter))
        };
        let request = |ids| match command.clone() {
            Some(command) => Request::CommandAll(ids, command),
            None if whole_group.is_some() => Request::DiscardAll(ids),
            None => Request::DeleteAll(ids),
        };
        loop {
            if filter.statuses.is_empty() {
                return Ok(Progress::default());
            }
            let found = self
                .node
                .find(&filter, progress.next.map(|next| next.before), PageSize::of(BATCH, Detail::Brief))
                .await?;
            let tasks: Vec<_> = found.tasks.iter().filter(allows).collect();
            progress.matched += tasks.len() as u64;
            tasks.iter().for_each(|task| add_side_effects(&mut progress.side_effects, action, task));
            let cursor = |before| Cursor { before, counted_at, began };
            progress.first = progress.first.or(tasks.first().map(|task| cursor(task.seq + 1)));
            progress.next = found.next.map(cursor);
            if let Some(command) = &command {
                self.add_followers(&mut progress.others, command, &tasks, |task| filter.fits(task)).await?;
            }
            if !dry_run {
                let is_passed_down = matches!(command, Some(Command::Cancel | Command::Retry));
                let left = self.left_to_ancestors(if is_passed_down { &tasks } else { &[] }, &filter, allows).await?;
                let ids: Vec<_> = tasks.iter().map(|task| task.id.clone()).filter(|id| !left.contains(id)).collect();
                progress.changed += left.len() as u64 + self.node.count(&ids, request).await?;
                // A task that depends on another is newer, and was refused if its batch came first.
                if matches!(command, Some(Command::Retry)) {
                    let roots = tasks.iter().filter(|task| !left.contains(&task.id)).map(|task| task.id.clone());
                    let roots = self.node.reader().await?.with_dependents(&Vec::from_iter(roots)).await?;
                    let was_counted = |task: &Task| filter.fits(task) && allows(&task);
                    progress.changed += self.retry_dependents(roots, was_counted).await?;
                }
            }
            if let Some(group) = whole_group.as_ref().filter(|_| !dry_run && progress.next.is_none()) {
                self.clear_rest_of_group(group, &filter).await?;
            }
            if progress.next.is_none() || Instant::now() >= deadline || self.node.shutdown.stop.is_cancelled() {
                return Ok(progress);
            }
        }
    }

    /// Deletes a group's events, and what its handlers have submitted while they were stopped. It waits a while for that.
    async fn clear_rest_of_group(&self, group: &Label, filter: &Filter) -> Outcome<()> {
        let deadline = Instant::now() + GROUP_STOPS_WITHIN;
        while self.node.in_batches(filter, Request::DiscardAll).await? > 0 && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        while filter.apps.is_none() && self.node.reader().await?.delete_events_of(group).await? {}
        Ok(())
    }

    /// A time on the leader's clock by which every change has been committed. A task's start is usually committed later.
    async fn time_of_all_commits(&self) -> Timestamp {
        // Or a task that has only just been submitted would have that very time.
        tokio::time::sleep(Duration::from_millis(2)).await;
        match self.node.call(Request::Flush).await {
            Ok(Reply::Flushed(at)) => Timestamp::from_millis(at.millis() - 1),
            // A leader of an earlier release does not know the request.
            _ => self.now(),
        }
    }

    /// Those of `tasks` that the action will reach by way of an ancestor, which is older and so comes later. A subtask
    /// that was cancelled first would let its parent go on, and one that was retried first would ignore its `concurrency`.
    async fn left_to_ancestors(
        &self,
        tasks: &[&Task],
        filter: &Filter,
        allows: impl Fn(&&Task) -> bool,
    ) -> Outcome<HashSet<TaskId>> {
        let mut left = HashSet::new();
        let mut open: Vec<_> = tasks.iter().filter_map(|task| Some((&task.id, task.origin.parent.clone()?))).collect();
        for _ in 0..limits::SUBTASK_DEPTH {
            if open.is_empty() {
                break;
            }
            let ids: HashSet<_> = open.iter().map(|(_, parent)| parent.id.clone()).collect();
            let found = self.node.reader().await?.brief_tasks(&Vec::from_iter(ids)).await?;
            let parents: HashMap<_, _> = found.iter().filter(&allows).map(|task| (&task.id, task)).collect();
            let go_up = |(id, link): (_, Parent)| {
                let parent = parents.get(&link.id).filter(|parent| parent.group(link.group).is_some())?;
                if filter.fits(parent) {
                    left.insert(TaskId::clone(id));
                    return None;
                }
                Some((id, parent.origin.parent.clone()?))
            };
            open = open.into_iter().filter_map(go_up).collect();
        }
        Ok(left)
    }
}

pub async fn bulk(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    let Bulk { action, filter, dry_run } = body.fields()?;
    let time = Some(params.wait()?).filter(|wait| !wait.is_zero()).unwrap_or(USUAL_TIME);
    let Progress { matched, changed, side_effects, others, first, next } =
        api.bulk(&caller, (action, dry_run), filter, params.get("cursor")?, time).await?;
    let [first, next] = [first.filter(|_| dry_run), next].map(|cursor| cursor.map(|cursor| cursor.to_string()));
    let changed = (!dry_run).then_some(changed);
    ok(&BulkOutcome {
        matched,
        changed,
        others: others.count,
        has_more_others: others.has_more,
        side_effects,
        first,
        next,
    })
}
