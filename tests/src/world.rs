//! All that one test has to itself.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use tempfile::TempDir;

use crate::{
    Backend, Database, ExecutorSetup, ManagerSetup, PgBouncer, PostgresServer, RedisServer, binary, eventually,
    probe::{self, Event, Record},
};

/// The application of [`task`](crate::task).
pub const APP: &str = "app";
/// The name of a manager that is given no other.
pub const MANAGER: &str = "manager_app";
pub const MANAGER_STREAM: &str = "dev.manager_app.manager";

/// It has further settings for PgBouncer.
const POOLER: &str = "BATON_TEST_POOLER";

pub struct World {
    pub redis: RedisServer,
    /// Under `tests/poolers`, managers reach the database through it.
    pooler: Option<PgBouncer>,
    pub database: Database,
    directory: TempDir,
}

impl World {
    pub async fn new(backend: Backend) -> Self {
        Self::of(RedisServer::start(&[]).await, Database::new(backend).await).with_pooler_if_asked().await
    }

    /// For a test in which the kind of database plays no part.
    pub async fn any() -> Self {
        Self::new(if std::env::var_os(POOLER).is_some() { Backend::Postgres } else { Backend::Sqlite }).await
    }

    /// With a PostgreSQL server that `world.database.server()` can stop.
    pub async fn with_own_postgres() -> Self {
        Self::of(RedisServer::start(&[]).await, Database::on(PostgresServer::start(&[], &[]).await))
            .with_pooler_if_asked()
            .await
    }

    pub fn of(redis: RedisServer, database: Database) -> Self {
        Self { redis, pooler: None, database, directory: TempDir::new().expect("a directory") }
    }

    async fn with_pooler_if_asked(mut self) -> Self {
        if let (Ok(more), Backend::Postgres) = (std::env::var(POOLER), self.database.backend()) {
            // By default it waits 15 s before it tries a server again.
            let settings = format!("pool_mode = transaction\nserver_login_retry = 0.2\nmax_client_conn = 500\n{more}");
            self.pooler = Some(PgBouncer::with_settings(&self.database, &settings).await);
        }
        self
    }

    /// For a test that needs a manager's sessions to begin and end with its connections.
    pub fn without_pooler(self) -> Self {
        Self { pooler: None, ..self }
    }

    pub(crate) fn url_for_managers(&self) -> &str {
        self.pooler.as_ref().map_or(&self.database.url, |pooler| &pooler.url)
    }

    /// A manager with a lease of 2 s.
    pub fn manager(&self) -> ManagerSetup<'_> {
        ManagerSetup::new(self)
    }

    /// A probe executor with 4 slots, which pings every 300 ms.
    pub fn executor(&self, app: &str) -> ExecutorSetup<'_> {
        ExecutorSetup::new(self, app)
    }

    /// One of the workspace's binaries, to run in the test's directory.
    pub fn command(&self, name: &str) -> Command {
        let mut command = binary(name);
        command.current_dir(&self.directory);
        command
    }

    /// A file in the directory where the test's processes run.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).expect("a file in the test's directory");
        self.path(name)
    }

    /// Lets go every probe stage that has `wait_for: gate`, now and later.
    pub fn open(&self, gate: &str) {
        self.write(gate, "");
    }

    /// All that the probe executors have recorded, in order.
    pub fn records(&self) -> Vec<Record> {
        probe::read(&self.path(probe::RECORD))
    }

    pub fn records_of(&self, id: &str, event: Event) -> Vec<Record> {
        self.records().into_iter().filter(|record| record.task == id && record.event == event).collect()
    }

    /// The stage of each call that the probe executors began for a task, in order.
    pub fn stages_begun(&self, id: &str) -> Vec<u32> {
        self.records_of(id, Event::Begin).iter().map(|record| record.stage).collect()
    }

    /// Waits until a stage has recorded `event` so many times, and returns the last of those.
    pub async fn recorded(&self, id: &str, stage: u32, event: Event, times: usize) -> Record {
        eventually(&format!("stage {stage} of task {id} has recorded {event:?} {times} times"), async || {
            self.records_of(id, event).into_iter().filter(|record| record.stage == stage).nth(times - 1)
        })
        .await
    }

    pub async fn began(&self, id: &str, stage: u32) -> Record {
        self.recorded(id, stage, Event::Begin, 1).await
    }
}
