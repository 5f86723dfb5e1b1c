//! Finds and kills all that a process has started, wherever it has gone since.
//!
//! A process group is not enough: `timeout` makes its own, and a daemon leaves the session too. So all processes are
//! searched, on a thread of its own, once for all the searches that are waiting.

use std::{
    collections::HashSet,
    sync::{LazyLock, mpsc},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};
use tokio::sync::oneshot;

use crate::table::{self, Process};

/// Each pass stops what it finds, so another is needed only for a process that was forking just then.
const MOST_PASSES: usize = 16;

/// The leader of a session, and the `NAME=value` in its environment that its descendants inherit.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct ProcessTree {
    pub leader: i32,
    pub(crate) mark: String,
}

enum Search {
    Kill(ProcessTree),
    /// These children of the leader, with what they have started.
    KillChildren(ProcessTree, Vec<i32>),
    /// Only whether it has a member that is at most this old.
    Young(ProcessTree, Duration),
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

    /// Only the environments of processes that are at most `oldest` are read.
    fn members(&self, all: &[Process], oldest: Duration) -> HashSet<i32> {
        let may_have_left = |process: &&Process| process.session != self.leader && process.age <= oldest;
        let ids = all.iter().filter(may_have_left).map(|process| process.id).collect();
        let marked = table::having_in_environment(ids, &self.mark);
        with_descendants(all, |process| process.session == self.leader || marked.contains(&process.id))
    }
}

/// Returns when it is done. No member can be older than `oldest`.
pub fn kill_all(trees: impl IntoIterator<Item = ProcessTree>, oldest: Duration) {
    carry_out(&trees.into_iter().map(Search::Kill).collect::<Vec<_>>(), Some(oldest));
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
                replies.into_iter().zip(carry_out(&searches, None)).for_each(|(reply, found)| _ = reply.send(found));
            }
        };
        drop(std::thread::Builder::new().name("descendants".into()).spawn(serve));
        requests
    });
    let (reply, replied) = oneshot::channel();
    let _ = REQUESTS.send((search, reply));
    async { replied.await.unwrap_or(false) }
}

fn carry_out(searches: &[Search], oldest: Option<Duration>) -> Vec<bool> {
    let (mut doomed, mut young) = (HashSet::new(), vec![false; searches.len()]);
    for _ in 0..MOST_PASSES {
        let (all, known) = (table::processes(), doomed.len());
        let age = |id| all.iter().find(|process| process.id == id).map(|process| process.age);
        // Nothing older than this program can have its mark, so no other's environment is read.
        let oldest = oldest.or_else(|| age(std::process::id() as i32)).unwrap_or(Duration::MAX);
        for search in searches {
            let found = match search {
                Search::Kill(tree) => {
                    tree.members(&all, age(tree.leader).unwrap_or(oldest).saturating_add(table::precision()))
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
                let age = *age + table::precision();
                let members = tree.members(&all, age);
                let is_young = |process: &Process| process.age <= age && process.id != tree.leader;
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
