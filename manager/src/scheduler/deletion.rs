//! Deletes tasks, on request or at the end of their retention, unless a live task still needs them.

use std::{
    collections::{BTreeSet, HashSet},
    time::Duration,
};

use baton_shared::{TaskId, limits};

use super::tasks::Tasks;
use crate::{
    lifecycle::{Refusal, Task, control},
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
        let group = tasks.get(&parent.id).filter(|task| !task.is_done()).and_then(|task| task.subtask_group.as_ref());
        group.is_some_and(|group| group.id == parent.group)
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
    tasks.update(id, control::abandon).map(|()| tasks.delete(id))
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
    tasks.fetch(Lookup::NextTasks(&ids)).await?;
    let mut generation = ids.clone();
    for _ in 0..limits::SUBTASK_DEPTH {
        let parents = generation.iter().filter_map(|id| Some(tasks.get(id)?.origin.parent.as_ref()?.id.clone()));
        generation = parents.collect::<BTreeSet<_>>().into_iter().collect();
        tasks.load(generation.clone()).await?;
    }
    let followed: HashSet<_> = tasks.memory().all().filter_map(Task::next_task).collect();
    ids.retain(|id| !followed.contains(id) && !is_in_live_tree(tasks, id));
    ids.iter().for_each(|id| tasks.delete(id));
    Ok(ids.len() as u64)
}

/// Whether it belongs to the present run of an ancestor that is not done.
fn is_in_live_tree(tasks: &Tasks<impl Storage>, id: &TaskId) -> bool {
    let parent_of = |task: &&Task| {
        let parent = tasks.get(&task.origin.parent.as_ref()?.id)?;
        parent.subtasks_after.is_some_and(|first| first < task.seq).then_some(parent)
    };
    std::iter::successors(tasks.get(id), parent_of).any(|task| !task.is_done())
}
