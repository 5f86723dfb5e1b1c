//! An executor that is killed outright can stop nothing, so a second copy of its program outlives it, and kills what
//! it had running.
//!
//! That copy is told `+ LEADER MARK` as each tree starts and `- LEADER MARK` as it ends, until the pipe closes.

use std::{
    collections::BTreeSet,
    env,
    io::{self, Write},
    os::unix::process::CommandExt,
    process::{Child, ChildStdin, Command, Stdio},
    sync::{Mutex, MutexGuard, Once, PoisonError},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::{NO_PROC, ProcessTree, has_proc, startup, tree};

/// The variable that makes the program a watchdog.
const ROLE: &str = "_BATON_WATCHDOG";
/// It gets no other variables, since some are secrets.
const NEEDED_TO_START: [&str; 4] = ["LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH", "DYLD_FALLBACK_LIBRARY_PATH", NO_PROC];

struct Watchdog {
    process: Option<(Child, ChildStdin)>,
    trees: BTreeSet<ProcessTree>,
}

fn watchdog() -> MutexGuard<'static, Watchdog> {
    static WATCHDOG: Mutex<Watchdog> = Mutex::new(Watchdog { process: None, trees: BTreeSet::new() });
    WATCHDOG.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The tree is killed with the executor, for as long as this lives.
pub struct Watched(ProcessTree);

impl Watched {
    pub fn new(tree: &ProcessTree) -> Self {
        let mut watchdog = watchdog();
        watchdog.trees.insert(tree.clone());
        watchdog.tell(&line('+', tree));
        Self(tree.clone())
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let mut watchdog = watchdog();
        watchdog.trees.remove(&self.0);
        watchdog.tell(&line('-', &self.0));
    }
}

fn line(sign: char, tree: &ProcessTree) -> String {
    format!("{sign} {} {}\n", tree.leader, tree.mark)
}

impl Watchdog {
    fn tell(&mut self, line: &str) {
        if self.process.as_mut().is_some_and(|(_, pipe)| pipe.write_all(line.as_bytes()).is_ok()) {
            return;
        }
        if let Err(error) = self.restart() {
            static ONCE: Once = Once::new();
            ONCE.call_once(|| tracing::warn!(%error, "cannot start a watchdog, so what commands and workers start may outlive this executor"));
        }
    }

    fn restart(&mut self) -> io::Result<()> {
        // Before its pipe is closed, which would set it off.
        if let Some((mut process, _pipe)) = self.process.take() {
            process.kill().and_then(|()| process.wait())?;
        }
        if startup::is_in_shared_library() {
            return Err(io::Error::other("the executor is in a shared library"));
        }
        // The first is there even when an upgrade has replaced the file.
        let mut command = Command::new(if has_proc() { "/proc/self/exe".into() } else { env::current_exe()? });
        command.arg0("baton-watchdog").env_clear().env(ROLE, "1");
        command.envs(NEEDED_TO_START.iter().filter_map(|name| Some((name, env::var_os(name)?))));
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).current_dir("/").process_group(0);
        let mut process = crate::one_start_at_a_time(|| command.spawn())?;
        let pipe = process.stdin.take().ok_or_else(|| io::Error::other("it has no pipe"))?;
        let (_, pipe) = self.process.insert((process, pipe));
        pipe.write_all(self.trees.iter().map(|tree| line('+', tree)).collect::<String>().as_bytes())?;
        // One that has stopped reading is replaced, and must not hold up the executor.
        Ok(rustix::io::ioctl_fionbio(pipe, true)?)
    }
}

/// In a process that was started as a watchdog, this never returns.
pub fn take_over_if_asked() {
    if env::var_os(ROLE).is_none() {
        return;
    }
    for signal in [libc::SIGHUP, libc::SIGINT, libc::SIGTERM] {
        // SAFETY: no handler is installed.
        unsafe { libc::signal(signal, libc::SIG_IGN) };
    }
    // Without "baton", so that `pkill -9 baton` leaves it to do its job.
    #[cfg(target_os = "linux")]
    let _ = rustix::thread::set_name(c"watchdog");

    let mut trees = BTreeSet::new();
    for line in io::stdin().lines().map_while(Result::ok) {
        let [sign, leader, mark] = line.split(' ').collect::<Vec<_>>()[..] else { continue };
        let Some(leader) = leader.parse().ok().filter(|leader| *leader > 1) else { continue };
        let tree = ProcessTree { leader, mark: mark.to_owned() };
        _ = if sign == "+" { trees.insert(tree) } else { trees.remove(&tree) };
    }
    if !trees.is_empty() {
        let groups: Vec<_> = trees.iter().filter_map(|tree| Pid::from_raw(tree.leader)).collect();
        // They are only stopped at first, since a child that has left the session is found through its parent.
        groups.iter().for_each(|group| _ = kill_process_group(*group, Signal::STOP));
        tree::kill_all(trees, Duration::MAX);
        groups.iter().for_each(|group| _ = kill_process_group(*group, Signal::KILL));
    }
    // SAFETY: it only ends the process. The program's own code, which has not begun, must not run as it ends either.
    unsafe { libc::_exit(0) }
}
