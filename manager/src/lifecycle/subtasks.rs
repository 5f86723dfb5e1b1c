//! A parent and its subtasks, whether a handler spawned them, `_MAP_` did, or a step waits for them.

use std::{num::NonZeroU32, ops::Range};

use baton_shared::{
    Failure, Invalid, Json, Stage, Status, TaskId, TaskSpec, limits, task::MapParams, template::Inputs,
};
use serde::Serialize;

use super::{
    Awaited, Context, Effect, Event, MapCache, Move, Origin, PagedWork, Parent, Refusal, SubtaskGroup, SubtaskState,
    Task, evaluation, retry,
    stage::{self, invalid_params},
};

/// Whether it may have `count` more subtasks.
pub fn check_room(task: &Task, count: usize) -> Result<(), Invalid> {
    if count > limits::SUBTASKS {
        Err(Invalid::new(format!("more than the limit of {} subtasks", limits::SUBTASKS)))
    } else if depth(task) >= limits::SUBTASK_DEPTH {
        Err(Invalid::new(format!("subtasks are nested deeper than the limit of {} levels", limits::SUBTASK_DEPTH)))
    } else {
        Ok(())
    }
}

fn depth(task: &Task) -> u32 {
    task.origin.parent.as_ref().map_or(0, |parent| parent.depth)
}

/// What a member of its present group calls it.
pub fn as_parent(task: &Task) -> Option<Parent> {
    task.subtask_group.as_ref().map(|group| Parent { id: task.id.clone(), group: group.id, depth: depth(task) + 1 })
}

/// Gives a subtask what it takes from its parent unless it says otherwise.
pub fn inherit(subtask: &mut TaskSpec, parent: &TaskSpec) {
    subtask.priority = subtask.priority.or(parent.priority);
    subtask.retention = subtask.retention.or(parent.retention);
    subtask.failure_retention = subtask.failure_retention.or(parent.failure_retention);
    subtask.group = subtask.group.take().or_else(|| parent.group.clone());
    subtask.user_id = subtask.user_id.take().or_else(|| parent.user_id.clone());
    subtask.traceparent = subtask.traceparent.take().or_else(|| parent.traceparent.clone());
}

fn new_group(task: &mut Task, cx: &mut Context) -> i64 {
    let id = cx.next_seq();
    task.subtasks_after.get_or_insert(id);
    id
}

/// The stage that spawned them is already complete.
pub(super) fn wait_for_spawned(task: &mut Task, cx: &mut Context, count: u32) {
    let (id, stage) = (new_group(task, cx), task.stage - 1);
    task.subtask_group =
        Some(SubtaskGroup { id, stage, total: count, spawned: count, open: count, unfinished: 0, concurrency: None });
    stage::start_wait(task, cx, Awaited::Subtasks, None);
}

pub(super) fn begin_map(task: &mut Task, cx: &mut Context, stage: &Stage) -> Result<(), Failure> {
    let (map_cache, concurrency) = read_map(task, stage)?;
    begin_group(task, cx, map_cache, concurrency)
}

pub(super) fn begin_step(
    task: &mut Task,
    cx: &mut Context,
    tasks: &Json,
    most: Option<NonZeroU32>,
) -> Result<(), Failure> {
    begin_group(task, cx, read_items(tasks)?, most.unwrap_or(NonZeroU32::MAX).get())
}

fn begin_group(task: &mut Task, cx: &mut Context, map_cache: Box<MapCache>, concurrency: u32) -> Result<(), Failure> {
    check_room(task, map_cache.items.len()).map_err(invalid_params)?;
    let (id, total) = (new_group(task, cx), map_cache.items.len() as u32);
    task.subtask_group = Some(SubtaskGroup {
        id,
        stage: task.stage,
        total,
        spawned: 0,
        open: 0,
        unfinished: 0,
        concurrency: Some(concurrency),
    });
    task.map_cache = Some(map_cache);
    Ok(())
}

