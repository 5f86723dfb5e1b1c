//! What has arrived to end a task's waits: messages, timers that have passed, and subtasks that have all ended.
//!
//! Each gets a number as it arrives, and the lowest that an open wait wants goes first. The manager applies that rule to a
//! task that is waiting. A running function may be about to drop a wait, so there it only tells the executor, which
//! applies the same rule each time that the function has settled.

use std::collections::HashMap;

use baton_shared::{
    Failure, Json, Label, Timestamp, limits,
    wire::{Arrival, Won},
};

use super::{Awaited, Context, Notice, Refusal, Side, Task, Wait, events};

/// An arrival, and the places of the wait and the side that it ends.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Winner {
    pub number: u64,
    pub wait: usize,
    pub side: usize,
}

/// Numbers the timers that have passed, in the order of their times, and has the task woken for the next. It is called
/// before anything else is numbered. A timeout stands still while its task is paused.
pub(super) fn notice_timers(task: &mut Task, now: Timestamp) {
    pass_timers(task, events::known_until(task, now));
}

pub(super) fn pass_timers(task: &mut Task, now: Timestamp) {
    let is_paused = task.pause_requested;
    let sides = task.waits.iter_mut().flat_map(|wait| &mut wait.sides);
    let ticking = sides.filter(|side| side.passed.is_none() && !(is_paused && matches!(side.on, Awaited::Timeout(_))));
    let (mut passed, mut next) = (Vec::new(), None::<Timestamp>);
    for (time, side) in ticking.filter_map(|side| Some((side.time()?, side))) {
        if time <= now {
            passed.push((time, side));
        } else {
            next = Some(next.map_or(time, |next| next.min(time)));
        }
    }
    passed.sort_by_key(|(time, _)| *time);
    passed.into_iter().for_each(|(_, side)| side.passed = Some(task.mailbox.next_number()));
    next.into_iter().filter(|_| !is_paused).for_each(|time| task.wake(time));
}

fn sides(task: &Task) -> impl Iterator<Item = (usize, usize, &Side)> {
    let waits = task.waits.iter().enumerate();
    waits.flat_map(|(wait, own)| own.sides.iter().enumerate().map(move |(side, own)| (wait, side, own)))
}

/// The timers and groups of subtasks that have arrived with a higher number than this, in order.
fn ended_sides(task: &Task, after: u64) -> Vec<Winner> {
    let groups = task.groups.iter().filter(|group| group.is_awaited);
    let groups: HashMap<_, _> = groups.filter_map(|group| Some((group.id, group.ended?))).collect();
    let number = |side: &Side| if let Awaited::Subtasks(id) = side.on { groups.get(&id).copied() } else { side.passed };
    let ended = sides(task).filter_map(|(wait, side, own)| Some(Winner { number: number(own)?, wait, side }));
    let mut ended: Vec<_> = ended.filter(|winner| winner.number > after).collect();
    ended.sort();
    ended
}

pub(super) fn first(task: &Task) -> Option<Winner> {
    let mut wanted = HashMap::<Option<Label>, _>::new();
    for (wait, side, own) in sides(task).take_while(|_| !task.mailbox.messages.is_empty()) {
        let name = match &own.on {
            Awaited::Message(name) => name.clone(),
            Awaited::Event(topic) => Some(topic.message_name()),
            _ => continue,
        };
        wanted.entry(name).or_insert((wait, side));
    }
    let message = task.mailbox.after(0).take_while(|_| !wanted.is_empty()).find_map(|(number, name, _)| {
        wanted.get(&name.cloned()).or(wanted.get(&None)).map(|&(wait, side)| Winner { number, wait, side })
    });
    ended_sides(task, 0).into_iter().take(1).chain(message).min()
}

/// What its wait then gives. It is none while the results of subtasks are still being collected.
pub(super) fn outcome(task: &Task, winner: Winner) -> Option<Result<Json, Failure>> {
    let wait = &task.waits[winner.wait];
    let side = &wait.sides[winner.side];
    let value = match &side.on {
        Awaited::Timer(_) | Awaited::Dependencies => Ok(Json::null()),
        Awaited::Timeout(_) => Err(Failure::new(Failure::TIMEOUT, lateness(task, wait))),
        Awaited::Message(_) | Awaited::Event(_) => Ok(task.mailbox.after(winner.number - 1).next()?.2.clone()),
        Awaited::Subtasks(id) => task.group(*id)?.outcome.clone()?,
    };
    Some(value.map(|value| Won::result(side.name.as_ref(), value)))
}

fn lateness(task: &Task, wait: &Wait) -> String {
    match &wait.sides[0].on {
        Awaited::Message(Some(name)) => format!("no message `{name}` came in time"),
        Awaited::Event(topic) => format!("no event {topic} came in time"),
        on => format!("its max_timeout passed while it waited for {}", super::describe::awaited(task, on)),
    }
}

/// Those that an executor can be sent, if it has had all up to `after`. They end before any that is not collected yet.
pub(super) fn for_executor(task: &Task, after: u64) -> Vec<Arrival> {
    let (mut arrivals, mut until) = (Vec::new(), u64::MAX);
    for winner in ended_sides(task, after) {
        let Some((name, outcome)) = task.waits[winner.wait].step.clone().zip(outcome(task, winner)) else {
            until = winner.number;
            break;
        };
        let error = outcome.as_ref().err().cloned();
        arrivals.push(Arrival {
            number: winner.number,
            name,
            is_message: false,
            result: outcome.unwrap_or_default(),
            error,
        });
    }
    let messages = task.mailbox.after(after).take_while(|(number, ..)| *number < until);
    arrivals.extend(messages.filter_map(|(number, name, message)| {
        Some(Arrival { number, name: name?.clone(), is_message: true, result: message.clone(), error: None })
    }));
    arrivals.sort_by_key(|arrival| arrival.number);
    arrivals
}

/// Tells a running attempt what is new. What is too large for an inbox waits, with all after it, for the next attempt.
pub(super) fn tell_executor(task: &mut Task, cx: &mut Context) {
    let is_behind = task.open_attempt.as_ref().is_some_and(|attempt| attempt.told < task.mailbox.last_number);
    let Some(executor) = task.owner().filter(|_| is_behind && task.is_running()).cloned() else { return };
    let after = task.open_attempt.as_ref().map_or(0, |attempt| attempt.told);
    let mut arrivals = for_executor(task, after);
    let fit = arrivals.iter().take_while(|arrival| arrival.result.text().len() <= limits::RESULT_BYTES).count();
    arrivals.truncate(fit);
    if let Some((attempt, last)) = task.open_attempt.as_mut().zip(arrivals.last()) {
        attempt.told = last.number;
        cx.notices.push(Notice { executor, task_id: task.id.clone(), attempt: task.attempt, after, arrivals });
    }
}

/// Redis may have lost what its executor was told.
pub fn tell_again(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    task.open_attempt.as_mut().ok_or(Refusal::Stale)?.told = 0;
    Ok(())
}
