//! A task's place in the line of its order key. The scheduler gives the first in each line its turn.

use super::{Context, Refusal, Task, Turn, schedule};

/// A task is in line until it is done and has stopped. A schedule is never done, so it is in line for each run.
fn needs_place(task: &Task, cx: &Context) -> bool {
    let is_due = || task.due <= cx.now && task.spec.enabled() && !task.pause_requested;
    let is_wanted = !task.is_done() && (task.spec.cron.is_none() || schedule::is_under_way(task) || is_due());
    is_wanted || (task.open_attempt.is_some() && task.turn.is_some())
}

/// One that comes back, as by a user's retry, goes to the end of the line.
pub(super) fn tend(task: &mut Task, cx: &mut Context) {
    if task.spec.order_key.is_none() || !needs_place(task, cx) {
        task.turn = None;
    } else if task.turn.is_none() {
        task.turn = Some(Turn { place: cx.next_seq(), has_come: false });
    }
}

pub fn give_turn(task: &mut Task, place: i64) -> Result<(), Refusal> {
    task.turn.as_mut().filter(|turn| turn.place == place).ok_or(Refusal::Stale)?.has_come = true;
    Ok(())
}