fn read_map(task: &Task, stage: &Stage) -> Result<(Box<MapCache>, u32), Failure> {
    let params: MapParams = stage.params().decode().map_err(invalid_params)?;
    let mut map_cache = read_items(&stage.render(&params.items, &task.scope())?)?;
    let concurrency = match &params.concurrency {
        Some(limit) => {
            stage.render(limit, &task.scope())?.decode().map_err(|e| invalid_params(e.within("concurrency")))?
        }
        None => NonZeroU32::MAX,
    };
    map_cache.commands = params.commands;
    Ok((map_cache, concurrency.get()))
}

fn read_items(items: &Json) -> Result<Box<MapCache>, Failure> {
    let items = MapParams::read_items(items).map_err(|error| invalid_params(error.within("items")))?;
    let bytes = items.iter().map(|item| item.get().len() + 48).sum();
    let items = items.into_iter().map(Json::from).collect();
    Ok(Box::new(MapCache { items, bytes, ..MapCache::default() }))
}

pub(super) fn next_move(task: &mut Task, cx: &mut Context) -> Move {
    let Some(group) = task.subtask_group.clone() else { return stage::end_wait(task, cx, None) };
    if !task.paged_work.is_empty() {
        Move::Blocked
    } else if group.spawned < group.total {
        spawn_more(task, cx, &group).unwrap_or_else(|failure| {
            retry::fail(task, cx, failure);
            Move::Changed
        })
    } else if group.open > 0 {
        Move::Blocked
    } else if group.unfinished > 0 && task.steps.waiting.is_none() {
        stage::fail_wait(task, cx, failure_of(&group, None))
    } else if group.concurrency.is_some() {
        task.paged_work.push_back(PagedWork::CollectResults);
        Move::Blocked
    } else {
        stage::end_wait(task, cx, None)
    }
}

/// Subtasks of a `_MAP_` or a step are made as there is room for them, which is how `concurrency` is kept.
fn spawn_more(task: &mut Task, cx: &mut Context, group: &SubtaskGroup) -> Result<Move, Failure> {
    let wanted = group.concurrency.unwrap_or(0).saturating_sub(group.open).min(group.total - group.spawned);
    let has_time = task.map_cache.is_some() || wanted == 0 || evaluation::take_turn(cx, task.size());
    let count = if has_time { (wanted as usize).min(cx.spawn_budget) as u32 } else { 0 };
    if count < wanted {
        task.wake(cx.now);
    }
    if count == 0 {
        return Ok(Move::Blocked);
    }
    let map_cache = match (task.map_cache.take(), &task.steps.waiting) {
        (Some(map_cache), _) => map_cache,
        (None, Some(step)) => read_items(&step.tasks)?,
        (None, None) => read_map(task, &task.spec.commands[group.stage as usize])?.0,
    };
    let (indexes, parent) = (group.spawned..group.spawned + count, as_parent(task));
    match &mut task.steps.waiting {
        Some(step) => {
            let specs = indexes.clone().map(|index| map_cache.items.get(index as usize).cloned().unwrap_or_default());
            cx.effects.extend(specs.filter_map(|spec| Some(Effect::SubmitSubtask(spec, parent.clone()?))));
            if indexes.end == group.total {
                step.tasks = Json::null();
            }
        }
        None => spawn_items(task, cx, &map_cache, indexes),
    }
    cx.spawn_budget -= count as usize;
    task.map_cache = Some(map_cache);
    task.subtask_group =
        Some(SubtaskGroup { spawned: group.spawned + count, open: group.open + count, ..group.clone() });
    Ok(Move::Blocked)
}

