//! Correcting the values of a task that is not running.

use baton_shared::{Invalid, Status, TaskSpec, api::TaskPatch, json, limits, text};

use super::{Context, Refusal, Task};

pub const CHANGED_MEANWHILE: &str = "somebody else has just changed the task's values";

/// It stands for the values that an edit can change.
pub fn version(spec: &TaskSpec) -> String {
    text::digest(&json::to_text(&(&spec.commands, &spec.kws, &spec.description, &spec.meta)))
}

/// Puts the patch's values into `spec`, and gives the names of those that it has.
pub(super) fn set_values(spec: &mut TaskSpec, patch: &TaskPatch) -> Vec<&'static str> {
    let TaskPatch { commands, kws, description, meta, .. } = patch;
    spec.commands = commands.as_deref().map_or_else(|| spec.commands.clone(), Into::into);
    spec.kws = kws.clone().or(spec.kws.take());
    spec.description = description.clone().or(spec.description.take());
    spec.meta = meta.clone().or(spec.meta.take());
    let names = ["commands", "kws", "description", "meta"].into_iter();
    let given = [commands.is_some(), kws.is_some(), description.is_some(), meta.is_some()];
    names.zip(given).filter_map(|(name, is_given)| is_given.then_some(name)).collect()
}

/// The new stages must have a place for all that the task has done, and for what it waits for.
pub(super) fn check(task: &Task, new: &TaskSpec) -> Result<(), Refusal> {
    if new.size() > limits::TASK_BYTES {
        return Err(Invalid::too_large("the task", limits::TASK_BYTES).into());
    }
    let (count, stage) = (new.commands.len() as u32, task.failing_stage());
    if count != task.stages() && (task.status == Status::Finished || count <= task.stage) {
        let cause = format!("the task has reached stage {}, so it must keep that and all before it", task.stage);
        return Err(Invalid::at("commands", cause).into());
    }
    let is_in_stage =
        task.stage_group().is_some() || (task.waits_in_stage() && task.waits.iter().any(|wait| wait.step.is_none()));
    let has_changed = new.commands.get(stage as usize) != task.spec.commands.get(stage as usize);
    if is_in_stage && has_changed {
        return Err(Refusal::Conflict(format!(
            "commands: stage {stage} has begun its wait or its subtasks; change those, or reset the task first"
        )));
    }
    Ok(())
}

/// Whether the patch changes what an executor is sent.
pub(super) fn changes_work(patch: &TaskPatch) -> bool {
    patch.commands.is_some() || patch.kws.is_some()
}

/// `task.spec` has its new values by now.
pub(super) fn record(task: &mut Task, cx: &mut Context, names: &[&str], changes_work: bool) {
    if changes_work {
        task.steps.lingering = None;
        task.stages_begun = task.stages_begun.min(task.stages());
    }
    // Another entry with one of these statuses would read as another attempt.
    if !task.is_running() {
        task.set_status(cx.now, task.status, Some(format!("a user changed its {}", names.join(" and ")).into()));
    }
}
