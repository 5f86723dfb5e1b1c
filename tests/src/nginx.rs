//! nginx, with a test's own servers.

use tempfile::TempDir;

use crate::{Port, Process, eventually, program};

pub struct Nginx {
    _process: Process,
    _directory: TempDir,
}

impl Nginx {
    /// `servers` is what goes in the `http` block, and listens on `port`. All else has its default.
    pub async fn start(port: &Port, servers: &str) -> Self {
        let directory = TempDir::new().expect("a directory");
        let places =
            ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map(|kind| format!("{kind}_temp_path {kind};"));
        // One process, so that killing it leaves nothing behind.
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
             http {{ access_log off; {}\n{servers}\n}}",
            places.concat()
        );
        std::fs::write(directory.path().join("nginx.conf"), config).expect("a config file");
        let mut command = program("nginx");
        command.arg("-p").arg(directory.path()).args(["-e", "stderr", "-c", "nginx.conf"]);
        let mut process = Process::spawn("nginx", command);
        eventually("nginx listens", async || {
            process.assert_running();
            std::net::TcpStream::connect(port.address())
        })
        .await;
        Self { _process: process, _directory: directory }
    }
}
