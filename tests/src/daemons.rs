//! Setting up and starting managers and executors.

use std::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
    process::Command,
};

use serde::Serialize;
use serde_json::{Value, json};

use crate::{Api, MANAGER, Port, Process, With, World, eventually};

/// A daemon's config, until it is started.
#[must_use]
pub struct Setup<'a, Daemon> {
    world: &'a World,
    binary: String,
    /// The daemon's own service comes first.
    services: Vec<Value>,
    variables: Vec<(String, String)>,
    environment: Vec<(String, String)>,
    daemon: PhantomData<Daemon>,
}

pub type ManagerSetup<'a> = Setup<'a, Manager>;
pub type ExecutorSetup<'a> = Setup<'a, Executor>;

impl<'a, Daemon> Setup<'a, Daemon> {
    fn of(world: &'a World, binary: &str, name: &str, service: Value) -> Self {
        let (binary, variables, environment) = (binary.to_owned(), Vec::new(), Vec::new());
        let setup = Self { world, binary, services: vec![service], variables, environment, daemon: PhantomData };
        setup.set("main_name", name).set("redis_url", &world.redis.url)
    }

    /// Another program, such as `baton-executor` in place of the probe executor; or the whole path of one.
    pub fn binary(self, binary: &str) -> Self {
        Self { binary: binary.to_owned(), ..self }
    }

    /// Adds to the settings of `TaskManager` or `TaskExecutor`.
    pub fn settings(mut self, settings: Value) -> Self {
        let own = &mut self.services[0]["settings"];
        *own = own.take().with(settings);
        self
    }

    pub fn setting(self, name: &str, value: impl Serialize) -> Self {
        self.settings(json!({name: value}))
    }

    pub fn service(mut self, cls: &str, settings: Value) -> Self {
        self.services.push(json!({"cls": cls, "settings": settings}));
        self
    }

    /// Gives a variable with `--set`, such as `main_name`, `token`, `redis_url` or `database_url`.
    pub fn set(mut self, name: &str, value: &str) -> Self {
        self.variables.retain(|(other, _)| other != name);
        self.variables.push((name.to_owned(), value.to_owned()));
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.environment.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Writes the config, and gives the command line that uses it.
    pub fn command(&self) -> Command {
        let config = self.world.write(&format!("{:08x}.yaml", fastrand::u32(..)), json!(self.services).to_string());
        let mut command = self.world.command(&self.binary);
        command.arg("--config").arg(config).envs(self.environment.iter().cloned());
        command.args(self.variables.iter().flat_map(|(name, value)| ["--set".to_owned(), format!("{name}={value}")]));
        command
    }

    fn variable(&self, name: &str) -> Option<&str> {
        self.variables.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    fn process(&self) -> Process {
        Process::spawn(format!("{} {}", self.binary, self.variable("main_name").unwrap_or_default()), self.command())
    }
}

impl<'a> ManagerSetup<'a> {
    pub(crate) fn new(world: &'a World) -> Self {
        let service = json!({"cls": "TaskManager", "settings": {"lease": "2s", "refresh_rate": "200ms"}});
        Self::of(world, "baton-manager", MANAGER, service).set("database_url", world.url_for_managers())
    }

    /// Starts it, and waits until it is ready.
    pub async fn start(self) -> Manager {
        let mut manager = self.spawn();
        manager.ready().await;
        manager
    }

    /// Starts it, and waits for nothing.
    pub fn spawn(self) -> Manager {
        let port = Port::reserve();
        let api = Api::new(&port.address()).with_token(self.variable("token"));
        let listen = self.variable("http_listen").map_or_else(|| port.address(), str::to_owned);
        Manager { process: self.set("http_listen", &listen).process(), api, port }
    }
}

/// A running manager. It derefs to its [`Api`], which has its token if it was set one.
pub struct Manager {
    pub process: Process,
    pub api: Api,
    pub port: Port,
}

impl Manager {
    pub async fn ready(&mut self) {
        eventually("the manager is ready", async || {
            self.process.assert_running();
            self.api.is_ready().await
        })
        .await;
    }

    /// Kills it if it runs, starts it at the same address, and waits until it is ready.
    pub async fn restart(&mut self) {
        self.process.respawn();
        self.ready().await;
    }
}

impl Deref for Manager {
    type Target = Api;

    fn deref(&self) -> &Api {
        &self.api
    }
}

impl<'a> ExecutorSetup<'a> {
    pub(crate) fn new(world: &'a World, app: &str) -> Self {
        let settings = json!({"manager_namespace": MANAGER, "ping_interval": "300ms", "concurrency": 4});
        Self::of(world, "probe-executor", app, json!({"cls": "TaskExecutor", "settings": settings}))
    }

    /// Pings so seldom that no stall of a loaded machine gets it expelled.
    pub fn patient(self) -> Self {
        self.setting("ping_interval", "20s")
    }

    /// Starts it, and waits until the manager lists it.
    pub async fn join(self, manager: &Api) -> Executor {
        let mut executor = self.spawn();
        executor.joined(manager).await;
        executor
    }

    /// Starts it, and waits for nothing.
    pub fn spawn(self) -> Executor {
        Executor(self.process())
    }
}

/// A running executor. It derefs to its [`Process`].
pub struct Executor(pub Process);

impl Executor {
    /// The `executor_id` of its current start.
    pub async fn id(&self) -> String {
        self.logged_field("executor_id").await
    }

    pub async fn joined(&mut self, manager: &Api) {
        let id = self.id().await;
        // One that dies of its first task may have come and gone between two looks.
        eventually("the executor has joined", async || manager.has_executor(&id).await || self.status().is_some())
            .await;
    }
}

impl Deref for Executor {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.0
    }
}

impl DerefMut for Executor {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.0
    }
}
