//! What an application's code says about its methods. Workers tell their executor, and its pings tell the manager.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{AppName, Invalid, Json, Label, Stage, TaskSpec, limits};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Definitions {
    /// The application that the code names.
    pub app_name: Option<AppName>,
    /// By method: fields for each task whose only stage is that method.
    pub defaults: BTreeMap<Label, TaskSpec>,
    /// By method: its `cron`.
    pub schedules: BTreeMap<Label, String>,
}

impl Definitions {
    pub fn check(&self) -> Result<(), Invalid> {
        // They travel in every ping.
        Json::of(self).check("the sum of the tasks' options", limits::MIB)?;
        let place = |method| format!("the task `{method}`");
        for (method, defaults) in &self.defaults {
            if defaults.id.is_some()
                || defaults.cron.is_some()
                || defaults.app_name.is_some()
                || !defaults.commands.is_empty()
            {
                return Err(Invalid::at(place(method), "defaults cannot have `id`, `cron`, `app_name` or `commands`"));
            }
            defaults.check_fields().map_err(|error| Invalid::at(place(method), error))?;
        }
        self.schedules
            .keys()
            .try_for_each(|method| self.cron_task(method).check().map_err(|error| Invalid::at(place(method), error)))
    }

    /// The task that runs `method` on its schedule, as yet with no id or application.
    pub fn cron_task(&self, method: &Label) -> TaskSpec {
        let mut task = self.defaults.get(method).cloned().unwrap_or_default();
        task.commands = [Stage::new(method.clone(), None)].into();
        task.cron = self.schedules.get(method).cloned();
        // A cron task is never done, so it would hold a unique key against every other.
        (task.delay, task.next_run, task.unique_key) = (None, None, None);
        task
    }
}
