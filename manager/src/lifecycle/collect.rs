//! Collecting the results of a group of subtasks that have all ended, a page at a time.

use baton_shared::{Failure, Invalid, Json, Status, TaskId, limits, wire::Settled};
use serde::Serialize;

use super::{Gives, Members, PagedWork, Refusal, SubtaskGroup, SubtaskState, Task, retry};

/// How a subtask has ended, other than by finishing.
#[derive(Debug, Serialize)]
pub struct Unfinished {
    id: TaskId,
    status: Status,
    error: Option<Failure>,
}

pub type MemberOutcome = Result<Json, Box<Unfinished>>;

pub fn outcome_of(subtask: &Task) -> MemberOutcome {
    if subtask.subtask_state() != SubtaskState::Unfinished {
        return Ok(subtask.last_result());
    }
    let mut ended =
        Box::new(Unfinished { id: subtask.id.clone(), status: subtask.status, error: subtask.error.clone() });
    // The whole must stay within the limits on details, or the function would not learn which subtask it was.
    if Json::of(&ended).check("", limits::MIB).is_err() {
        ended.error.iter_mut().for_each(|error| error.details = None);
    }
    Err(ended)
}

/// The outcome of a group that has ended, if none of its members needs to be read for that.
pub(super) fn outcome_from_counts(group: &SubtaskGroup) -> Option<Result<Json, Failure>> {
    match group.gives {
        Gives::Stage if group.unfinished > 0 => Some(Err(failure_of(group, None))),
        _ if group.concurrency.is_none() => Some(Ok(Json::null())),
        _ => (group.total == 0).then(|| Ok(Json::of(&[(); 0]))),
    }
}

/// The one whose results are to be collected now.
pub(super) fn next_group(task: &Task) -> Option<&SubtaskGroup> {
    task.groups.iter().filter(|group| group.ended.is_some() && group.outcome.is_none()).min_by_key(|group| group.ended)
}

/// Those of its members that are still to be looked at.
pub fn next_members(task: &Task) -> Option<Members> {
    let group = next_group(task)?;
    let (after, count) = group.cache.as_ref().map_or((0, 0), |cache| (cache.collected.after, cache.collected.count));
    Some(Members { after: after.max(group.after), left: group.total.saturating_sub(count), ..group.members() })
}

/// Whether its next work is to collect just one result, of a subtask that had ended by the arrival with this number.
pub fn has_small_group(task: &Task, ended_by: u64) -> bool {
    let is_next = task.paged_work.front() == Some(&PagedWork::CollectResults) && !task.pause_requested;
    is_next && next_group(task).is_some_and(|group| group.total == 1 && group.ended <= Some(ended_by))
}

fn failure_of(group: &SubtaskGroup, first: Option<Box<Unfinished>>) -> Failure {
    let message = format!("{} of {} subtasks did not finish", group.unfinished, group.total);
    let Some(first) = first else { return Failure::new(Failure::SUBTASK_FAILED, message) };
    let cause = first.error.as_ref().map(retry::reason).unwrap_or_default();
    let message = format!("{message}; `{}` is {}, with {cause}", first.id, first.status);
    Failure::new(Failure::SUBTASK_FAILED, message).details(first)
}

/// Takes the outcomes of a page of `members`. `rest` is the `seq` after which there may be more. If the group has failed,
/// it only looks for the first member that did not finish.
pub fn take_page(
    task: &mut Task,
    members: Option<Members>,
    page: Vec<MemberOutcome>,
    rest: Option<i64>,
) -> Result<(), Refusal> {
    // A user may have started a subtask again meanwhile, or the wait may have been dropped.
    let group = members.filter(|_| members == next_members(task)).and_then(|members| task.group_mut(members.group?));
    if let Some(group) = group {
        group.outcome = add_page(group, page, rest);
        group.cache.take_if(|_| group.outcome.is_some());
    }
    if next_group(task).is_none() {
        task.paged_work.retain(|work| *work != PagedWork::CollectResults);
    }
    Ok(())
}

fn add_page(group: &mut SubtaskGroup, page: Vec<MemberOutcome>, rest: Option<i64>) -> Option<Result<Json, Failure>> {
    let (gives, has_failed) = (group.gives, group.unfinished > 0 && group.gives != Gives::Settled);
    let most = if gives == Gives::Stage { limits::RESULT_BYTES } else { limits::ALL_RESULTS_BYTES };
    let collected = &mut group.cache.get_or_insert_default().collected;
    for outcome in page {
        collected.count += 1;
        let result = match outcome {
            Ok(result) if gives == Gives::Settled => Json::of(&Settled::Result(result)),
            Err(ended) if gives == Gives::Settled => Json::of(&Settled::Failed(Json::of(&ended))),
            Err(ended) => return Some(Err(failure_of(group, Some(ended)))),
            Ok(_) if has_failed => continue,
            Ok(result) => result,
        };
        collected.bytes += result.text().len() + 1;
        collected.results.push(result);
    }
    if collected.bytes > most {
        let error = Invalid::too_large("the sum of the subtasks' results", most);
        return Some(Err(Failure::new(Failure::RESULT_TOO_LARGE, error).permanent()));
    }
    if let Some(after) = rest.filter(|_| collected.count < group.total) {
        collected.after = collected.after.max(after);
        return None;
    }
    let mut results = std::mem::take(&mut collected.results);
    Some(if has_failed {
        Err(failure_of(group, None))
    } else if results.len() != group.total as usize {
        let message = "some subtasks were deleted before their results were collected; reset the task";
        Err(Failure::new(Failure::SUBTASK_FAILED, message).permanent())
    } else if gives == Gives::One {
        Ok(results.pop().unwrap_or_default())
    } else {
        Ok(Json::of(&results))
    })
}
