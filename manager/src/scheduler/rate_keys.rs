//! Keeps tasks to the limits of their rate keys. They leave a key's queue at its rate, and are counted exactly when
//! they are sent to an executor.

use std::time::Duration;

use baton_shared::TaskId;

use super::{
    executors::Executors,
    tasks::{PAGE, Tasks},
};
use crate::{
    lifecycle::{Permit, Target, Task, dispatch},
    store::{Result, Storage},
};

pub async fn let_tasks_through(tasks: &mut Tasks<impl Storage>, executors: &Executors) -> Result<()> {
    let now = tasks.now().wall;
    let mut wanted = Vec::new();
    for (key, room) in tasks.rate_keys().take_due(now, 4 * PAGE) {
        // The limit is the task's own, so the first in line is looked at even when there seems to be no room.
        match tasks.memory().queues().waiting(&Target::Rate(key.clone())) {
            0 => tasks.rate_keys().rest(&key, now, false),
            _ => wanted.push((Target::Rate(key), room.clamp(1, PAGE))),
        }
    }
    for ((target, _), (ids, is_cut)) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Target::Rate(key) = target else { continue };
        let mut is_full = ids.is_empty() && !is_cut;
        for (place, id) in ids.iter().enumerate() {
            let Some(task) = tasks.get(id) else { continue };
            let blocked_in = task.queue.clone().filter(|_| is_blocked(tasks, executors, task));
            let passes = match (task.spec.rate_limit, blocked_in) {
                (None, _) => true,
                (Some(limit), Some(queue)) if tasks.rate_keys().let_blocked_through(&queue, limit, now) => true,
                (Some(_), Some(_)) => continue,
                (Some(limit), None) => tasks.rate_keys().let_through(key, limit, now),
            };
            is_full = !passes || tasks.update(id, dispatch::pass_rate_key).is_err();
            if is_full {
                tasks.give_turns_back(&ids[place..]);
                break;
            }
        }
        match tasks.memory().queues().waiting(target) > 0 {
            true if !is_full => tasks.rate_keys().check_now(key),
            is_wanted => tasks.rate_keys().rest(key, now, is_wanted),
        }
    }
    Ok(())
}

/// Whether it could not start now even with room in its rate.
fn is_blocked(tasks: &Tasks<impl Storage>, executors: &Executors, task: &Task) -> bool {
    let memory = tasks.memory();
    let is_stopped = |app| executors.slots(app) == 0 || memory.apps().get(app).is_some_and(|app| app.limits().paused);
    let is_taken = |key: &baton_shared::Label| {
        let ahead = memory.permits_held(key) as usize + memory.queues().waiting(&Target::Key(key.clone()));
        task.permit == Permit::None && ahead >= task.spec.concurrency_limit() as usize
    };
    task.app_of(task.next_stage()).is_some_and(is_stopped) || task.spec.concurrency_key.as_ref().is_some_and(is_taken)
}

/// If the task's key has no room, the task goes back to its queue.
pub fn may_send(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> bool {
    let Some((key, limit)) = tasks.get(id).and_then(|task| task.rate()) else { return true };
    let now = tasks.now().wall;
    let has_room = tasks.rate_keys().may_send(&key, limit, now);
    if !has_room {
        let _ = tasks.update(id, dispatch::return_to_rate_key);
        tasks.continue_in(Duration::ZERO);
    }
    has_room
}
