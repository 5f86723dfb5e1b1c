//! A child process that takes everything it has started with it.

mod descendants;
mod watchdog;

use std::{
    collections::BTreeMap,
    io,
    os::unix::process::ExitStatusExt,
    path::Path,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use baton_shared::{config::Secret, open_files};
pub use descendants::{ProcessTree, resident_bytes};
use rustix::process::{Pid, Resource, Signal, getpid, kill_process_group, setrlimit, setsid};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};
use watchdog::Watched;

/// How much of the end of standard error goes into a failure's message.
pub const STDERR_BYTES: usize = 4096;
/// With the group dead, the pipes close at once, unless a process that has left the group holds them.
pub const PIPES_CLOSE_WITHIN: Duration = Duration::from_millis(500);
/// Ample time to find and kill a process's descendants.
pub const KILL_WITHIN: Duration = Duration::from_secs(2);
/// The variable by which a process's descendants are known, even those that leave its session.
const MARK: &str = "_BATON_FAMILY";

/// A program with the executor's environment, less what is Baton's own.
pub fn command(program: &str, env: &BTreeMap<String, Secret>, cwd: Option<&Path>) -> Command {
    let mut command = Command::new(program);
    // Any of these may set a variable of the config, such as a token or a URL with a password.
    for (name, _) in std::env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"BATON_")) {
        command.env_remove(name);
    }
    command.env_remove("TRACEPARENT").envs(env.iter().map(|(name, value)| (name, value.expose())));
    if let Some(directory) = cwd {
        command.current_dir(directory);
    }
    command
}

pub fn cannot_start(program: &str, cwd: Option<&Path>, error: &io::Error) -> String {
    let place = cwd.map(|cwd| format!(" in {}", cwd.display())).unwrap_or_default();
    format!("cannot start `{program}`{place}: {error}")
}

/// Completes "the program ...".
pub fn ending(status: ExitStatus) -> String {
    status.code().map_or_else(|| format!("was ended by {status}"), |code| format!("exited with code {code}"))
}

/// Whether it ended as a program does when it is asked to stop: by such a signal, or with the code that a shell gives.
pub fn was_asked_to_stop(status: ExitStatus) -> bool {
    let signal = status.signal().or(status.code().map(|code| code - 128));
    [Signal::TERM, Signal::INT, Signal::HUP].iter().any(|asking| Some(asking.as_raw()) == signal)
}

/// The leader of a new session and process group. The group is killed when the leader exits, or when this is dropped.
pub struct Group {
    leader: Child,
    pub tree: ProcessTree,
    /// Gone once it has been killed, since the number may then be given out again.
    id: Option<Pid>,
    _watched: Watched,
}

impl Group {
    pub fn spawn(mut command: Command) -> io::Result<(Self, ChildStdin, ChildStdout, ChildStderr)> {
        let mark = format!("{:016x}", fastrand::u64(..));
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).env(MARK, &mark).kill_on_drop(true);
        lead_a_session(&mut command);
        let mut leader = command.spawn()?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let (Some(id), Some(input), Some(output), Some(errors)) =
            (id, leader.stdin.take(), leader.stdout.take(), leader.stderr.take())
        else {
            return Err(io::Error::other("the process has no pipes"));
        };
        let tree = ProcessTree { leader: id.as_raw_pid(), mark: format!("{MARK}={mark}") };
        Ok((Self { leader, _watched: Watched::new(&tree), tree, id: Some(id) }, input, output, errors))
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        let status = self.leader.wait().await;
        self.kill_group();
        status
    }

    /// Kills the leader and every descendant, and gives how the leader ended.
    pub async fn kill(&mut self) -> io::Result<ExitStatus> {
        self.tree.kill().await;
        self.kill_group();
        self.wait().await
    }

    fn kill_group(&mut self) {
        if let Some(id) = self.id.take() {
            // It fails when the group is already empty.
            let _ = kill_process_group(id, Signal::KILL);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill_group();
    }
}

/// Linux is also asked to kill the leader with this thread, which covers the moment before the watchdog knows of it.
fn lead_a_session(command: &mut Command) {
    let (executor, open_files) = (getpid(), open_files::inherited());
    let arrange = move || {
        setsid()?;
        // It fails only if the hard limit has been lowered since.
        let _ = setrlimit(Resource::Nofile, open_files);
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        if rustix::process::getppid() == Some(executor) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
    };
    // SAFETY: between fork and exec, this makes four system calls and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arrange) };
}
