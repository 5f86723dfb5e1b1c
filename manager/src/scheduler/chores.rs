//! Tasks whose time has come: due ones, timers, ends of retention, and chores that page through other tasks.

use std::{collections::HashSet, time::Duration};

use baton_shared::{Json, Status, TaskId};

use super::{STEP, Scheduler};
use crate::{
    lifecycle::{Chore, Standing, Task, control, dependencies, subtasks},
    store::{Ledger, Lookup, Result},
};

/// How soon to look again at a task that is past its retention but still needed: at least, and at most.
const SPARE_FOR: (Duration, Duration) = (Duration::from_secs(1), Duration::from_secs(3_600));

impl<L: Ledger> Scheduler<L> {
    pub(super) async fn wake_tasks(&mut self) -> Result<()> {
        let now = self.cx.now;
        let Some(from) = self.next_wake.filter(|(at, _)| *at <= now.millis()) else { return Ok(()) };
        let woken = self.fetch(Lookup::Woken { from, until: now, limit: STEP }).await?;
        let position = |task: &Task| Some((task.wake_at?.millis(), task.seq));
        self.next_wake = match woken.get(STEP - 1) {
            Some(last) => self.desk.get(last).and_then(position).or(Some(from)),
            None => self.ledger.next_wake(now).await?,
        };
        let (mut expired, mut budget) = (Vec::new(), STEP);
        for id in woken {
            let Some(task) = self.desk.get(&id) else { continue };
            if task.expires_at(self.cx.retention).is_some_and(|at| at <= now) {
                expired.push(id);
            } else if subtasks::page_size(task) == 0 {
                self.review(&id);
            } else if budget > 0 {
                // A query costs about as much as ten rows.
                budget = budget.saturating_sub(10 + self.do_chore(&id).await?);
            } else {
                self.next_wake = self.next_wake.into_iter().chain(position(task)).min();
            }
        }
        self.dispose(expired.clone()).await?;
        for id in expired {
            let _ = self.update(&id, |task, cx| {
                let age = cx.now.since(baton_shared::Timestamp::from_millis(task.finished_at.unwrap_or_default()));
                task.spared_until = Some(cx.now + (age / 2).clamp(SPARE_FOR.0, SPARE_FOR.1));
                Ok(())
            });
        }
        Ok(())
    }

    /// Applies the rules to a task to which nothing has happened but time, or a change around it.
    pub(super) fn review(&mut self, id: &TaskId) {
        let _ = self.update(id, |_, _| Ok(()));
    }

    /// Does one page of the task's first chore, and gives its size.
    async fn do_chore(&mut self, id: &TaskId) -> Result<usize> {
        let Some(task) = self.desk.get(id) else { return Ok(0) };
        let (limit, result) = (subtasks::page_size(task), task.last_result());
        let Some(chore) = task.chores.front().cloned() else { return Ok(0) };
        let page = match chore {
            Chore::TellDependents { after, .. } => self.ledger.dependents(id, after, limit).await?,
            Chore::CancelSubtasks { after } | Chore::RetrySubtasks { after } => self.subtasks(id, after, limit).await?,
            Chore::CollectResults => self.subtasks(id, subtasks::collected_until(task), limit).await?,
        };
        self.load(page.iter().map(|(_, other)| other.clone()).collect::<Vec<_>>()).await?;
        let mut results = Vec::new();
        for (seq, other) in &page {
            let Some(task) = self.desk.get(other).filter(|task| task.seq == *seq) else { continue };
            let _ = match chore {
                Chore::TellDependents { status, .. } => self.tell_dependent(other, id, status, &result),
                Chore::CancelSubtasks { .. } => {
                    self.update(other, |task, cx| control::cancel(task, cx, "its parent was stopped"))
                }
                Chore::RetrySubtasks { .. } if task.standing() == Standing::Unfinished => {
                    self.revive(other, control::retry).await?
                }
                Chore::RetrySubtasks { .. } => Ok(()),
                Chore::CollectResults => {
                    results.push((*seq, task.last_result()));
                    Ok(())
                }
            };
        }
        if matches!(chore, Chore::TellDependents { .. }) {
            self.commit.links.extend(page.iter().map(|(seq, _)| ((id.clone(), *seq), None)));
        }
        // The parent must have heard of these before it goes on.
        self.carry_out_effects().await?;
        let reached = page.get(limit - 1).map(|(seq, _)| *seq);
        let _ = self.update(id, |task, cx| {
            match (task.chores.front_mut().filter(|first| **first == chore), reached) {
                (None, _) => {}
                (Some(Chore::CollectResults), _) => subtasks::collect(task, cx, results, reached.is_none())?,
                (Some(_), None) => drop(task.chores.pop_front()),
                (
                    Some(
                        Chore::CancelSubtasks { after }
                        | Chore::RetrySubtasks { after }
                        | Chore::TellDependents { after, .. },
                    ),
                    Some(seq),
                ) => {
                    *after = seq;
                }
            }
            Ok(())
        });
        Ok(page.len())
    }

    fn tell_dependent(
        &mut self,
        dependent: &TaskId,
        id: &TaskId,
        status: Status,
        result: &Json,
    ) -> crate::lifecycle::Ruling {
        self.update(dependent, |task, _| dependencies::ended(task, id, Some(status), result))
    }

    async fn subtasks(&mut self, parent: &TaskId, after: i64, limit: usize) -> Result<Vec<(i64, TaskId)>> {
        let ids = self.fetch(Lookup::Subtasks { parent, after, limit }).await?;
        Ok(ids.into_iter().filter_map(|id| Some((self.desk.entries.get(&id)?.task.seq, id))).collect())
    }

    /// Deletes those of these that are done and that no live task needs, and gives how many.
    pub(super) async fn dispose(&mut self, mut ids: Vec<TaskId>) -> Result<u64> {
        self.load(ids.clone()).await?;
        ids.retain(|id| self.desk.get(id).is_some_and(Task::is_disposable));
        if ids.is_empty() {
            return Ok(0);
        }
        self.fetch(Lookup::NextTasks(&ids)).await?;
        let mut generation = ids.clone();
        for _ in 0..baton_shared::limits::SUBTASK_DEPTH {
            let parents =
                generation.iter().filter_map(|id| Some(self.desk.get(id)?.origin.parent.as_ref()?.id.clone()));
            generation = parents.collect::<std::collections::BTreeSet<_>>().into_iter().collect();
            self.load(generation.clone()).await?;
        }
        let followed: HashSet<_> = self.desk.entries.values().filter_map(|entry| entry.task.next_task()).collect();
        ids.retain(|id| !followed.contains(id) && !self.is_in_live_tree(id));
        ids.iter().for_each(|id| self.desk.delete(id));
        Ok(ids.len() as u64)
    }

    /// Whether it belongs to the present run of an ancestor that is not done.
    fn is_in_live_tree(&self, id: &TaskId) -> bool {
        let parent_of = |task: &&Task| {
            let parent = self.desk.get(&task.origin.parent.as_ref()?.id)?;
            parent.first_family.is_some_and(|first| first < task.seq).then_some(parent)
        };
        std::iter::successors(self.desk.get(id), parent_of).any(|task| !task.done)
    }
}
