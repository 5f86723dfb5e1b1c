//! A function that begins again with new arguments and no steps, under the same id and with its unread messages.

use baton_shared::{Failure, Invalid, Json, Status, TaskSpec};

use super::{Context, Task, create, output, steps};

pub(super) fn continue_as_new(task: &mut Task, cx: &mut Context, next: &Json) -> Result<(), Failure> {
    let refuse = |error: Invalid| Failure::new(Failure::INVALID_STEP, error.within("continue_as_new")).permanent();
    let next = TaskSpec::parse(next.text()).map_err(refuse)?;
    task.spec = merged(task, &next).map_err(refuse)?;
    (task.origin.has_continued, task.unsaved.definition) = (true, true);
    // Its steps will have the same names, and must not have the same idempotency keys.
    task.renew_job(cx.new_label());
    steps::forget_from(task, task.steps.before_stage, task.steps.before_stage);
    output::continue_as_new(task);
    (task.retries, task.stage_retries, task.restarts) = (0, None, 0);
    task.due = if next.next_run.is_some() || next.delay.is_some() { create::first_due(&next, cx.now) } else { cx.now };
    task.set_status(cx.now, Status::Idle, Some("continued as new".into()));
    Ok(())
}

/// The task's own fields, with the stage of `next` and the fields that say how a stage is run.
fn merged(task: &Task, next: &TaskSpec) -> Result<TaskSpec, Invalid> {
    let [stage] = &next.commands[..] else { return Err(Invalid::at("commands", "expected one stage")) };
    if task.spec.cron.is_some() {
        return Err(Invalid::new("a cron task cannot continue as new, since its next run needs its own arguments"));
    }
    let mut spec = task.spec.clone();
    macro_rules! take {
        ($($field:ident),+) => { $(if next.$field.is_some() { spec.$field.clone_from(&next.$field); })+ };
    }
    take!(max_retries, retry_delay, max_exec_timeout, max_restarts, reclaim_delay, restart_policy, on_resume);
    take!(linger, cleanup, priority, description, meta, retention, failure_retention, kws, notify);
    macro_rules! keep {
        ($($field:ident),+) => { $(if next.$field.is_some() && next.$field != spec.$field {
            return Err(Invalid::at(stringify!($field), "stays as it is, so it cannot be given another value"));
        })+ };
    }
    keep!(cron, depends_on, unique_key, concurrency_key, order_key, rate_key, group);
    if next.id.as_ref().is_some_and(|id| *id != task.id) {
        return Err(Invalid::at("id", "stays as it is, so it cannot be given another value"));
    }
    let mut stages = spec.commands.to_vec();
    let own = &mut stages[task.stage as usize];
    (own.method, own.params, own.templates) = (stage.method.clone(), stage.params.clone(), stage.templates);
    // It has been decided, and may name values that are no longer there.
    own.condition = None;
    let app = stage.app_name.as_ref().or(next.app_name.as_ref());
    if app.is_some() && app != task.app_of(task.stage) {
        own.app_name = app.cloned();
    }
    spec.commands = stages.into();
    spec.check_fields().map(|()| spec)
}
