//! One action on all tasks that match a filter, a batch in each commit.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use baton_shared::{
    TaskId,
    api::{Bulk, BulkAction, BulkOutcome},
    limits,
};
use tokio::time::Instant;

use super::{
    Api, State,
    access::Caller,
    extract::{Body, Params},
    problem::{Outcome, ok},
};
use crate::{
    lifecycle::{
        Parent, Task,
        control::{self, Command},
    },
    scheduler::Request,
    store::{Detail, Filter, PageSize},
};

const BATCH: usize = 500;
/// How long one request goes on, unless it gives a `wait`.
const USUAL_TIME: Duration = Duration::from_secs(30);

/// How far an action has got.
#[derive(Default)]
pub struct Progress {
    pub matched: u64,
    pub changed: u64,
    /// The `seq` of the newest that matched.
    pub newest: Option<i64>,
    pub next: Option<i64>,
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
    /// Goes through the tasks from the cursor `before`, for about `time`. With `dry_run` it only counts.
    pub async fn bulk(
        &self,
        (action, dry_run): (BulkAction, bool),
        mut filter: Filter,
        before: Option<i64>,
        time: Duration,
    ) -> Outcome<Progress> {
        let (command, deadline) = (command(action), Instant::now() + time);
        let mut progress = Progress { next: before, ..Progress::default() };
        let is_chosen = |status: &_| filter.statuses.is_empty() || filter.statuses.contains(status);
        let statuses = baton_shared::Status::ALL.into_iter().filter(is_chosen);
        filter.statuses = statuses.filter(|status| command.as_ref().is_none_or(|it| it.may_change(*status))).collect();
        let allows =
            |task: &&Task| command.as_ref().map_or_else(|| control::check_removable(task), |it| it.check(task)).is_ok();
        let request = |ids| match command.clone() {
            Some(command) => Request::CommandAll(ids, command),
            None => Request::DeleteAll(ids),
        };
        loop {
            if filter.statuses.is_empty() {
                return Ok(Progress::default());
            }
            let found = self.node.find(&filter, progress.next, PageSize::of(BATCH, Detail::Brief)).await?;
            let tasks: Vec<_> = found.tasks.iter().filter(allows).collect();
            progress.matched += tasks.len() as u64;
            (progress.newest, progress.next) = (progress.newest.or(tasks.first().map(|task| task.seq)), found.next);
            if !dry_run {
                let is_passed_down = matches!(command, Some(Command::Cancel | Command::Retry));
                let left = self.left_to_ancestors(if is_passed_down { &tasks } else { &[] }, &filter, allows).await?;
                let ids: Vec<_> = tasks.iter().map(|task| task.id.clone()).filter(|id| !left.contains(id)).collect();
                progress.changed += left.len() as u64 + self.node.count(&ids, request).await?;
                // A task that depends on another is newer, and was refused if its batch came first.
                if matches!(command, Some(Command::Retry)) {
                    let roots = tasks.iter().filter(|task| !left.contains(&task.id)).map(|task| task.id.clone());
                    let roots = self.node.reader().await?.with_dependents(&Vec::from_iter(roots)).await?;
                    progress.changed += self.retry_dependents(roots, |task| filter.fits(task)).await?;
                }
            }
            if progress.next.is_none() || Instant::now() >= deadline || self.node.shutdown.stop.is_cancelled() {
                return Ok(progress);
            }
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
    let filter = api.filter(filter, &caller)?;
    let time = Some(params.wait()?).filter(|wait| !wait.is_zero()).unwrap_or(USUAL_TIME);
    let Progress { matched, changed, newest, next } =
        api.bulk((action, dry_run), filter, params.get("cursor")?, time).await?;
    let first = newest.filter(|_| dry_run).map(|seq| (seq + 1).to_string());
    ok(&BulkOutcome { matched, changed: (!dry_run).then_some(changed), first, next: next.map(|seq| seq.to_string()) })
}