fn spawn_items(task: &Task, cx: &mut Context, map_cache: &MapCache, indexes: Range<u32>) {
    let mut spec = TaskSpec::default();
    inherit(&mut spec, &task.spec);
    spec.commands = map_cache.commands.clone();
    spec.app_name = task.app_of(task.stage).cloned();
    spec.kws = task.spec.kws.clone();
    (spec.rate_key, spec.rate_limit) = (task.spec.rate_key.clone(), task.spec.rate_limit);
    (spec.max_exec_timeout, spec.on_resume) = (task.spec.max_exec_timeout, task.spec.on_resume);
    (spec.max_restarts, spec.reclaim_delay) = (task.spec.max_restarts, task.spec.reclaim_delay);
    for index in indexes {
        let item = map_cache.items.get(index as usize).filter(|item| !item.is_null()).cloned();
        let origin = Origin {
            parent: as_parent(task),
            inputs: Inputs { item, index: Some(index), deps: Vec::new() },
            fingerprint: None,
        };
        let subtask = Task::draft(cx.new_id(), spec.clone(), origin);
        cx.effects.push(Effect::Spawn(subtask));
    }
}

pub(super) fn tell_parent(task: &Task, cx: &mut Context, from: SubtaskState, to: SubtaskState) {
    if let Some(parent) = task.origin.parent.as_ref().filter(|_| from != to) {
        let event = Event::Subtask { group: parent.group, from, to };
        cx.effects.push(Effect::Tell { from: task.id.clone(), to: parent.id.clone(), event });
    }
}

/// A subtask has ended, or been started again.
pub(super) fn count(task: &mut Task, group: i64, from: SubtaskState, to: SubtaskState) -> Result<(), Refusal> {
    let of_failed_wait = task.steps.failed_wait.as_mut().and_then(|wait| wait.group.as_mut());
    let group =
        task.subtask_group.iter_mut().chain(of_failed_wait).find(|own| own.id == group).ok_or(Refusal::Stale)?;
    // What has been collected so far may no longer be so.
    task.map_cache.iter_mut().for_each(|map_cache| map_cache.collected = Default::default());
    for (counter, state) in [(&mut group.open, SubtaskState::Open), (&mut group.unfinished, SubtaskState::Unfinished)] {
        *counter = counter.saturating_add((to == state).into()).saturating_sub(u32::from(from == state));
    }
    Ok(())
}

/// Corrects the counts of its group.
pub fn mend(task: &mut Task, group: i64, open: i64, unfinished: i64) -> Result<(), Refusal> {
    let group = task.subtask_group.as_mut().filter(|own| own.id == group).ok_or(Refusal::Stale)?;
    let added = |count: u32, more: i64| i64::from(count).saturating_add(more).clamp(0, u32::MAX.into()) as u32;
    (group.open, group.unfinished) = (added(group.open, open), added(group.unfinished, unfinished));
    Ok(())
}

pub(super) fn cancel(task: &mut Task) {
    task.paged_work.retain(|work| !matches!(work, PagedWork::CollectResults | PagedWork::RetrySubtasks { .. }));
    if let Some(group) = task.subtask_group.as_ref().filter(|group| group.open > 0) {
        task.paged_work.push_back(PagedWork::CancelSubtasks { after: group.id });
    }
}

/// Waits for its group again, and re-runs only the members that did not finish.
pub(super) fn retry(task: &mut Task, cx: &Context) -> Move {
    let Some(group) = task.subtask_group.clone() else { return Move::Changed };
    task.paged_work.push_back(PagedWork::RetrySubtasks { after: group.id });
    let is_map = group.concurrency.filter(|_| task.steps.waiting.is_none());
    let limit = is_map.and_then(|_| task.spec.commands.get(group.stage as usize)?.max_timeout);
    stage::start_wait(task, cx, Awaited::Subtasks, limit);
    Move::Changed
}

/// How many other tasks its next page of work may deal with now. Subtasks that run again keep to `concurrency` too.
pub fn page_size(task: &Task) -> usize {
    const PAGE: u32 = 500;
    let room = |group: &SubtaskGroup| Some(group.concurrency?.saturating_sub(group.open));
    match task.paged_work.front() {
        None => 0,
        Some(PagedWork::RetrySubtasks { .. } | PagedWork::CollectResults) if task.pause_requested => 0,
        Some(PagedWork::RetrySubtasks { .. }) => {
            task.subtask_group.as_ref().and_then(room).unwrap_or(PAGE).min(PAGE) as usize
        }
        Some(_) => PAGE as usize,
    }
}

