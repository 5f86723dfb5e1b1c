//! Keeps an application's schedules, subscriptions and tasks' options in step with its code, as executors' pings give them.
//!
//! In a rolling deploy, old and new workers ping side by side. Nothing in the code says which is newer, so a version
//! counts as newer than all that the manager had heard before it.

use std::{collections::BTreeMap, time::Duration};

use baton_shared::{
    AppName, Invalid, Json, Label, TaskId, json,
    wire::{Definitions, Ping},
};
use serde::{Deserialize, Serialize};

use super::{Submission, deletion, kind, submit, tasks::Tasks};
use crate::{
    lifecycle::{control, create},
    store::{Result, Storage},
};

const VERSIONS_KEPT: usize = 100;

#[derive(Default)]
pub struct CodeDefinitions {
    /// By the application of the executors that sent them.
    in_force: BTreeMap<AppName, InForce>,
}

/// One application's, as the registry stores them.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct InForce {
    definitions: Definitions,
    version: String,
    /// All that have been heard, oldest first.
    versions: Vec<String>,
    /// The cron tasks that were made from it.
    tasks: Vec<TaskId>,
    /// When an executor last sent this version, on the liveness clock.
    #[serde(skip)]
    last_sent: Duration,
}

impl InForce {
    fn is_newer_than(&self, version: &str) -> bool {
        self.versions.iter().take_while(|known| **known != self.version).any(|known| known == version)
    }
}

impl CodeDefinitions {
    pub fn set(&mut self, tasks: &mut Tasks<impl Storage>, app: AppName, in_force: InForce) {
        tasks.defaults().set_from_code(app.clone(), in_force.definitions.defaults.clone());
        let (definitions, embedded) = (&in_force.definitions, tasks.settings().embedded);
        tasks.context().subscribers.set(app.clone(), definitions, |method| app_of(method, &app, definitions, embedded));
        self.in_force.insert(app, in_force);
    }

    pub async fn follow(&mut self, tasks: &mut Tasks<impl Storage>, ping: &Ping) -> Result<()> {
        // In one process there is one executor, so what it says holds at once, even if that is nothing.
        let (embedded, now) = (tasks.settings().embedded, tasks.now().liveness);
        let nothing = || (embedded && !self.in_force.is_empty()).then(|| Json::of(&Definitions::default()));
        let Some(text) = ping.definitions.clone().or_else(nothing) else { return Ok(()) };
        let version = baton_shared::text::digest(&json::to_text(&(&text, &ping.methods)));
        let in_force = self.in_force.entry(ping.app_name.clone()).or_default();
        if version == in_force.version {
            in_force.last_sent = now;
            return Ok(());
        }
        let is_rollback = embedded || now > in_force.last_sent + tasks.settings().manager.rollback_after.get();
        if in_force.is_newer_than(&version) && !is_rollback {
            return Ok(());
        }
        let read = |definitions| Ok((cron_tasks(&ping.app_name, &definitions, embedded)?, definitions));
        match text.decode().and_then(read) {
            Ok((cron, definitions)) => self.put_in_force(tasks, &ping.app_name, version, definitions, cron).await,
            Err(error) => {
                tracing::error!(executor_id = %ping.executor_id, %error, "ignored an executor's definitions");
                Ok(())
            }
        }
    }

    async fn put_in_force(
        &mut self,
        tasks: &mut Tasks<impl Storage>,
        app: &AppName,
        version: String,
        definitions: Definitions,
        cron: Vec<Submission>,
    ) -> Result<()> {
        let InForce { mut versions, tasks: before, .. } = self.in_force.remove(app).unwrap_or_default();
        if !versions.contains(&version) {
            versions.drain(..versions.len().saturating_sub(VERSIONS_KEPT - 1));
            versions.push(version.clone());
        }
        let ids: Vec<_> = cron.iter().map(|task| task.id.clone()).collect();
        tracing::info!(app_name = %app, schedules = ids.len(), "following the definitions in an application's code");
        tasks.load([before.as_slice(), &ids].concat()).await?;
        for id in before.iter().filter(|id| !ids.contains(id)) {
            let is_between_runs = tasks.get(id).is_some_and(|task| {
                (task.is_done() || create::awaits_next_run(task, tasks.now().wall))
                    && control::check_removable(task).is_ok()
            });
            let _ = if is_between_runs { deletion::discard(tasks, id) } else { tasks.update(id, create::end_schedule) };
        }
        for task in cron {
            submit::create_or_redefine(tasks, task).await?;
        }
        let in_force = InForce { definitions, version, versions, tasks: ids, last_sent: tasks.now().liveness };
        tasks.set_registry(kind::DEFINITIONS, app, Some(json::to_text(&in_force)));
        self.set(tasks, app.clone(), in_force);
        Ok(())
    }
}

/// The application that a method's tasks are for. An embedded executor serves them all.
fn app_of(method: &Label, sender: &AppName, definitions: &Definitions, embedded: bool) -> AppName {
    definitions.app_of(method).filter(|_| embedded).unwrap_or(sender).clone()
}

fn cron_tasks(sender: &AppName, definitions: &Definitions, embedded: bool) -> Result<Vec<Submission>, Invalid> {
    definitions.check()?;
    let task = |method: &Label| {
        let app = app_of(method, sender, definitions, embedded);
        let (mut spec, id) = (definitions.cron_task(method), format!("cron:{app}:{method}").parse::<TaskId>()?);
        (spec.id, spec.app_name) = (Some(id.clone()), Some(app));
        spec.queue_timeout.get_or_insert(baton_shared::task::QueueTimeout::Never);
        Ok(Submission::new(spec, || id))
    };
    definitions.schedules.keys().map(task).collect()
}
