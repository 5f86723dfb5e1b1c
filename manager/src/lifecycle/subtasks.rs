//! A parent and its subtasks, whether a handler spawned them, `_MAP_` did, or a function waits for them.

use std::{num::NonZeroU32, ops::Range};

use baton_shared::{Failure, Invalid, Json, Label, Stage, TaskSpec, limits, task::MapParams, template::Inputs};

use super::{
    Awaited, Context, Effect, Event, Gives, GroupCache, Members, Origin, PagedWork, Parent, Refusal, SubtaskGroup,
    SubtaskState, Task, collect, evaluation,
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

/// What a member of this group calls it.
pub fn as_parent(task: &Task, group: &SubtaskGroup) -> Parent {
    Parent { id: task.id.clone(), group: group.id, depth: depth(task) + 1, order_keys: order_keys_above(task) }
}

/// The order keys that are held for as long as a subtask of this task runs.
pub fn order_keys_above(task: &Task) -> Vec<Label> {
    task.origin.parent.iter().flat_map(|parent| &parent.order_keys).chain(&task.spec.order_key).cloned().collect()
}

/// Gives a subtask what it takes from its parent unless it says otherwise.
pub fn inherit(subtask: &mut TaskSpec, parent: &TaskSpec) {
    subtask.priority = subtask.priority.or(parent.priority);
    subtask.queue_timeout = subtask.queue_timeout.or(parent.queue_timeout);
    subtask.retention = subtask.retention.or(parent.retention);
    subtask.failure_retention = subtask.failure_retention.or(parent.failure_retention);
    subtask.group = subtask.group.take().or_else(|| parent.group.clone());
    subtask.cause = subtask.cause.take().or_else(|| parent.cause.clone());
    subtask.user_id = subtask.user_id.take().or_else(|| parent.user_id.clone());
    subtask.traceparent = subtask.traceparent.take().or_else(|| parent.traceparent.clone());
}

/// Gives its id.
fn add_group(task: &mut Task, cx: &mut Context, group: SubtaskGroup) -> i64 {
    let id = cx.next_seq();
    task.subtasks_after.get_or_insert(id);
    task.groups.push(SubtaskGroup { id, after: id, is_awaited: true, ..group });
    id
}

/// The stage that spawned them is already complete.
pub(super) fn wait_for_spawned(task: &mut Task, cx: &mut Context, count: u32) {
    let group = SubtaskGroup { stage: task.stage - 1, total: count, spawned: count, open: count, ..Default::default() };
    let id = add_group(task, cx, group);
    stage::start_wait(task, cx, Awaited::Subtasks(id), None);
}

pub(super) fn begin_map(task: &mut Task, cx: &mut Context, stage: &Stage) -> Result<i64, Failure> {
    let (cache, concurrency) = read_map(task, stage)?;
    begin_group(task, cx, cache, SubtaskGroup { concurrency: Some(concurrency), ..Default::default() })
}

pub(super) fn begin_step(
    task: &mut Task,
    cx: &mut Context,
    tasks: Json,
    gives: Gives,
    most: Option<NonZeroU32>,
) -> Result<i64, Failure> {
    let (cache, concurrency) = (read_items(&tasks)?, Some(most.unwrap_or(NonZeroU32::MAX).get()));
    begin_group(task, cx, cache, SubtaskGroup { concurrency, gives, tasks, ..Default::default() })
}

fn begin_group(task: &mut Task, cx: &mut Context, cache: Box<GroupCache>, group: SubtaskGroup) -> Result<i64, Failure> {
    check_room(task, cache.items.len()).map_err(invalid_params)?;
    let group = SubtaskGroup { stage: task.stage, total: cache.items.len() as u32, cache: Some(cache), ..group };
    Ok(add_group(task, cx, group))
}

fn read_map(task: &Task, stage: &Stage) -> Result<(Box<GroupCache>, u32), Failure> {
    let params: MapParams = stage.params().decode().map_err(invalid_params)?;
    let mut cache = read_items(&stage.render(&params.items, &task.scope())?)?;
    let concurrency = match &params.concurrency {
        Some(limit) => {
            stage.render(limit, &task.scope())?.decode().map_err(|e| invalid_params(e.within("concurrency")))?
        }
        None => NonZeroU32::MAX,
    };
    cache.commands = params.commands;
    Ok((cache, concurrency.get()))
}

fn read_items(items: &Json) -> Result<Box<GroupCache>, Failure> {
    let items = MapParams::read_items(items).map_err(|error| invalid_params(error.within("items")))?;
    let bytes = items.iter().map(|item| item.get().len() + 48).sum();
    let items = items.into_iter().map(Json::from).collect();
    Ok(Box::new(GroupCache { items, bytes, ..GroupCache::default() }))
}

/// Creates the subtasks whose turn has come, and has the results collected of each group whose members have all ended.
pub(super) fn tend(task: &mut Task, cx: &mut Context) {
    for place in 0..task.groups.len() {
        let group = &task.groups[place];
        let is_retrying =
            |work: &PagedWork| matches!(work, PagedWork::RetrySubtasks(members) if members.includes(group.id));
        if !group.is_awaited || group.ended.is_some() || task.paged_work.iter().any(is_retrying) {
            continue;
        }
        let failure = if task.pause_requested { None } else { spawn_more(task, cx, place).err() };
        let group = &mut task.groups[place];
        if failure.is_some() || (group.spawned == group.total && group.open == 0) {
            group.ended = Some(task.mailbox.next_number());
            group.outcome = failure.map(Err).or_else(|| collect::outcome_from_counts(group));
        }
    }
    if collect::next_group(task).is_some() && !task.paged_work.contains(&PagedWork::CollectResults) {
        task.paged_work.push_back(PagedWork::CollectResults);
    }
}

/// Subtasks of a `_MAP_` or a function are made as there is room for them, which is how `concurrency` is kept.
fn spawn_more(task: &mut Task, cx: &mut Context, place: usize) -> Result<(), Failure> {
    let group = &task.groups[place];
    let wanted = group.concurrency.unwrap_or(0).saturating_sub(group.open).min(group.total - group.spawned);
    let has_time = group.cache.is_some() || wanted == 0 || evaluation::take_turn(cx, task.size());
    let count = if has_time { (wanted as usize).min(cx.spawn_budget) as u32 } else { 0 };
    let (indexes, parent) = (group.spawned..group.spawned + count, as_parent(task, group));
    if count < wanted {
        task.wake(cx.now);
    }
    if count == 0 {
        return Ok(());
    }
    let (kept, group) = (task.groups[place].cache.take(), &task.groups[place]);
    let cache = match (kept, group.gives) {
        (Some(cache), _) => cache,
        (None, Gives::Stage) => read_map(task, &task.spec.commands[group.stage as usize])?.0,
        (None, _) => read_items(&group.tasks)?,
    };
    if group.gives == Gives::Stage {
        spawn_items(task, cx, &cache, indexes, &parent);
    } else {
        cx.effects.extend(indexes.map(|index| Effect::SubmitSubtask {
            spec: cache.items.get(index as usize).cloned().unwrap_or_default(),
            parent: parent.clone(),
            is_first: index == 0,
        }));
    }
    cx.spawn_budget -= count as usize;
    let group = &mut task.groups[place];
    (group.spawned, group.open) = (group.spawned + count, group.open + count);
    match group.spawned == group.total {
        true => group.tasks = Json::null(),
        false => group.cache = Some(cache),
    }
    Ok(())
}

/// The first member of this group is about to be created. Noting where saves looking through other groups' members.
pub fn note_first(task: &mut Task, cx: &mut Context, id: i64) -> Result<(), Refusal> {
    task.group_mut(id).ok_or(Refusal::Stale)?.after = cx.next_seq();
    Ok(())
}

fn spawn_items(task: &Task, cx: &mut Context, cache: &GroupCache, indexes: Range<u32>, parent: &Parent) {
    let mut spec = TaskSpec::default();
    inherit(&mut spec, &task.spec);
    spec.commands = cache.commands.clone();
    spec.app_name = task.app_of(task.stage).cloned();
    spec.kws = task.spec.kws.clone();
    (spec.rate_key, spec.rate_limit) = (task.spec.rate_key.clone(), task.spec.rate_limit);
    (spec.max_exec_timeout, spec.on_resume) = (task.spec.max_exec_timeout, task.spec.on_resume);
    (spec.max_restarts, spec.reclaim_delay) = (task.spec.max_restarts, task.spec.reclaim_delay);
    for index in indexes {
        let item = cache.items.get(index as usize).filter(|item| !item.is_null()).cloned();
        let origin = Origin {
            parent: Some(parent.clone()),
            inputs: Inputs { item, index: Some(index), deps: Vec::new() },
            ..Origin::default()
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
pub(super) fn count(task: &mut Task, id: i64, from: SubtaskState, to: SubtaskState) -> Result<(), Refusal> {
    let group = task.group_mut(id).ok_or(Refusal::Stale)?;
    // What has been collected so far may no longer be so. A function may have been told an outcome, so that stands.
    if group.outcome.is_none() || group.gives == Gives::Stage {
        (group.ended, group.outcome) = (None, None);
        group.cache.take_if(|cache| cache.collected.after > 0);
    }
    for (counter, state) in [(&mut group.open, SubtaskState::Open), (&mut group.unfinished, SubtaskState::Unfinished)] {
        *counter = counter.saturating_add((to == state).into()).saturating_sub(u32::from(from == state));
    }
    Ok(())
}

/// Corrects the counts of a group.
pub fn mend(task: &mut Task, id: i64, open: i64, unfinished: i64) -> Result<(), Refusal> {
    let group = task.group_mut(id).ok_or(Refusal::Stale)?;
    let added = |count: u32, more: i64| i64::from(count).saturating_add(more).clamp(0, u32::MAX.into()) as u32;
    (group.open, group.unfinished) = (added(group.open, open), added(group.unfinished, unfinished));
    Ok(())
}

impl SubtaskGroup {
    /// It is no longer waited for, and is only kept for a retry.
    pub(super) fn set_aside(&mut self) {
        (self.is_awaited, self.ended, self.outcome, self.cache) = (false, None, None, None);
    }
}

impl Members {
    pub fn includes(&self, group: i64) -> bool {
        self.group.is_none_or(|own| own == group)
    }
}

fn cancel(task: &mut Task, place: usize) {
    let group = &mut task.groups[place];
    if group.is_awaited {
        task.paged_work.retain(|work| !matches!(work, PagedWork::RetrySubtasks(members) if members.includes(group.id)));
        task.paged_work.extend((group.open > 0).then(|| PagedWork::CancelSubtasks(group.members())));
    }
    group.set_aside();
}

pub(super) fn cancel_all(task: &mut Task) {
    (0..task.groups.len()).for_each(|place| cancel(task, place));
}

/// Cancels a group's members, and does not wait for them to stop.
pub(super) fn discard(task: &mut Task, id: i64) {
    if let Some(place) = task.groups.iter().position(|group| group.id == id) {
        cancel(task, place);
        task.groups.remove(place);
    }
}

/// Waits for a group again, and re-runs only the members that did not finish.
pub(super) fn retry(task: &mut Task, id: i64) {
    let Some(group) = task.group_mut(id) else { return };
    group.set_aside();
    group.is_awaited = true;
    let members = group.members();
    task.paged_work.push_back(PagedWork::RetrySubtasks(members));
}

/// The same for a stage's own group.
pub(super) fn retry_stage(task: &mut Task, cx: &Context) {
    let Some(group) = task.stage_group() else { return };
    let limit = group.concurrency.and_then(|_| task.spec.commands.get(group.stage as usize)?.max_timeout);
    let id = group.id;
    retry(task, id);
    stage::start_wait(task, cx, Awaited::Subtasks(id), limit);
}

/// How many other tasks its next page of work may deal with now. Subtasks that run again keep to `concurrency` too.
pub fn page_size(task: &Task) -> usize {
    const PAGE: u32 = 500;
    let size = match task.paged_work.front() {
        None => 0,
        Some(PagedWork::RetrySubtasks(_) | PagedWork::CollectResults) if task.pause_requested => 0,
        Some(PagedWork::RetrySubtasks(members)) => {
            let group = task.groups.iter().find(|group| members.includes(group.id));
            let room = group.and_then(|group| Some(group.concurrency?.saturating_sub(group.open)));
            room.unwrap_or(PAGE).min(members.left.max(1))
        }
        Some(PagedWork::CancelSubtasks(members)) => members.left.max(1),
        Some(PagedWork::CollectResults) => collect::next_members(task).map_or(1, |members| members.left.max(1)),
        Some(_) => PAGE,
    };
    size.min(PAGE) as usize
}
