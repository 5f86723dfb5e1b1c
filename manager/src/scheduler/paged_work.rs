//! Does a task's work on other tasks, of which there may be 100,000, one page in each cycle.

use baton_shared::{Status, TaskId};

use super::{deletion, effects, tasks::Tasks};
use crate::{
    lifecycle::{Members, PagedWork, SubtaskState, Task, collect, control, dependencies, subtasks},
    store::{Result, Storage},
};

/// Does one page of the first piece of work that the task has, and gives the page's size.
pub async fn do_one_page(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<usize> {
    let Some(task) = tasks.get(id) else { return Ok(0) };
    let (limit, Some(work)) = (subtasks::page_size(task), task.paged_work.front().cloned()) else { return Ok(0) };
    let (size, rest) = match &work {
        PagedWork::TellDependents { after, status } => tell_dependents(tasks, id, *after, *status, limit).await?,
        PagedWork::CancelSubtasks(members) => {
            let Page { ids, size, rest } = load_members(tasks, id, *members, limit).await?;
            for other in ids {
                if deletion::discard_with(tasks, id, &other) {
                    continue;
                }
                let _ = tasks.update(&other, |task, cx| {
                    control::cancel(task, cx, "its parent was stopped, or no longer waits for it")
                });
            }
            (size, rest.map(PagedWork::CancelSubtasks))
        }
        PagedWork::RetrySubtasks(members) => {
            let Page { ids, size, rest } = load_members(tasks, id, *members, limit).await?;
            for other in ids {
                if tasks.get(&other).is_some_and(|task| task.subtask_state() == SubtaskState::Unfinished) {
                    let _ = tasks.revive(&other, control::retry).await?;
                }
            }
            (size, rest.map(PagedWork::RetrySubtasks))
        }
        PagedWork::CollectResults => return collect_results(tasks, id, limit).await,
        PagedWork::LinkDependencies { from } => {
            let rest = effects::link(tasks, id, *from).await?.map(|from| PagedWork::LinkDependencies { from });
            go_on_with(tasks, id, &work, rest);
            return effects::carry_out(tasks).await.map(|()| 1);
        }
        PagedWork::Tell { task, event } => {
            go_on_with(tasks, id, &work, None);
            effects::tell(tasks, task, *event).await?;
            return effects::carry_out(tasks).await.map(|()| 1);
        }
    };
    // The parent must have heard of these before it goes on, so it is in memory and they are not postponed.
    effects::carry_out(tasks).await?;
    go_on_with(tasks, id, &work, rest);
    Ok(size)
}

async fn tell_dependents(
    tasks: &mut Tasks<impl Storage>,
    id: &TaskId,
    after: i64,
    status: Status,
    limit: usize,
) -> Result<(usize, Option<PagedWork>)> {
    let result = tasks.get(id).map(Task::last_result).unwrap_or_default();
    let (page, has_more) = tasks.load_dependents(id, after, limit).await?;
    for (seq, other) in &page {
        if tasks.get(other).is_some_and(|task| task.seq == *seq) && !deletion::discard_with(tasks, id, other) {
            let _ = tasks.update(other, |task, _| dependencies::ended(task, id, Some(status), &result));
        }
        if !tasks.get(other).is_some_and(|task| task.seq == *seq && dependencies::was_cancelled_by_one(task)) {
            tasks.set_link(id.clone(), *seq, None);
        }
    }
    let after = page.last().map_or(after, |(seq, _)| *seq);
    Ok((page.len(), has_more.then_some(PagedWork::TellDependents { after, status })))
}

#[derive(Default)]
struct Page {
    ids: Vec<TaskId>,
    /// With those of other groups that were read too.
    size: usize,
    rest: Option<Members>,
}

async fn load_members(tasks: &mut Tasks<impl Storage>, id: &TaskId, members: Members, limit: usize) -> Result<Page> {
    let (page, has_more) = tasks.load_subtasks(id, members.after, limit).await?;
    let (size, after) = (page.len(), page.last().map_or(members.after, |(seq, _)| *seq));
    let is_member = |(seq, other): &(i64, TaskId)| {
        let parent = tasks.get(other).filter(|task| task.seq == *seq).and_then(|task| task.origin.parent.as_ref());
        parent.is_some_and(|parent| members.includes(parent.group))
    };
    let ids: Vec<_> = page.into_iter().filter(is_member).map(|(_, other)| other).collect();
    let left = members.left.saturating_sub(ids.len() as u32);
    Ok(Page { ids, size, rest: (has_more && left > 0).then_some(Members { after, left, ..members }) })
}

async fn collect_results(tasks: &mut Tasks<impl Storage>, id: &TaskId, limit: usize) -> Result<usize> {
    let members = tasks.get(id).and_then(collect::next_members);
    let Page { ids, size, rest } = match members {
        Some(members) => load_members(tasks, id, members, limit).await?,
        None => Page::default(),
    };
    let outcomes = ids.iter().filter_map(|other| tasks.get(other)).map(collect::outcome_of).collect();
    let _ = tasks.update(id, |task, _| collect::take_page(task, members, outcomes, rest.map(|rest| rest.after)));
    Ok(size)
}

/// Replaces a piece of work with what is left of it, unless it has been dropped meanwhile.
fn go_on_with(tasks: &mut Tasks<impl Storage>, id: &TaskId, work: &PagedWork, rest: Option<PagedWork>) {
    let _ = tasks.update(id, |task, _| {
        match (task.paged_work.iter().position(|other| other == work), rest) {
            (Some(place), Some(rest)) => task.paged_work[place] = rest,
            (Some(place), None) => drop(task.paged_work.remove(place)),
            (None, _) => {}
        }
        Ok(())
    });
}
