//! Pools of long-lived processes, each of which takes as many calls at once as it says that it can.

pub mod check;
mod pool;
mod process;
mod protocol;
mod read_ahead;
mod step_notices;
mod supervisor;
mod worker;

use std::{sync::Arc, time::Duration};

use anyhow::anyhow;
use baton_shared::{
    Json, Label, Span,
    config::{ExecutorSettings, Secret},
    wire::Definitions,
};
use futures_util::future::{BoxFuture, try_join_all};
pub use pool::Pool;
use process::Process;
#[cfg(fuzzing)]
pub use protocol::{CallEvent, WorkerMessage};
pub use read_ahead::Reservation;
use tokio::{sync::Notify, task::JoinSet};

use super::{Batched, Method, Methods, Outcome, process::KILL_WITHIN};
use crate::Context;

/// For each pool, how many further processes may look for the call that has killed one. Each takes its memory.
const SPARE_PROCESSES: u32 = 8;

/// The calls of a process that has died are shared out among the spare ones, and so on, until the guilty one is alone.
pub fn neighbours_after(calls: u32) -> u32 {
    calls.div_ceil(SPARE_PROCESSES).saturating_sub(1)
}

struct WorkerMethod {
    name: Label,
    pool: Arc<Pool>,
}

impl Method for WorkerMethod {
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        Box::pin(self.pool.call(&self.name, params, context))
    }

    fn stop_within(&self) -> Duration {
        self.pool.cancel_grace + KILL_WITHIN
    }

    fn runs_in_a_child(&self) -> bool {
        true
    }

    fn pool(&self) -> Option<&Arc<Pool>> {
        Some(&self.pool)
    }
}

/// All of an executor's pools.
#[derive(Default)]
pub struct Pools {
    pub all: Vec<Arc<Pool>>,
    /// The only pool of an executor that has no other methods but the built-in ones.
    pub only_pool: Option<Arc<Pool>>,
    /// What their code defines, if any of them names its application.
    pub definitions: Option<Definitions>,
    /// The longest that any of them asks for.
    pub shutdown_grace: Option<Span>,
    /// A pool may have room that it lacked.
    room_changed: Arc<Notify>,
}

impl Pools {
    /// Starts every process and registers its methods. It must run on a thread that outlives the processes.
    /// The tasks that it gives look after them, until [`close`](Self::close).
    pub async fn start(settings: &ExecutorSettings, methods: &mut Methods) -> anyhow::Result<(Self, JoinSet<()>)> {
        let (mut pools, mut supervisors) = (Self::default(), JoinSet::new());
        let is_only = settings.workers.0.len() == 1 && methods.are_all_built_in();
        for (index, mut config) in settings.workers.0.iter().cloned().enumerate() {
            config.cancel_grace = config.cancel_grace.or(Some(settings.cancel_grace));
            config.max_calls = config.max_calls.or(settings.max_calls);
            config.max_memory = config.max_memory.or(settings.max_memory);
            config.env.extend((!settings.task_logs.0).then(|| ("BATON_TASK_LOGS".to_owned(), Secret::new("false"))));
            let refuse = |error| anyhow!("TaskExecutor: workers[{index}]: {error}");
            let starts = (0..pool::size_of(&config)).map(|_| Process::start(&config));
            let started = try_join_all(starts).await.map_err(refuse)?;
            let ready = started.first().map(|process| process.ready.clone()).unwrap_or_default();
            let pool = Arc::new(Pool::new(index, config, &ready, pools.room_changed.clone()));
            for name in &ready.methods {
                let method = WorkerMethod { name: Label::unchecked(name), pool: pool.clone() };
                let method: Arc<dyn Method> =
                    if ready.batches.contains(name) { Arc::new(Batched(method)) } else { Arc::new(method) };
                methods.add(name, method).map_err(|error| refuse(format!("{error:#}")))?;
            }
            pools.shutdown_grace = pools.shutdown_grace.max(ready.shutdown_grace);
            pools
                .define(ready.definitions, ready.methods.iter().map(|name| Label::unchecked(name)))
                .map_err(|error| refuse(error.to_string()))?;
            for (slot, process) in started.into_iter().enumerate() {
                supervisors.spawn(supervisor::run(pool.clone(), slot, process));
            }
            for _ in 0..if pool.needs_own_process(true) { SPARE_PROCESSES } else { 0 } {
                supervisors.spawn(supervisor::run_alone(pool.clone()));
            }
            pools.only_pool = is_only.then(|| pool.clone());
            pools.all.push(pool);
        }
        Ok((pools, supervisors))
    }

    pub fn define(
        &mut self,
        more: Definitions,
        methods: impl Iterator<Item = Label>,
    ) -> Result<(), baton_shared::Invalid> {
        if more == Definitions::default() {
            return Ok(());
        }
        let all = self.definitions.get_or_insert_default();
        all.add(more, methods);
        all.check()
    }

    /// The slots that an executor needs on top of its usual ones, to keep busy the workers that take many calls: one
    /// for each call, and one for a task that is read ahead or waits to run alone.
    pub fn extra_slots(&self) -> usize {
        self.all.iter().filter(|pool| pool.concurrency > 1).map(|pool| 2 * pool.capacity() as usize).sum()
    }

    /// How long a worker may take to exit.
    pub fn exit_within(&self) -> Duration {
        self.all.iter().map(|pool| pool.cancel_grace).max().unwrap_or_default()
    }

    /// Waits until every pool could take a task, and says how many: a task's method is not known before it is read.
    pub async fn room(&self) -> usize {
        // With other methods to serve, a pool that is merely full must not stop the reading.
        let spare = usize::from(self.only_pool.is_none());
        loop {
            let room_changed = self.room_changed.notified();
            match self.all.iter().map(|pool| pool.read_ahead.room(spare)).min().unwrap_or(usize::MAX) {
                // Room also comes with time.
                0 => drop(tokio::time::timeout(Duration::from_secs(1), room_changed).await),
                room => return room,
            }
        }
    }

    pub fn close(&self) {
        self.all.iter().for_each(|pool| pool.closing.cancel());
    }
}
