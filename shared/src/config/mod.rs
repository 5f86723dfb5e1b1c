//! The YAML list of services that sets up a manager or an executor.

mod http;
mod methods;
mod notifications;
mod public_url;
mod services;
mod settings;
mod variables;

use std::path::Path;

pub use http::*;
pub use methods::{CommandMethod, HttpMethod, MethodConfig, Output, WorkerConfig, Workers};
pub use notifications::*;
pub use public_url::PublicUrl;
pub use settings::*;

use crate::{
    AppName, Invalid,
    document::{self, Reading},
    wire,
};

/// The program that reads a config.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Manager,
    Executor,
}

/// A whole config file, with every default filled in. A service that is absent or turned off is `None`.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Config {
    pub name: AppName,
    pub env: AppName,
    pub redis: RedisSettings,
    pub database: DatabaseSettings,
    pub http: HttpSettings,
    pub listeners: Vec<ListenerSettings>,
    pub executor: Option<ExecutorSettings>,
    pub manager: Option<ManagerSettings>,
    pub notifications: Option<NotificationSettings>,
    /// What was read in one way, but may have been meant in another.
    pub warnings: Vec<Invalid>,
    /// The `cls` of each service that is listed only with `enabled: false`.
    turned_off: Vec<&'static str>,
}

impl Config {
    /// The name of a manager or an application that is given none.
    pub const DEFAULT_NAME: &str = "baton";

    /// A config with no file behind it: no manager, no executor, and defaults for the rest.
    pub fn new(name: AppName) -> Self {
        Self {
            name,
            env: AppName::unchecked("dev"),
            redis: RedisSettings::default(),
            database: DatabaseSettings::default(),
            http: HttpSettings::default(),
            listeners: Vec::new(),
            executor: None,
            manager: None,
            notifications: None,
            warnings: Vec::new(),
            turned_off: Vec::new(),
        }
    }

    /// Reads a file, with variables from `set`, then the environment, then the file's `vars`.
    pub fn load(path: &Path, set: &[(String, String)]) -> Result<Self, Invalid> {
        Self::load_for(None, path, set)
    }

    /// As `load`, but with a `role` a fault in one of the other program's services is none.
    pub fn load_for(role: Option<Role>, path: &Path, set: &[(String, String)]) -> Result<Self, Invalid> {
        let config = document::read(path)
            .and_then(|text| services::read(&text, Reading::of(path), role, set, &|name| std::env::var(name).ok()));
        let config = config.map_err(|error| document::in_file(path, error))?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(config)
    }

    /// For a program that was given no file: its own service, each of whose `settings` is the variable of that name.
    pub fn from_variables(role: Role, set: &[(String, String)]) -> Result<Self, Invalid> {
        let (cls, settings): (_, &[_]) = match role {
            Role::Manager => (
                "TaskManager",
                &[
                    "refresh_rate",
                    "suspend_after_pings",
                    "lease",
                    "retention",
                    "failure_retention",
                    "event_retention",
                    "audit_retention",
                    "rollback_after",
                    "max_in_flight_size",
                ],
            ),
            Role::Executor => (
                "TaskExecutor",
                &[
                    "ping_interval",
                    "shutdown_grace",
                    "cancel_grace",
                    "max_calls",
                    "max_memory",
                    "metrics_listen",
                    "otlp_endpoint",
                    "task_logs",
                    "max_stream_size",
                    "always_replay",
                    "canary",
                ],
            ),
        };
        let settings: Vec<_> = settings.iter().map(|name| format!("{name}: '[{name}:null]'")).collect();
        let text = format!("- {{cls: {cls}, settings: {{{}}}}}", settings.join(", "));
        let config = services::read(&text, Reading::default(), Some(role), set, &|name| std::env::var(name).ok());
        let config = config.map_err(|error| {
            // There is no file for its line and path to point into.
            let setting = error.place.rsplit_once("settings.").map_or(error.place.as_str(), |(_, name)| name);
            Invalid::at(setting, &error.cause)
        })?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        Ok(config)
    }

    pub fn parse(
        text: &str,
        set: &[(String, String)],
        environment: &dyn Fn(&str) -> Option<String>,
    ) -> Result<Self, Invalid> {
        services::read(text, Reading::default(), None, set, environment)
    }

    /// One of this application's own streams.
    pub fn stream(&self, topic: &str) -> wire::StreamName {
        wire::stream_name(&self.env, &self.name, topic)
    }

    pub fn group_of<'a>(&'a self, listener: &'a ListenerSettings) -> &'a str {
        listener.group_id.as_deref().unwrap_or(&self.name)
    }

    /// The manager's settings and listeners, with a `SYSTEM` one first; or why this config cannot run a manager.
    pub fn for_manager(&self) -> Result<(&ManagerSettings, Vec<ListenerSettings>), Invalid> {
        let manager = self.manager.as_ref().ok_or_else(|| self.missing("TaskManager"))?;
        self.needs(&["RedisTransportService", "RedisStreamRPCClient", "DatabaseService"], "TaskManager")?;
        let mut listeners: Vec<_> =
            self.listeners.iter().filter(|l| l.topic != manager.executor_topic).cloned().collect();
        listeners.sort_by_key(|listener| listener.scope != Scope::System);
        if listeners.is_empty() && !self.turned_off.contains(&"RedisListener") {
            listeners.push(ListenerSettings::new("manager"));
        }
        if listeners.first().is_none_or(|listener| listener.scope != Scope::System) {
            return Err(Invalid::new(
                "TaskManager needs an enabled RedisListener with scope SYSTEM, to hear executors",
            ));
        }
        Ok((manager, listeners))
    }

