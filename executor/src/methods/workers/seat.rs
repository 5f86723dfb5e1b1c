//! One place in a pool: gives calls to its process, and replaces it when it is lost.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use baton_shared::{Failure, TaskSpec};

use super::{
    pool::{Job, Pool},
    process::{Fault, Process},
    protocol::{self, Said},
};
use crate::methods::{Outcome, stopped};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A process that ends sooner, having begun no call, counts as one that could not start.
const SETTLED: Duration = Duration::from_secs(10);

pub async fn run(pool: Arc<Pool>, mut process: Process) {
    let mut pause = Duration::ZERO;
    let longer = |pause: Duration| (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE);
    loop {
        let (born, mut begun) = (Instant::now(), 0);
        let Some(lost) = serve(&pool, &mut process, &mut begun).await else { return process.close().await };
        pool.demand.process_ended();
        tracing::warn!(pool = pool.index, "replacing a worker: {lost}");
        pause = if begun > 0 || born.elapsed() > SETTLED { Duration::ZERO } else { longer(pause) };
        process = loop {
            let start = async {
                tokio::time::sleep(pause).await;
                pool.replacements.fetch_add(1, Ordering::Relaxed);
                Process::start(&pool.config).await
            };
            match pool.closing.run_until_cancelled(start).await {
                None => return,
                Some(Ok(process)) => break process,
                Some(Err(error)) => {
                    pause = longer(pause);
                    pool.is_down.store(pool.demand.processes() == 0, Ordering::Relaxed);
                    tracing::error!(pool = pool.index, next_try_in = ?pause, "{error}");
                }
            }
        };
        pool.is_down.store(false, Ordering::Relaxed);
        pool.demand.process_started();
    }
}

/// Serves until the process is dead, and says why it is; or until the pool closes.
async fn serve(pool: &Pool, process: &mut Process, begun: &mut u64) -> Option<String> {
    loop {
        let job = tokio::select! {
            biased;
            // First, so that no call goes to a process that is known to be lost.
            said = process.hear() => match said.and_then(outside_a_call) {
                Ok(()) => continue,
                Err(fault) => return Some(process.bury(fault).await.message),
            },
            job = pool.next_job() => job,
            () = pool.closing.cancelled() => return None,
        };
        let (id, began) = (*begun + 1, Instant::now());
        process.begin(protocol::request(id, &job.method, &job.params, &job.context), &job.context);
        let ended = tokio::select! {
            biased;
            () = job.context.stopped() => Err(Fault::Stopped),
            ended = converse(process, id, &job) => ended,
        };
        pool.demand.call_took(began.elapsed());
        match ended {
            Ok(outcome) => {
                *begun += 1;
                process.end();
                drop(job.reply.send(outcome));
            }
            Err(fault) => {
                let failure = process.bury(fault).await;
                let lost = failure.message.clone();
                let has_begun = process.has_read_its_call();
                *begun += u64::from(has_begun);
                match (job.context.is_stopped(), has_begun) {
                    (true, _) => drop(job.reply.send(Err(stopped()))),
                    (false, true) => drop(job.reply.send(Err(failure))),
                    (false, false) => pool.put_back(job),
                }
                return Some(lost);
            }
        }
    }
}

async fn converse(process: &mut Process, call: u64, job: &Job) -> Result<Outcome, Fault> {
    // A worker is not told that a subtask was refused, so it is the stage that fails.
    let mut spawned = Ok(());
    loop {
        match process.hear().await? {
            Said::Answer { id, outcome } if id == call => return Ok(spawned.and(outcome)),
            Said::Progress { id, fraction, message } if id == call => job.context.progress(fraction, message),
            Said::Spawn { id, task } if id == call => {
                let refuse = |error| Failure::new(Failure::INVALID_TASK, format!("subtask: {error}")).permanent();
                let spawn = |()| job.context.spawn(TaskSpec::parse_unchecked(task.text()).map_err(refuse)?);
                spawned = spawned.and_then(spawn);
            }
            other => outside_a_call(other)?,
        }
    }
}

/// For a line that is not about the running call. A thread that outlives its call may still report, harmlessly.
fn outside_a_call(said: Said) -> Result<(), Fault> {
    match said {
        Said::Progress { .. } | Said::Spawn { .. } => Ok(()),
        Said::Ready(_) => Err(Fault::Garbage("`ready` for a second time".to_owned())),
        Said::Answer { id, .. } => Err(Fault::Garbage(format!("an answer to call {id}, which is not running"))),
    }
}
