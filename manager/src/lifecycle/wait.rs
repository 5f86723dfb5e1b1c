//! Opening and ending waits: those of a stage that the manager runs itself, and those of a function.

use baton_shared::{
    Failure, Json, Label, Span, Stage, Status,
    api::Step,
    backoff,
    task::TimerParams,
    wire::{StepWait, check_open_waits},
};

use super::{
    Awaited, Context, Gives, Move, Side, SubtaskGroup, Task, Wait, arrivals, events, retry,
    stage::{self, invalid_params},
    steps, subtasks,
};

/// How many of a function's waits whose subtasks have failed are kept for a retry.
const FAILED_WAITS: usize = 16;

/// Begins a stage that the manager runs.
pub(super) fn enter(task: &mut Task, cx: &mut Context, stage: &Stage) {
    task.stages_begun = task.stages_begun.max(task.stage + 1);
    let awaited = match stage.method.as_str() {
        Stage::TIMER => timer(task, stage).map(|span| Awaited::Timer(cx.now + span.get())),
        Stage::PUBLISH => {
            return match events::publish(task, cx, stage) {
                Ok(result) => stage::complete_stage(task, cx, result),
                Err(failure) => retry::fail(task, cx, failure),
            };
        }
        Stage::MAP => subtasks::begin_map(task, cx, stage).map(Awaited::Subtasks),
        _ => Ok(Awaited::Message(None)),
    };
    match awaited {
        Ok(awaited) => stage::start_wait(task, cx, awaited, stage.max_timeout),
        Err(failure) => retry::fail(task, cx, failure),
    }
}

fn timer(task: &Task, stage: &Stage) -> Result<Span, Failure> {
    let params: TimerParams = stage.params().decode().map_err(invalid_params)?;
    stage.render(&params.timer, &task.scope())?.decode().map_err(|error| invalid_params(error.within("timer")))
}

fn place_of(task: &Task, name: &Label) -> Option<usize> {
    task.waits.iter().position(|wait| wait.step.as_ref() == Some(name))
}

/// Opens a function's wait, unless it is open. It and its subtasks have been checked.
pub(super) fn open(task: &mut Task, cx: &mut Context, wait: &StepWait) -> Result<(), Failure> {
    if place_of(task, &wait.name).is_some() {
        return Ok(());
    }
    steps::check_room(task, &wait.name, &Json::null(), true)?;
    let sides = task.waits.iter().flat_map(|wait| &wait.sides).filter(|side| !matches!(side.on, Awaited::Timeout(_)));
    let bytes = task.groups.iter().map(|group| group.tasks.text().len()).sum::<usize>();
    check_open_waits(&wait.name, sides.count() + wait.sides().count(), bytes + wait.size())?;
    let (mut sides, groups) = (Vec::new(), task.groups.len());
    for (name, side) in wait.sides() {
        let on = awaited(task, cx, side).inspect_err(|_| task.groups.truncate(groups))?;
        sides.push(Side { name: name.cloned(), ..Side::new(on) });
    }
    sides.extend(wait.timeout.map(|span| Side::new(Awaited::Timeout(cx.now + span.get()))));
    task.passing.looked_for_events = None;
    task.steps.needs_waits |= !task.waits.is_empty() || !wait.is_simple();
    task.waits.push(Wait { step: Some(wait.name.clone()), began: cx.now, sides, is_delay: wait.backoff.is_some() });
    Ok(())
}

fn awaited(task: &mut Task, cx: &mut Context, wait: &StepWait) -> Result<Awaited, Failure> {
    let (tasks, gives) = match (wait.sleep, &wait.task, &wait.tasks) {
        (Some(span), ..) => {
            let time = wait.backoff.map_or(span.get(), |retries| backoff(span.get(), retries, cx.random.f64()));
            return Ok(Awaited::Timer(cx.now + time));
        }
        (_, Some(one), _) => (Json::of(&[one]), Gives::One),
        (.., Some(list)) => (list.clone(), if wait.settled { Gives::Settled } else { Gives::List }),
        _ => return Ok(wait.event.clone().map_or_else(|| Awaited::Message(wait.message.clone()), Awaited::Event)),
    };
    subtasks::begin_step(task, cx, tasks, gives, wait.concurrency).map(Awaited::Subtasks)
}

/// Closes the function's waits that have such a name. Their subtasks are cancelled, and messages stay unread.
pub(super) fn drop_if(task: &mut Task, is_unwanted: impl Fn(&Label) -> bool) {
    let dropped: Vec<_> = task.waits.extract_if(.., |wait| wait.step.as_ref().is_some_and(&is_unwanted)).collect();
    dropped.iter().flat_map(Wait::groups).for_each(|id| subtasks::discard(task, id));
}

