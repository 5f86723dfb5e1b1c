//! Moves ready tasks on: to an application, through their concurrency key, and onto a stream.

use std::{collections::HashMap, time::Duration};

use baton_shared::{
    AppName, Label, TaskId,
    streams::{Keep, Outgoing},
    wire::Message,
};

use super::{STEP, Scheduler};
use crate::{
    lifecycle::{Target, dispatch},
    store::{Ledger, Lookup, Result},
};

impl<L: Ledger> Scheduler<L> {
    pub(super) async fn dispatch(&mut self) -> Result<()> {
        self.route().await?;
        self.grant_permits().await?;
        self.fill_windows().await?;
        self.carry_out_effects().await
    }

    /// For each target, its next `count` tasks. One query reads all that are not in memory.
    async fn heads(&mut self, wanted: &[(Target, usize)]) -> Result<Vec<Vec<TaskId>>> {
        let plans: Vec<_> = wanted.iter().map(|(target, count)| self.desk.lanes.plan(target, *count)).collect();
        let (queues, reads) = self.desk.lanes.reads(plans.iter());
        if !reads.is_empty() {
            let mut found = HashMap::new();
            let rows = self.ledger.tasks(Lookup::Lanes(&reads)).await?;
            for row in &rows {
                let position = (row.row.place.due, row.row.definition.as_ref().map_or(0, |definition| definition.seq));
                let (count, last) =
                    found.entry(row.row.place.queue.clone().unwrap_or_default()).or_insert((0, position));
                (*count, *last) = (*count + 1, position.max(*last));
            }
            self.take_rows(rows).await?;
            for (queue, read) in queues.iter().zip(reads) {
                let full = found.get(&read.queue).filter(|(count, _)| *count == read.limit);
                self.desk.lanes.read_until(queue, full.map(|(_, last)| *last));
            }
        }
        Ok(plans.iter().map(|plan| self.desk.lanes.members(plan)).collect())
    }

    async fn route(&mut self) -> Result<()> {
        let methods = self.desk.lanes.targets_from(Target::Method(Label::unchecked("")));
        let known = methods.filter(|target| matches!(target, Target::Method(method) if self.cx.routing.knows(method)));
        let wanted: Vec<_> = known.map(|target| (target.clone(), STEP)).collect();
        for id in self.heads(&wanted).await?.into_iter().flatten() {
            self.review(&id);
            self.resume_in(Duration::ZERO);
        }
        Ok(())
    }

    async fn grant_permits(&mut self) -> Result<()> {
        let mut wanted = Vec::new();
        for key in std::iter::from_fn(|| self.desk.stirred.pop_first()).take(10 * STEP).collect::<Vec<_>>() {
            let permits = self.desk.permits.get(&key).copied().unwrap_or_default();
            // The limit is the task's own, so the first in line is looked at even when the last one was refused.
            wanted.push((Target::Key(key), (permits.limit.saturating_sub(permits.held) as usize).clamp(1, STEP)));
        }
        for ((target, _), ids) in wanted.iter().zip(self.heads(&wanted).await?) {
            let Target::Key(key) = target else { continue };
            for id in ids {
                let held = self.desk.permits.get(key).map_or(0, |permits| permits.held);
                let limit = self.desk.get(&id).map_or(0, |task| task.spec.concurrency_limit());
                if self.update(&id, |task, _| dispatch::grant_permit(task, held)).is_err() {
                    break;
                }
                self.desk.permits.entry(key.clone()).and_modify(|permits| permits.limit = limit);
            }
        }
        // Leaving its line stirs a key again, which is worth another look only if somebody is left in it.
        let lanes = &self.desk.lanes;
        self.desk.stirred.retain(|key| lanes.waiting(&Target::Key(key.clone())) > 0);
        if !self.desk.stirred.is_empty() {
            self.resume_in(Duration::ZERO);
        }
        Ok(())
    }

    async fn fill_windows(&mut self) -> Result<()> {
        let apps = self.desk.lanes.targets_from(Target::App(AppName::unchecked(""))).map_while(|target| match target {
            Target::App(app) => Some(app.clone()),
            _ => None,
        });
        let (mut wanted, now) = (Vec::new(), self.cx.now);
        for app in apps.filter(|app| app.board().is_none()).collect::<Vec<_>>() {
            let slots = self.fleet.slots(self.fleet_of(&app));
            let (room, pause) = self.desk.app(&app).room(slots, now);
            pause.into_iter().for_each(|pause| self.resume_in(pause));
            wanted.extend((room > 0).then_some((Target::App(app), room as usize)));
        }
        let reply_to = self.settings.reply_to.clone();
        for ((target, _), ids) in wanted.iter().zip(self.heads(&wanted).await?) {
            let Target::App(app) = target else { continue };
            let (stream, mut largest) = (self.stream_of(app), 0);
            // Slow tasks are best spread over all idle executors, and quick ones cost less than waking each of them.
            let keep = if ids.len() > 1 && self.desk.app(app).is_quick() { Keep::Together } else { Keep::UntilHandled };
            for id in ids {
                if let Ok(run) = self.update(&id, |task, cx| dispatch::queue(task, cx, &reply_to)) {
                    let body = Message::RunTask(Box::new(run)).encode();
                    largest = body.len().max(largest);
                    self.output.entries.push(Outgoing { stream: stream.clone(), body, keep });
                }
            }
            self.desk.app(app).sent(largest);
        }
        Ok(())
    }
}
