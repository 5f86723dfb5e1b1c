//! PgBouncer in front of a test's database.

use std::os::unix::{fs::PermissionsExt, process::CommandExt};

use rustix::process::geteuid;
use sqlx::postgres::PgConnectOptions;
use tempfile::TempDir;

use crate::{Database, Port, Process, eventually, postgres::NOBODY, program};

pub struct PgBouncer {
    pub process: Process,
    pub url: String,
    _port: Port,
    _directory: TempDir,
}

impl PgBouncer {
    /// `mode` is `session` or `transaction`.
    pub async fn start(database: &Database, mode: &str) -> Self {
        Self::with_settings(database, &format!("pool_mode = {mode}")).await
    }

    /// `settings` are lines of its config.
    pub async fn with_settings(database: &Database, settings: &str) -> Self {
        let (directory, port) = (TempDir::new().expect("a directory"), Port::reserve());
        let server: PgConnectOptions = database.url.parse().expect("a PostgreSQL URL");
        let (name, user) = (server.get_database().expect("a database"), server.get_username());
        let config = format!(
            "[databases]\npooled = host=127.0.0.1 port={} dbname={name} user={user}\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n",
            server.get_port()
        );
        let path = directory.path().join("pgbouncer.ini");
        std::fs::write(&path, config).expect("a config file");
        for path in [directory.path(), &path] {
            std::fs::set_permissions(path, PermissionsExt::from_mode(0o755)).expect("a mode");
        }
        let mut command = program("pgbouncer");
        command.current_dir(&directory).arg(path);
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        let (mut process, url) =
            (Process::spawn("pgbouncer", command), format!("postgres://{user}@{}/pooled", port.address()));
        eventually("PgBouncer accepts connections", async || {
            process.assert_running();
            std::net::TcpStream::connect(port.address())
        })
        .await;
        Self { process, url, _port: port, _directory: directory }
    }
}
