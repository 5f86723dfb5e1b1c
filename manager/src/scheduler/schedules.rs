//! What users do to schedules at run time.

use baton_shared::{TaskId, TaskSpec};

use super::{ScheduleAction, Submission, deletion, submit, tasks::Tasks};
use crate::{
    lifecycle::{Origin, Refusal, Task, control, schedule},
    store::{Result, Storage},
};

/// Gives whether it is new.
pub fn put(tasks: &mut Tasks<impl Storage>, id: &TaskId, mut spec: TaskSpec) -> Result<bool, Refusal> {
    // Each run is a task of its method, and has the options that the code gives those.
    let cron = spec.cron.take();
    tasks.apply_defaults(&mut spec).map_err(|error| error.within("task"))?;
    // A cron task is never done, so it would hold a unique key against every other.
    (spec.cron, spec.delay, spec.next_run, spec.unique_key) = (cron, None, None, None);
    spec.check_fields().and_then(|()| spec.check_filled_in()).map_err(|error| error.within("task"))?;
    spec.app_name = spec.app_name.take().or_else(|| tasks.routing().route(&spec, None));
    if tasks.get(id).is_some() {
        return tasks.update(id, |task, cx| schedule::put(task, cx, spec)).map(|()| false);
    }
    tasks.create(Task::draft(id.clone(), spec, Origin::default()));
    Ok(true)
}

/// For a trigger, it gives the task that it has started.
pub async fn act(
    tasks: &mut Tasks<impl Storage>,
    id: &TaskId,
    action: ScheduleAction,
) -> Result<Result<Option<TaskId>, Refusal>> {
    let Some(task) = tasks.get(id).filter(|task| schedule::is_schedule(task)) else {
        return Ok(Err(Refusal::no_schedule(id)));
    };
    let changed = match action {
        ScheduleAction::Pause => tasks.update(id, |task, cx| schedule::set_paused(task, cx, true)),
        ScheduleAction::Resume => tasks.update(id, |task, cx| schedule::set_paused(task, cx, false)),
        ScheduleAction::Delete if task.owner().is_none() && !task.has_begun() || task.is_done() => {
            match control::check_removable(task) {
                Ok(()) => deletion::discard(tasks, id),
                Err(_) => tasks.update(id, control::discard),
            }
        }
        ScheduleAction::Delete => tasks.update(id, schedule::retire),
        ScheduleAction::Trigger(run) => return trigger(tasks, schedule::extra_run(task), run).await,
    };
    Ok(changed.map(|()| None))
}

async fn trigger(
    tasks: &mut Tasks<impl Storage>,
    spec: TaskSpec,
    id: TaskId,
) -> Result<Result<Option<TaskId>, Refusal>> {
    tasks.load([id.clone()]).await?;
    if tasks.get(&id).is_some() {
        return Ok(Ok(Some(id)));
    }
    let started = submit::one(tasks, Submission { id, fingerprint: None, spec }).await?;
    if let Ok((id, true)) = &started {
        let _ = tasks.update(id, |task, cx| {
            task.times.scheduled = Some(cx.now);
            Ok(())
        });
    }
    Ok(started.map(|(id, _)| Some(id)))
}
