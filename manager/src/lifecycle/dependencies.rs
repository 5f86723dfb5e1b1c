//! A task that is held until others have finished.

use baton_shared::{Failure, Json, Status, TaskId, limits};

use super::{Awaited, Context, Effect, Move, Refusal, Task, stage};

pub(super) fn wait(task: &mut Task, cx: &mut Context) -> Move {
    stage::start_wait(task, cx, Awaited::Dependencies, None);
    cx.effects.push(Effect::Link(task.id.clone()));
    Move::Changed
}

/// The tasks that it still waits for, each with its index in `depends_on`, from that index on.
pub fn outstanding(task: &Task, from: u32) -> impl Iterator<Item = (u32, TaskId)> {
    let is_waiting = task.is_waiting() && !task.waits_in_stage();
    let indexes = task.blocked_on.iter().copied().filter(move |index| is_waiting && *index >= from);
    indexes.filter_map(|index| Some((index, task.spec.depends_on().get(index as usize)?.clone())))
}

/// `dependency` has ended with `status`, or with none no longer exists.
pub fn ended(task: &mut Task, dependency: &TaskId, status: Option<Status>, result: &Json) -> Result<(), Refusal> {
    let ids = task.spec.depends_on();
    let is_it = |index: &u32| ids.get(*index as usize) == Some(dependency);
    let places: Vec<_> = task.blocked_on.iter().copied().filter(is_it).collect();
    if places.is_empty() || !task.is_waiting() || task.waits_in_stage() {
        return Err(Refusal::Stale);
    }
    if status != Some(Status::Finished) {
        let outcome = status.map_or("no longer exists".to_owned(), |status| format!("ended as {status}"));
        let failure = Failure::new(Failure::DEPENDENCY_FAILED, format!("its dependency `{dependency}` {outcome}"));
        task.begin_ending(Status::Cancelled, Some(failure));
        return Ok(());
    }
    task.blocked_on.retain(|index| !places.contains(index));
    // Kept with the task, so that retention need not spare the dependency. A large one is still stored only once.
    if may_read_results(task) {
        let deps = &mut task.origin.inputs.deps;
        deps.resize(task.spec.depends_on().len(), Json::null());
        places.iter().for_each(|index| deps[*index as usize] = result.clone());
        task.unsaved.definition = true;
        if deps.iter().map(|result| result.text().len()).sum::<usize>() > limits::ALL_RESULTS_BYTES {
            deps.clear();
            let error =
                baton_shared::Invalid::too_large("the sum of its dependencies' results", limits::ALL_RESULTS_BYTES);
            task.begin_ending(Status::Failed, Some(Failure::new(Failure::RESULT_TOO_LARGE, error)));
        }
    }
    Ok(())
}

fn may_read_results(task: &Task) -> bool {
    task.spec.commands.iter().any(|stage| {
        let revert = stage.revert_call().and_then(|call| call.params);
        [&stage.params, &stage.condition, &revert].into_iter().flatten().any(|json| json.text().contains("deps"))
    })
}

/// Its link is then kept, so that it can be found and retried with the dependency.
pub fn was_cancelled_by_one(task: &Task) -> bool {
    task.error.as_ref().is_some_and(|error| error.kind == Failure::DEPENDENCY_FAILED)
}
