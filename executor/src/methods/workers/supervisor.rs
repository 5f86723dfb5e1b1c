//! Keeps a pool's processes running: one for each slot, and a few more for calls that must run alone.

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use tokio::{task::JoinSet, time::timeout};

use super::{
    pool::Pool,
    process::Process,
    worker::{Ending, Worker},
};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A process that ends sooner, having begun no call, counts as one that could not start.
const SETTLED: Duration = Duration::from_secs(10);
/// For each slot, how many processes that were replaced for their size may still be finishing their calls. Then the next
/// waits for one to end. Others are bounded by the slot's calls at once, since each has at least one.
const MOST_TOO_LARGE: usize = 4;
/// How long a process for calls that run alone is kept after its last.
const KEEP_IDLE: Duration = Duration::from_secs(2);

fn longer(pause: Duration) -> Duration {
    (2 * pause).clamp(FIRST_PAUSE, LONGEST_PAUSE)
}

pub async fn run(pool: Arc<Pool>, slot: usize, first: Process) {
    let (mut next, mut pause, mut retired) = (Some(first), Duration::ZERO, JoinSet::new());
    while let Some(process) = next {
        let (mut worker, born) = (Worker::new(pool.clone(), process), Instant::now());
        let ending = worker.serve(Some(slot)).await;
        pool.clear_slot(slot);
        let has_worked = worker.has_begun || worker.has_calls();
        pause = if has_worked || born.elapsed() > SETTLED { Duration::ZERO } else { longer(pause) };
        let most_retired = MOST_TOO_LARGE.max(if worker.is_too_large { 0 } else { pool.concurrency as usize });
        match ending {
            Ending::Lost(why) => tracing::warn!(pool = pool.index, "replacing a worker: {why}"),
            Ending::Retired(why) => {
                tracing::info!(pool = pool.index, "replacing a worker once its calls have ended: {why}");
                retired.spawn(finish(worker));
            }
            Ending::Idle | Ending::PoolClosed => {
                worker.close().await;
                break;
            }
        }
        while retired.try_join_next().is_some() {}
        if retired.len() > most_retired {
            retired.join_next().await;
        }
        next = replace(&pool, &mut pause).await;
    }
    retired.join_all().await;
}

/// Tries until a process starts, or the pool closes.
async fn replace(pool: &Pool, pause: &mut Duration) -> Option<Process> {
    loop {
        let start = async {
            tokio::time::sleep(*pause).await;
            pool.replacements.fetch_add(1, Ordering::Relaxed);
            Process::start(&pool.config).await
        };
        let started = pool.closing.run_until_cancelled(start).await?;
        pool.is_down.store(started.is_err() && pool.processes() == 0, Ordering::Relaxed);
        match started {
            Ok(process) => return Some(process),
            Err(error) => {
                *pause = longer(*pause);
                tracing::error!(pool = pool.index, next_try_in = ?*pause, "{error}");
            }
        }
    }
}

/// Sees the worker's calls to their end, and gives it back if it can take another.
async fn finish(mut worker: Worker) -> Option<Worker> {
    match worker.serve(None).await {
        Ending::Idle if !worker.is_retired() => return Some(worker),
        Ending::Lost(why) => tracing::warn!("lost a worker: {why}"),
        _ => worker.close().await,
    }
    None
}

/// Starts a spare process when a call needs one.
pub async fn run_alone(pool: Arc<Pool>) {
    let (mut idle, mut pause) = (None::<Worker>, Duration::ZERO);
    loop {
        let limit = if idle.is_some() { KEEP_IDLE } else { Duration::MAX };
        match pool.closing.run_until_cancelled(timeout(limit, pool.next_alone())).await {
            Some(Ok(request)) => {
                let mut worker = match idle.take() {
                    Some(worker) => worker,
                    None => match replace(&pool, &mut pause).await {
                        Some(process) => Worker::new(pool.clone(), process),
                        None => return,
                    },
                };
                worker.is_spare = true;
                worker.begin(request);
                idle = finish(worker).await;
                // In case it died before it had read the call, which then comes straight back.
                pause = if idle.is_some() { Duration::ZERO } else { FIRST_PAUSE };
            }
            waited => {
                if let Some(worker) = idle.take() {
                    worker.close().await;
                }
                if waited.is_none() {
                    return;
                }
            }
        }
    }
}
