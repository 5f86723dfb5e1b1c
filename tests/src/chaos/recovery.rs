//! How soon work goes on, after one fault at a time.

use std::{
    fmt,
    time::{Duration, Instant},
};

use serde_json::json;

use super::{
    cluster::{Cluster, EXECUTORS, LEASE, PING_LIMIT},
    faults::{Blow, Fault},
    workload::insist,
};
use crate::{With, eventually, probe, probe::Event, task};

const MARGIN: Duration = Duration::from_secs(2);
const AFTER_A_SERVER: Duration = Duration::from_secs(5);
/// Long enough for the pauses between tries to connect to have grown.
const OUTAGE: Duration = Duration::from_secs(5);

pub struct Recovery {
    pub fault: String,
    pub took: Duration,
    pub target: Duration,
}

impl fmt::Display for Recovery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let verdict = if self.took <= self.target { "met" } else { "MISSED" };
        let (took, target) = (self.took.as_secs_f64(), self.target.as_secs_f64());
        write!(f, "{:<20}{took:>6.2} s   target {target:.1} s   {verdict}", self.fault)
    }
}

/// It panics if work does not go on at all.
pub async fn measure() -> Vec<Recovery> {
    let (mut cluster, mut recoveries) = (Cluster::start(true).await, Vec::new());
    let mut note = |fault: Fault, took, target| recoveries.push(Recovery { fault: fault.to_string(), took, target });
    for blow in [Blow::Kill, Blow::Freeze] {
        let (fault, took) = lose_executor(&mut cluster, blow).await;
        note(fault, took, PING_LIMIT + MARGIN);
    }
    // A leader whose pid is seen to be gone is replaced at once. A frozen one is like one on a machine that has died.
    for blow in [Blow::Kill, Blow::Terminate, Blow::Freeze] {
        let fault = Fault::Manager { blow, leads: true };
        note(fault, lose_leader(&mut cluster, fault).await, LEASE + MARGIN);
    }
    for fault in [Fault::KillRedis, Fault::CrashPostgres] {
        note(fault, lose_server(&mut cluster, fault).await, AFTER_A_SERVER);
    }
    recoveries
}

/// Waits until the last fault is over, and gives the leader.
async fn settle(cluster: &mut Cluster) -> usize {
    for manager in &mut cluster.managers {
        manager.ready().await;
    }
    let leader = cluster.leader().await;
    eventually("all executors have joined", async || cluster.managers[leader].executors().await.len() == EXECUTORS)
        .await;
    leader
}

/// Until the stage that it was running begins elsewhere.
async fn lose_executor(cluster: &mut Cluster, blow: Blow) -> (Fault, Duration) {
    let (leader, gate) = (settle(cluster).await, format!("{blow:?}"));
    let waits = task([probe(json!({"wait_for": gate}))]).with(json!({"max_restarts": 1_000}));
    let id = cluster.managers[leader].submit(waits).await;
    let pid = cluster.world.began(&id, 0).await.pid;
    let index = cluster.executors.iter().position(|executor| executor.pid() == pid).expect("one of the executors");
    let (fault, struck) = (Fault::Executor { blow, index }, Instant::now());
    fault.strike(cluster, leader).await;
    cluster.world.recorded(&id, 0, Event::Begin, 2).await;
    let took = struck.elapsed();
    cluster.world.open(&gate);
    fault.undo(cluster, leader).await;
    cluster.managers[leader].finished(&id).await;
    (fault, took)
}

/// Until a task that is then given to the other manager has finished.
async fn lose_leader(cluster: &mut Cluster, fault: Fault) -> Duration {
    let (leader, id) = (settle(cluster).await, fault.to_string().replace(' ', "-"));
    let (other, struck) = ([cluster.managers[1 - leader].api.clone()], Instant::now());
    fault.strike(cluster, leader).await;
    insist(&other, 0, &task([probe(json!({}))]).with(json!({"id": id}))).await;
    other[0].finished(&id).await;
    let took = struck.elapsed();
    fault.undo(cluster, leader).await;
    took
}

/// From when it takes connections again, until a task that fell due in the outage has finished.
async fn lose_server(cluster: &mut Cluster, fault: Fault) -> Duration {
    let leader = settle(cluster).await;
    let delay = (OUTAGE / 2).as_secs_f64();
    let id = cluster.managers[leader].submit(task([probe(json!({}))]).with(json!({"delay": delay}))).await;
    fault.strike(cluster, leader).await;
    tokio::time::sleep(OUTAGE).await;
    fault.undo(cluster, leader).await;
    let back = Instant::now();
    cluster.managers[leader].finished(&id).await;
    back.elapsed()
}
