//! Two managers, three executors and their servers, with what has happened to each.

use std::{collections::HashMap, path::Path, time::Duration};

use baton_shared::{Span, Timestamp};
use serde_json::json;

use crate::{APP, Api, Executor, Manager, World, eventually};

pub const EXECUTORS: usize = 3;
pub const LEASE: Duration = Duration::from_secs(2);
const PING_INTERVAL: Duration = Duration::from_millis(400);
pub const PING_LIMIT: Duration = PING_INTERVAL.saturating_mul(3);
const SLOTS: u32 = 16;

pub struct Cluster {
    pub managers: Vec<Manager>,
    pub executors: Vec<Executor>,
    pub world: World,
    pub past: Past,
}

#[derive(Default, Clone)]
pub struct Past {
    /// The `executor_id` of each process that has been an executor.
    pub executors: HashMap<u32, String>,
    /// When each executor that was sent SIGKILL was gone, in UNIX milliseconds.
    pub deaths: HashMap<u32, i64>,
    pub manager_logs: String,
    pub executor_logs: String,
}

impl Cluster {
    /// Where no faults are meant, the limits are so long that a stall of a loaded machine is not one.
    pub async fn start(expects_faults: bool) -> Self {
        Self::start_from(Path::new(""), expects_faults).await
    }

    /// With the programs that are in `directory`, or for an empty path those of this build.
    pub async fn start_from(directory: &Path, expects_faults: bool) -> Self {
        let program = |name| directory.join(name).display().to_string();
        let world = World::with_own_postgres().await;
        let limit = |short: Duration| Span::from(if expects_faults { short } else { Duration::from_secs(20) });
        let (mut managers, mut executors, mut past) = (Vec::new(), Vec::new(), Past::default());
        for _ in 0..2 {
            let settings = json!({"lease": limit(LEASE), "refresh_rate": 1});
            managers.push(world.manager().binary(&program("baton-manager")).settings(settings).start().await);
        }
        for _ in 0..EXECUTORS {
            let settings = json!({"ping_interval": limit(PING_INTERVAL), "concurrency": SLOTS, "shutdown_grace": 1});
            let executor =
                world.executor(APP).binary(&program("probe-executor")).settings(settings).join(&managers[0]).await;
            past.executors.insert(executor.pid(), executor.id().await);
            executors.push(executor);
        }
        Self { managers, executors, world, past }
    }

    pub fn apis(&self) -> Vec<Api> {
        self.managers.iter().map(|manager| manager.api.clone()).collect()
    }

    /// The index of the manager that holds the lease, whose pid is part of the holder's name.
    pub async fn leader(&self) -> usize {
        eventually("a running manager holds the lease", async || {
            let rows = self.world.database.query("SELECT holder FROM baton_lease").await;
            let pid: u32 = rows[0][0].split(' ').nth(1)?.parse().ok()?;
            self.managers.iter().position(|manager| manager.process.pid() == pid)
        })
        .await
    }

    pub fn kill_executor(&mut self, index: usize) {
        self.executors[index].kill();
        self.past.deaths.insert(self.executors[index].pid(), Timestamp::now().millis());
    }

    pub async fn replace_executor(&mut self, index: usize) {
        let executor = &mut self.executors[index];
        self.past.executor_logs += &executor.log();
        executor.respawn();
        self.past.executors.insert(executor.pid(), executor.id().await);
    }

    pub async fn replace_manager(&mut self, index: usize) {
        self.past.manager_logs += &self.managers[index].process.log();
        self.managers[index].restart().await;
    }

    pub fn assert_running(&mut self) {
        self.managers.iter_mut().for_each(|manager| manager.process.assert_running());
        self.executors.iter_mut().for_each(|executor| executor.assert_running());
    }

    /// With the logs of the processes that still run.
    pub fn whole_past(&self) -> Past {
        let mut past = self.past.clone();
        past.manager_logs.extend(self.managers.iter().map(|manager| manager.process.log()));
        past.executor_logs.extend(self.executors.iter().map(|executor| executor.log()));
        past
    }
}