/// Records the outcome of a function's wait. An executor may have found its message without ever opening it.
pub(super) fn record(task: &mut Task, mut step: Step, message: Option<u64>) -> Result<(), Failure> {
    let place = place_of(task, &step.name);
    let wait = place.map(|place| &task.waits[place]);
    step.started_at = wait.map_or(step.started_at, |wait| wait.began);
    let (name, is_delay) = (step.name.clone(), wait.is_some_and(|wait| wait.is_delay));
    let error_type = step.error.as_ref().map(|error| error.kind.clone());
    let has_failed_subtasks = error_type.is_some() && wait.is_some_and(Wait::can_go_on);
    steps::record(task, step, true)?;
    task.passing.looked_for_events = None;
    steps::reset_counts(task, error_type.is_none() && !is_delay);
    message.into_iter().for_each(|number| drop(task.mailbox.take(number)));
    match place.filter(|_| has_failed_subtasks) {
        Some(place) => keep_for_retry(task, place),
        None => drop_if(task, |own| *own == name),
    }
    let error_type = error_type.or(message.map(|_| Failure::INVALID_MESSAGE.to_owned()));
    task.steps.last_wait = error_type.map(|error_type| (name, error_type));
    Ok(())
}

fn keep_for_retry(task: &mut Task, place: usize) {
    let wait = task.waits.remove(place);
    wait.groups().for_each(|id| task.group_mut(id).into_iter().for_each(SubtaskGroup::set_aside));
    task.steps.failed_waits.push(wait);
    if task.steps.failed_waits.len() > FAILED_WAITS {
        task.steps.failed_waits.remove(0).groups().for_each(|id| subtasks::discard(task, id));
    }
}

/// Keeps open waits going, whether or not the task is running meanwhile.
pub(super) fn tend(task: &mut Task, cx: &mut Context) {
    if !task.open_waits().is_empty() {
        go_on_after_retry(task);
        arrivals::notice_timers(task, cx.now);
        subtasks::tend(task, cx);
    }
}

/// For a task that can do nothing until a wait has ended.
pub(super) fn next_move(task: &mut Task, cx: &mut Context) -> Move {
    if !task.waits_in_stage() && task.blocked_on.is_empty() {
        task.stop_waiting();
        task.due = task.due.max(cx.now);
        task.move_to(cx.now, Status::Idle, "its dependencies have finished");
        return Move::Changed;
    }
    let Some(winner) = arrivals::first(task) else { return Move::Blocked };
    let Some(outcome) = arrivals::outcome(task, winner) else { return Move::Blocked };
    let wait = &task.waits[winner.wait];
    let message =
        matches!(wait.sides[winner.side].on, Awaited::Message(_) | Awaited::Event(_)).then_some(winner.number);
    let Some(name) = wait.step.clone() else {
        message.into_iter().for_each(|number| drop(task.mailbox.take(number)));
        end_stage_wait(task, cx, outcome);
        return Move::Changed;
    };
    // Only the first is recorded, since the function may drop its other waits when it sees that one.
    task.stop_waiting();
    task.due = cx.now;
    let (reason, error) = (format!("its wait at `{name}` is over"), outcome.as_ref().err().cloned());
    let (result, stage) = (outcome.unwrap_or_default(), task.stage);
    match record(task, Step { name, stage, result, error, started_at: cx.now, finished_at: cx.now }, message) {
        Ok(()) => task.move_to(cx.now, Status::Idle, reason),
        Err(failure) => retry::fail(task, cx, failure),
    }
    Move::Changed
}

fn end_stage_wait(task: &mut Task, cx: &mut Context, outcome: Result<Json, Failure>) {
    let result = match outcome {
        Ok(result) => result,
        Err(failure) => {
            subtasks::cancel_all(task);
            return retry::fail(task, cx, failure);
        }
    };
    // A stage that spawned subtasks has had its result from the start.
    let is_complete = task.stage_group().is_some_and(|group| group.concurrency.is_none());
    task.stop_waiting();
    task.groups.clear();
    task.due = cx.now;
    if is_complete { stage::go_on(task, cx) } else { stage::complete_stage(task, cx, result) }
}

/// The task is on its way to an end that is not success. Its subtasks stop, and are kept for a retry.
pub(super) fn interrupt(task: &mut Task) {
    let kept = |wait: &Wait| wait.step.clone().filter(|_| wait.can_go_on());
    let kept: std::collections::HashSet<_> = task.waits.iter().filter_map(kept).collect();
    drop_if(task, |name| !kept.contains(name));
    task.waits.retain(Wait::can_go_on);
    subtasks::cancel_all(task);
}

/// Takes up again the subtasks of a function that was interrupted.
fn go_on_after_retry(task: &mut Task) {
    if task.groups.iter().all(|group| group.is_awaited) {
        return;
    }
    let awaited: std::collections::HashSet<_> = task.waits.iter().flat_map(Wait::groups).collect();
    let set_aside = task.groups.iter().filter(|group| !group.is_awaited && awaited.contains(&group.id));
    for id in set_aside.map(|group| group.id).collect::<Vec<_>>() {
        subtasks::retry(task, id);
    }
}

/// A user's retry would only meet again the error of a wait that the task has failed by. So that wait begins again.
pub(super) fn forget_failed(task: &mut Task) {
    let has_failed_it = |(_, kind): &mut (Label, String)| task.error.as_ref().is_some_and(|error| error.kind == *kind);
    let last = task.steps.last_wait.take_if(has_failed_it).filter(|_| task.steps.failed_by.is_empty());
    let names: Vec<_> = std::mem::take(&mut task.steps.failed_by).into_iter().chain(last.map(|last| last.0)).collect();
    let is_named = |wait: &mut Wait| wait.step.as_ref().is_some_and(|name| names.contains(name));
    task.waits.extend(task.steps.failed_waits.extract_if(.., is_named));
    task.steps.forgotten.extend(names);
}
