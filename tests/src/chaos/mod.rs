//! Tasks on real processes while they fail, checked against the record that the handlers keep.

mod calls;
mod check;
mod cluster;
mod faults;
mod fleet;
mod functions;
pub mod libraries;
mod outcome;
mod overlaps;
pub mod patterns;
mod recovery;
mod report;
mod upgrade;
mod workflows;
mod workload;

use std::{cell::Cell, path::PathBuf, time::Instant};

use cluster::Cluster;
use fastrand::Rng;
use outcome::Outcome;
pub use recovery::{Recovery, measure};
pub use report::{Breach, Report};
pub use upgrade::upgrade;
use workload::Workload;

pub struct Options {
    /// At least 100, so that each fault has some to hit.
    pub tasks: usize,
    pub seed: u64,
    pub faults: bool,
    /// Where to save the logs, the record and the tasks.
    pub keep: Option<PathBuf>,
}

/// It panics, and shows the logs, if a process ends by itself or work does not go on after a fault.
pub async fn run(options: &Options) -> Report {
    let outcome = play(options).await;
    check::judge(&outcome)
}

async fn play(options: &Options) -> Outcome {
    println!("{} tasks, seed {}", options.tasks, options.seed);
    let mut random = Rng::with_seed(options.seed);
    let workload = Workload::new(options.tasks, true, &mut random);
    let plan = if options.faults { faults::plan(options.tasks, &mut random) } else { Vec::new() };
    let mut cluster = Cluster::start(options.faults).await;

    let (started, released, managers) = (Instant::now(), Cell::new(0), cluster.apis());
    let (repeats, faults) = tokio::join!(
        workload.submit(&managers, &released, random.fork()),
        faults::inflict(&plan, &mut cluster, &released, options.tasks),
    );
    let mut outcome = Outcome::gather(&mut cluster, workload, options.keep.as_deref()).await;
    (outcome.repeats, outcome.faults, outcome.elapsed) = (repeats, faults, started.elapsed());
    outcome
}

#[cfg(test)]
mod tests;
