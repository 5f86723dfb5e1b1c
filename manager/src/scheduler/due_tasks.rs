//! Wakes the tasks whose `wake_at` has come: delayed ones, cron tasks, retries, timers, those with paged work to go on
//! with, and those at the end of their retention. The rules then put each in its ready queue, or wherever it belongs.

use super::{
    deletion, paged_work,
    tasks::{PAGE, Tasks},
};
use crate::{
    lifecycle::{collect, subtasks},
    store::{Result, Storage},
};

pub async fn wake(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let (now, retention) = (tasks.now().wall, tasks.settings().retention());
    let (mut expired, mut budget) = (Vec::new(), PAGE);
    tasks.budget().renew();
    let woken = tasks.load_woken().await?;
    tasks.budget().renew();
    for id in woken {
        let Some(task) = tasks.get(&id) else { continue };
        let ended_before = task.mailbox.last_number;
        if task.deleted_at(retention).is_some_and(|at| at <= now) {
            expired.push(id);
        } else if subtasks::page_size(task) == 0 {
            tasks.review(&id);
        } else if budget > 0 && !tasks.budget().is_spent() {
            loop {
                // A query costs about as much as ten rows.
                budget = budget.saturating_sub(10 + paged_work::do_one_page(tasks, &id).await?);
                // A function may have a thousand small groups, and its row is not to be written for each.
                let has_more = tasks.get(&id).is_some_and(|task| collect::has_small_group(task, ended_before));
                if !has_more || budget == 0 || tasks.budget().is_spent() {
                    break;
                }
            }
        } else {
            tasks.wake_again(&id);
        }
    }
    deletion::expire(tasks, expired).await
}
