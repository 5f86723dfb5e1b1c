//! An executor that is killed outright can stop nothing, so a small shell outlives it and kills what it had running.

use std::{
    collections::BTreeSet,
    io::{self, Write},
    os::unix::process::CommandExt,
    process::{Child, ChildStdin, Command, Stdio},
    sync::{Mutex, Once},
};

use baton_shared::lock;

use super::descendants::ProcessTree;

/// It is told `+ LEADER:MARK` as each tree starts and `- LEADER:MARK` as it ends, until the executor's end of the pipe
/// closes. Then it kills each tree's process group, all in its session, and all that have its mark.
const SCRIPT: &str = r#"
trap '' HUP INT TERM
trees=' '
while read -r sign tree; do
    case $sign in
        +) trees="$trees$tree " ;;
        -) trees="${trees%% "$tree" *} ${trees#* "$tree" }" ;;
    esac
done
[ "$trees" = ' ' ] && exit
accepted_and_confirmed=$(for tree in $trees; do kill -s KILL -- "-${tree%%:*}"; echo "${tree#*:}"; done)
for pass in 1 2 3; do
    for file in /proc/[0-9]*/stat; do
        read -r line <"$file" || continue
        set -- ${line##*) }
        case $trees in *" $4:"*) kill -s KILL "${line%% *}" ;; esac
    done
    for file in $(grep -lsxzF -e "$accepted_and_confirmed" /proc/[0-9]*/environ); do
        file=${file#/proc/}
        kill -s KILL "${file%/environ}"
    done
done
"#;

struct Watchdog {
    shell: Option<(Child, ChildStdin)>,
    trees: BTreeSet<String>,
}

static WATCHDOG: Mutex<Watchdog> = Mutex::new(Watchdog { shell: None, trees: BTreeSet::new() });

/// The tree is killed with the executor, for as long as this lives.
pub struct Watched(String);

impl Watched {
    pub fn new(tree: &ProcessTree) -> Self {
        let (name, mut watchdog) = (format!("{}:{}", tree.leader, tree.mark), lock(&WATCHDOG));
        watchdog.trees.insert(name.clone());
        watchdog.tell('+', &name);
        Self(name)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let mut watchdog = lock(&WATCHDOG);
        watchdog.trees.remove(&self.0);
        watchdog.tell('-', &self.0);
    }
}

impl Watchdog {
    fn tell(&mut self, sign: char, tree: &str) {
        let line = format!("{sign} {tree}\n");
        if self.shell.as_mut().is_some_and(|(_, pipe)| pipe.write_all(line.as_bytes()).is_ok()) {
            return;
        }
        if let Err(error) = self.restart() {
            static ONCE: Once = Once::new();
            ONCE.call_once(|| tracing::warn!(%error, "cannot start /bin/sh, so what commands and workers start may outlive this executor"));
        }
    }

    fn restart(&mut self) -> io::Result<()> {
        // Before its pipe is closed, which would set it off.
        if let Some((mut shell, _pipe)) = self.shell.take() {
            shell.kill().and_then(|()| shell.wait())?;
        }
        let mut command = Command::new("/bin/sh");
        command
            .args(["-c", SCRIPT, "baton-watchdog"])
            .env_clear()
            .envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).current_dir("/").process_group(0);
        let mut shell = command.spawn()?;
        let pipe = shell.stdin.take().ok_or_else(|| io::Error::other("it has no pipe"))?;
        let (_, pipe) = self.shell.insert((shell, pipe));
        pipe.write_all(self.trees.iter().map(|tree| format!("+ {tree}\n")).collect::<String>().as_bytes())?;
        // One that has stopped reading is replaced, and must not hold up the executor.
        Ok(rustix::io::ioctl_fionbio(pipe, true)?)
    }
}
