//! Fills in what a new task leaves out: from its method's definition in code, and then from its task type.

use std::collections::BTreeMap;

use baton_shared::{AppName, Invalid, Label, TaskSpec, limits};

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
        if spec.kind.is_some() || spec.callbacks().next().is_some() {
            self.apply_type(spec, &mut limits::TASK_BYTES.saturating_sub(spec.size()))?;
        }
        spec.take_group_of_cause();
        spec.check_filled_in()
    }

    fn in_code(&self, spec: &TaskSpec, settings: &Settings, routing: &Routing) -> Option<&TaskSpec> {
        let [stage] = &*spec.commands else { return None };
        if self.from_code.is_empty() || spec.cron.is_some() {
            return None;
        }
        let app = stage.app_name.clone().or_else(|| spec.app_name.clone()).or_else(|| routing.route(spec, None))?;
        self.from_code.get(settings.executor_app(&app))?.get(&stage.method)
    }

    /// A callback takes its defaults now too, so that it does not depend on what becomes of its type. `room` is how much
    /// the task may grow, and is checked as it does.
    fn apply_type(&self, spec: &mut TaskSpec, room: &mut usize) -> Result<(), Invalid> {
        for (place, callback) in [("on_success", &mut spec.on_success), ("on_failure", &mut spec.on_failure)] {
            callback
                .iter_mut()
                .try_for_each(|callback| self.apply_type(callback, room))
                .map_err(|error| error.within(place))?;
        }
        let Some(name) = &spec.kind else { return Ok(()) };
        let known = || self.types.keys().map(Label::as_str).take(50).collect::<Vec<_>>();
        let defaults = self.types.get(name).ok_or_else(|| Invalid::unknown("type", name, &known()).within("type"))?;
        let before = spec.size();
        spec.fill_from(defaults);
        let too_large = || Invalid::too_large("the task, with its type filled in,", limits::TASK_BYTES);
        *room = room.checked_sub(spec.size().saturating_sub(before)).ok_or_else(too_large)?;
        if spec.commands.is_empty() {
            return Err(Invalid::at("commands", "neither the task nor its type has any stages"));
        }
        // Stages and callbacks were checked where they were given, and checking them again could take long.
        let mut fields = spec.clone();
        (fields.commands, fields.on_success, fields.on_failure) = Default::default();
        fields.check_fields()
    }

    /// For a callback that is about to be made. If it has its stages, it has taken all that it needs of its type.
    pub fn forget_deleted_types(&self, spec: &mut TaskSpec) {
        spec.kind.take_if(|name| !self.has_type(name) && !spec.commands.is_empty());
        [&mut spec.on_success, &mut spec.on_failure]
            .into_iter()
            .flatten()
            .for_each(|spec| self.forget_deleted_types(spec));
    }
}
