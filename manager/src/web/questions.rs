//! What the reader is asked before an action that cannot be taken back. It is made at the click, from the tasks as they are.

use baton_shared::{
    TaskId,
    api::{BulkAction, SideEffects},
};

use super::{times::in_zone, widgets::counted};
use crate::{
    api::{Api, Followers, Outcome, add_side_effects},
    lifecycle::{Task, control::Command, create},
};

/// Completes "… and with them".
pub fn others(count: u64, has_more: bool) -> Option<String> {
    let over = if has_more { "over " } else { "" };
    (count > 0 || has_more)
        .then(|| format!("{over}{} among their subtasks and dependents", counted(count, "other task")))
}

/// None if the action needs no question.
pub async fn before(api: &Api, command: &Command, ids: &[TaskId]) -> Outcome<Option<String>> {
    Ok(match (command, ids) {
        (Command::Cancel, _) => cancel(api, ids).await?,
        (Command::Reset, [id]) => Some(reset(api, &api.task(id).await?)),
        (Command::Reset, _) => Some(format!("Run {} from the start?", counted(ids.len() as u64, "task"))),
        _ => None,
    })
}

async fn cancel(api: &Api, ids: &[TaskId]) -> Outcome<Option<String>> {
    let tasks = api.node.reader().await?.brief_tasks(ids).await?;
    let (open, mut followers): (Vec<_>, _) =
        (tasks.iter().filter(|task| Command::Cancel.check(task).is_ok()).collect(), Followers::default());
    api.add_followers(&mut followers, &Command::Cancel, &open, |task| ids.contains(&task.id)).await?;
    let mut text = match ids {
        // It is refused, with the reason.
        [_] if open.is_empty() => return Ok(None),
        [id] => format!("Cancel {id}?"),
        _ => format!("Cancel the {} that you have selected?", counted(ids.len() as u64, "task")),
    };
    text.extend(others(followers.count, followers.has_more).map(|others| format!(" That also cancels {others}.")));
    let mut effects = SideEffects::default();
    open.iter().for_each(|task| add_side_effects(&mut effects, BulkAction::Cancel, task));
    text += &effects.in_words();
    if open.iter().filter_map(|task| task.origin.parent.as_ref()).any(|parent| !ids.contains(&parent.id)) {
        text += " A parent fails if it needs a subtask that is cancelled.";
    }
    Ok(Some(text))
}

fn reset(api: &Api, task: &Task) -> String {
    let mut text = match create::next_by_cron(&task.spec, api.now()) {
        Some(next) => format!("Restart the schedule of {}? Its next run is at {}.", task.id, in_zone(next, &task.spec)),
        None => format!(
            "Run {} from the start, now? Stages that it has completed run again, with new idempotency keys.",
            task.id
        ),
    };
    let lost = [
        (task.results.len(), "result"),
        (task.steps.all.count as usize, "recorded step"),
        (task.open_waits().len(), "open wait"),
        (task.mailbox.messages.len(), "unread message"),
    ];
    let lost: Vec<_> =
        lost.iter().filter(|(count, _)| *count > 0).map(|(count, it)| counted(*count as u64, it)).collect();
    text.extend((!lost.is_empty()).then(|| format!(" It forgets {}.", lost.join(", "))));
    text.extend(task.subtasks_after.map(|_| " Its subtasks are made and run anew."));
    text.extend(task.spec.next_task.as_ref().map(|next| format!(" When it finishes, it starts {next} again.")));
    let has_callback = task.spec.on_success.is_some() || task.spec.on_failure.is_some();
    text.extend(has_callback.then_some(" When it ends, its callback is submitted again."));
    text
}
