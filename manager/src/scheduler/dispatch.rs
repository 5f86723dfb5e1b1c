//! Takes ready tasks from their queues and puts them on streams. On the way, a task may have to wait for an
//! application that has its method, and for a permit for its concurrency key.

use std::time::Duration;

use baton_shared::{
    AppName, Label, TaskId,
    streams::{Keep, Outgoing},
    wire::Message,
};

use super::{
    Output, effects,
    executors::Executors,
    tasks::{PAGE, Tasks},
};
use crate::{
    lifecycle::{Target, dispatch},
    store::{Result, Storage},
};

pub async fn queue_ready_tasks(
    tasks: &mut Tasks<impl Storage>,
    executors: &Executors,
    output: &mut Output,
) -> Result<()> {
    choose_applications(tasks).await?;
    grant_permits(tasks).await?;
    fill_windows(tasks, executors, output).await?;
    effects::carry_out(tasks).await
}

/// For the tasks that were waiting for an executor with their method to appear.
async fn choose_applications(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let methods = tasks.memory().queues().targets_from(Target::Method(Label::unchecked("")));
    let known = methods.filter(|target| matches!(target, Target::Method(method) if tasks.routing().knows(method)));
    let wanted: Vec<_> = known.map(|target| (target.clone(), PAGE)).collect();
    for id in tasks.next_in_line(&wanted).await?.into_iter().flatten() {
        tasks.review(&id);
        tasks.continue_in(Duration::ZERO);
    }
    Ok(())
}

async fn grant_permits(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let wanted = tasks.permits().take_keys_to_check(10 * PAGE);
    // The limit is the task's own, so the first in line is looked at even when the last one was refused.
    let wanted: Vec<_> = wanted.into_iter().map(|(key, free)| (Target::Key(key), free.clamp(1, PAGE))).collect();
    for ((target, _), ids) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Target::Key(key) = target else { continue };
        for id in ids {
            let held = tasks.permits().held(key);
            let limit = tasks.get(&id).map_or(0, |task| task.spec.concurrency_limit());
            if tasks.update(&id, |task, _| dispatch::grant_permit(task, held)).is_err() {
                break;
            }
            tasks.permits().note_limit(key, limit);
        }
    }
    if tasks.has_keys_to_check() {
        tasks.continue_in(Duration::ZERO);
    }
    Ok(())
}

/// Sends each application as many tasks as its window has room for.
async fn fill_windows(tasks: &mut Tasks<impl Storage>, executors: &Executors, output: &mut Output) -> Result<()> {
    let targets = tasks.memory().queues().targets_from(Target::App(AppName::unchecked("")));
    let apps = targets.map_while(|target| if let Target::App(app) = target { Some(app.clone()) } else { None });
    let (mut wanted, now) = (Vec::new(), tasks.now().wall);
    for app in apps.filter(|app| app.board().is_none()).collect::<Vec<_>>() {
        let (room, pause) = tasks.app(&app).room(executors.slots(&app), now);
        pause.into_iter().for_each(|pause| tasks.continue_in(pause));
        wanted.extend((room > 0).then_some((Target::App(app), room as usize)));
    }
    let reply_to = tasks.settings().reply_to.clone();
    for ((target, _), ids) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Target::App(app) = target else { continue };
        let (stream, mut largest) = (tasks.settings().stream_of(app), 0);
        // Slow tasks are best spread over all idle executors, and quick ones cost less than waking each of them.
        let keep = if ids.len() > 1 && tasks.app(app).is_quick() { Keep::Together } else { Keep::UntilHandled };
        for id in ids {
            if let Ok(run) = tasks.update(&id, |task, cx| dispatch::queue(task, cx, &reply_to)) {
                let body = Message::RunTask(Box::new(run)).encode();
                largest = body.len().max(largest);
                output.entries.push(Outgoing { stream: stream.clone(), body, keep });
            }
        }
        tasks.app(app).sent(largest);
    }
    Ok(())
}

/// A window that was stretched for quick tasks must not keep urgent ones waiting behind slow ones.
pub fn recall_tasks_over_window(tasks: &mut Tasks<impl Storage>, executors: &Executors) {
    let excess = tasks.memory().apps().iter().filter_map(|(name, app)| {
        let window = app.window(executors.slots(name));
        (app.queued() > 0 && app.in_flight() / 4 > window).then(|| (name.clone(), app.in_flight() - window))
    });
    for (app, count) in excess.collect::<Vec<_>>() {
        recall(tasks, &app, count as usize, Duration::from_secs(1), "taken back, since its executors are busy");
    }
}

/// Takes back the newest `count` of an application's tasks that have been queued for at least `age`.
pub fn recall(tasks: &mut Tasks<impl Storage>, app: &AppName, count: usize, age: Duration, reason: &'static str) {
    let newest = tasks.memory().not_begun().rev().filter(|queued| queued.attempt.app == *app).take(count);
    let old_enough = newest.filter(|queued| tasks.now().steady >= queued.since.steady + age);
    for id in old_enough.map(|queued| queued.task.id.clone()).collect::<Vec<TaskId>>() {
        let _ = tasks.update(&id, |task, cx| dispatch::recall(task, cx, reason));
    }
}
