//! A child process that takes everything it has started with it.

use std::{
    io::{self, PipeReader},
    os::fd::{AsFd, OwnedFd},
    process::{ExitStatus, Stdio},
};

use rustix::process::{Pid, Resource, Signal, getpid, kill_process_group, setrlimit, setsid};
use tokio::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command};

use crate::{ProcessTree, is_linux, one_start_at_a_time, open_files, watchdog::Watched};

/// The variable by which a process's descendants are known, even those that leave its session.
const MARK: &str = "_BATON_FAMILY";

type Spawned = (Group, ChildStdin, ChildStdout, ChildStderr);

/// The leader of a new session and process group. The group is killed when the leader exits, or when this is dropped.
pub struct Group {
    leader: Child,
    pub tree: ProcessTree,
    /// Gone once it has been killed, since the number may then be given out again.
    id: Option<Pid>,
    /// The leader's own end of its input, where only that end can tell what is left in the pipe.
    input_reader: Option<PipeReader>,
    _watched: Watched,
}

impl Group {
    pub fn spawn(mut command: Command) -> io::Result<Spawned> {
        command.stdin(Stdio::piped());
        Self::start(command, None)
    }

    /// For a process whose [`unread_bytes`](Self::unread_bytes) are wanted. Writes to it may then wait, and not fail,
    /// once it has ended.
    pub fn spawn_counting_input(mut command: Command) -> io::Result<Spawned> {
        if is_linux() {
            return Self::spawn(command);
        }
        let (reader, writer) = one_start_at_a_time(io::pipe)?;
        command.stdin(reader.try_clone()?);
        Self::start(command, Some((reader, ChildStdin::from_std(OwnedFd::from(writer).into())?)))
    }

    fn start(mut command: Command, input: Option<(PipeReader, ChildStdin)>) -> io::Result<Spawned> {
        let mark = format!("{:016x}", fastrand::u64(..));
        command.stdout(Stdio::piped()).stderr(Stdio::piped()).env(MARK, &mark).kill_on_drop(true);
        lead_a_session(&mut command);
        let mut leader = one_start_at_a_time(|| command.spawn())?;
        let id = leader.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        let (input_reader, input) = input.unzip();
        let (Some(id), Some(input), Some(output), Some(errors)) =
            (id, input.or(leader.stdin.take()), leader.stdout.take(), leader.stderr.take())
        else {
            return Err(io::Error::other("the process has no pipes"));
        };
        let tree = ProcessTree { leader: id.as_raw_pid(), mark: format!("{MARK}={mark}") };
        Ok((Self { leader, _watched: Watched::new(&tree), tree, id: Some(id), input_reader }, input, output, errors))
    }

    /// How much of what was written to `input` is still in the pipe, even after the leader has died.
    pub fn unread_bytes(&self, input: &ChildStdin) -> u64 {
        match &self.input_reader {
            None if !is_linux() => 0,
            reader => rustix::io::ioctl_fionread(reader.as_ref().map_or(input.as_fd(), AsFd::as_fd)).unwrap_or(0),
        }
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
    #[cfg(target_os = "linux")]
    let death_signal = is_linux().then_some(Signal::KILL);
    let arrange = move || {
        setsid()?;
        // It fails only if the hard limit has been lowered since.
        let _ = setrlimit(Resource::Nofile, open_files);
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(death_signal)?;
        if rustix::process::getppid() == Some(executor) { Ok(()) } else { Err(rustix::io::Errno::SRCH.into()) }
    };
    // SAFETY: between fork and exec, this makes four system calls and neither allocates nor takes a lock.
    unsafe { command.pre_exec(arrange) };
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test]
    async fn what_a_dead_process_had_not_read_is_known() {
        let mut command = Command::new("sh");
        command.args(["-c", "read -r first"]);
        let (mut group, mut input, ..) = Group::spawn_counting_input(command).unwrap();
        input.write_all(b"read\nnot read\n").await.unwrap();
        assert!(group.wait().await.unwrap().success());
        assert_eq!(group.unread_bytes(&input), 9);
    }
}
