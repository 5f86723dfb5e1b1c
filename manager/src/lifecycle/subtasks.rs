//! A parent and its subtasks, whether a handler spawned them or `_MAP_` did.

use std::num::NonZeroU32;

use baton_shared::{Failure, Invalid, Json, Stage, TaskSpec, limits, task::MapParams, template::Inputs};

use super::{
    Awaited, Chore, Context, Effect, Family, Origin, Parent, Refusal, Ruling, Scratch, Standing, Task,
    advance::Step,
    create, retry,
    wait::{self, invalid_params},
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

/// What a member of its present family calls it.
pub fn as_parent(task: &Task) -> Option<Parent> {
    task.family.as_ref().map(|family| Parent { id: task.id.clone(), family: family.id, depth: depth(task) + 1 })
}

/// Gives a subtask what it takes from its parent unless it says otherwise.
pub fn inherit(subtask: &mut TaskSpec, parent: &TaskSpec) {
    subtask.priority = subtask.priority.or(parent.priority);
    subtask.retention = subtask.retention.or(parent.retention);
    subtask.group = subtask.group.take().or_else(|| parent.group.clone());
    subtask.user_id = subtask.user_id.take().or_else(|| parent.user_id.clone());
    subtask.traceparent = subtask.traceparent.take().or_else(|| parent.traceparent.clone());
}

fn new_family(task: &mut Task, cx: &mut Context) -> i64 {
    let id = cx.next_seq();
    task.first_family.get_or_insert(id);
    id
}

/// The stage that spawned them is already complete.
pub(super) fn wait_for_spawned(task: &mut Task, cx: &mut Context, count: u32) {
    let (id, stage) = (new_family(task, cx), task.stage - 1);
    task.family =
        Some(Family { id, stage, total: count, spawned: count, open: count, unfinished: 0, concurrency: None });
    wait::start(task, cx, Awaited::Subtasks, None);
}

pub(super) fn begin_map(task: &mut Task, cx: &mut Context, stage: &Stage) -> Result<(), Failure> {
    let (scratch, concurrency) = read_map(task, stage)?;
    check_room(task, scratch.items.len()).map_err(invalid_params)?;
    let (id, total) = (new_family(task, cx), scratch.items.len() as u32);
    task.family = Some(Family {
        id,
        stage: task.stage,
        total,
        spawned: 0,
        open: 0,
        unfinished: 0,
        concurrency: Some(concurrency),
    });
    task.scratch = Some(scratch);
    Ok(())
}

fn read_map(task: &Task, stage: &Stage) -> Result<(Box<Scratch>, u32), Failure> {
    let params: MapParams = stage.params().decode().map_err(invalid_params)?;
    let items = stage.render(&params.items, &task.scope())?;
    let items = MapParams::read_items(&items).map_err(|error| invalid_params(error.within("items")))?;
    let concurrency = match &params.concurrency {
        Some(limit) => {
            stage.render(limit, &task.scope())?.decode().map_err(|e| invalid_params(e.within("concurrency")))?
        }
        None => NonZeroU32::MAX,
    };
    let items = items.into_iter().map(Json::from).collect();
    Ok((Box::new(Scratch { items, commands: params.commands, ..Scratch::default() }), concurrency.get()))
}

pub(super) fn step(task: &mut Task, cx: &mut Context) -> Step {
    let Some(family) = task.family.clone() else { return wait::over(task, cx, None) };
    if !task.chores.is_empty() {
        Step::Rests
    } else if family.spawned < family.total {
        spawn_more(task, cx, &family).unwrap_or_else(|failure| {
            retry::fail(task, cx, failure);
            Step::Moved
        })
    } else if family.open > 0 {
        Step::Rests
    } else if family.unfinished > 0 {
        let message = format!("{} of {} subtasks did not finish", family.unfinished, family.total);
        retry::fail(task, cx, Failure::new(Failure::SUBTASK_FAILED, message));
        Step::Moved
    } else if family.concurrency.is_some() {
        task.chores.push_back(Chore::CollectResults);
        Step::Rests
    } else {
        wait::over(task, cx, None)
    }
}

/// Subtasks of `_MAP_` are made as there is room for them, which is how `concurrency` is kept.
fn spawn_more(task: &mut Task, cx: &mut Context, family: &Family) -> Result<Step, Failure> {
    let wanted = family.concurrency.unwrap_or(0).saturating_sub(family.open).min(family.total - family.spawned);
    let count = (wanted as usize).min(cx.spawn_budget) as u32;
    if count < wanted {
        task.wake(cx.now);
    }
    if count == 0 {
        return Ok(Step::Rests);
    }
    let scratch = match task.scratch.take() {
        Some(scratch) => scratch,
        None => read_map(task, &task.spec.commands[family.stage as usize])?.0,
    };
    let mut spec = TaskSpec::default();
    inherit(&mut spec, &task.spec);
    spec.commands = scratch.commands.clone();
    spec.app_name = task.app_of(family.stage).cloned();
    spec.kws = task.spec.kws.clone();
    (spec.max_exec_timeout, spec.on_resume) = (task.spec.max_exec_timeout, task.spec.on_resume);
    (spec.max_restarts, spec.reclaim_delay) = (task.spec.max_restarts, task.spec.reclaim_delay);
    for index in family.spawned..family.spawned + count {
        let item = scratch.items.get(index as usize).filter(|item| !item.is_null()).cloned();
        let origin = Origin {
            parent: as_parent(task),
            inputs: Inputs { item, index: Some(index), deps: Vec::new() },
            fingerprint: None,
        };
        let subtask = create::draft(cx.new_id(), spec.clone(), origin);
        cx.effects.push(Effect::Spawn(subtask));
    }
    cx.spawn_budget -= count as usize;
    task.scratch = Some(scratch);
    task.family = Some(Family { spawned: family.spawned + count, open: family.open + count, ..family.clone() });
    Ok(Step::Rests)
}

/// A subtask has ended, or been started again.
pub(super) fn count(task: &mut Task, family: i64, from: Standing, to: Standing) -> Ruling {
    let family = task.family.as_mut().filter(|own| own.id == family).ok_or(Refusal::Stale)?;
    for (counter, standing) in [(&mut family.open, Standing::Open), (&mut family.unfinished, Standing::Unfinished)] {
        *counter = (*counter + u32::from(to == standing)).saturating_sub(u32::from(from == standing));
    }
    Ok(())
}

pub(super) fn cancel(task: &mut Task) {
    task.chores.retain(|chore| !matches!(chore, Chore::CollectResults | Chore::RetrySubtasks { .. }));
    if let Some(family) = task.family.as_ref().filter(|family| family.open > 0) {
        task.chores.push_back(Chore::CancelSubtasks { after: family.id });
    }
}

/// Waits for its family again, and re-runs only the members that did not finish.
pub(super) fn retry(task: &mut Task, cx: &Context) -> Step {
    let Some(family) = task.family.clone() else { return Step::Moved };
    task.chores.push_back(Chore::RetrySubtasks { after: family.id });
    let limit = family.concurrency.and_then(|_| task.spec.commands.get(family.stage as usize)?.max_timeout);
    wait::start(task, cx, Awaited::Subtasks, limit);
    Step::Moved
}

/// How many other tasks its next chore may deal with now. Subtasks that run again keep to `concurrency` too.
pub fn page_size(task: &Task) -> usize {
    const PAGE: u32 = 500;
    let room = |family: &Family| Some(family.concurrency?.saturating_sub(family.open));
    match task.chores.front() {
        None => 0,
        Some(Chore::RetrySubtasks { .. } | Chore::CollectResults) if task.pause => 0,
        Some(Chore::RetrySubtasks { .. }) => task.family.as_ref().and_then(room).unwrap_or(PAGE).min(PAGE) as usize,
        Some(_) => PAGE as usize,
    }
}

/// The `seq` after which the next results are to be collected.
pub fn collected_until(task: &Task) -> i64 {
    let scratch = task.scratch.as_ref().map_or(0, |scratch| scratch.collected.2);
    scratch.max(task.family.as_ref().map_or(0, |family| family.id))
}

/// Takes the last results of a page of subtasks, each with its `seq`. After the last page they are the stage's result.
pub fn collect(task: &mut Task, cx: &mut Context, page: Vec<(i64, Json)>, is_last: bool) -> Ruling {
    let family = task.family.clone().ok_or(Refusal::Stale)?;
    let (results, bytes, after) = &mut task.scratch.get_or_insert_default().collected;
    for (seq, result) in page {
        (*bytes, *after) = (*bytes + result.text().len() + 1, seq);
        results.push(result);
    }
    // A user may have started a subtask again meanwhile; then the wait simply goes on.
    let settled = family.open == 0 && family.unfinished == 0;
    if is_last || !settled || *bytes > limits::RESULT_BYTES {
        let (results, bytes) = (std::mem::take(results), *bytes);
        task.scratch = None;
        task.chores.pop_front();
        if settled && bytes <= limits::RESULT_BYTES && results.len() != family.total as usize {
            let message = "some subtasks were deleted before their results were collected; reset the task";
            retry::fail(task, cx, Failure::new(Failure::SUBTASK_FAILED, message).permanent());
        } else if settled {
            wait::over(task, cx, Some(Json::of(&results)));
        }
    }
    Ok(())
}
