//! The rules of a task's life. A rule is a function that takes one task and something that has happened to it, and
//! changes that task. What must happen to other tasks it leaves as effects in the [`Context`], for the scheduler.
//!
//! There is no I/O here, and no clock or randomness but the context's. The files, from the simplest:
//!
//! | File | Has the rules for |
//! |---|---|
//! | `task`, `context`, `refusal`, `routing` | nothing: they are what rules work on |
//! | `stop` | telling an executor to stop an attempt |
//! | `evaluation` | deciding a stage's condition, within a cycle's share of work |
//! | `steps` | recording and forgetting the steps of a durable function |
//! | `output` | storing what a task emits, and cutting it back |
//! | `retry` | a failure: whether and when the task is tried again |
//! | `stage` | recording a stage's result, and starting its wait |
//! | `subtasks`, `collect`, `dependencies` | tasks that wait for other tasks |
//! | `arrivals`, `wait` | timers, messages and fan-outs, whether a stage or a function waits for them |
//! | `events`, `subscribers` | publishing, the events that a function waits for, and the tasks that code asks for |
//! | `order`, `schedule` | a task's place at its order key, and changing a schedule |
//! | `cleanup`, `continuing` | a function that is called once more when it is cancelled, or that begins again |
//! | `debounce`, `create`, `cron` | new tasks, and new runs of old ones |
//! | `ending` | reverting stages, and the end of a run |
//! | `dispatch` | sending a task to executors, and losing or timing out that attempt |
//! | `expiry` | cancelling a task that has not begun in time |
//! | `trim` | leaving out of `run_task` the large values that the attempt does not read |
//! | `edit` | correcting the values of a task that is not running |
//! | `report`, `control`, `board` | what executors, users and the owners of jobs say |
//! | `rewind` | running a task again from a step or a stage |
//! | `advance` | what a task does next, after any of those |

mod advance;
pub mod arrivals;
pub mod board;
mod cleanup;
pub mod collect;
mod context;
mod continuing;
pub mod control;
pub mod create;
mod cron;
pub mod debounce;
pub mod dependencies;
pub mod describe;
pub mod dispatch;
pub mod edit;
mod ending;
mod evaluation;
pub mod events;
pub mod expiry;
pub mod order;
pub mod output;
mod refusal;
pub mod report;
mod retry;
pub mod rewind;
mod routing;
pub mod schedule;
mod stage;
mod steps;
pub mod stop;
mod subscribers;
pub mod subtasks;
mod task;
pub mod trim;
mod view;
mod wait;

pub use context::{Context, Effect, Notice, StopOrder};
pub use refusal::Refusal;
pub use routing::Routing;
pub use subscribers::Subscribers;
pub use task::*;

/// Runs `rule`, and then takes the task as far as it can go by itself. A rule that refuses has changed nothing.
pub fn apply<T>(
    task: &mut Task,
    cx: &mut Context,
    rule: impl FnOnce(&mut Task, &mut Context) -> Result<T, Refusal>,
) -> Result<T, Refusal> {
    let (before, due, entries) = (task.subtask_state(), task.due, task.unsaved.history);
    // A task that is ready stays so, even if the clock has stepped back.
    if task.queue.is_some() {
        task.due = due.min(cx.now);
    }
    let outcome = rule(task, cx).inspect_err(|_| task.due = due)?;
    advance::advance(task, cx);
    // The first entry is what they asked for, and any others follow from it.
    if let Some(actor) = &cx.actor
        && let Some(entry) = task.history.get_mut((task.history.len() + entries).saturating_sub(task.unsaved.history))
    {
        entry.actor = Some(actor.clone());
    }
    subtasks::tell_parent(task, cx, before, task.subtask_state());
    Ok(outcome)
}

/// The rule for what one task tells another.
pub fn receive(task: &mut Task, cx: &mut Context, event: Event) -> Result<(), Refusal> {
    match event {
        Event::Subtask { group, from, to } => subtasks::count(task, group, from, to),
        Event::Follow => control::follow(task, cx),
    }
}
