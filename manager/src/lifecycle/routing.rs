//! Finds the application for a task that names none.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{AppName, Label, TaskSpec};

pub struct Routing {
    /// The manager's own application, which wins a tie.
    pub own: AppName,
    pub routes: Vec<(String, AppName)>,
    /// The applications whose live executors have each method.
    pub advertised: BTreeMap<Label, BTreeSet<AppName>>,
    /// The applications that have a live executor that does not know steps.
    pub without_steps: BTreeSet<AppName>,
    /// Those that have one that takes only one wait at a time.
    pub without_waits: BTreeSet<AppName>,
    /// One executor serves every application, so there is no other to wait for.
    pub embedded: bool,
}

impl Routing {
    /// As yet with no executors.
    pub fn new(own: AppName, routes: Vec<(String, AppName)>, embedded: bool) -> Self {
        let (advertised, without_steps, without_waits) = Default::default();
        Self { own, routes, advertised, without_steps, without_waits, embedded }
    }

    /// A task made by another stays `near` it, unless its method is known to be elsewhere.
    pub fn route(&self, spec: &TaskSpec, near: Option<&AppName>) -> Option<AppName> {
        let Some(stage) = spec.commands.iter().find(|stage| !stage.is_wait() && stage.app_name.is_none()) else {
            return near.cloned();
        };
        self.route_method(&stage.method, near)
    }

    pub fn route_method(&self, method: &Label, near: Option<&AppName>) -> Option<AppName> {
        let routed = self.routes.iter().find(|(pattern, _)| matches(pattern, method)).map(|(_, app)| app);
        let advertised = || {
            let apps = self.advertised.get(method)?;
            near.into_iter().chain([&self.own]).find(|app| apps.contains(*app)).or(apps.first())
        };
        routed.or_else(advertised).or(near).or(self.embedded.then_some(&self.own)).cloned()
    }

    /// Whether a task that starts with `method` would find an application.
    pub fn knows(&self, method: &Label) -> bool {
        self.embedded
            || self.advertised.contains_key(method)
            || self.routes.iter().any(|(route, _)| matches(route, method))
    }
}

/// `*` is any text; nothing else is special.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, rest)) = pattern.split_once('*') else { return pattern == text };
    let (middle, tail) = rest.rsplit_once('*').unwrap_or(("", rest));
    let inner = text.strip_prefix(head).and_then(|text| text.strip_suffix(tail));
    inner.and_then(|text| middle.split('*').try_fold(text, |text, part| Some(text.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    use super::matches;

    #[test]
    fn a_star_is_any_text() {
        assert!(
            matches("export.*", "export.pdf") && matches("*", "a") && matches("a*b*c", "a-b-b-c") && matches("a", "a")
        );
        assert!(
            !matches("export.*", "exports") && !matches("a*a", "a") && !matches("a*b*c", "a-c") && !matches("a", "ab")
        );
    }
}
