//! The tasks that an action on some tasks reaches as well, so that a question can name them.

use std::collections::HashSet;

use baton_shared::{
    Status, TaskId,
    api::{BulkAction, SideEffects},
};

use super::{Api, problem::Outcome};
use crate::{
    lifecycle::{Task, control::Command},
    store::Detail,
};

const PAGE: usize = 500;
/// For one request.
const MOST_READ: usize = 10_000;

#[derive(Default)]
pub struct Followers {
    pub count: u64,
    pub has_more: bool,
    read: usize,
    seen: HashSet<TaskId>,
}

pub fn add_side_effects(effects: &mut SideEffects, action: BulkAction, task: &Task) {
    match action {
        BulkAction::Cancel => effects.schedules += u64::from(task.spec.cron.is_some()),
        BulkAction::Retry => effects.subtasks += u64::from(task.origin.parent.is_some()),
        BulkAction::Pause => {
            effects.running += u64::from(task.status == Status::Executed);
            effects.parents += u64::from(task.has_open_subtasks());
        }
        BulkAction::Resume | BulkAction::Delete => {}
    }
}

impl Api {
    /// A cancel reaches open subtasks and dependents, and a retry the subtasks that have not finished. Those for which
    /// `is_named` holds are acted on in their own right.
    pub async fn add_followers(
        &self,
        followers: &mut Followers,
        command: &Command,
        roots: &[&Task],
        is_named: impl Fn(&Task) -> bool,
    ) -> Outcome<()> {
        let cancels = match command {
            Command::Cancel => true,
            Command::Retry => false,
            _ => return Ok(()),
        };
        // Each is a task, whether it is its subtasks that are to be read, and the `seq` to go on from.
        let places = |task: &Task| {
            let groups = task.groups.iter().filter(|group| if cancels { group.open } else { group.unfinished } > 0);
            let subtasks = groups.map(|group| group.after).min().map(|after| (task.id.clone(), true, after));
            subtasks.into_iter().chain((cancels && task.has_dependents).then(|| (task.id.clone(), false, 0)))
        };
        let mut to_read: Vec<_> = roots.iter().flat_map(|task| places(task)).collect();
        while let Some((id, is_parent, after)) = to_read.pop() {
            if followers.read >= MOST_READ {
                followers.has_more = true;
                break;
            }
            let mut reader = self.node.reader().await?;
            let (tasks, last) = if is_parent {
                let (tasks, has_more) = reader.subtasks(&id, after, PAGE, Detail::Brief).await?;
                let last = tasks.last().filter(|_| has_more).map(|task| task.seq);
                (tasks, last)
            } else {
                let (seqs, ids): (Vec<_>, Vec<_>) = reader.dependents(&id, after, PAGE).await?.into_iter().unzip();
                (reader.brief_tasks(&ids).await?, seqs.get(PAGE - 1).copied())
            };
            followers.read += tasks.len().max(10);
            to_read.extend(last.map(|last| (id, is_parent, last)));
            for task in tasks {
                let is_reached =
                    if cancels { !task.is_done() } else { task.is_done() && task.status != Status::Finished };
                if is_reached && !is_named(&task) && followers.seen.insert(task.id.clone()) {
                    followers.count += 1;
                    to_read.extend(places(&task));
                }
            }
        }
        Ok(())
    }
}
