//! One term as leader: from taking the lease until it is lost or given up.

use std::{
    collections::{HashMap, VecDeque},
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use baton_shared::outage::Outage;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    task::JoinSet,
    time::{Instant, timeout},
};
use tokio_util::sync::CancellationToken;

use super::{
    Call, Node,
    activity::Recorder,
    inserts,
    listener::{self, Batch},
    publisher::Publisher,
    retention,
    submit_pace::SubmitPace,
    writer::{self, Caller, Cycle, PipelinedStorage},
};
use crate::{
    scheduler::{Input, Reply, Request, Scheduler},
    store::{Result, Session, StoreError},
};

/// While a commit is under way, the next cycle begins only for this many tasks or reports. Fewer wait for the commit,
/// and share the next with all that come meanwhile.
const WORTH_A_COMMIT: usize = 500;
/// Cycles that have nothing to commit, and whose output waits for a commit before them.
const CYCLES_BEHIND: usize = 16;
/// One cycle takes up requests until they hold about this many tasks.
const TASKS_IN_A_CYCLE: usize = 4_000;
const FAILURES_IN_A_CYCLE: usize = 1_000;
const WRITE_BACK_EVERY: Duration = Duration::from_millis(200);
/// How long a stop waits for each of its last steps.
const STOP_STEP: Duration = Duration::from_secs(2);
/// A full disk takes the lease's small write and then refuses a larger one, so a term must last to end an outage.
const HEALTHY_AFTER: Duration = Duration::from_secs(1);

struct Leader<'a> {
    node: &'a Arc<Node>,
    scheduler: Scheduler<PipelinedStorage>,
    cycles: mpsc::Sender<Cycle>,
    /// A cycle leaves here those that it has no room for.
    inputs: VecDeque<Input>,
    /// The memory that the entries among those may take.
    room: Vec<OwnedSemaphorePermit>,
    /// By the tickets of their requests.
    callers: HashMap<usize, Caller>,
    last_ticket: usize,
    write_back_at: Instant,
    /// In `inputs`: tasks that requests hold, and messages.
    tasks: usize,
    messages: usize,
    pace: SubmitPace,
}

pub async fn lead(
    node: &Arc<Node>,
    session: Session,
    epoch: i64,
    calls: &mut mpsc::Receiver<Call>,
    outage: &mut Outage,
) -> Result<()> {
    let storage = PipelinedStorage::new(node.clone(), session, epoch);
    let scheduler =
        Scheduler::recover(node.settings.clone(), storage, epoch, fastrand::u64(..), node.clocks.read()).await?;
    let (events, from_streams) = mpsc::channel(node.sources.iter().map(|source| source.parallel_batches).sum());
    let room = Arc::new(Semaphore::new(listener::ROOM_BYTES));
    // These stop when the term does.
    let mut background = JoinSet::new();
    for index in 0..node.sources.len() {
        background.spawn(listener::listen(node.clone(), index, events.clone(), room.clone()));
    }
    background.spawn(inserts::listen(node.clone(), events.clone()));
    for webhook in &node.webhooks {
        background.spawn(webhook.clone().deliver(node.clone()));
    }
    for alert in &node.alerts {
        background.spawn(alert.clone().prepare(node).await);
    }
    background.spawn(retention::follow_setting(node.clone()));
    background.spawn(retention::forget(node.clone(), retention::Kept::Events));
    background.spawn(retention::forget(node.clone(), retention::Kept::AuditLog));
    background.spawn(count_failures(node.clone()));
    let (mut recorder, last_commit_made) = (JoinSet::new(), CancellationToken::new());
    recorder.spawn(Recorder::new(node.clone(), epoch).run(last_commit_made.clone()));
    let (cycles, to_write) = mpsc::channel(CYCLES_BEHIND);
    let writer = tokio::spawn(writer::run(node.clone(), to_write, Publisher::start(node.clone(), epoch, events)));
    let (inputs, room, callers, last_ticket, tasks, messages, pace) = Default::default();
    let mut leader = Leader {
        node,
        scheduler,
        cycles,
        inputs,
        room,
        callers,
        last_ticket,
        write_back_at: Instant::now(),
        tasks,
        messages,
        pace,
    };

    let served = leader.serve(calls, from_streams, outage).await;
    node.health.is_leader.store(false, Ordering::Relaxed);
    background.abort_all();
    let Leader { mut scheduler, cycles, callers, .. } = leader;
    drop(cycles);
    // If the writer has failed, the loop only knows that it has.
    let written = writer.await.unwrap_or_else(|panic| Err(StoreError::Unavailable(panic.to_string())));
    let mut publisher = written
        .and_then(|publisher| served.map(|()| publisher))
        .inspect_err(|error| writer::refuse(callers.into_values(), error))?;
    last_commit_made.cancel();
    let _ = timeout(STOP_STEP, async { tokio::join!(publisher.finish(), recorder.join_next()) }).await;
    let _ = timeout(STOP_STEP, scheduler.storage().idle().await?.release_lease(epoch)).await;
    tracing::info!("gave up the lease");
    Ok(())
}

