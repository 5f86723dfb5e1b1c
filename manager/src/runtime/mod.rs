//! Gives the scheduler real clocks, streams and a database, and decides whether this manager leads.

pub mod acting;
mod activity;
mod alerts;
mod clock;
mod event_feed;
mod inserts;
mod leader;
mod lease_holder;
mod listener;
mod live;
mod publisher;
mod retention;
mod searches;
mod standby;
mod submit_pace;
mod waiters;
mod webhooks;
mod writer;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

pub use alerts::Alert;
use baton_shared::{
    daemon::Shutdown,
    outage::Outage,
    streams::{Consumer, Streams},
    wire::StreamName,
};
pub use clock::Clocks;
pub use event_feed::{EventFeed, Subscription};
pub use live::News;
pub use retention::ENDED;
use tokio::sync::{Notify, mpsc, oneshot};
pub use waiters::{Shown, Waiter};
pub use webhooks::Webhook;

use crate::{
    lifecycle::Refusal,
    metrics::Metrics,
    scheduler::{Reply, Request, Settings},
    store::{self, Database, Session, StoreError},
};

/// Requests that may wait for the loop; more are made to wait by their connections.
const CALLS: usize = 4_096;
/// How often a manager without the lease looks whether it can take it.
const LOOK_EVERY: Duration = Duration::from_millis(200);

pub struct Call {
    request: Request,
    reply: oneshot::Sender<Result<Reply, Refusal>>,
}

/// A stream that the manager reads.
#[derive(Debug, Clone)]
pub struct Source {
    pub consumer: Consumer,
    pub batch: usize,
    pub parallel_batches: usize,
    pub only_creates: bool,
}

/// What the loop and the API share.
pub struct Node {
    pub settings: Settings,
    pub sources: Vec<Source>,
    pub monitor: Option<StreamName>,
    pub webhooks: Vec<Webhook>,
    pub alerts: Vec<Alert>,
    pub database: Database,
    pub streams: Streams,
    pub clocks: Clocks,
    pub events: EventFeed,
    pub waiters: waiters::Waiters,
    pub live: live::Live,
    pub shutdown: Shutdown,
    pub health: Health,
    pub metrics: Metrics,
    /// A notification has been committed.
    notified: Notify,
    activity: activity::NewActivity,
    searches: searches::Searches,
    calls: mpsc::Sender<Call>,
}

#[derive(Debug, Default)]
pub struct Health {
    pub is_migrated: AtomicBool,
    /// The database answers, and some manager holds the lease.
    pub has_leader: AtomicBool,
    pub is_leader: AtomicBool,
    pub has_redis: AtomicBool,
}

impl Health {
    /// What keeps the manager from doing its work.
    pub fn problem(&self) -> Option<&'static str> {
        let needs = [
            (&self.has_leader, "the database does not answer, or no manager has taken the lease yet"),
            (&self.has_redis, "Redis does not answer"),
        ];
        needs.into_iter().find_map(|(is_met, problem)| (!is_met.load(Ordering::Relaxed)).then_some(problem))
    }
}

impl Node {
    pub fn new(
        settings: Settings,
        sources: Vec<Source>,
        (monitor, webhooks, alerts): (Option<StreamName>, Vec<Webhook>, Vec<Alert>),
        (database, streams): (Database, Streams),
        shutdown: Shutdown,
    ) -> (Arc<Self>, mpsc::Receiver<Call>) {
        let (calls, inbox) = mpsc::channel(CALLS);
        let (clocks, events, waiters, health, metrics, notified, activity, searches, live) = Default::default();
        (
            Arc::new(Self {
                settings,
                sources,
                monitor,
                webhooks,
                alerts,
                notified,
                activity,
                searches,
                database,
                streams,
                clocks,
                events,
                waiters,
                live,
                shutdown,
                health,
                metrics,
                calls,
            }),
            inbox,
        )
    }

    /// Has the leader serve a request, whether or not that is this manager. It returns after the commit.
    pub async fn call(&self, request: Request) -> Result<Reply, Refusal> {
        let (request, (reply, replied)) = (acting::audited(request), oneshot::channel());
        let stopping = || Refusal::Unavailable("the manager is stopping; try another, or again".to_owned());
        self.calls.send(Call { request, reply }).await.map_err(|_| stopping())?;
        replied.await.map_err(|_| stopping())?
    }