    /// The executor's settings and listeners; or why this config cannot run an executor.
    pub fn for_executor(&self) -> Result<(&ExecutorSettings, Vec<ListenerSettings>), Invalid> {
        let executor = self.executor.as_ref().ok_or_else(|| self.missing("TaskExecutor"))?;
        self.needs(&["RedisTransportService", "RedisStreamRPCClient"], "TaskExecutor")?;
        let is_mine = |listener: &&ListenerSettings| match &self.manager {
            Some(manager) => listener.topic == manager.executor_topic,
            None => listener.topic != executor.manager_topic,
        };
        let mine: Vec<_> = self.listeners.iter().filter(is_mine).collect();
        let mut listeners: Vec<_> = mine.iter().copied().filter(|l| l.scope == Scope::System).cloned().collect();
        if mine.is_empty() && !self.turned_off.contains(&"RedisListener") {
            listeners.push(ListenerSettings::new(self.manager.as_ref().map_or("executor", |m| &m.executor_topic)));
        }
        if listeners.is_empty() {
            return Err(Invalid::new("TaskExecutor needs an enabled RedisListener with scope SYSTEM, to read tasks"));
        }
        Ok((executor, listeners))
    }

    /// The streams of the managers that an executor serves.
    pub fn manager_streams(&self, executor: &ExecutorSettings) -> Vec<wire::StreamName> {
        let names = if executor.manager_namespace.is_empty() {
            std::slice::from_ref(&self.name)
        } else {
            &executor.manager_namespace
        };
        names.iter().map(|name| wire::stream_name(&self.env, name, &executor.manager_topic)).collect()
    }

    fn missing(&self, cls: &str) -> Invalid {
        match self.turned_off.contains(&cls) {
            true => Invalid::new(format!("the {cls} service has `enabled: false`, so there is nothing to run")),
            false => Invalid::new(format!("there is no {cls} service, so there is nothing to run; add `- cls: {cls}`")),
        }
    }

    fn needs(&self, services: &[&str], user: &str) -> Result<(), Invalid> {
        match services.iter().find(|cls| self.turned_off.contains(cls)) {
            Some(cls) => Err(Invalid::new(format!("{user} needs {cls}, which has `enabled: false`"))),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str, set: &[(&str, &str)]) -> Result<Config, Invalid> {
        let set: Vec<_> = set.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
        Config::parse(text, &set, &|name| name.strip_prefix("BATON_").filter(|n| n.len() == 1).map(|_| "2s".to_owned()))
    }

    #[test]
    fn a_bare_list_takes_defaults_and_variables() {
        let set =
            [("main_name", "billing"), ("manager_namespace", "boss"), ("redis_url", "redis://r:1"), ("token", "007")];
        let config = parse("- cls: RedisStreamRPCClient\n- cls: TaskExecutor", &set).unwrap();
        let (executor, listeners) = config.for_executor().unwrap();
        assert_eq!(&*config.stream(&listeners[0].topic), "dev.billing.executor");
        assert_eq!(&*config.manager_streams(executor)[0], "dev.boss.manager");
        assert_eq!((config.redis.url.expose(), config.http.token.as_ref().unwrap().expose()), ("redis://r:1", "007"));
        assert!(config.for_manager().unwrap_err().cause.contains("no TaskManager"));
    }

    #[test]
    fn set_beats_the_environment_which_beats_vars() {
        let text = "main: {name: m}\nvars: {a: 3s, b: 3s, cc: 3}\nservices:\n- cls: TaskManager\n  settings: \
                    {refresh_rate: '[a]', lease: '[b]', retention: '[cc]', suspend_after_pings: '[dd:4]'}";
        let manager = parse(text, &[("a", "1s")]).unwrap().manager.unwrap();
        let seconds =
            [manager.refresh_rate, manager.lease, manager.retention.unwrap()].map(|span| span.get().as_secs());
        assert_eq!((seconds, manager.suspend_after_pings.get()), ([1, 2, 3], 4));
    }

    #[test]
    fn templates_in_tasks_and_commands_are_not_variables() {
        let text = "- cls: TaskManager\n  settings: {tasks: [{id: a, commands: [{method: echo, params: '[id]'}]}]}\n\
                    - cls: TaskExecutor\n  settings: {methods: {sum: {command: [cat, '[params.path]', 5]}}}";
        let config = parse(text, &[("main_name", "m")]).unwrap();
        assert_eq!(config.manager.unwrap().tasks[0].commands[0].params().text(), r#""[id]""#);
        let MethodConfig::Command(method) = &config.executor.unwrap().methods["sum"] else { panic!() };
        assert_eq!(method.command, ["cat", "[params.path]", "5"]);
    }

    #[test]
    fn a_service_that_is_off_needs_no_variables() {
        let config =
            parse("- {cls: TaskManager, enabled: '[on]', settings: {lease: '[nope]'}}", &[("on", "False")]).unwrap();
        assert!(config.for_manager().unwrap_err().cause.contains("enabled: false"));
    }

    #[test]
    fn a_mistake_names_its_place() {
        for (text, expected) in [
            ("- cls: TaskManger", "line 1: [0].cls: unknown service `TaskManger`; did you mean `TaskManager`?"),
            (
                "services:\n- cls: TaskManager\n  settings:\n    leese: 1",
                "line 4: services[0].settings.leese: unknown field",
            ),
            (
                "- cls: TaskManager\n  settings: {lease: '[nope]'}",
                "line 2: [0].settings.lease: the variable `nope` is not",
            ),
            ("- cls: TaskManager\n- cls: TaskManager", "line 2: [1].cls: TaskManager is listed twice"),
            ("- cls: TaskManager\n  settings: {lease: 0}", "line 2: [0].settings.lease: must be"),
            ("servces: []", "line 1: servces: unknown field"),
        ] {
            let error = parse(text, &[]).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{error}");
        }
    }
}