/// The `seq` after which the next results are to be collected.
pub fn collected_until(task: &Task) -> i64 {
    let map_cache = task.map_cache.as_ref().map_or(0, |map_cache| map_cache.collected.2);
    map_cache.max(task.subtask_group.as_ref().map_or(0, |group| group.id))
}

/// How a subtask has ended, other than by finishing.
#[derive(Debug, Serialize)]
pub struct Unfinished {
    id: TaskId,
    status: Status,
    error: Option<Failure>,
}

/// What `collect` takes of a subtask.
pub fn outcome(subtask: &Task) -> Result<Json, Box<Unfinished>> {
    match subtask.subtask_state() {
        SubtaskState::Unfinished => {
            Err(Box::new(Unfinished { id: subtask.id.clone(), status: subtask.status, error: subtask.error.clone() }))
        }
        _ => Ok(subtask.last_result()),
    }
}

fn failure_of(group: &SubtaskGroup, first: Option<Box<Unfinished>>) -> Failure {
    let message = format!("{} of {} subtasks did not finish", group.unfinished, group.total);
    let Some(mut first) = first else { return Failure::new(Failure::SUBTASK_FAILED, message) };
    let cause = first.error.as_ref().map(retry::reason).unwrap_or_default();
    let message = format!("{message}; `{}` is {}, with {cause}", first.id, first.status);
    // The whole must stay within the limits on details, or the function would not learn which subtask it was.
    if Json::of(&first).check("", limits::MIB).is_err() {
        first.error.iter_mut().for_each(|error| error.details = None);
    }
    Failure::new(Failure::SUBTASK_FAILED, message).details(first)
}

/// A subtask's `seq` and its outcome.
pub type Collected = (i64, Result<Json, Box<Unfinished>>);

/// Takes the outcomes of a page of subtasks. After the last page their results are those of the stage or the step. If
/// some of a step's subtasks have not finished, it only looks for the first of those.
pub fn collect(task: &mut Task, cx: &mut Context, page: Vec<Collected>, is_last: bool) -> Result<(), Refusal> {
    let group = task.subtask_group.clone().ok_or(Refusal::Stale)?;
    let ((results, bytes, after), mut first) = (&mut task.map_cache.get_or_insert_default().collected, None);
    for (seq, outcome) in page {
        *after = seq;
        match outcome {
            Ok(result) if group.unfinished == 0 => {
                *bytes += result.text().len() + 1;
                results.push(result);
            }
            outcome => first = first.or(outcome.err()),
        }
    }
    // A user may have started a subtask again meanwhile; then the wait simply goes on.
    let is_settled = group.open == 0 && (group.unfinished == 0 || task.steps.waiting.is_some());
    if is_settled && !is_last && first.is_none() && *bytes <= limits::RESULT_BYTES {
        return Ok(());
    }
    let (mut results, is_too_large) = (std::mem::take(results), *bytes > limits::RESULT_BYTES);
    task.map_cache = None;
    task.paged_work.pop_front();
    if !is_settled {
        return Ok(());
    }
    if group.unfinished > 0 {
        stage::fail_wait(task, cx, failure_of(&group, first));
    } else if !is_too_large && results.len() != group.total as usize {
        let message = "some subtasks were deleted before their results were collected; reset the task";
        retry::fail(task, cx, Failure::new(Failure::SUBTASK_FAILED, message).permanent());
    } else if task.steps.waiting.as_ref().is_some_and(|step| step.is_single) {
        stage::end_wait(task, cx, results.pop());
    } else {
        stage::end_wait(task, cx, Some(Json::of(&results)));
    }
    Ok(())
}