    /// A connection to read from.
    pub async fn reader(&self) -> store::Result<Session> {
        match self.health.is_migrated.load(Ordering::Relaxed) {
            true => self.database.session().await,
            false => Err(StoreError::Unavailable("the manager has not reached it yet".to_owned())),
        }
    }

    pub async fn migrate(&self) -> store::Result<()> {
        if !self.health.is_migrated.load(Ordering::Relaxed) {
            self.database.migrate(&self.settings.name, &self.settings.env).await?;
            for warning in self.database.warnings().await? {
                tracing::warn!("{}: {}; {}", self.database.name, warning.detail, warning.fix);
            }
            self.health.is_migrated.store(true, Ordering::Relaxed);
        }
        Ok(())
    }
}

impl From<StoreError> for Refusal {
    fn from(error: StoreError) -> Self {
        Self::Unavailable(format!("the database is not available: {error}"))
    }
}

/// While a migration waits for its lock, the leader's queries wait behind it. So it must wait only a small part of the time.
const MIGRATE_AGAIN_AFTER: Duration = Duration::from_secs(15);

/// Leads when it can and stands by when it cannot, until it is told to stop or the database refuses it.
pub async fn run(node: Arc<Node>, mut calls: mpsc::Receiver<Call>) -> store::Result<()> {
    let (holder, mut outage) = (lease_holder::name(), Outage::new("use the database"));
    let (mut standby, mut last_error) = (None::<standby::Standby>, None::<Refusal>);
    let mut pause = Duration::ZERO;
    let _checks = tokio::task::JoinSet::from_iter([waiters::check_on_all(node.clone())]);
    loop {
        let rest = tokio::time::sleep(pause);
        let try_for_lease = async {
            rest.await;
            try_for_lease(&node, &holder).await
        };
        tokio::pin!(try_for_lease);
        // With neither a leader to pass them to nor an error to report, calls wait for the outcome.
        let outcome = loop {
            tokio::select! {
                biased;
                () = node.shutdown.stop.cancelled() => return Ok(()),
                outcome = &mut try_for_lease => break outcome,
                Some(call) = calls.recv(), if standby.is_some() || last_error.is_some() => match (&standby, &last_error) {
                    (_, Some(last_error)) => drop(call.reply.send(Err(last_error.clone()))),
                    (Some(standby), None) => standby.forward(call),
                    (None, None) => {}
                },
            }
        };
        let ended = match outcome {
            Ok(Some((session, epoch))) => {
                standby = None;
                leader::lead(&node, session, epoch, &mut calls, &mut outage).await
            }
            Ok(None) => {
                outage.succeeded();
                standby.get_or_insert_with(|| standby::Standby::start(&node));
                node.health.has_leader.store(true, Ordering::Relaxed);
                Ok(())
            }
            Err(error) => Err(error),
        };
        (pause, last_error) = match ended {
            Ok(()) => (LOOK_EVERY, None),
            Err(StoreError::Deposed) => {
                tracing::warn!("another manager has taken the lease");
                (Duration::ZERO, None)
            }
            Err(refusal @ StoreError::Refused(_)) => return Err(refusal),
            Err(error) => {
                node.health.has_leader.store(false, Ordering::Relaxed);
                let is_locked_out =
                    matches!(error, StoreError::Rejected(_)) && !node.health.is_migrated.load(Ordering::Relaxed);
                let least = if is_locked_out { MIGRATE_AGAIN_AFTER } else { Duration::ZERO };
                (outage.failed(&error).max(least), Some(error.into()))
            }
        };
    }
}

/// Takes the lease if it has lapsed, is this process's own, or is held by a process that is known to be dead.
async fn try_for_lease(node: &Node, holder: &str) -> store::Result<Option<(Session, i64)>> {
    node.migrate().await?;
    let lease = node.database.session().await?.lease().await?;
    node.clocks.follow(lease.now);
    if !(lease.has_lapsed || lease.holder == holder || lease_holder::is_dead(&lease.holder)) {
        return Ok(None);
    }
    // A newer manager may have migrated the database while this one stood by.
    node.database.check(&node.settings.name, &node.settings.env).await?;
    let mut session = node.database.own_session().await?;
    let epoch = session.take_lease(lease.epoch, holder, node.settings.manager.lease.get()).await?;
    if let Some(epoch) = epoch.filter(|_| lease.holder != holder) {
        tracing::info!(epoch, "holds the lease");
    }
    Ok(epoch.map(|epoch| (session, epoch)))
}
