//! Writes each cycle's commit and then lets its output go, while the loop is already working on the next cycle.
//!
//! Commits are made in order on one connection, a read waits for the commit before it, and after a failure nothing
//! more is written or told. So all that anybody can see is what a loop that waited for each commit would have done.

use std::sync::Arc;

use baton_shared::{
    Label, TaskId, Timestamp,
    api::{Step, Topic},
};
use tokio::{
    sync::{Mutex, OwnedMappedMutexGuard, OwnedMutexGuard, mpsc, oneshot},
    time::Instant,
};

use super::{Node, publisher::Publisher};
use crate::{
    lifecycle::Refusal,
    scheduler::{Output, Reply},
    store::{
        Commit, EventLookup, EventRow, LinkRead, Lookup, Position, Result, Session, StepRange, Storage, StoreError,
        StoredRow, StoredSummary,
    },
};

pub type Caller = oneshot::Sender<Result<Reply, Refusal>>;

/// The session is gone once a commit has failed.
type SessionLock = OwnedMutexGuard<Option<Session>>;
type LockedSession = OwnedMappedMutexGuard<Option<Session>, Session>;

/// The leader's storage. It only keeps the cycle's commit, for [`PipelinedStorage::take`].
pub struct PipelinedStorage {
    node: Arc<Node>,
    epoch: i64,
    session: Arc<Mutex<Option<Session>>>,
    commit: Option<Commit>,
    pub renew_at: Instant,
}

pub struct Write {
    lock: SessionLock,
    epoch: i64,
    commit: Commit,
}

pub struct Cycle {
    pub write: Option<Write>,
    pub output: Output,
    /// One for each of the output's replies.
    pub callers: Vec<Option<Caller>>,
}

fn abandoned() -> StoreError {
    StoreError::Unavailable("an earlier commit has failed".to_owned())
}

impl PipelinedStorage {
    /// For a lease that has just been taken.
    pub fn new(node: Arc<Node>, session: Session, epoch: i64) -> Self {
        let renew_at = Instant::now() + node.settings.manager.lease.get() / 4;
        Self { node, epoch, session: Arc::new(Mutex::new(Some(session))), commit: None, renew_at }
    }

    /// Waits until no commit is under way. Dropping the future does no harm.
    pub async fn idle(&self) -> Result<LockedSession> {
        OwnedMutexGuard::try_map(self.session.clone().lock_owned().await, Option::as_mut).map_err(|_| abandoned())
    }

    /// The same, and renews the lease if it is time. So a loop keeps the lease for as long as it gets anywhere.
    pub async fn session(&mut self) -> Result<LockedSession> {
        let (mut session, lease) = (self.idle().await?, self.node.settings.manager.lease.get());
        if Instant::now() >= self.renew_at {
            self.renew_at = Instant::now() + lease / 4;
            self.node.clocks.follow(session.renew_lease(self.epoch, lease).await?);
            session.prune_requests().await?;
        }
        Ok(session)
    }

    pub async fn write_back(&mut self) -> Result<()> {
        self.session().await?.write_back(self.epoch).await
    }

    /// The cycle's commit, if it has one, once it is its turn.
    pub async fn take(&mut self) -> Result<Option<Write>> {
        let Some(commit) = self.commit.take() else { return Ok(None) };
        drop(self.session().await?);
        Ok(Some(Write { lock: self.session.clone().lock_owned().await, epoch: self.epoch, commit }))
    }
}

impl Storage for PipelinedStorage {
    async fn tasks(&mut self, lookup: Lookup<'_>) -> Result<Vec<StoredRow>> {
        self.session().await?.tasks(lookup).await
    }

    async fn values(&mut self, digests: &[Label]) -> Result<Vec<(Label, String)>> {
        self.session().await?.values(digests).await
    }

    async fn steps(&mut self, ranges: &[StepRange]) -> Result<Vec<(TaskId, Step)>> {
        self.session().await?.steps(ranges).await
    }

    async fn permits(&mut self) -> Result<Vec<(String, i64)>> {
        self.session().await?.permits().await
    }

    async fn last_output(
        &mut self,
        read: crate::store::OutputBefore<'_>,
    ) -> Result<Option<(u32, baton_shared::wire::OutputPlace)>> {
        self.session().await?.last_output(read).await
    }

    async fn last_id_before(&mut self, end: &str) -> Result<Option<String>> {
        self.session().await?.last_id_before(end).await
    }

    async fn next_wake(&mut self, after: Timestamp) -> Result<Option<Position>> {
        self.session().await?.next_wake(after).await
    }

    async fn links(&mut self, reads: &[LinkRead]) -> Result<Vec<Vec<(i64, TaskId)>>> {
        self.session().await?.links(reads).await
    }

    async fn next_events(&mut self, reads: &[(Topic, i64)]) -> Result<Vec<Option<(i64, usize)>>> {
        self.session().await?.next_events(reads).await
    }

    async fn events(&mut self, lookup: EventLookup<'_>) -> Result<Vec<EventRow>> {
        self.session().await?.events(lookup).await
    }

    async fn requests(&mut self, limit: usize) -> Result<Vec<(String, String)>> {
        self.session().await?.requests(limit).await
    }

    async fn summary(&mut self) -> Result<StoredSummary> {
        self.session().await?.summary().await
    }

    async fn commit(&mut self, _epoch: i64, commit: Commit) -> Result<()> {
        self.commit = Some(commit);
        Ok(())
    }
}

impl Write {
    /// Gives the commit back, so that freeing it can wait until the output has gone.
    async fn make(mut self, node: &Node) -> Result<Commit> {
        let (mut session, began) = (self.lock.take().ok_or_else(abandoned)?, Instant::now());
        session.write(self.epoch, &self.commit).await?;
        node.metrics.commits.observe(began.elapsed().as_secs_f64());
        *self.lock = Some(session);
        Ok(self.commit)
    }
}

/// Runs until the loop has no more cycles, or a commit fails.
pub async fn run(node: Arc<Node>, mut cycles: mpsc::Receiver<Cycle>, mut publisher: Publisher) -> Result<Publisher> {
    while let Some(Cycle { write, mut output, mut callers }) = cycles.recv().await {
        let _commit = match write {
            None => None,
            Some(write) => match write.make(&node).await {
                Ok(commit) => Some(commit),
                Err(error) => {
                    cycles.close();
                    while let Some(later) = cycles.recv().await {
                        callers.extend(later.callers);
                    }
                    refuse(callers.into_iter().flatten(), &error);
                    return Err(error);
                }
            },
        };
        let replies = std::mem::take(&mut output.replies);
        node.waiters.ended(std::mem::take(&mut output.ended), &output.changes);
        node.events.publish(&output.changes);
        node.metrics.record(&output);
        node.activity.add(std::mem::take(&mut output.activity));
        if output.notified {
            node.notified.notify_waiters();
        }
        publisher.send(output);
        for ((_, reply), caller) in replies.into_iter().zip(callers) {
            caller.map(|caller| caller.send(reply));
        }
    }
    Ok(publisher)
}

pub fn refuse(callers: impl Iterator<Item = Caller>, error: &StoreError) {
    let unknown =
        format!("the request may or may not have been carried out ({error}); with an `id` it is safe to repeat");
    callers.for_each(|caller| drop(caller.send(Err(Refusal::Unavailable(unknown.clone())))));
}
