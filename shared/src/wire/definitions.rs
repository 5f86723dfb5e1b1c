//! What an application's code says about its methods. Workers tell their executor, and its pings tell the manager.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{AppName, Invalid, Json, Label, Stage, TaskSpec, json::Entries, limits};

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
    /// By event: the methods that each such event starts.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub subscriptions: BTreeMap<Label, Vec<Subscriber>>,
    /// The methods that are started for each task that has failed for good.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub on_failure: Vec<Subscriber>,
    /// By method: the application that its code names, where one executor serves several and that is not `app_name`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub other_apps: BTreeMap<Label, AppName>,
}

/// A method that the manager starts with one value.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscriber {
    pub method: Label,
    /// Its params are an object that has the value under this name. With none, they are the value itself.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub param: Option<Label>,
}

impl Subscriber {
    pub fn task(&self, app: &AppName, value: &Json) -> TaskSpec {
        let named = self.param.as_ref().map(|name| Json::of(&Entries(vec![(name, value)])));
        let mut stage = Stage::new(self.method.clone(), Some(named.unwrap_or_else(|| value.clone())));
        stage.templates = Some(false);
        TaskSpec { app_name: Some(app.clone()), ..TaskSpec::new([stage]) }
    }
}

impl Definitions {
    pub fn check(&self) -> Result<(), Invalid> {
        // They travel in every ping.
        Json::of(self).check("the sum of the tasks' options", limits::MIB)?;
        self.check_subscriptions()?;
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

    fn check_subscriptions(&self) -> Result<(), Invalid> {
        let (all, one) = (limits::SUBSCRIPTIONS, limits::SUBSCRIPTIONS_TO_ONE);
        if self.subscriptions.values().map(Vec::len).sum::<usize>() > all {
            return Err(Invalid::new(format!("the application has more than the limit of {all} subscriptions")));
        }
        let lists = self.subscriptions.iter().map(|(event, list)| (event.as_str(), list));
        for (name, list) in lists.chain([("on_failure", &self.on_failure)]) {
            if list.len() > one {
                return Err(Invalid::new(format!("`{name}` has more than the limit of {one} subscribers")));
            }
            let mut methods = BTreeSet::new();
            if let Some(twice) = list.iter().find(|subscriber| !methods.insert(&subscriber.method)) {
                return Err(Invalid::new(format!("`{}` subscribes to `{name}` twice", twice.method)));
            }
        }
        Ok(())
    }

    /// Adds those of other code that the same executor runs.
    pub fn add(&mut self, more: Self, methods: impl Iterator<Item = Label>) {
        if let Some(other) = more.app_name.filter(|app| self.app_name.get_or_insert_with(|| app.clone()) != app) {
            self.other_apps.extend(methods.map(|method| (method, other.clone())));
        }
        self.defaults.extend(more.defaults);
        self.schedules.extend(more.schedules);
        self.on_failure.extend(more.on_failure);
        for (event, subscribers) in more.subscriptions {
            self.subscriptions.entry(event).or_default().extend(subscribers);
        }
    }

    /// The application that the code of this method names.
    pub fn app_of(&self, method: &Label) -> Option<&AppName> {
        self.other_apps.get(method).or(self.app_name.as_ref())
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
