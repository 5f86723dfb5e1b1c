//! Decides which batches are sent: those that are full, and those whose oldest task has waited long enough.

use std::time::Duration;

use baton_shared::{AppName, TaskId, limits};

use super::tasks::{PAGE, Room, Tasks};
use crate::{
    lifecycle::{BatchKind, Target},
    store::Storage,
};

/// About how many tasks one cycle sends in the batches of one application.
const MOST_ITEMS: usize = 2 * PAGE;

/// How many tasks to ask of each kind that may be ready. It takes from `room` what those would need.
pub fn wanted(tasks: &mut Tasks<impl Storage>, app: &AppName, room: &mut Room) -> Vec<(Target, usize)> {
    let (mut wanted, mut items, mut calls) = (Vec::new(), 0, share_of_batches(tasks, app, room.calls));
    while calls > 0
        && room.tasks > 0
        && let Some(kind) = tasks.batches().take(app)
    {
        let (size, target) = (kind.size, Target::Batch(kind));
        let waiting = tasks.memory().queues().waiting(&target);
        let full = (waiting / size).min(calls).min((MOST_ITEMS - items) / size);
        let count = (full.max(1) * size).min(waiting).min(room.tasks);
        let used = count.div_ceil(size);
        (calls, room.calls, room.tasks, items) = (calls - used, room.calls - used, room.tasks - count, items + count);
        wanted.extend((count > 0).then_some((target, count)));
        if items >= MOST_ITEMS {
            tasks.continue_in(Duration::ZERO);
            break;
        }
    }
    wanted
}

/// Batches and other tasks go by priority, and at the same priority have half of the room each.
fn share_of_batches(tasks: &mut Tasks<impl Storage>, app: &AppName, calls: usize) -> usize {
    let Some(kind) = tasks.batches().peek(app).cloned() else { return 0 };
    let (queues, others) = (tasks.memory().queues(), Target::App(app.clone()));
    let left_over = calls.saturating_sub(queues.waiting(&others));
    match queues.top_priority(&Target::Batch(kind)).cmp(&queues.top_priority(&others)) {
        std::cmp::Ordering::Greater => calls,
        std::cmp::Ordering::Equal => left_over.max((calls + tasks.app(app).take_odd_call(calls)) / 2),
        // The other tasks may be held up by their groups, and the next kind may be more urgent.
        std::cmp::Ordering::Less => left_over.max(usize::from(tasks.app(app).calls() == 0)).min(calls),
    }
}

/// `ids` are the next in line. It takes them all away if they are to wait for more.
pub fn hold_if_filling(tasks: &mut Tasks<impl Storage>, kind: &BatchKind, ids: &mut Vec<TaskId>, is_cut: bool) {
    let (waiting, now) = (tasks.memory().queues().waiting(&Target::Batch(kind.clone())), tasks.now().wall);
    let Some(oldest) = ids.iter().filter_map(|id| tasks.get(id)).map(|task| task.due).min() else {
        return tasks.batches().put_back(kind.clone());
    };
    // The clock has stepped back. The rules bring the times of ready tasks down to it.
    ids.iter().filter(|_| oldest > now).for_each(|id| tasks.review(id));
    let oldest = oldest.min(now).millis();
    if waiting < kind.size && oldest + kind.wait_millis > now.millis() && !is_cut {
        tasks.batches().expect(kind, waiting, oldest);
        ids.clear();
    }
}

/// Each is one call. What is too large for those that there is room for stays in its queue.
pub fn split(tasks: &Tasks<impl Storage>, kind: &BatchKind, ids: Vec<TaskId>) -> Vec<Vec<TaskId>> {
    let (most, mut calls, mut bytes) = (ids.len().div_ceil(kind.size), Vec::<Vec<_>>::new(), 0);
    for id in ids {
        let size = tasks.get(&id).map_or(0, |task| task.size());
        match calls.last_mut().filter(|call| call.len() < kind.size && bytes + size <= limits::BATCH_BYTES) {
            Some(call) => {
                call.push(id);
                bytes += size;
            }
            None => {
                calls.push(vec![id]);
                bytes = size;
            }
        }
    }
    calls.truncate(most);
    calls
}

/// Has what is left of a kind looked at again in time.
pub fn expect_rest(tasks: &mut Tasks<impl Storage>, kind: &BatchKind) {
    let (queues, target) = (tasks.memory().queues(), Target::Batch(kind.clone()));
    let (waiting, oldest) = (queues.waiting(&target), queues.earliest(&target).unwrap_or(0));
    tasks.batches().expect(kind, waiting, oldest);
}
