//! What a task waits for, in words and for the API.

use baton_shared::api::{OpenWait, WaitSide};

use super::{Awaited, SubtaskGroup, Task, Wait};

/// How many of a task's waits, or of a wait's sides, are put into words.
const SHOWN: usize = 3;

fn some_of(mut parts: impl ExactSizeIterator<Item = String>, joint: &str) -> String {
    let shown = parts.by_ref().take(SHOWN).collect::<Vec<_>>().join(joint);
    if parts.len() == 0 { shown } else { format!("{shown} and {} more", parts.len()) }
}

pub(super) fn waits(task: &Task) -> String {
    some_of(task.waits.iter().map(|own| wait(task, own)), "; ")
}

/// None unless another task has its order key.
pub fn turn(task: &Task) -> Option<String> {
    let key = task.spec.order_key.as_ref().filter(|_| task.awaits_turn())?;
    Some(match &task.passing.blocked_by {
        Some(id) => format!("the task `{id}`, which has the order key `{key}`"),
        None => format!("its turn at the order key `{key}`"),
    })
}

pub fn wait(task: &Task, wait: &Wait) -> String {
    let first = &wait.sides[0];
    match (&wait.step, &first.on) {
        (None, on) => awaited(task, on),
        (Some(step), _) if first.name.is_some() => {
            format!("{}, at the step `{step}`", some_of(wait.sides.iter().map(|side| awaited(task, &side.on)), " or "))
        }
        (Some(_), on @ (Awaited::Message(_) | Awaited::Event(_))) => {
            let limit = wait.sides.iter().find_map(|side| side.time()).map(|limit| format!(", until {limit}"));
            awaited(task, on) + &limit.unwrap_or_default()
        }
        (Some(step), on) => format!("{}, at the step `{step}`", awaited(task, on)),
    }
}

fn not_ended(group: &SubtaskGroup) -> u32 {
    group.total - group.spawned + group.open
}

pub fn awaited(task: &Task, on: &Awaited) -> String {
    match on {
        Awaited::Timer(until) | Awaited::Timeout(until) => format!("a timer, until {until}"),
        Awaited::Message(Some(name)) => format!("the message `{name}`"),
        Awaited::Event(topic) => format!("the event {topic}"),
        Awaited::Message(None) => "a message".to_owned(),
        Awaited::Subtasks(id) => match task.group(*id) {
            Some(group) => format!("{} of {} subtasks", not_ended(group), group.total),
            None => "subtasks".to_owned(),
        },
        Awaited::Dependencies => {
            let id = |index: &u32| task.spec.depends_on().get(*index as usize).map(ToString::to_string);
            format!("the tasks {}", some_of(task.blocked_on.iter().map(|index| id(index).unwrap_or_default()), ", "))
        }
    }
}

pub(super) fn open_waits(task: &Task) -> Vec<OpenWait> {
    let view = |wait: &Wait| {
        let sides = wait.sides.iter().map(|side| WaitSide {
            name: side.name.clone(),
            message: if let Awaited::Message(name) = &side.on { name.clone() } else { None },
            event: if let Awaited::Event(topic) = &side.on { Some(topic.clone()) } else { None },
            until: side.time(),
            subtasks: if let Awaited::Subtasks(id) = side.on { task.group(id).map(not_ended) } else { None },
        });
        OpenWait { name: wait.step.clone(), since: wait.began, sides: sides.collect() }
    };
    task.open_waits().iter().map(view).collect()
}
