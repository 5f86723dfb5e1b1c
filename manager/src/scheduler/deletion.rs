//! Deletes tasks, on request or at the end of their retention, unless a live task still needs them.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use baton_shared::{TaskId, limits};

use super::{effects, tasks::Tasks};
use crate::{
    lifecycle::{Gives, Refusal, Task, control, create},
    store::{Lookup, Result, Storage},
};

/// How soon to look again at a task that is past its retention but still needed: at least, and at most.
const KEEP_FOR: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3_600));

/// For a user who names the task.
pub async fn delete(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<Result<(), Refusal>> {
    let removable = tasks.get(id).ok_or_else(|| Refusal::no_task(id)).and_then(control::check_removable);
    let parent = tasks.get(id).and_then(|task| task.origin.parent.clone());
    tasks.load(parent.iter().map(|parent| parent.id.clone()).collect::<Vec<_>>()).await?;
    let waiting_parent = parent.filter(|parent| {
        let group = tasks.get(&parent.id).filter(|task| !task.is_done()).and_then(|task| task.group(parent.group));
        group.is_some_and(|group| group.is_awaited || group.gives == Gives::Stage)
    });
    Ok(removable.and_then(|()| match waiting_parent {
        Some(parent) => {
            Err(Refusal::Conflict(format!("its parent `{}` is waiting for it; cancel that first", parent.id)))
        }
        None => discard(tasks, id),
    }))
}

/// Deletes a task for which `control::check_removable` holds.
pub fn discard(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<(), Refusal> {
    tasks.update(id, control::abandon).map(|()| tasks.delete(id, true))
}

/// Deletes these whatever they are doing, and gives how many. One that must first stop goes when it has.
pub async fn discard_with_group(tasks: &mut Tasks<impl Storage>, ids: Vec<TaskId>) -> Result<u64> {
    tasks.load(ids.clone()).await?;
    let mut count = 0;
    for id in ids {
        // From the top down, or a parent would take the end of its subtask for a failure.
        let mut line = vec![id.clone()];
        while let Some(task) =
            line.last().and_then(|id| tasks.get(id)).filter(|_| line.len() <= limits::SUBTASK_DEPTH as usize)
            && let Some(parent) = task.origin.parent.as_ref().map(|parent| parent.id.clone())
        {
            let group = task.spec.group.clone();
            tasks.load([parent.clone()]).await?;
            if tasks.get(&parent).is_none_or(|parent| parent.is_discarded || parent.spec.group != group) {
                break;
            }
            line.push(parent);
        }
        line.iter().rev().for_each(|id| drop(tasks.update(id, control::discard)));
        effects::carry_out(tasks).await?;
        let Some(task) = tasks.get(&id) else { continue };
        let parent = task.origin.parent.as_ref().and_then(|parent| tasks.get(&parent.id));
        if task.is_disposable() && parent.is_none_or(|parent| parent.is_discarded || parent.is_done()) {
            tasks.delete(&id, true);
        }
        count += 1;
    }
    Ok(count)
}

/// Discards `id` if it is of the same group as `cause`, and that is discarded. Gives whether it did.
pub fn discard_with(tasks: &mut Tasks<impl Storage>, cause: &TaskId, id: &TaskId) -> bool {
    let both = tasks.get(cause).filter(|cause| cause.is_discarded && cause.spec.group.is_some()).zip(tasks.get(id));
    both.is_some_and(|(cause, task)| cause.spec.group == task.spec.group) && tasks.update(id, control::discard).is_ok()
}

/// For tasks whose retention is over. Those that are still needed are looked at again later.
pub async fn expire(tasks: &mut Tasks<impl Storage>, ids: Vec<TaskId>) -> Result<()> {
    purge(tasks, ids.clone()).await?;
    for id in ids {
        let _ = tasks.update(&id, |task, cx| {
            let age = cx.now.since(task.times.finished.unwrap_or_default());
            task.times.keep_until = Some(cx.now + (age / 2).clamp(KEEP_FOR.0, KEEP_FOR.1));
            Ok(())
        });
    }
    Ok(())
}

/// Deletes those of these that are done and that no live task needs, and gives how many.
pub async fn purge(tasks: &mut Tasks<impl Storage>, mut ids: Vec<TaskId>) -> Result<u64> {
    tasks.load(ids.clone()).await?;
    ids.retain(|id| tasks.get(id).is_some_and(Task::is_disposable));
    if ids.is_empty() {
        return Ok(0);
    }
    let stored =
        tasks.storage().tasks(Lookup::NextTasks(&ids)).await?.into_iter().filter_map(|row| row.row.place.next_task);
    let followed: HashSet<_> = stored.chain(tasks.memory().all().filter_map(Task::next_task).cloned()).collect();
    let mut tree = ancestry(tasks, &ids).await?;
    // A parent that goes too will not be retried.
    ids.iter().for_each(|id| tree.get_mut(id).into_iter().for_each(|node| node.kept_groups.clear()));
    ids.retain(|id| !followed.contains(id) && !is_in_live_tree(&tree, id));
    for id in &ids {
        let has_chosen_id = |task: &Task| {
            let was_schedule = task.spec.cron.is_some() || task.times.scheduled.is_some();
            was_schedule || task.origin.fingerprint.as_deref().is_some_and(|it| it != create::GENERATED)
        };
        tasks.delete(id, tasks.get(id).is_some_and(has_chosen_id));
    }
    Ok(ids.len() as u64)
}

/// What `is_in_live_tree` needs to know of a task.
struct Node {
    seq: i64,
    is_done: bool,
    parent: Option<TaskId>,
    subtasks_after: Option<i64>,
    /// The group that it is a member of, and those of its own that a retry of it would go on with.
    group: Option<i64>,
    kept_groups: Vec<i64>,
}

/// The subtasks among these, and all their ancestors.
async fn ancestry(tasks: &mut Tasks<impl Storage>, ids: &[TaskId]) -> Result<HashMap<TaskId, Node>> {
    let node = |task: &Task| Node {
        seq: task.seq,
        is_done: task.is_done(),
        parent: task.origin.parent.as_ref().map(|parent| parent.id.clone()),
        subtasks_after: task.subtasks_after,
        group: task.origin.parent.as_ref().map(|parent| parent.group),
        kept_groups: task.groups.iter().map(|group| group.id).collect(),
    };
    let is_subtask = |id: &&TaskId| tasks.get(id).is_some_and(|task| task.origin.parent.is_some());
    let (mut tree, mut generation) = (HashMap::new(), ids.iter().filter(is_subtask).cloned().collect::<BTreeSet<_>>());
    while !generation.is_empty() {
        tasks.try_load(generation.clone()).await?;
        let mut parents = BTreeSet::new();
        for id in generation {
            let peeked = if tasks.left_out(&id).is_some() { tasks.peek(&id).await? } else { None };
            let Some(node) = tasks.get(&id).or(peeked.as_deref()).map(node) else { continue };
            parents.extend(node.parent.clone());
            tree.insert(id, node);
        }
        generation = parents.into_iter().filter(|id| !tree.contains_key(id)).collect();
    }
    Ok(tree)
}

/// Whether it belongs to the present run of an ancestor that is not done, or a retry of its parent would need it.
fn is_in_live_tree(tree: &HashMap<TaskId, Node>, id: &TaskId) -> bool {
    let parent_of = |task: &&Node| {
        let parent = tree.get(task.parent.as_ref()?)?;
        parent.subtasks_after.is_some_and(|first| first < task.seq).then_some(parent)
    };
    let is_kept =
        |task: &Node| parent_of(&task).zip(task.group).is_some_and(|(parent, id)| parent.kept_groups.contains(&id));
    tree.get(id).is_some_and(is_kept)
        || std::iter::successors(tree.get(id), parent_of)
            .take(limits::SUBTASK_DEPTH as usize + 1)
            .any(|task| !task.is_done)
}
