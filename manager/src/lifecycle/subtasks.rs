//! A parent and its subtasks, whether a handler spawned them or `_MAP_` did.

use std::num::NonZeroU32;

use baton_shared::{Failure, Invalid, Json, Stage, TaskSpec, limits, task::MapParams, template::Inputs};

use super::{
    Awaited, Context, Effect, Event, MapCache, Origin, PagedWork, Parent, Refusal, Step, SubtaskGroup, SubtaskState,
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
    let items = stage.render(&params.items, &task.scope())?;
    let items = MapParams::read_items(&items).map_err(|error| invalid_params(error.within("items")))?;
    let concurrency = match &params.concurrency {
        Some(limit) => {
            stage.render(limit, &task.scope())?.decode().map_err(|e| invalid_params(e.within("concurrency")))?
        }
        None => NonZeroU32::MAX,
    };
    let bytes = items.iter().map(|item| item.get().len() + 48).sum();
    let items = items.into_iter().map(Json::from).collect();
    Ok((Box::new(MapCache { items, bytes, commands: params.commands, ..MapCache::default() }), concurrency.get()))
}

pub(super) fn step(task: &mut Task, cx: &mut Context) -> Step {
    let Some(group) = task.subtask_group.clone() else { return stage::end_wait(task, cx, None) };
    if !task.paged_work.is_empty() {
        Step::Blocked
    } else if group.spawned < group.total {
        spawn_more(task, cx, &group).unwrap_or_else(|failure| {
            retry::fail(task, cx, failure);
            Step::Changed
        })
    } else if group.open > 0 {
        Step::Blocked
    } else if group.unfinished > 0 {
        let message = format!("{} of {} subtasks did not finish", group.unfinished, group.total);
        retry::fail(task, cx, Failure::new(Failure::SUBTASK_FAILED, message));
        Step::Changed
    } else if group.concurrency.is_some() {
        task.paged_work.push_back(PagedWork::CollectResults);
        Step::Blocked
    } else {
        stage::end_wait(task, cx, None)
    }
}

/// Subtasks of `_MAP_` are made as there is room for them, which is how `concurrency` is kept.
fn spawn_more(task: &mut Task, cx: &mut Context, group: &SubtaskGroup) -> Result<Step, Failure> {
    let wanted = group.concurrency.unwrap_or(0).saturating_sub(group.open).min(group.total - group.spawned);
    let has_time = task.map_cache.is_some() || wanted == 0 || evaluation::take_turn(cx, task.size());
    let count = if has_time { (wanted as usize).min(cx.spawn_budget) as u32 } else { 0 };
    if count < wanted {
        task.wake(cx.now);
    }
    if count == 0 {
        return Ok(Step::Blocked);
    }
    let map_cache = match task.map_cache.take() {
        Some(map_cache) => map_cache,
        None => read_map(task, &task.spec.commands[group.stage as usize])?.0,
    };
    let mut spec = TaskSpec::default();
    inherit(&mut spec, &task.spec);
    spec.commands = map_cache.commands.clone();
    spec.app_name = task.app_of(group.stage).cloned();
    spec.kws = task.spec.kws.clone();
    (spec.max_exec_timeout, spec.on_resume) = (task.spec.max_exec_timeout, task.spec.on_resume);
    (spec.max_restarts, spec.reclaim_delay) = (task.spec.max_restarts, task.spec.reclaim_delay);
    for index in group.spawned..group.spawned + count {
        let item = map_cache.items.get(index as usize).filter(|item| !item.is_null()).cloned();
        let origin = Origin {
            parent: as_parent(task),
            inputs: Inputs { item, index: Some(index), deps: Vec::new() },
            fingerprint: None,
        };
        let subtask = Task::draft(cx.new_id(), spec.clone(), origin);
        cx.effects.push(Effect::Spawn(subtask));
    }
    cx.spawn_budget -= count as usize;
    task.map_cache = Some(map_cache);
    task.subtask_group =
        Some(SubtaskGroup { spawned: group.spawned + count, open: group.open + count, ..group.clone() });
    Ok(Step::Blocked)
}

pub(super) fn tell_parent(task: &Task, cx: &mut Context, from: SubtaskState, to: SubtaskState) {
    if let Some(parent) = task.origin.parent.as_ref().filter(|_| from != to) {
        let event = Event::Subtask { group: parent.group, from, to };
        cx.effects.push(Effect::Tell { from: task.id.clone(), to: parent.id.clone(), event });
    }
}

/// A subtask has ended, or been started again.
pub(super) fn count(task: &mut Task, group: i64, from: SubtaskState, to: SubtaskState) -> Result<(), Refusal> {
    let group = task.subtask_group.as_mut().filter(|own| own.id == group).ok_or(Refusal::Stale)?;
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
pub(super) fn retry(task: &mut Task, cx: &Context) -> Step {
    let Some(group) = task.subtask_group.clone() else { return Step::Changed };
    task.paged_work.push_back(PagedWork::RetrySubtasks { after: group.id });
    let limit = group.concurrency.and_then(|_| task.spec.commands.get(group.stage as usize)?.max_timeout);
    stage::start_wait(task, cx, Awaited::Subtasks, limit);
    Step::Changed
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

/// Takes the last results of a page of subtasks, each with its `seq`. After the last page they are the stage's result.
pub fn collect(task: &mut Task, cx: &mut Context, page: Vec<(i64, Json)>, is_last: bool) -> Result<(), Refusal> {
    let group = task.subtask_group.clone().ok_or(Refusal::Stale)?;
    let (results, bytes, after) = &mut task.map_cache.get_or_insert_default().collected;
    for (seq, result) in page {
        (*bytes, *after) = (*bytes + result.text().len() + 1, seq);
        results.push(result);
    }
    // A user may have started a subtask again meanwhile; then the wait simply goes on.
    let settled = group.open == 0 && group.unfinished == 0;
    if is_last || !settled || *bytes > limits::RESULT_BYTES {
        let (results, bytes) = (std::mem::take(results), *bytes);
        task.map_cache = None;
        task.paged_work.pop_front();
        if settled && bytes <= limits::RESULT_BYTES && results.len() != group.total as usize {
            let message = "some subtasks were deleted before their results were collected; reset the task";
            retry::fail(task, cx, Failure::new(Failure::SUBTASK_FAILED, message).permanent());
        } else if settled {
            stage::end_wait(task, cx, Some(Json::of(&results)));
        }
    }
    Ok(())
}
