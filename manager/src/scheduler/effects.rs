//! Carries out what rules ask of other tasks, within the same commit.

use baton_shared::{Json, TaskId};

use super::{Scheduler, Submission};
use crate::{
    lifecycle::{self, Effect, Event, dependencies},
    store::{Ledger, Result},
};

impl<L: Ledger> Scheduler<L> {
    /// Effects have effects, but only towards parents and callbacks, whose depth is bounded.
    pub(super) async fn carry_out_effects(&mut self) -> Result<()> {
        while !self.cx.effects.is_empty() {
            let effects = std::mem::take(&mut self.cx.effects);
            let mut needed = Vec::new();
            for effect in &effects {
                match effect {
                    Effect::Tell(id, _) => needed.push(id.clone()),
                    Effect::Link(id) => {
                        needed.extend(self.desk.get(id).map(dependencies::outstanding).unwrap_or_default())
                    }
                    _ => {}
                }
            }
            self.load(needed).await?;
            for effect in effects {
                match effect {
                    Effect::Spawn(draft) => self.create(draft),
                    Effect::Submit(mut spec, near) => {
                        // The callback of an earlier run may have its id.
                        self.load(spec.id.clone()).await?;
                        spec.id.take_if(|id| self.desk.get(id).is_some());
                        let submission = Submission::new(*spec, || self.cx.new_id());
                        self.submit_unanswered(submission, near).await?;
                    }
                    Effect::Tell(id, event @ Event::Follow) => {
                        drop(self.revive(&id, |task, cx| lifecycle::hear(task, cx, event)).await?);
                    }
                    Effect::Tell(id, event) => drop(self.update(&id, |task, cx| lifecycle::hear(task, cx, event))),
                    Effect::Link(id) => self.link(&id),
                    Effect::Stop { executor, task_id, attempt, after_stage } => {
                        self.send_stop(&executor, task_id, attempt, after_stage)
                    }
                    Effect::Notify(notification) => self.commit.notifications.push(*notification),
                }
            }
        }
        Ok(())
    }

    fn link(&mut self, id: &TaskId) {
        let Some((seq, outstanding)) = self.desk.get(id).map(|task| (task.seq, dependencies::outstanding(task))) else {
            return;
        };
        for dependency in outstanding {
            let (status, result) = match self.desk.get(&dependency) {
                Some(task) if task.done => (Some(task.status), task.last_result()),
                Some(_) => {
                    let _ = self.update(&dependency, |task, _| {
                        task.has_dependents = true;
                        Ok(())
                    });
                    self.commit.links.insert((dependency, seq), Some(id.clone()));
                    continue;
                }
                None => (None, Json::null()),
            };
            let _ = self.update(id, |task, _| dependencies::ended(task, &dependency, status, &result));
        }
    }
}
