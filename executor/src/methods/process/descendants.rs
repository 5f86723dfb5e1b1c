//! Finds and kills all that a process has started, wherever it has gone since.
//!
//! A process group is not enough: `timeout` makes its own, and a daemon leaves the session too. So `/proc` is searched,
//! on a thread of its own, once for all the searches that are waiting. Where there is no `/proc`, nothing is found.

use std::{
    collections::HashSet,
    fs,
    sync::{LazyLock, mpsc},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::oneshot;

/// Each pass stops what it finds, so another is needed only for a process that was forking just then.
const MOST_PASSES: usize = 16;
/// `/proc` counts time in these.
const TICK: Duration = Duration::from_millis(10);

/// The leader of a session, and the `NAME=value` in its environment that its descendants inherit.
#[derive(Clone)]
pub struct ProcessTree {
    pub leader: i32,
    pub mark: String,
}

enum Search {
    Kill(ProcessTree),
    /// These children of the leader, with what they have started.
    KillChildren(ProcessTree, Vec<i32>),
    /// Only whether it has a member that is at most this old.
    Young(ProcessTree, Duration),
}

struct Process {
    id: i32,
    parent: i32,
    group: i32,
    session: i32,
    started: Duration,
}

impl ProcessTree {
    pub async fn kill(&self) {
        search(Search::Kill(self.clone())).await;
    }

    /// It does not wait. An id that is not that of a child of the leader is ignored.
    pub fn kill_children(&self, ids: Vec<i32>) {
        drop(search(Search::KillChildren(self.clone(), ids)));
    }

    pub async fn has_member_younger_than(&self, age: Duration) -> bool {
        search(Search::Young(self.clone(), age)).await
    }

    fn has(&self, process: &Process, since: Duration) -> bool {
        let is_marked = || {
            let environment = fs::read(format!("/proc/{}/environ", process.id)).unwrap_or_default();
            environment.split(|byte| *byte == 0).any(|entry| entry == self.mark.as_bytes())
        };
        process.session == self.leader || (process.started >= since && is_marked())
    }
}

/// The search begins at once. It gives whether anything was found.
fn search(search: Search) -> impl Future<Output = bool> {
    type Request = (Search, oneshot::Sender<bool>);
    // It holds at most a few searches for each running call.
    static REQUESTS: LazyLock<mpsc::Sender<Request>> = LazyLock::new(|| {
        let (requests, received) = mpsc::channel::<Request>();
        let serve = move || {
            while let Ok(first) = received.recv() {
                let (searches, replies): (Vec<_>, Vec<_>) = [first].into_iter().chain(received.try_iter()).unzip();
                replies.into_iter().zip(carry_out(&searches)).for_each(|(reply, found)| _ = reply.send(found));
            }
        };
        drop(std::thread::Builder::new().name("descendants".into()).spawn(serve));
        requests
    });
    let (reply, replied) = oneshot::channel();
    let _ = REQUESTS.send((search, reply));
    async { replied.await.unwrap_or(false) }
}

fn carry_out(searches: &[Search]) -> Vec<bool> {
    let (mut doomed, mut young) = (HashSet::new(), vec![false; searches.len()]);
    for _ in 0..MOST_PASSES {
        let (all, known) = (processes(), doomed.len());
        let started = |id| all.iter().find(|process| process.id == id).map(|process| process.started);
        // Nothing older than this program can have its mark, so no other's environment is read.
        let earliest = started(std::process::id() as i32).unwrap_or_default();
        for search in searches {
            let found = match search {
                Search::Kill(tree) => {
                    let since = started(tree.leader).unwrap_or(earliest);
                    with_descendants(&all, |process| tree.has(process, since))
                }
                Search::KillChildren(tree, ids) => {
                    let is_child = |process: &&Process| process.parent == tree.leader && ids.contains(&process.id);
                    let roots: Vec<_> = all.iter().filter(is_child).map(|process| process.id).collect();
                    with_descendants(&all, |process| {
                        [process.id, process.group, process.session].iter().any(|id| roots.contains(id))
                    })
                }
                Search::Young(..) => continue,
            };
            found.into_iter().filter(|id| doomed.insert(*id)).for_each(|id| signal(id, Signal::STOP));
        }
        if doomed.len() > known {
            continue;
        }
        for (search, young) in searches.iter().zip(&mut young) {
            if let Search::Young(tree, age) = search {
                let since = uptime().saturating_sub(*age + 2 * TICK);
                let members = with_descendants(&all, |process| tree.has(process, since));
                let is_young = |process: &Process| process.started >= since && process.id != tree.leader;
                *young =
                    all.iter().any(|each| is_young(each) && members.contains(&each.id) && !doomed.contains(&each.id));
            }
        }
        break;
    }
    doomed.into_iter().for_each(|id| signal(id, Signal::KILL));
    young
}

fn with_descendants(all: &[Process], is_root: impl Fn(&Process) -> bool) -> HashSet<i32> {
    let mut found: HashSet<_> = all.iter().filter(|process| is_root(process)).map(|process| process.id).collect();
    loop {
        let known = found.len();
        for process in all {
            if found.contains(&process.parent) {
                found.insert(process.id);
            }
        }
        if found.len() == known {
            return found;
        }
    }
}

fn signal(id: i32, signal: Signal) {
    // It fails if the process has just ended.
    let _ = Pid::from_raw(id).map(|id| kill_process(id, signal));
}

/// Those that have not ended.
fn processes() -> Vec<Process> {
    let read = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // The name before these can hold anything.
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').take(20).collect();
        let number = |at: usize| fields.get(at)?.parse().ok();
        let started = Duration::from_millis(fields.get(19)?.parse::<u64>().ok()? * TICK.as_millis() as u64);
        let process = Process { id, parent: number(1)?, group: number(2)?, session: number(3)?, started };
        (!matches!(fields[0], "Z" | "X")).then_some(process)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

fn uptime() -> Duration {
    let text = fs::read_to_string("/proc/uptime").unwrap_or_default();
    let seconds = text.split(' ').next().and_then(|seconds| seconds.parse().ok());
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or_default()
}

/// The bytes that a process holds in memory.
pub fn resident_bytes(id: i32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}
