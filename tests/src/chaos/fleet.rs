//! A manager, with workers in Python and in Node, and the faults that can be done to them.

use std::fs;

use fastrand::Rng;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::{Backend, Executor, Manager, World, repository};

pub const APPS: [&str; 2] = ["python", "node"];
pub const FAULTS: [&str; 6] =
    ["worker SIGKILL", "executor SIGKILL", "worker SIGTERM", "executor SIGTERM", "manager SIGKILL", "Redis FLUSHALL"];

pub struct Fleet {
    pub manager: Manager,
    executors: Vec<Executor>,
    world: World,
}

impl Fleet {
    /// `handlers` names a file in each language.
    pub async fn start(handlers: &str) -> Self {
        let world = World::new(Backend::Postgres).await;
        let (apps, library) = (repository().join("tests/libraries/apps"), repository().join("sdk/typescript"));
        fs::copy(apps.join(format!("{handlers}.mjs")), world.path("chaos.mjs")).expect("a copy of the handlers");
        fs::create_dir(world.path("node_modules")).expect("a directory");
        std::os::unix::fs::symlink(&library, world.path("node_modules/baton-tasks")).expect("a link to the library");
        let commands = [
            json!(["python3", "-B", "-m", "baton_tasks", apps.join(format!("{handlers}.py"))]),
            json!(["node", library.join("dist/worker/main.js"), "chaos.mjs"]),
        ];
        let (manager, mut executors) = (world.manager().start().await, Vec::new());
        for (app, command) in APPS.into_iter().zip(commands) {
            let environment = json!({"PYTHONPATH": repository().join("sdk/python/src")});
            let pool = json!({"command": command, "processes": 2, "concurrency": 25, "env": environment});
            let settings = json!({"workers": [pool], "concurrency": null, "ping_interval": 1, "shutdown_grace": 1, "cancel_grace": 0.2});
            executors.push(world.executor(app).binary("baton-executor").settings(settings).join(&manager).await);
        }
        Self { manager, executors, world }
    }

    /// A task's id, its attempt and its process, for each call that has begun.
    pub fn calls(&self) -> Vec<String> {
        fs::read_to_string(self.world.path("calls.txt")).unwrap_or_default().lines().map(str::to_owned).collect()
    }

    pub async fn inflict(&mut self, fault: &str, random: &mut Rng) {
        let signal = if fault.ends_with("SIGTERM") { Signal::TERM } else { Signal::KILL };
        let index = random.usize(..self.executors.len());
        match fault.split(' ').next() {
            Some("worker") => {
                let busiest = self.calls().pop().and_then(|call| Pid::from_raw(call.rsplit_once(' ')?.1.parse().ok()?));
                // It may have just ended by itself.
                let _ = busiest.map(|worker| kill_process(worker, signal));
            }
            Some("executor") => {
                self.executors[index].signal(signal);
                self.executors[index].exited().await;
                self.executors[index].respawn();
            }
            Some("manager") => self.manager.restart().await,
            _ => self.world.redis.flush(),
        }
    }
}
