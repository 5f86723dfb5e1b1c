//! A rolling upgrade under load, in the order that docs/how-to/upgrading.md gives: the managers, and then the executors.

use std::{cell::Cell, collections::HashSet, path::Path, time::Instant};

use fastrand::Rng;
use serde_json::json;

use super::{
    Breach, Options, Report,
    check::{self, require},
    cluster::{Cluster, EXECUTORS},
    outcome::Outcome,
    workload::Workload,
};
use crate::{With, binary, echo, eventually, task};

/// One before the first program is replaced, and one after each.
const PHASES: usize = 1 + 2 + EXECUTORS;

/// Every stop is graceful, so the checks are those of a run with no faults: no stage may run twice.
pub async fn upgrade(released: &Path, options: &Options) -> Report {
    let mut random = Rng::with_seed(options.seed);
    let workload = Workload::new(options.tasks, false, &mut random);
    let mut cluster = Cluster::start_from(released, false).await;
    let (started, allowed, managers) = (Instant::now(), Cell::new(0), cluster.apis());
    let (repeats, side_by_side) =
        tokio::join!(workload.submit(&managers, &allowed, random.fork()), roll(&mut cluster, &allowed, options.tasks));
    let mut outcome = Outcome::gather(&mut cluster, workload, options.keep.as_deref()).await;
    (outcome.repeats, outcome.elapsed, outcome.began_with_a_release) = (repeats, started.elapsed(), true);
    let mut report = check::judge(&outcome);
    report.note(Breach::Other, "the upgrade", require(side_by_side, || "old and new never ran together".to_owned()));
    report
}

/// Gives whether old and new executors both ran stages in one phase.
async fn roll(cluster: &mut Cluster, allowed: &Cell<usize>, tasks: usize) -> bool {
    let (mut new_executors, mut side_by_side) = (HashSet::new(), false);
    for phase in 0..PHASES {
        match phase {
            0 => {}
            // The standby goes first, so that a new manager serves for a while under an old leader.
            1 | 2 => {
                let leader = cluster.leader().await;
                let index = if phase == 1 { 1 - leader } else { leader };
                println!("replacing manager {index}");
                cluster.managers[index].process.stop().await;
                cluster.managers[index].process.install(binary("baton-manager"));
                cluster.replace_manager(index).await;
            }
            _ => {
                let index = phase - 3;
                println!("replacing executor {index}");
                cluster.executors[index].stop().await;
                cluster.executors[index].install(binary("probe-executor"));
                cluster.replace_executor(index).await;
                new_executors.insert(cluster.executors[index].pid());
            }
        }
        let before = cluster.world.records().len();
        allowed.set(tasks * (phase + 1) / PHASES);
        if phase >= 2 {
            run_new_fields(cluster).await;
        }
        // A third of this phase's stages are left, so that the next stop comes under load.
        let enough = 2 * 2 * tasks * (phase + 1) / PHASES;
        let records = eventually("stages run", async || Some(cluster.world.records()).filter(|all| all.len() > enough));
        let ages: HashSet<_> = records.await[before..].iter().map(|each| new_executors.contains(&each.pid)).collect();
        side_by_side |= ages.len() == 2;
    }
    side_by_side
}

/// Once the managers are new, tasks that use what is new must run on old executors too.
async fn run_new_fields(cluster: &Cluster) {
    let (manager, params) = (&cluster.managers[0], json!(["[0]", "`[id]`"]));
    let plain = task([echo(&params).with(json!({"templates": false}))]).with(json!({"priority": 1}));
    for id in manager.submit_all(vec![plain; 20]).await {
        assert_eq!(manager.finished(&id).await["result"][0], params);
    }
}
