//! Child processes, with their logs.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::NamedTempFile;

use crate::eventually;

const LINES_SHOWN: usize = 60;

/// The root of the source tree.
pub fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the crate is in the repository")
}

/// One of the workspace's binaries, from the same build as this one. It inherits none of Baton's variables.
pub fn binary(name: &str) -> Command {
    let this = env::current_exe().expect("the path of this program");
    let path = this.ancestors().skip(1).take(2).map(|directory| directory.join(name)).find(|path| path.is_file());
    let mut command = Command::new(path.unwrap_or_else(|| panic!("{name} is not built; use tests/run")));
    for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"BATON_")) {
        command.env_remove(name);
    }
    command.env_remove("RUST_LOG");
    command
}

/// An installed program: on PATH, or where Debian keeps PostgreSQL's.
pub fn program(name: &str) -> Command {
    let on_path: Vec<PathBuf> = env::split_paths(&env::var_os("PATH").unwrap_or_default()).collect();
    let postgres = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten().map(|v| v.path().join("bin"));
    let path = on_path.into_iter().chain(postgres).map(|directory| directory.join(name)).find(|path| path.is_file());
    Command::new(path.unwrap_or_else(|| panic!("{name} is not installed; use tests/run")))
}

/// A zombie has ended, though nobody has collected it.
pub fn is_running(pid: u32) -> bool {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit_once(") ").is_some_and(|(_, state)| !state.starts_with(['Z', 'X']))
}

/// It is killed when dropped, and then prints the end of its log if the test is failing.
pub struct Process {
    name: String,
    command: Command,
    child: Child,
    log: NamedTempFile,
    /// Where the log of the current start begins.
    log_start: usize,
}

impl Process {
    /// Standard output and error both go to the log.
    pub fn spawn(name: impl Into<String>, mut command: Command) -> Self {
        let name = name.into();
        let log = tempfile::Builder::new().append(true).suffix(".log").tempfile().expect("a log file");
        let child = write_to(&log, &mut command).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot start {name}: {error}"));
        Self { name, command, child, log, log_start: 0 }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Does nothing if it has ended, since its pid may be another's by then.
    pub fn signal(&mut self, signal: Signal) {
        if self.status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).expect("a child takes signals");
        }
    }

    /// Sends SIGKILL, and returns when it is gone.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.child.wait().expect("a child can be waited for");
    }

    /// Sends SIGTERM, and asserts that it exits with 0.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.exited().await;
        assert!(status.success(), "{} ended with {status} after SIGTERM", self.name);
    }

    /// `None` while it runs.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("a child can be waited for")
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually(&format!("{} exits", self.name), async || self.status()).await
    }

    /// Asserts that it exits by itself with an error, and not by a panic; returns what it said.
    pub async fn refused(&mut self) -> String {
        let status = self.exited().await;
        assert!(matches!(status.code(), Some(1 | 2)), "{} ended with {status}", self.name);
        self.log()
    }

    /// Kills it if it still runs, and starts the same command again.
    pub fn respawn(&mut self) {
        self.kill();
        self.log_start = self.whole_log().len();
        self.child = self.command.spawn().unwrap_or_else(|error| panic!("cannot start {}: {error}", self.name));
    }

    /// Makes the next start one of `program`, with the same arguments, as installing a new version would.
    pub fn install(&mut self, mut program: Command) {
        program.args(self.command.get_args());
        program.envs(self.command.get_envs().filter_map(|(name, value)| Some((name, value?))));
        self.command.get_current_dir().into_iter().for_each(|directory| _ = program.current_dir(directory));
        write_to(&self.log, &mut program);
        self.command = program;
    }

    /// What it has written since it was last started.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&self.whole_log()[self.log_start..]).into_owned()
    }

    /// Waits for a line of the log that has `text`, and returns it.
    pub async fn logged(&self, text: &str) -> String {
        eventually(&format!("{} logs `{text}`", self.name), async || {
            let log = self.log();
            let line = log.split_inclusive('\n').find(|line| line.ends_with('\n') && line.contains(text));
            line.map(|line| line.trim_end().to_owned())
        })
        .await
    }

    /// Waits until the log has `name=value`, and returns the value.
    pub async fn logged_field(&self, name: &str) -> String {
        let key = format!(" {name}=");
        let line = self.logged(&key).await;
        let value = line.split_once(&key).and_then(|(_, rest)| rest.split(' ').next());
        value.unwrap_or_default().trim_matches('"').to_owned()
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.status() {
            panic!("{} ended with {status}", self.name);
        }
    }

    fn whole_log(&self) -> Vec<u8> {
        fs::read(self.log.path()).unwrap_or_default()
    }
}

fn write_to<'a>(log: &NamedTempFile, command: &'a mut Command) -> &'a mut Command {
    let output = || log.as_file().try_clone().expect("a handle on the log");
    command.stdin(Stdio::null()).stdout(output()).stderr(output())
}

impl Drop for Process {
    fn drop(&mut self) {
        let state = self.status().map_or("running".to_owned(), |status| status.to_string());
        self.kill();
        if std::thread::panicking() {
            let log = self.whole_log();
            let log = String::from_utf8_lossy(&log);
            eprintln!("---- {} (pid {}, {state}) ----", self.name, self.pid());
            log.lines().skip(log.lines().count().saturating_sub(LINES_SHOWN)).for_each(|line| eprintln!("{line:.600}"));
        }
    }
}
