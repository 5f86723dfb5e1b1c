//! Keeps tasks to the limits of their rate keys. They leave a key's queue at its rate, and are counted exactly when
//! they are sent to an executor.

use std::time::Duration;

use baton_shared::TaskId;

use super::tasks::{PAGE, Tasks};
use crate::{
    lifecycle::{Target, dispatch},
    store::{Result, Storage},
};

pub async fn let_tasks_through(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let now = tasks.now().wall;
    let mut wanted = Vec::new();
    for (key, room) in tasks.rate_keys().take_due(now, 4 * PAGE) {
        // The limit is the task's own, so the first in line is looked at even when there seems to be no room.
        match tasks.memory().queues().waiting(&Target::Rate(key.clone())) {
            0 => tasks.rate_keys().rest(&key, now, false),
            _ => wanted.push((Target::Rate(key), room.clamp(1, PAGE))),
        }
    }
    for ((target, _), (ids, _)) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Target::Rate(key) = target else { continue };
        let is_full = !ids.iter().all(|id| {
            let limit = tasks.get(id).and_then(|task| task.spec.rate_limit);
            let passes = limit.is_none_or(|limit| tasks.rate_keys().let_through(key, limit, now));
            passes && tasks.update(id, dispatch::pass_rate_key).is_ok()
        });
        match tasks.memory().queues().waiting(target) > 0 {
            true if !is_full => tasks.rate_keys().check_now(key),
            is_wanted => tasks.rate_keys().rest(key, now, is_wanted),
        }
    }
    Ok(())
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
