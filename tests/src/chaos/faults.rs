//! What goes wrong, and when.

use std::{cell::Cell, collections::BTreeMap, fmt, time::Duration};

use baton_shared::Timestamp;
use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::sleep;

use super::cluster::{Cluster, EXECUTORS, LEASE, PING_LIMIT};
use crate::{eventually, probe::RECORD};

/// Each round has every kind of fault once.
const TASKS_IN_A_ROUND: usize = 4_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Blow {
    Kill,
    Terminate,
    Freeze,
}

/// In the order in which they are undone: a daemon is not ready until the servers are.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Fault {
    KillRedis,
    FlushRedis,
    CrashPostgres,
    Manager { blow: Blow, leads: bool },
    Executor { blow: Blow, index: usize },
}

/// Faults that strike together.
pub struct Step {
    faults: Vec<Fault>,
    /// From when a stage is seen to run.
    delay: Duration,
    length: Duration,
}

pub fn plan(tasks: usize, random: &mut Rng) -> Vec<Step> {
    let mut steps = Vec::new();
    for _ in 0..tasks.div_ceil(TASKS_IN_A_ROUND) {
        let mut deck = vec![Fault::KillRedis, Fault::FlushRedis, Fault::CrashPostgres];
        for blow in [Blow::Kill, Blow::Terminate, Blow::Freeze] {
            deck.extend([true, false].map(|leads| Fault::Manager { blow, leads }));
            deck.push(Fault::Executor { blow, index: random.usize(..EXECUTORS) });
        }
        random.shuffle(&mut deck);
        while let Some(first) = deck.pop() {
            let mut faults = vec![first];
            while let Some(next) = deck.pop_if(|next| faults.iter().all(|one| one.goes_with(*next)) && random.bool()) {
                faults.push(next);
            }
            faults.sort_by_key(|fault| fault.rank());
            let least = faults.iter().map(|fault| fault.least_length()).max().unwrap_or_default();
            let mut up_to = |millis| Duration::from_millis(random.u64(..millis));
            steps.push(Step { faults, delay: up_to(60), length: least + up_to(1_500) });
        }
    }
    steps
}

/// Lets the submitter go on bit by bit, so that every step hits both running stages and submissions. Gives the count
/// of each kind of fault.
pub async fn inflict(
    plan: &[Step],
    cluster: &mut Cluster,
    released: &Cell<usize>,
    tasks: usize,
) -> BTreeMap<String, usize> {
    let (mut counts, record) = (BTreeMap::new(), cluster.world.path(RECORD));
    let recorded = || std::fs::metadata(&record).map_or(0, |file| file.len());
    for (number, step) in plan.iter().enumerate() {
        let (leader, before) = (cluster.leader().await, recorded());
        released.set(tasks * (4 * number + 3) / (4 * plan.len()));
        eventually("stages run", async || recorded() > before).await;
        sleep(step.delay).await;
        cluster.assert_running();

        let names: Vec<_> = step.faults.iter().map(Fault::to_string).collect();
        println!("{:<24}  {}, for {:.1?}", Timestamp::now(), names.join(" + "), step.length);
        for fault in &step.faults {
            fault.strike(cluster, leader).await;
            *counts.entry(fault.to_string()).or_default() += 1;
        }
        released.set(tasks * (number + 1) / plan.len());
        sleep(step.length).await;
        for fault in &step.faults {
            fault.undo(cluster, leader).await;
        }
    }
    released.set(tasks);
    counts
}

impl Fault {
    fn rank(self) -> u8 {
        match self {
            Self::KillRedis | Self::FlushRedis => 0,
            Self::CrashPostgres => 1,
            Self::Manager { .. } => 2,
            Self::Executor { .. } => 3,
        }
    }

    fn goes_with(self, other: Self) -> bool {
        self.rank() != other.rank()
    }

    /// A freeze must outlast the limit for the others to act on it.
    fn least_length(self) -> Duration {
        match self {
            Self::Manager { blow: Blow::Freeze, leads: true } => LEASE,
            Self::Executor { blow: Blow::Freeze, .. } => 2 * PING_LIMIT,
            _ => Duration::ZERO,
        }
    }

    /// `leader` is the manager that led before the step.
    pub async fn strike(self, cluster: &mut Cluster, leader: usize) {
        match self {
            Self::KillRedis => cluster.world.redis.kill(),
            Self::FlushRedis => cluster.world.redis.flush(),
            Self::CrashPostgres => cluster.world.database.server().crash().await,
            Self::Manager { blow, leads } => {
                let process = &mut cluster.managers[manager(leads, leader)].process;
                if blow == Blow::Kill { process.kill() } else { process.signal(blow.signal()) }
            }
            Self::Executor { blow: Blow::Kill, index } => cluster.kill_executor(index),
            Self::Executor { blow, index } => cluster.executors[index].signal(blow.signal()),
        }
    }

    pub async fn undo(self, cluster: &mut Cluster, leader: usize) {
        let (blow, process) = match self {
            Self::KillRedis => return cluster.world.redis.restart().await,
            Self::FlushRedis => return,
            Self::CrashPostgres => return cluster.world.database.server().restart().await,
            Self::Manager { blow, leads } => (blow, &mut cluster.managers[manager(leads, leader)].process),
            Self::Executor { blow, index } => (blow, &mut cluster.executors[index].0),
        };
        match blow {
            Blow::Freeze => return process.signal(Signal::CONT),
            Blow::Terminate => assert_eq!(process.exited().await.code(), Some(0), "the exit code after {self}"),
            Blow::Kill => {}
        }
        if let Self::Manager { leads, .. } = self {
            cluster.replace_manager(manager(leads, leader)).await;
        } else if let Self::Executor { index, .. } = self {
            cluster.replace_executor(index).await;
        }
    }
}

fn manager(leads: bool, leader: usize) -> usize {
    if leads { leader } else { 1 - leader }
}

impl Blow {
    fn signal(self) -> Signal {
        match self {
            Self::Kill => Signal::KILL,
            Self::Terminate => Signal::TERM,
            Self::Freeze => Signal::STOP,
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (victim, blow) = match self {
            Self::KillRedis => ("Redis", Blow::Kill),
            Self::FlushRedis => return f.pad("Redis FLUSHALL"),
            Self::CrashPostgres => return f.pad("PostgreSQL crash"),
            Self::Manager { blow, leads } => (if *leads { "leader" } else { "standby" }, *blow),
            Self::Executor { blow, .. } => ("executor", *blow),
        };
        let signal = match blow {
            Blow::Kill => "SIGKILL",
            Blow::Terminate => "SIGTERM",
            Blow::Freeze => "SIGSTOP",
        };
        f.pad(&format!("{victim} {signal}"))
    }
}
