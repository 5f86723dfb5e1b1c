//! One term as leader: from taking the lease until it is lost or given up.

use std::{
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::outage::Outage;
use tokio::{
    sync::{mpsc, oneshot},
    task::JoinSet,
    time::{Instant, timeout},
};

use super::{Call, Node, listener, publisher::Publisher, retention};
use crate::{
    lifecycle::{Refusal, Ruling},
    scheduler::{Input, Reply, Request, Scheduler},
    store::{Result, Session},
};

/// One cycle takes up requests until they hold about this many tasks.
const TASKS_IN_A_CYCLE: usize = 4_000;
/// How long a stop waits for each of its last steps.
const PARTING: Duration = Duration::from_secs(2);
/// A full disk takes the lease's small write and then refuses a larger one, so a term must last to end an outage.
const PROBATION: Duration = Duration::from_secs(1);

struct Term<'a> {
    node: &'a Arc<Node>,
    epoch: i64,
    scheduler: Scheduler<Session>,
    publisher: Publisher,
    inputs: Vec<Input>,
    /// By ticket.
    callers: Vec<Option<oneshot::Sender<Ruling<Reply>>>>,
    renew_at: Instant,
}

pub async fn lead(
    node: &Arc<Node>,
    session: Session,
    epoch: i64,
    calls: &mut mpsc::Receiver<Call>,
    outage: &mut Outage,
) -> Result<()> {
    let renew_at = Instant::now() + node.settings.manager.lease.get() / 4;
    let scheduler =
        Scheduler::recover(node.settings.clone(), session, epoch, fastrand::u64(..), node.clocks.read()).await?;
    let (events, heard) = mpsc::channel(node.sources.iter().map(|source| source.parallel_batches).sum());
    // These stop when the term does.
    let mut duties = JoinSet::new();
    for index in 0..node.sources.len() {
        duties.spawn(listener::listen(node.clone(), index, events.clone()));
    }
    for webhook in &node.webhooks {
        duties.spawn(webhook.clone().deliver(node.clone()));
    }
    duties.spawn(retention::follow_setting(node.clone()));
    let publisher = Publisher::start(node.clone(), epoch, events);
    let mut term = Term { node, epoch, scheduler, publisher, inputs: Vec::new(), callers: Vec::new(), renew_at };

    let outcome = term.serve(calls, heard, outage).await;
    node.health.is_leader.store(false, Ordering::Relaxed);
    duties.abort_all();
    if let Err(error) = &outcome {
        let unknown =
            format!("the request may or may not have been carried out ({error}); with an `id` it is safe to repeat");
        term.callers
            .drain(..)
            .flatten()
            .for_each(|caller| drop(caller.send(Err(Refusal::Unavailable(unknown.clone())))));
        return outcome;
    }
    let _ = timeout(PARTING, term.publisher.finish()).await;
    let _ = timeout(PARTING, term.scheduler.ledger().release_lease(epoch)).await;
    tracing::info!("gave up the lease");
    Ok(())
}

impl Term<'_> {
    async fn serve(
        &mut self,
        calls: &mut mpsc::Receiver<Call>,
        mut heard: mpsc::Receiver<Vec<Input>>,
        outage: &mut Outage,
    ) -> Result<()> {
        self.cycle().await?;
        let began = Instant::now();
        self.node.health.is_leader.store(true, Ordering::Relaxed);
        self.node.health.has_leader.store(true, Ordering::Relaxed);
        loop {
            let wake_at = self.renew_at.min(Instant::now() + self.scheduler.patience(self.node.clocks.read()));
            let mut tasks = 0;
            tokio::select! {
                biased;
                () = self.node.shutdown.stop.cancelled() => self.scheduler.settle_now(),
                Some(inputs) = heard.recv() => self.inputs.extend(inputs),
                Some(call) = calls.recv() => tasks = self.take(call),
                () = sleep_until(wake_at) => {}
            }
            let is_last = self.node.shutdown.stop.is_cancelled();
            // Before the calls are taken: if the lease has gone, they can still be passed to whoever has it.
            self.renew().await?;
            // Whatever is waiting shares the commit, and nothing waits for more.
            for _ in 0..heard.len() {
                self.inputs.extend(heard.try_recv().unwrap_or_default());
            }
            while tasks < TASKS_IN_A_CYCLE
                && let Ok(call) = calls.try_recv()
            {
                tasks += self.take(call);
            }
            if is_last {
                self.scheduler.settle_now();
                return self.cycle().await;
            }
            self.cycle().await?;
            if began.elapsed() >= PROBATION {
                outage.succeeded();
            }
        }
    }

    /// Gives how many tasks the call holds.
    fn take(&mut self, Call { request, reply }: Call) -> usize {
        let tasks = if let Request::SubmitAll(batch) = &request { batch.len() } else { 1 };
        self.inputs.push(Input::Request(self.callers.len(), request));
        self.callers.push(Some(reply));
        tasks
    }

    /// In the loop itself, so that a loop that is stuck loses the lease.
    async fn renew(&mut self) -> Result<()> {
        if Instant::now() >= self.renew_at {
            let lease = self.node.settings.manager.lease.get();
            self.renew_at = Instant::now() + lease / 4;
            self.node.clocks.follow(self.scheduler.ledger().renew_lease(self.epoch, lease).await?);
            self.scheduler.ledger().prune_requests().await?;
        }
        Ok(())
    }

    async fn cycle(&mut self) -> Result<()> {
        let (feed, inputs) = (&self.node.feed, std::mem::take(&mut self.inputs));
        let clock = self.node.clocks.read();
        let mut output = self.scheduler.cycle(inputs, clock, &|id| feed.is_watched(id)).await?;
        let (replies, ended) = (std::mem::take(&mut output.replies), std::mem::take(&mut output.ended));
        self.node.metrics.record(&output, clock.steady.abs_diff(self.node.clocks.read().steady));
        feed.publish(&output.changes);
        if output.notified {
            self.node.notified.notify_waiters();
        }
        self.publisher.send(output);
        for (ticket, reply) in replies {
            self.callers.get_mut(ticket).and_then(Option::take).map(|caller| caller.send(reply));
        }
        self.callers.clear();
        for task in ended {
            feed.ended(&task.id.clone(), Some(Arc::new(task)));
        }
        Ok(())
    }
}

/// The timer rounds up to a millisecond, which would slow a step that only yields.
async fn sleep_until(at: Instant) {
    if at > Instant::now() { tokio::time::sleep_until(at).await } else { tokio::task::yield_now().await }
}
