//! The calls that wait for one of a pool's processes.

use std::{
    collections::VecDeque,
    num::NonZero,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64},
    },
};

use baton_shared::{Json, Label, config::WorkerConfig};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use super::demand::Demand;
use crate::{
    Context, lock,
    methods::{Outcome, stopped},
};

pub struct Pool {
    /// Its place in `workers`.
    pub index: usize,
    pub config: WorkerConfig,
    pub size: u32,
    pub demand: Arc<Demand>,
    /// Processes that have been started, or tried, in place of another.
    pub replacements: AtomicU64,
    /// It has no process, and the last try to start one failed.
    pub is_down: AtomicBool,
    pub closing: CancellationToken,
    /// No longer than the executor has slots.
    waiting: Mutex<VecDeque<Job>>,
    arrived: Notify,
}

pub struct Job {
    pub method: Label,
    pub params: Json,
    pub context: Context,
    pub reply: oneshot::Sender<Outcome>,
}

impl Pool {
    pub fn new(index: usize, config: WorkerConfig, eased: Arc<Notify>) -> Self {
        let cores = || std::thread::available_parallelism().map_or(1, NonZero::get) as u32;
        Self {
            index,
            size: config.processes.map_or_else(cores, |count| count.get()),
            config,
            demand: Arc::new(Demand::new(eased)),
            replacements: AtomicU64::new(0),
            is_down: AtomicBool::new(false),
            closing: CancellationToken::new(),
            waiting: Mutex::default(),
            arrived: Notify::new(),
        }
    }

    pub async fn call(&self, method: &Label, params: Json, context: &Context) -> Outcome {
        let (reply, mut outcome) = oneshot::channel();
        context.clock().pause();
        lock(&self.waiting).push_back(Job { method: method.clone(), params, context: context.clone(), reply });
        self.arrived.notify_one();
        let outcome = tokio::select! {
            biased;
            outcome = &mut outcome => outcome,
            () = context.stopped() => {
                lock(&self.waiting).retain(|job| !job.context.is_stopped());
                // If a process has it, the stage is over only once that is dead.
                outcome.await
            }
        };
        outcome.unwrap_or_else(|_| Err(stopped()))
    }

    pub(super) async fn next_job(&self) -> Job {
        loop {
            let arrived = self.arrived.notified();
            let job = lock(&self.waiting).pop_front();
            match job {
                Some(job) if job.context.is_stopped() => {}
                Some(job) => {
                    job.context.clock().resume();
                    return job;
                }
                None => arrived.await,
            }
        }
    }

    /// For a call that its process never read.
    pub(super) fn put_back(&self, job: Job) {
        job.context.clock().pause();
        lock(&self.waiting).push_front(job);
        self.arrived.notify_one();
    }
}
