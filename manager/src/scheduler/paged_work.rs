//! Does a task's work on its subtasks or dependents, of which there may be 100,000, one page in each cycle.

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
    let page = match work {
        PagedWork::TellDependents { after, .. } => tasks.load_dependents(id, after, limit).await?,
        PagedWork::CancelSubtasks { after } | PagedWork::RetrySubtasks { after } => {
            tasks.load_subtasks(id, after, limit).await?
        }
        PagedWork::CollectResults => tasks.load_subtasks(id, collected, limit).await?,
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
            PagedWork::RetrySubtasks { .. } => Ok(()),
            PagedWork::CollectResults => {
                results.push((*seq, task.last_result()));
                Ok(())
            }
        };
    }
    if matches!(work, PagedWork::TellDependents { .. }) {
        page.iter().for_each(|(seq, _)| tasks.set_link(id.clone(), *seq, None));
    }
    // The parent must have heard of these before it goes on.
    effects::carry_out(tasks).await?;
    let full_until = page.get(limit - 1).map(|(seq, _)| *seq);
    let _ = tasks.update(id, |task, cx| {
        match (task.paged_work.front_mut().filter(|first| **first == work), full_until) {
            (None, _) => {}
            (Some(PagedWork::CollectResults), _) => subtasks::collect(task, cx, results, full_until.is_none())?,
            (Some(_), None) => drop(task.paged_work.pop_front()),
            (
                Some(
                    PagedWork::CancelSubtasks { after }
                    | PagedWork::RetrySubtasks { after }
                    | PagedWork::TellDependents { after, .. },
                ),
                Some(seq),
            ) => *after = seq,
        }
        Ok(())
    });
    Ok(page.len())
}
