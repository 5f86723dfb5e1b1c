//! The calls that wait for one of a pool's processes, and how they are shared out.

use std::{
    collections::VecDeque,
    num::NonZero,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

use baton_shared::{Json, Label, config::WorkerConfig, lock};
use tokio::sync::{Notify, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{protocol::Ready, read_ahead::ReadAhead};
use crate::{
    Context,
    methods::{Outcome, cancelled},
};

pub struct Pool {
    /// Its place in `workers`.
    pub index: usize,
    pub config: WorkerConfig,
    pub size: u32,
    /// Calls at once in each process.
    pub concurrency: u32,
    /// How long a call has to end once it is cancelled; zero if its workers cannot be told.
    pub cancel_grace: Duration,
    pub read_ahead: Arc<ReadAhead>,
    /// Processes that have been started, or tried, in place of another.
    pub replacements: AtomicU64,
    /// It has no process, and the last try to start one failed.
    pub is_down: AtomicBool,
    pub closing: CancellationToken,
    /// Changes when there may be a call to take.
    pub arrivals: watch::Sender<()>,
    /// Changes when a call has been told to stop.
    pub stops: watch::Sender<()>,
    arrived_alone: Notify,
    queues: Mutex<Queues>,
}

/// Neither queue is longer than the executor has slots.
struct Queues {
    shared: VecDeque<CallRequest>,
    /// Calls that need one of the spare processes.
    alone: VecDeque<CallRequest>,
    /// For each slot; none while it has no process that takes calls.
    loads: Vec<Option<Load>>,
    /// Calls that are still open in processes that have been replaced.
    in_retired: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Load {
    pub open: usize,
    pub most: usize,
}

pub struct CallRequest {
    pub method: Label,
    pub params: Json,
    pub context: Context,
    pub reply: oneshot::Sender<Outcome>,
}

pub fn size_of(config: &WorkerConfig) -> u32 {
    let cores = || std::thread::available_parallelism().map_or(1, NonZero::get) as u32;
    config.processes.map_or_else(cores, |count| count.get())
}

pub fn concurrency_of(config: &WorkerConfig, ready: &Ready) -> u32 {
    ready.concurrency.map_or(1, |own| own.get().min(config.concurrency.map_or(u32::MAX, |most| most.get())))
}

impl Pool {
    /// `ready` is what its first process said.
    pub fn new(index: usize, config: WorkerConfig, ready: &Ready, room_changed: Arc<Notify>) -> Self {
        let size = size_of(&config);
        Self {
            index,
            size,
            concurrency: concurrency_of(&config, ready),
            cancel_grace: config.cancel_grace.filter(|_| ready.cancel).unwrap_or_default().get(),
            config,
            read_ahead: Arc::new(ReadAhead::new(room_changed)),
            replacements: AtomicU64::new(0),
            is_down: AtomicBool::new(false),
            closing: CancellationToken::new(),
            arrivals: watch::Sender::new(()),
            stops: watch::Sender::new(()),
            arrived_alone: Notify::new(),
            queues: Mutex::new(Queues {
                shared: [].into(),
                alone: [].into(),
                loads: vec![None; size as usize],
                in_retired: 0,
            }),
        }
    }

    /// Calls at once in all its processes.
    pub fn capacity(&self) -> u32 {
        self.size.saturating_mul(self.concurrency)
    }

    /// Those that are running and take calls.
    pub fn processes(&self) -> usize {
        lock(&self.queues).loads.iter().flatten().count()
    }

    /// Whether a task that must run `alone` needs a process besides the usual ones.
    pub fn needs_own_process(&self, alone: bool) -> bool {
        alone && self.concurrency > 1
    }

    pub async fn call(&self, method: &Label, params: Json, context: &Context) -> Outcome {
        let (reply, mut outcome) = oneshot::channel();
        self.enqueue(
            CallRequest { method: method.clone(), params, context: context.clone(), reply },
            VecDeque::push_back,
        );
        let outcome = tokio::select! {
            biased;
            outcome = &mut outcome => outcome,
            () = context.stopped() => {
                self.drop_stopped();
                // If a process has it, the stage is over only once the call has ended there.
                outcome.await
            }
        };
        outcome.unwrap_or_else(|_| Err(cancelled()))
    }

    fn drop_stopped(&self) {
        let Queues { shared, alone, .. } = &mut *lock(&self.queues);
        [shared, alone].into_iter().for_each(|queue| queue.retain(|request| !request.context.is_stopped()));
        self.stops.send_replace(());
    }

    /// For a call that its process never read.
    pub(super) fn put_back(&self, request: CallRequest) {
        if !request.context.is_stopped() {
            self.enqueue(request, VecDeque::push_front);
        }
    }

    fn enqueue(&self, request: CallRequest, add: fn(&mut VecDeque<CallRequest>, CallRequest)) {
        request.context.clock().pause();
        let mut queues = lock(&self.queues);
        if self.needs_own_process(request.context.must_be_alone()) {
            add(&mut queues.alone, request);
            self.arrived_alone.notify_one();
        } else {
            add(&mut queues.shared, request);
        }
        self.arrivals.send_replace(());
    }

    /// Gives a slot's process its share of the waiting calls: enough to bring it level with the others that have room,
    /// so that calls that compute are spread over the cores.
    pub(super) fn take(&self, slot: usize, load: Load) -> Vec<CallRequest> {
        let queues = &mut *lock(&self.queues);
        self.note_load(queues, slot, Some(load));
        let with_room = || queues.loads.iter().flatten().filter(|load| load.open < load.most);
        let total = queues.shared.len() + with_room().map(|load| load.open).sum::<usize>();
        let level = total.div_ceil(with_room().count().max(1)).min(load.most);
        let count = level.saturating_sub(load.open).min(queues.shared.len());
        queues.loads[slot] = Some(Load { open: load.open + count, ..load });
        if count > 0 && queues.shared.len() > count {
            self.arrivals.send_replace(());
        }
        queues.shared.drain(..count).collect()
    }

    /// How many calls wait that no process has room for.
    pub(super) fn waiting_for_room(&self) -> usize {
        let queues = lock(&self.queues);
        queues
            .shared
            .len()
            .saturating_sub(queues.loads.iter().flatten().map(|load| load.most.saturating_sub(load.open)).sum())
    }

    /// The slot's process takes no more calls.
    pub(super) fn clear_slot(&self, slot: usize) {
        self.note_load(&mut lock(&self.queues), slot, None);
    }

    fn note_load(&self, queues: &mut Queues, slot: usize, load: Option<Load>) {
        let before = std::mem::replace(&mut queues.loads[slot], load);
        if before.map(|load| load.most) != load.map(|load| load.most) {
            self.update_capacity(queues);
            // The others may have left it a share.
            self.arrivals.send_replace(());
        }
    }

    /// A replaced process that had `before` calls open now has `after`.
    pub(super) fn note_retired_calls(&self, before: usize, after: usize) {
        let queues = &mut *lock(&self.queues);
        queues.in_retired = queues.in_retired + after - before;
        self.update_capacity(queues);
    }

    /// A call in a replaced process counts against the pool's concurrency, but not against what is left of the new
    /// process's `max_calls`.
    fn update_capacity(&self, queues: &Queues) {
        let in_slots: usize = queues.loads.iter().flatten().map(|load| load.most).sum();
        self.read_ahead.set_capacity((in_slots + queues.in_retired).min(self.capacity() as usize));
    }

    /// The first of those that need a spare process, and may share one that has `open` calls.
    pub(super) fn take_alone(&self, open: usize) -> Option<CallRequest> {
        let alone = &mut lock(&self.queues).alone;
        alone.remove(alone.iter().position(|request| request.context.most_in_process() > open)?)
    }

    pub(super) async fn next_alone(&self) -> CallRequest {
        loop {
            let arrived = self.arrived_alone.notified();
            if let Some(request) = lock(&self.queues).alone.pop_front() {
                return request;
            }
            arrived.await;
        }
    }
}
