//! A child process that takes everything it has started with it.

use std::{
    collections::BTreeMap,
    io,
    path::Path,
    process::{ExitStatus, Stdio},
    time::Duration,
};

use baton_shared::config::Secret;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};

/// How much of the end of standard error goes into a failure's message.
pub const STDERR_BYTES: usize = 4096;
/// With the group dead, the pipes close at once, unless a process that has left the group holds them.
pub const PIPES_CLOSE_WITHIN: Duration = Duration::from_millis(500);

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

/// The leader of a new process group. The whole group is killed when the leader exits, or when this is dropped.
pub struct Group {
    leader: Child,
    /// Gone once it has been killed, since the number may then be given out again.
    id: Option<Pid>,
}

impl Group {
    pub fn spawn(mut command: Command) -> io::Result<(Self, ChildStdin, ChildStdout, ChildStderr)> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).process_group(0).kill_on_drop(true);
        #[cfg(target_os = "linux")]
        die_with_this_thread(&mut command);
        let mut leader = command.spawn()?;
        let pipes = (leader.stdin.take(), leader.stdout.take(), leader.stderr.take());
        let group = Self { id: leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)), leader };
        match pipes {
            (Some(input), Some(output), Some(errors)) => Ok((group, input, output, errors)),
            _ => Err(io::Error::other("the process has no pipes")),
        }
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        let status = self.leader.wait().await;
        self.kill();
        status
    }

    pub fn kill(&mut self) {
        if let Some(id) = self.id.take() {
            // It fails when the group is already empty.
            let _ = kill_process_group(id, Signal::KILL);
        }
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.kill();
    }
}

/// An executor that is killed outright can stop nothing, so the kernel is asked to kill the leader then.
#[cfg(target_os = "linux")]
fn die_with_this_thread(command: &mut Command) {
    use rustix::process::{getpid, getppid, set_parent_process_death_signal};

    let executor = getpid();
    let arrange = move || {
        set_parent_process_death_signal(Some(Signal::KILL))?;
        if getppid() == Some(executor) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
    };
    // SAFETY: between fork and exec, this makes two system calls and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arrange) };
}
