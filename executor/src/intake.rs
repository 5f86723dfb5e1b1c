//! Reads tasks from one stream, as many as there are free slots.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::{
    outage::Outage,
    streams::Consumer,
    wire::{self, Message, RunTask},
};
use tokio::sync::{Semaphore, watch};

use crate::{attempt, engine::Engine, throttle::Throttle};

/// A read from Redis is never given up half way, so this is also how long leaving or a `sync` can wait for one.
const WAIT: Duration = Duration::from_millis(500);

pub struct Intake {
    pub consumer: Consumer,
    pub slots: u32,
    batch: usize,
    free: Arc<Semaphore>,
    /// Goes up when a read begins, and again once its tasks are reported: it is odd while one is in flight.
    reads: watch::Sender<u64>,
}

impl Intake {
    pub fn new(consumer: Consumer, slots: u32, batch: usize) -> Self {
        Self { consumer, slots, batch, free: Arc::new(Semaphore::new(slots as usize)), reads: watch::Sender::new(0) }
    }

    /// Waits until no slot is in use.
    pub async fn idle(&self) {
        drop(self.free.acquire_many(self.slots).await);
    }

    /// Waits until every task that Redis has handed over by now has a report in the queue.
    pub async fn caught_up(&self) {
        let mut reads = self.reads.subscribe();
        let target = reads.borrow().next_multiple_of(2);
        drop(reads.wait_for(|reads| *reads >= target).await);
    }

    pub async fn run(self: Arc<Self>, engine: Arc<Engine>) {
        let stop = &engine.shutdown.stop;
        let mut link = engine.streams.link();
        let mut outage = Outage::new("read tasks");
        let (mut garbage, mut strangers) = (Throttle::default(), Throttle::default());
        stop.run_until_cancelled(engine.heartbeat.heard.cancelled()).await;
        while let Some(count) = stop.run_until_cancelled(self.room(&engine)).await {
            self.reads.send_modify(|reads| *reads += 1);
            let outcome = tokio::select! {
                outcome = link.take(&self.consumer, count, WAIT) => outcome,
                () = stop.cancelled(), if engine.streams.is_in_process() => Ok(Vec::new()),
            };
            for message in outcome.iter().flatten().flat_map(|entry| wire::decode(&entry.body)) {
                let stream = &self.consumer.stream;
                if !matches!(message, Ok(Message::RunTask(_))) {
                    engine.dropped_messages.fetch_add(1, Ordering::Relaxed);
                }
                match message {
                    Ok(Message::RunTask(task)) => self.accept(&engine, *task, &mut strangers),
                    Ok(other) => garbage.warn(format_args!("dropped `{}`, which {stream} is not for", other.method())),
                    Err(error) => garbage.warn(format_args!("dropped a bad entry of {stream}: {error}")),
                }
            }
            self.reads.send_modify(|reads| *reads += 1);
            match outcome {
                Ok(_) => outage.succeeded(),
                Err(error) => drop(stop.run_until_cancelled(tokio::time::sleep(outage.failed(&error))).await),
            }
        }
    }

    /// Waits until a task can be taken, and says how many.
    async fn room(&self, engine: &Engine) -> usize {
        drop(self.free.acquire().await);
        for manager in engine.managers() {
            manager.reporter.room().await;
        }
        let wanted = engine.pools.room().await;
        self.free.available_permits().min(wanted).clamp(1, self.batch)
    }

    fn accept(&self, engine: &Arc<Engine>, task: RunTask, strangers: &mut Throttle) {
        let manager = engine.listed_manager(&task.reply_to).or_else(|| {
            let manager = engine.unlisted_manager(&task.reply_to);
            let fate = if manager.is_some() { "it runs, but that manager gets no pings" } else { "it is dropped" };
            strangers.warn(format_args!(
                "a task came from the manager of {:.300}, which `manager_namespace` does not list; {fate}",
                task.reply_to
            ));
            manager
        });
        if let Some(manager) = manager {
            // An entry that holds several tasks can bring more than there are slots.
            let slot = self.free.clone().try_acquire_owned().ok();
            attempt::start(engine, manager, task, slot);
        }
    }
}
