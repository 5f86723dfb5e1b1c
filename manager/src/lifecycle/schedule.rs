//! Changing a schedule, whatever state it is in. A run that is under way ends as it began.

use baton_shared::{Span, Status, TaskSpec, Timestamp, api};

use super::{Context, Permit, Refusal, Task, control, create, dispatch};

/// Whether something of its present run has been done, or may have been.
pub fn is_under_way(task: &Task) -> bool {
    let has_been_tried = task.has_begun() || task.resumes() || task.is_ending();
    (!task.is_done() && has_been_tried) || task.open_attempt.is_some()
}

/// What its next run will be.
pub fn definition(task: &Task) -> &TaskSpec {
    task.origin.next_spec.as_deref().unwrap_or(&task.spec)
}

pub fn is_schedule(task: &Task) -> bool {
    definition(task).cron.is_some()
}

/// `spec` has its `cron` and its defaults. The schedule stays paused if it is, unless `spec` says otherwise.
pub fn put(task: &mut Task, cx: &mut Context, mut spec: TaskSpec) -> Result<(), Refusal> {
    // One that has been deleted may still have its last run under way.
    if !is_schedule(task) && task.times.scheduled.is_none() {
        return Err(Refusal::Conflict(format!("id: a task that is not a schedule has the id `{}`", task.id)));
    }
    spec.enabled = spec.enabled.or(definition(task).enabled.filter(|_| is_schedule(task)));
    spec.app_name =
        spec.app_name.or_else(|| task.spec.app_name.clone().filter(|_| spec.commands == task.spec.commands));
    // It no longer is what an earlier submission under its id asked for.
    task.origin.fingerprint = None;
    change(task, cx, spec);
    Ok(())
}

pub fn set_paused(task: &mut Task, cx: &mut Context, is_paused: bool) -> Result<(), Refusal> {
    if !is_paused && task.pause_requested {
        control::apply_command(task, cx, control::Command::Resume)?;
    }
    let mut spec = definition(task).clone();
    spec.enabled = is_paused.then_some(false);
    change(task, cx, spec);
    Ok(())
}

/// For a schedule that is deleted during a run. That run ends, and then the task goes.
pub fn retire(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    let (spec, now) = (&mut task.spec, Some(Span::default()));
    (spec.retention, spec.failure_retention, spec.system, spec.enabled) = (now, now, None, None);
    (task.origin.next_spec, task.times.scheduled) = (None, task.times.scheduled.or(Some(task.due)));
    create::end_schedule(task, cx)
}

fn change(task: &mut Task, cx: &mut Context, spec: TaskSpec) {
    let was_cancelled = task.is_done() && task.status == Status::Cancelled && spec.enabled();
    if spec != *definition(task) {
        (task.origin.next_spec, task.unsaved.definition) = (Some(Box::new(spec)), true);
        if !task.has_begun() {
            let _ = dispatch::recall(task, cx, "taken back, since its schedule has changed");
        }
    }
    if was_cancelled {
        let next = create::next_by_cron(definition(task), cx.now).unwrap_or(cx.now);
        create::new_run(task, cx, next, "its schedule was put again");
    }
}

/// Gives a schedule its new definition, as soon as no run is under way.
pub(super) fn tend(task: &mut Task, cx: &Context) {
    if task.origin.next_spec.is_none() || is_under_way(task) {
        return;
    }
    let Some(new) = task.origin.next_spec.take() else { return };
    let old = std::mem::replace(&mut task.spec, *new);
    // A run that is due is not lost to a change of what it does.
    let keeps_time = (&old.cron, &old.timezone) == (&task.spec.cron, &task.spec.timezone) && old.enabled();
    if !keeps_time && !task.is_done() {
        task.due = create::next_by_cron(&task.spec, cx.now).unwrap_or(task.due);
    }
    // Its last results stay on show, but no longer count as those of its stages.
    (task.stage, task.stages_begun, task.times.scheduled) = (task.stage.min(task.stages()), 0, None);
    (task.turn, task.queue, task.permit, task.unsaved.definition) = (None, None, Permit::None, true);
}

/// The one run of it that `trigger` starts, as a task of its own.
pub fn extra_run(task: &Task) -> TaskSpec {
    let mut spec = definition(task).clone();
    (spec.cron, spec.enabled, spec.system, spec.unique_key) = (None, None, None, None);
    (spec.next_run, spec.delay, spec.depends_on) = (None, None, None);
    spec
}

pub fn view(task: &Task, now: Timestamp, last_run: Option<api::Run>) -> api::Schedule {
    let mut spec = definition(task).clone();
    let paused = !spec.enabled() || task.pause_requested;
    let next_run = if is_under_way(task) { create::next_by_cron(&spec, now) } else { Some(task.due) };
    api::Schedule {
        id: task.id.clone(),
        app_name: spec.app_name.as_ref().map(ToString::to_string),
        group: spec.group.clone(),
        cron: spec.cron.take().unwrap_or_default(),
        timezone: spec.timezone.take().unwrap_or_else(|| "UTC".to_owned()),
        paused,
        status: task.status,
        next_run: next_run.filter(|_| !paused && !task.is_done()),
        last_run,
        task: spec,
    }
}