impl Leader<'_> {
    /// It also ends, with no error of its own, when the writer has failed.
    async fn serve(
        &mut self,
        calls: &mut mpsc::Receiver<Call>,
        mut from_streams: mpsc::Receiver<Batch>,
        outage: &mut Outage,
    ) -> Result<()> {
        self.cycle().await?;
        drop(self.scheduler.storage().session().await?);
        let began = Instant::now();
        self.node.health.is_leader.store(true, Ordering::Relaxed);
        self.node.health.has_leader.store(true, Ordering::Relaxed);
        loop {
            let renew_at = self.scheduler.storage().renew_at;
            let wake_at = renew_at.min(Instant::now() + self.scheduler.sleep_time(self.node.clocks.read()));
            let cycles = self.cycles.clone();
            tokio::select! {
                biased;
                () = cycles.closed() => return Ok(()),
                () = self.node.shutdown.stop.cancelled() => {}
                () = tokio::task::yield_now(), if !self.inputs.is_empty() => {}
                Some(inputs) = from_streams.recv() => self.take_inputs(inputs),
                Some(call) = calls.recv() => self.take_call(call),
                () = sleep_until(wake_at) => {}
            }
            let is_last = self.node.shutdown.stop.is_cancelled();
            // Before the calls are taken: if the lease has gone, they can still be passed to whoever has it.
            if Instant::now() >= renew_at {
                drop(self.scheduler.storage().session().await?);
            }
            self.write_back().await?;
            self.gather(calls, &mut from_streams).await?;
            if is_last {
                self.scheduler.flush_now();
                return self.cycle().await;
            }
            self.cycle().await?;
            if began.elapsed() >= HEALTHY_AFTER {
                outage.succeeded();
            }
        }
    }

    /// Whatever is waiting shares the cycle. Nothing waits for more, unless it would wait for the database anyway, or
    /// a submission is about to come.
    async fn gather(
        &mut self,
        calls: &mut mpsc::Receiver<Call>,
        from_streams: &mut mpsc::Receiver<Batch>,
    ) -> Result<()> {
        while self.tasks == 0
            && (1..WORTH_A_COMMIT).contains(&self.messages)
            && let Some(deadline) = self.pace.next_expected(Instant::now(), self.node.waiters.added())
        {
            tokio::select! {
                biased;
                Some(call) = calls.recv() => self.take_call(call),
                Some(inputs) = from_streams.recv() => self.take_inputs(inputs),
                () = tokio::time::sleep_until(deadline) => break,
            }
        }
        while self.tasks + self.messages < WORTH_A_COMMIT {
            tokio::select! {
                biased;
                free = self.scheduler.storage().idle() => {
                    drop(free?);
                    break;
                }
                Some(inputs) = from_streams.recv() => self.take_inputs(inputs),
                Some(call) = calls.recv() => self.take_call(call),
            }
        }
        for _ in 0..from_streams.len() {
            from_streams.try_recv().into_iter().for_each(|batch| self.take_inputs(batch));
        }
        while self.tasks < TASKS_IN_A_CYCLE
            && let Ok(call) = calls.try_recv()
        {
            self.take_call(call);
        }
        Ok(())
    }

    /// Tries to return to `tasks` the rows that have been set aside.
    async fn write_back(&mut self) -> Result<()> {
        if self.node.database.has_set_aside() && Instant::now() >= self.write_back_at {
            self.scheduler.storage().write_back().await?;
            self.write_back_at = Instant::now() + WRITE_BACK_EVERY;
        }
        Ok(())
    }

    fn take_inputs(&mut self, Batch { inputs, room }: Batch) {
        self.room.extend(room);
        inputs.into_iter().for_each(|input| self.push(input));
    }

    fn push(&mut self, input: Input) {
        self.count(&input);
        self.inputs.push_back(input);
    }

    fn count(&mut self, input: &Input) {
        match input {
            Input::Request(_, Request::SubmitAll(batch)) => self.tasks += batch.len().max(1),
            Input::Request(..) => self.tasks += 1,
            Input::Entry(_, messages) => self.messages += messages.len(),
            _ => self.messages += 1,
        }
    }

    fn take_call(&mut self, Call { request, reply }: Call) {
        if matches!(&request, Request::Submit(_)) || matches!(&request, Request::SubmitAll(all) if all.len() == 1) {
            self.pace.note(Instant::now(), self.node.waiters.added());
        }
        self.last_ticket = self.last_ticket.wrapping_add(1);
        self.callers.insert(self.last_ticket, reply);
        self.push(Input::Request(self.last_ticket, request));
    }

    async fn cycle(&mut self) -> Result<()> {
        let (waiters, mut inputs) = (&self.node.waiters, std::mem::take(&mut self.inputs));
        let output = self.scheduler.cycle(&mut inputs, self.node.clocks.read(), &|id| waiters.wait_for(id)).await?;
        (self.tasks, self.messages) = (0, 0);
        // Each cycle takes at least one input, so the listeners get their room back in the end.
        if !inputs.iter().any(|input| matches!(input, Input::Entry(..))) {
            self.room.clear();
        }
        inputs.iter().for_each(|input| self.count(input));
        self.inputs = inputs;
        let write = self.scheduler.storage().take().await?;
        if let Ok(place) = self.cycles.reserve().await {
            let callers = output.replies.iter().map(|(ticket, _)| self.callers.remove(ticket)).collect();
            place.send(Cycle { write, output, callers });
            // Tokio runs the woken writer on this thread, which the next cycle would otherwise keep from it.
            tokio::task::yield_now().await;
        }
        Ok(())
    }
}

/// Has the loop count the tasks that have failed, with a quarter of its time at most.
async fn count_failures(node: Arc<Node>) {
    loop {
        let began = Instant::now();
        match node.call(Request::CountFailures(FAILURES_IN_A_CYCLE)).await {
            Ok(Reply::Count(0)) => return,
            _ => tokio::time::sleep(3 * began.elapsed().min(STOP_STEP)).await,
        }
    }
}

/// The timer rounds up to a millisecond, which would slow a step that only yields.
async fn sleep_until(at: Instant) {
    if at > Instant::now() { tokio::time::sleep_until(at).await } else { tokio::task::yield_now().await }
}
