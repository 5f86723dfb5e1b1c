//! Does a task's work on other tasks, of which there may be 100,000, one page in each cycle.

use baton_shared::TaskId;

use super::{effects, tasks::Tasks};
use crate::{
    lifecycle::{PagedWork, SubtaskState, control, dependencies, subtasks},
    store::{Result, Storage},
};

/// Does one page of the first piece of work that the task has, and gives the page's size.
pub async fn do_one_page(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<usize> {
    let Some(task) = tasks.get(id) else { return Ok(0) };
    let (limit, result, collected) = (subtasks::page_size(task), task.last_result(), subtasks::collected_until(task));
    let Some(work) = task.paged_work.front().cloned() else { return Ok(0) };
    let (page, has_more) = match &work {
        PagedWork::TellDependents { after, .. } => tasks.load_dependents(id, *after, limit).await?,
        PagedWork::CancelSubtasks { after } | PagedWork::RetrySubtasks { after } => {
            tasks.load_subtasks(id, *after, limit).await?
        }
        PagedWork::CollectResults => tasks.load_subtasks(id, collected, limit).await?,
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
    let mut results = Vec::new();
    for (seq, other) in &page {
        let Some(task) = tasks.get(other).filter(|task| task.seq == *seq) else { continue };
        let _ = match work {
            PagedWork::TellDependents { status, .. } => {
                tasks.update(other, |task, _| dependencies::ended(task, id, Some(status), &result))
            }
            PagedWork::CancelSubtasks { .. } => {
                tasks.update(other, |task, cx| control::cancel(task, cx, "its parent was stopped"))
            }
            PagedWork::RetrySubtasks { .. } if task.subtask_state() == SubtaskState::Unfinished => {
                tasks.revive(other, control::retry).await?
            }
            PagedWork::CollectResults => {
                results.push((*seq, subtasks::outcome(task)));
                Ok(())
            }
            _ => Ok(()),
        };
    }
    if matches!(work, PagedWork::TellDependents { .. }) {
        for (seq, other) in &page {
            if !tasks.get(other).is_some_and(|task| task.seq == *seq && dependencies::was_cancelled_by_one(task)) {
                tasks.set_link(id.clone(), *seq, None);
            }
        }
    }
    // The parent must have heard of these before it goes on, so it is in memory and they are not postponed.
    effects::carry_out(tasks).await?;
    if work == PagedWork::CollectResults {
        let _ = tasks.update(id, |task, cx| match task.paged_work.front() == Some(&work) {
            true => subtasks::collect(task, cx, results, !has_more),
            false => Ok(()),
        });
        return Ok(page.len());
    }
    let mut rest = work.clone();
    if let (
        PagedWork::CancelSubtasks { after }
        | PagedWork::RetrySubtasks { after }
        | PagedWork::TellDependents { after, .. },
        Some((seq, _)),
    ) = (&mut rest, page.last())
    {
        *after = *seq;
    }
    go_on_with(tasks, id, &work, has_more.then_some(rest));
    Ok(page.len())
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
