//! Builds the scheduler's memory from SQL, at the start of a term.

use std::{collections::BTreeMap, time::Duration};

use baton_shared::{AppName, ExecutorId, Label, TaskId, json};

use super::{Clock, Scheduler, Settings, Submission, desk::Permits, hearing::Hearing, kind};
use crate::{
    lifecycle::{Context, Queue, Routing, Target, control},
    store::{IN_FLIGHT, Ledger, Lookup, Result, Tally},
};

impl<L: Ledger> Scheduler<L> {
    /// `seed` is for ids and jitter.
    pub async fn recover(settings: Settings, mut ledger: L, epoch: i64, seed: u64, clock: Clock) -> Result<Self> {
        let survey = ledger.survey().await?;
        let routing = Routing {
            own: settings.name.clone(),
            routes: settings.manager.routes.0.clone(),
            advertised: BTreeMap::new(),
            embedded: settings.embedded,
        };
        let mut scheduler = Self {
            cx: Context::new(routing, settings.manager.retention, epoch, seed),
            settings,
            ledger,
            epoch,
            steady: clock.steady,
            desk: Default::default(),
            fleet: Default::default(),
            hearing: Hearing::new(),
            audits: Default::default(),
            types: BTreeMap::new(),
            definitions: BTreeMap::new(),
            tally: Tally::read(&survey.tallies),
            next_wake: Some((0, 0)),
            next_refresh: Duration::ZERO,
            requests_waiting: true,
            resume_at: None,
            unsettled: Vec::new(),
            settle_at: None,
            unfenced: false,
            answers: Vec::new(),
            commit: Default::default(),
            output: Default::default(),
        };
        scheduler.set_clock(clock);
        // Higher than any round of an earlier term, whose answers may still be on the stream.
        scheduler.audits.round = epoch.unsigned_abs() << 28;
        scheduler.recover_queues(survey.queues, survey.permits);
        let configured = scheduler.recover_registry(survey.registry);
        scheduler.recover_flights().await?;
        scheduler.follow_config(configured).await?;
        scheduler.suspect_loss();
        Ok(scheduler)
    }

    fn recover_queues(&mut self, queues: Vec<(String, i64, i64)>, permits: Vec<(String, i64)>) {
        for (queue, length, earliest) in queues {
            let Ok(queue) = queue.parse::<Queue>() else { continue };
            self.desk.lanes.grow(&queue, length as usize, (earliest, 0));
            if let Target::Key(key) = queue.target {
                self.desk.stirred.insert(key);
            }
        }
        let permits =
            permits.into_iter().map(|(key, held)| (Label::unchecked(&key), Permits { held: held as u32, limit: 0 }));
        self.desk.permits.extend(permits);
    }

    /// Gives the ids of the tasks that the config listed last time.
    fn recover_registry(&mut self, registry: Vec<(String, String, String)>) -> Vec<TaskId> {
        let mut configured = Vec::new();
        for (kind, name, body) in registry {
            let outcome = match kind.as_str() {
                kind::APP => json::parse(&body).map(|stored| self.desk.app(&AppName::unchecked(&name)).stored = stored),
                kind::TYPE => json::parse(&body).map(|spec| drop(self.types.insert(Label::unchecked(&name), spec))),
                kind::EXECUTOR => json::parse(&body).map(|profile| self.enrol(ExecutorId::unchecked(&name), profile)),
                kind::DEFINITIONS => {
                    json::parse(&body).map(|kept| drop(self.definitions.insert(AppName::unchecked(&name), kept)))
                }
                kind::CONFIGURED => {
                    configured.push(TaskId::unchecked(&name));
                    Ok(())
                }
                _ => Ok(()),
            };
            if let Err(error) = outcome {
                tracing::error!(kind, name, %error, "ignored an entry of the registry that cannot be read");
            }
        }
        configured
    }

    async fn recover_flights(&mut self) -> Result<()> {
        let mut ids = self.fetch(Lookup::Stopping).await?;
        // In parts, so that no query is long even if each block has only one task in flight.
        for blocks in self.tally.blocks(&IN_FLIGHT).chunks(64) {
            ids.extend(self.fetch(Lookup::InFlight(blocks)).await?);
        }
        for id in ids {
            let flight =
                self.desk.get(&id).and_then(|task| task.flight.clone()).filter(|flight| flight.claim.is_none());
            if let Some((owner, app)) = flight.and_then(|flight| Some((flight.owner?, flight.app))) {
                self.expect(&owner, &app);
            }
        }
        Ok(())
    }

    /// Creates, changes and deletes tasks to match the config's `tasks`. They are `system`, so they are never purged.
    async fn follow_config(&mut self, before: Vec<TaskId>) -> Result<()> {
        let listed = self.settings.manager.tasks.clone().into_iter().map(|mut spec| {
            spec.system = Some(true);
            Submission::new(spec, || self.cx.new_id())
        });
        let listed: Vec<_> = listed.collect();
        self.load(listed.iter().map(|task| task.id.clone()).chain(before.clone()).collect::<Vec<_>>()).await?;
        for id in before.iter().filter(|id| listed.iter().all(|task| task.id != **id)) {
            let _ = self.update(id, |task, cx| control::cancel(task, cx, "removed from the config"));
            // One that has subtasks to stop or stages to revert is deleted by a later start.
            if self.desk.get(id).is_none_or(|task| control::check_removable(task).is_ok()) {
                let _ = self.discard(id);
                self.commit.registry.insert((kind::CONFIGURED, id.to_string()), None);
            }
        }
        for task in listed {
            if !before.contains(&task.id) {
                self.commit.registry.insert((kind::CONFIGURED, task.id.to_string()), Some(String::new()));
            }
            self.create_or_redefine(task).await?;
        }
        Ok(())
    }
}
