//! Keeps an application's schedules and its tasks' options in step with its code, as executors' pings give them.
//!
//! In a rolling deploy, old and new workers ping side by side. Nothing in the code says which is newer, so a version
//! counts as newer than all that the manager had heard before it.

use std::time::Duration;

use baton_shared::{
    AppName, Invalid, Json, Label, TaskId, TaskSpec, json,
    wire::{Definitions, Ping},
};
use serde::{Deserialize, Serialize};

use super::{Scheduler, Submission, kind};
use crate::{
    lifecycle::{control, create},
    store::{Ledger, Result},
};

const VERSIONS_KEPT: usize = 100;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InForce {
    definitions: Definitions,
    version: String,
    /// All that have been heard, oldest first.
    versions: Vec<String>,
    /// The cron tasks that were made from it.
    tasks: Vec<TaskId>,
    /// When an executor last sent this version, on the hearing clock.
    #[serde(skip)]
    heard: Duration,
}

impl InForce {
    fn is_newer_than(&self, version: &str) -> bool {
        self.versions.iter().take_while(|known| **known != self.version).any(|known| known == version)
    }
}

impl<L: Ledger> Scheduler<L> {
    pub(super) fn defaults_in_code(&self, spec: &TaskSpec) -> Option<&TaskSpec> {
        let [stage] = &*spec.commands else { return None };
        if self.definitions.is_empty() || spec.cron.is_some() {
            return None;
        }
        let app =
            stage.app_name.clone().or_else(|| spec.app_name.clone()).or_else(|| self.cx.routing.route(spec, None))?;
        self.definitions.get(self.fleet_of(&app))?.definitions.defaults.get(&stage.method)
    }

    pub(super) async fn follow_definitions(&mut self, ping: &Ping) -> Result<()> {
        // In one process there is one executor, so what it says holds at once, even if that is nothing.
        let (embedded, heard) = (self.settings.embedded, self.desk.stamp.heard);
        let nothing = || (embedded && !self.definitions.is_empty()).then(|| Json::of(&Definitions::default()));
        let Some(text) = ping.definitions.clone().or_else(nothing) else { return Ok(()) };
        let version = create::digest(&json::to_text(&(&text, &ping.methods)));
        let in_force = self.definitions.entry(ping.app_name.clone()).or_default();
        if version == in_force.version {
            in_force.heard = heard;
            return Ok(());
        }
        let is_rollback = embedded || heard > in_force.heard + self.settings.manager.rollback_after.get();
        if in_force.is_newer_than(&version) && !is_rollback {
            return Ok(());
        }
        match text.decode().and_then(|definitions| Ok((self.cron_tasks(&ping.app_name, &definitions)?, definitions))) {
            Ok((tasks, definitions)) => self.put_in_force(&ping.app_name, version, definitions, tasks).await,
            Err(error) => {
                tracing::error!(executor_id = %ping.executor_id, %error, "ignored an executor's definitions");
                Ok(())
            }
        }
    }

    fn cron_tasks(&self, fleet: &AppName, definitions: &Definitions) -> std::result::Result<Vec<Submission>, Invalid> {
        definitions.check()?;
        let app = definitions.app_name.as_ref().filter(|_| self.settings.embedded).unwrap_or(fleet);
        let task = |method: &Label| {
            let (mut spec, id) = (definitions.cron_task(method), format!("cron:{app}:{method}").parse::<TaskId>()?);
            (spec.id, spec.app_name) = (Some(id.clone()), Some(app.clone()));
            Ok(Submission::new(spec, || id))
        };
        definitions.schedules.keys().map(task).collect()
    }

    async fn put_in_force(
        &mut self,
        fleet: &AppName,
        version: String,
        definitions: Definitions,
        tasks: Vec<Submission>,
    ) -> Result<()> {
        let InForce { mut versions, tasks: before, .. } = self.definitions.remove(fleet).unwrap_or_default();
        if !versions.contains(&version) {
            versions.drain(..versions.len().saturating_sub(VERSIONS_KEPT - 1));
            versions.push(version.clone());
        }
        let ids: Vec<_> = tasks.iter().map(|task| task.id.clone()).collect();
        tracing::info!(app_name = %fleet, schedules = ids.len(), "following the definitions in an application's code");
        self.load([before.as_slice(), &ids].concat()).await?;
        for id in before.iter().filter(|id| !ids.contains(id)) {
            let is_at_rest = self.desk.get(id).is_some_and(|task| {
                (task.done || create::awaits_next_run(task, &self.cx)) && control::check_removable(task).is_ok()
            });
            let _ = if is_at_rest { self.discard(id) } else { self.update(id, create::end_schedule) };
        }
        for task in tasks {
            self.create_or_redefine(task).await?;
        }
        let in_force = InForce { definitions, version, versions, tasks: ids, heard: self.desk.stamp.heard };
        self.commit.registry.insert((kind::DEFINITIONS, fleet.to_string()), Some(json::to_text(&in_force)));
        self.definitions.insert(fleet.clone(), in_force);
        Ok(())
    }
}
