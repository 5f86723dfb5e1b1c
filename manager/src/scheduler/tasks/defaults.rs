//! Fills in what a new task leaves out: from its method's definition in code, and then from its task type.

use std::collections::BTreeMap;

use baton_shared::{AppName, Invalid, Label, TaskSpec};

use crate::{lifecycle::Routing, scheduler::interface::Settings};

#[derive(Default)]
pub struct Defaults {
    types: BTreeMap<Label, TaskSpec>,
    /// By the application of the executors that sent them, and then by method.
    from_code: BTreeMap<AppName, BTreeMap<Label, TaskSpec>>,
}

impl Defaults {
    pub fn has_type(&self, name: &Label) -> bool {
        self.types.contains_key(name)
    }

    pub fn put_type(&mut self, name: Label, spec: TaskSpec) {
        self.types.insert(name, spec);
    }

    pub fn remove_type(&mut self, name: &Label) {
        self.types.remove(name);
    }

    pub fn set_from_code(&mut self, app: AppName, by_method: BTreeMap<Label, TaskSpec>) {
        self.from_code.insert(app, by_method);
    }

    pub(super) fn apply(&self, spec: &mut TaskSpec, settings: &Settings, routing: &Routing) -> Result<(), Invalid> {
        if let Some(defaults) = self.in_code(spec, settings, routing) {
            spec.fill_from(defaults);
        }
        self.apply_type(spec)
    }

    fn in_code(&self, spec: &TaskSpec, settings: &Settings, routing: &Routing) -> Option<&TaskSpec> {
        let [stage] = &*spec.commands else { return None };
        if self.from_code.is_empty() || spec.cron.is_some() {
            return None;
        }
        let app = stage.app_name.clone().or_else(|| spec.app_name.clone()).or_else(|| routing.route(spec, None))?;
        self.from_code.get(settings.executor_app(&app))?.get(&stage.method)
    }

    fn apply_type(&self, spec: &mut TaskSpec) -> Result<(), Invalid> {
        for (place, callback) in [("on_success", &spec.on_success), ("on_failure", &spec.on_failure)] {
            // Only to check it: a callback takes its defaults when it is made.
            callback
                .iter()
                .try_for_each(|callback| self.apply_type(&mut callback.clone()))
                .map_err(|error| error.within(place))?;
        }
        let Some(name) = &spec.kind else { return Ok(()) };
        let known = || self.types.keys().map(Label::as_str).take(50).collect::<Vec<_>>();
        let defaults = self.types.get(name).ok_or_else(|| Invalid::unknown("type", name, &known()).within("type"))?;
        spec.fill_from(defaults);
        if spec.commands.is_empty() {
            return Err(Invalid::at("commands", "neither the task nor its type has any stages"));
        }
        spec.check()
    }
}
