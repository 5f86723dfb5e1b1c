//! Pools of long-lived processes, each of which runs one stage at a time.

mod demand;
mod lines;
mod pool;
mod process;
mod protocol;
mod seat;

use std::{sync::Arc, time::Duration};

use anyhow::anyhow;
use baton_shared::{Json, Label, config::WorkerConfig};
pub use demand::Claim;
use futures_util::future::{BoxFuture, try_join_all};
pub use pool::Pool;
use process::Process;
use tokio::{sync::Notify, task::JoinSet};

use super::{Method, Methods, Outcome};
use crate::Context;

struct WorkerMethod {
    name: Label,
    pool: Arc<Pool>,
}

impl Method for WorkerMethod {
    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        Box::pin(self.pool.call(&self.name, params, context))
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
    pub sole: Option<Arc<Pool>>,
    /// A pool may have room that it lacked.
    eased: Arc<Notify>,
}

impl Pools {
    /// Starts every process and registers its methods. It must run on a thread that outlives the processes.
    /// The tasks that it gives look after them, until [`close`](Self::close).
    pub async fn start(configs: &[WorkerConfig], methods: &mut Methods) -> anyhow::Result<(Self, JoinSet<()>)> {
        let (mut pools, mut seats) = (Self::default(), JoinSet::new());
        let is_sole = configs.len() == 1 && methods.are_all_built_in();
        for (index, config) in configs.iter().enumerate() {
            let pool = Arc::new(Pool::new(index, config.clone(), pools.eased.clone()));
            let refuse = |error| anyhow!("TaskExecutor: workers[{index}]: {error}");
            let started = try_join_all((0..pool.size).map(|_| Process::start(config))).await.map_err(refuse)?;
            for name in started.first().into_iter().flat_map(|process| &process.methods) {
                let method = WorkerMethod { name: Label::unchecked(name), pool: pool.clone() };
                methods.add(name, Arc::new(method)).map_err(|error| refuse(format!("{error:#}")))?;
            }
            for process in started {
                pool.demand.process_started();
                seats.spawn(seat::run(pool.clone(), process));
            }
            pools.sole = is_sole.then(|| pool.clone());
            pools.all.push(pool);
        }
        Ok((pools, seats))
    }

    /// Waits until every pool could take a task, and says how many: a task's method is not known before it is read.
    pub async fn room(&self) -> usize {
        // With other methods to serve, a pool that is merely full must not stop the reading.
        let spare = usize::from(self.sole.is_none());
        loop {
            let eased = self.eased.notified();
            match self.all.iter().map(|pool| pool.demand.room(spare)).min().unwrap_or(usize::MAX) {
                // Room also comes with time.
                0 => drop(tokio::time::timeout(Duration::from_secs(1), eased).await),
                room => return room,
            }
        }
    }

    pub fn close(&self) {
        self.all.iter().for_each(|pool| pool.closing.cancel());
    }
}
