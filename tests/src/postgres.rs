//! A PostgreSQL server of a test's own, for tests that stop it or need settings of their own.

use std::{
    os::unix::{fs::chown, process::CommandExt},
    path::Path,
    process::Command,
};

use rustix::process::{Signal, geteuid};
use sqlx::{Connection, PgConnection};
use tempfile::TempDir;

use crate::{Port, Process, eventually, program};

/// PostgreSQL refuses to run as root.
pub(crate) const NOBODY: u32 = 65534;

/// It trusts the superuser `baton` from loopback, and commits as durably as any other.
pub struct PostgresServer {
    pub process: Process,
    pub port: Port,
    _directory: TempDir,
}

impl PostgresServer {
    /// `settings` are such as `max_connections=20`. They can name `files`, which are put in the data directory.
    pub async fn start(settings: &[&str], files: &[(&str, &[u8])]) -> Self {
        let (directory, port) = (TempDir::new().expect("a directory"), Port::reserve());
        hand_over(directory.path());
        let mut initdb = unprivileged("initdb", directory.path());
        initdb.args(["-U", "baton", "--auth=trust", "--encoding=UTF8", "--locale=C", "--no-sync"]);
        let mut initdb = Process::spawn("initdb", initdb);
        assert!(initdb.exited().await.success(), "initdb failed");
        for (name, content) in files {
            let path = directory.path().join(name);
            std::fs::write(&path, content).expect("a file in the data directory");
            std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).expect("its mode");
            hand_over(&path);
        }
        let mut postgres = unprivileged("postgres", directory.path());
        postgres.args(["-h", "127.0.0.1", "-k", "", "-p", &port.to_string()]);
        postgres.args(settings.iter().flat_map(|setting| ["-c", setting]));
        let mut server = Self { process: Process::spawn("postgres", postgres), port, _directory: directory };
        server.ready().await;
        server
    }

    /// The URL of the database `postgres`.
    pub fn url(&self) -> String {
        format!("postgres://baton@{}/postgres", self.port.address())
    }

    /// Ends it as a crash would: with no checkpoint, and no goodbye to its clients.
    pub async fn crash(&mut self) {
        // Unlike SIGKILL, this also ends its children, which would keep the next start from working.
        self.process.signal(Signal::QUIT);
        self.process.exited().await;
    }

    /// Crashes it if it runs, and starts it on the same port.
    pub async fn restart(&mut self) {
        self.crash().await;
        self.process.respawn();
        self.ready().await;
    }

    async fn ready(&mut self) {
        eventually("PostgreSQL accepts connections", async || {
            self.process.assert_running();
            PgConnection::connect(&self.url()).await?.close().await
        })
        .await;
    }
}

impl Drop for PostgresServer {
    /// Lets it remove its shared memory, which would outlast SIGKILL.
    fn drop(&mut self) {
        self.process.signal(Signal::CONT);
        self.process.signal(Signal::QUIT);
        let start = std::time::Instant::now();
        while self.process.status().is_none() && start.elapsed() < crate::PATIENCE {
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
    }
}

fn hand_over(path: &Path) {
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).expect("root can give a file away");
    }
}

fn unprivileged(name: &str, data: &Path) -> Command {
    let mut command = program(name);
    command.current_dir(data).arg("-D").arg(data);
    if geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}
