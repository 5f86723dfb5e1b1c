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
        let (directory, port) = (TempDir::new().expect("a directory"), Port::reserve());
        let server: PgConnectOptions = database.url.parse().expect("a PostgreSQL URL");
        let (name, user) = (server.get_database().expect("a database"), server.get_username());
        let mut config = format!(
            "[databases]\npooled = host=127.0.0.1 port={} dbname={name} user={user}\n[pgbouncer]\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\npool_mode = {mode}\n",
            server.get_port()
        );
        // From 1.21 it can keep track of prepared statements; this makes every version behave alike.
        if minor_version() >= 21 {
            config += "max_prepared_statements = 0\n";
        }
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

fn minor_version() -> u32 {
    let version = program("pgbouncer").arg("--version").output().expect("pgbouncer runs").stdout;
    String::from_utf8_lossy(&version).split('.').nth(1).and_then(|minor| minor.parse().ok()).expect("a version")
}
