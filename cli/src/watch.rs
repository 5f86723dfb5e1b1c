//! Follows tasks until they are done.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use baton_client::Client;
use baton_shared::{Status, TaskId, Timestamp, api::Task};
use futures_util::{StreamExt, TryStreamExt, stream, stream::FuturesUnordered};

use crate::{progress::Progress, show};

/// Requests in flight, so that a file of any size takes few sockets.
pub const REQUESTS: usize = 32;
/// The manager answers the moment a task is done, so these two only set how often progress is drawn.
const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
/// How long the manager may be away, as in a restart or a failover.
const RETRY_FOR: Duration = Duration::from_secs(60);

/// The tasks as they stand, in the order of `ids`.
pub async fn fetch(client: &Client, ids: &[TaskId]) -> Result<Vec<Task>> {
    Ok(stream::iter(ids).map(|id| client.get(id)).buffered(REQUESTS).try_collect().await?)
}

/// The tasks once they are done, in the order of `ids`. Shows progress meanwhile.
pub async fn until_done(client: &Client, ids: &[TaskId]) -> Result<Vec<Task>> {
    let started = Instant::now();
    let mut progress = Progress::new(ids.len());
    let mut pending: VecDeque<usize> = (0..ids.len()).collect();
    let mut requests = FuturesUnordered::new();
    let mut done = Vec::with_capacity(ids.len());
    loop {
        // The longer the tasks take, the less each moment matters, and the less the manager is asked.
        let wait = (started.elapsed() / 60).clamp(FIRST_WAIT, LONGEST_WAIT);
        while requests.len() < REQUESTS
            && let Some(index) = pending.pop_front()
        {
            requests.push(async move { (index, look(client, &ids[index], wait).await) });
        }
        let Some((index, task)) = requests.next().await else { break };
        let task = task.with_context(|| format!("while waiting for {}", ids[index]))?;
        progress.update(index, &task);
        if task.done {
            done.push((index, task));
        } else if is_held(&task) {
            pending.push_back(index);
        } else {
            pending.push_front(index);
        }
    }
    done.sort_unstable_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, task)| task).collect())
}

/// Whether tasks behind it in the file are likely to end first, and so to be more worth watching.
fn is_held(task: &Task) -> bool {
    match task.status {
        Status::Idle => !task.enabled || task.next_run > Timestamp::now(),
        Status::Queued | Status::Executed => false,
        _ => true,
    }
}

async fn look(client: &Client, id: &TaskId, wait: Duration) -> baton_client::Result<Task> {
    let mut away_since = None;
    loop {
        match client.wait(id, wait).await {
            Err(error) if error.is_transient() => {
                if away_since.get_or_insert_with(Instant::now).elapsed() > RETRY_FOR {
                    return Err(error);
                }
                static TOLD: std::sync::Once = std::sync::Once::new();
                TOLD.call_once(|| show::note(format_args!("{error} (trying again for {}s)", RETRY_FOR.as_secs())));
                tokio::time::sleep(Duration::from_millis(500)).await;
            }
            answer => return answer,
        }
    }
}
