//! A task that waits for quiet, and takes the place of those that are submitted meanwhile.

use baton_shared::{TaskSpec, TimeInput, Timestamp, task::Expiry};

use super::{Context, Refusal, Task};

/// When it is due, if it is submitted or replaced now.
pub(super) fn due(task: &Task, now: Timestamp) -> Timestamp {
    let Some(debounce) = &task.spec.debounce else { return task.due };
    let latest = debounce.max_wait.map(|most| task.times.created + most.get());
    let quiet = now + debounce.period.get();
    latest.map_or(quiet, |latest| latest.min(quiet)).max(task.due)
}

/// Keys are shared by all applications, and a token for one must not replace the stages of another's task.
pub fn check_replacement(waiting: &TaskSpec, newer: &TaskSpec) -> Result<(), Refusal> {
    match newer.app_name.is_none() || newer.app_name == waiting.app_name {
        true => Ok(()),
        false => Err(Refusal::Conflict("debounce.key: a task of another application is waiting under this key".into())),
    }
}

pub fn take_values(waiting: &mut TaskSpec, newer: &TaskSpec) {
    (waiting.commands, waiting.kws, waiting.expires) = (newer.commands.clone(), newer.kws.clone(), newer.expires);
}

pub fn replace(task: &mut Task, cx: &mut Context, newer: &TaskSpec) -> Result<(), Refusal> {
    check_replacement(&task.spec, newer)?;
    take_values(&mut task.spec, newer);
    // Each submission has its own expiry, which counts from when it was made.
    task.spec.expires = newer.expires.map(|expiry| match expiry {
        Expiry::After(span) => Expiry::At(TimeInput::Exact(cx.now + span.get())),
        Expiry::At(time) => Expiry::At(TimeInput::Exact(time.resolve(&newer.zone().unwrap_or_default()))),
    });
    (task.due, task.unsaved.definition) = (due(task, cx.now), true);
    Ok(())
}
