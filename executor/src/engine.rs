//! A running executor: what its parts share, and the order in which they start and stop.

use std::{
    sync::{Arc, Mutex, OnceLock, atomic::AtomicU64},
    time::{Duration, Instant},
};

use anyhow::{Context, ensure};
use baton_shared::{
    AppName, ExecutorId, Json, Label,
    config::{Config, ExecutorSettings, Listen, ListenerSettings},
    daemon::Shutdown,
    streams::{self, Consumer, Streams},
    wire::StreamName,
};
use futures_util::future::join_all;
use tokio::{net::TcpListener, sync::watch, task::JoinSet, time::timeout};

use crate::{
    context::States,
    heartbeat::{self, Heartbeat},
    held::{Held, Phase},
    inbox,
    intake::Intake,
    lock,
    methods::{Methods, Pools},
    reporter::Reporter,
    telemetry::{
        metrics::{self, Metrics},
        spans::Exporter,
    },
    threads,
};

/// The longest wait for Redis or a manager, at each step of leaving.
const PATIENCE: Duration = Duration::from_secs(2);
/// Each manager costs a connection, and any entry can name a new one.
const MOST_UNLISTED: usize = 16;
const MOST_SLOTS: usize = 1_000_000;

/// What the executor keeps for one manager.
pub struct Manager {
    pub reporter: Arc<Reporter>,
    pub held: Held,
    /// The last `sync` that it asked for.
    pub round: watch::Sender<u64>,
    /// What its pings say of the workers' code.
    pub definitions: Option<Json>,
}

impl Manager {
    fn new(reporter: Reporter, definitions: Option<Json>) -> Arc<Self> {
        Arc::new(Self {
            reporter: Arc::new(reporter),
            held: Held::default(),
            round: watch::Sender::new(0),
            definitions,
        })
    }
}

pub struct Engine {
    pub id: ExecutorId,
    pub app_name: AppName,
    pub inbox: Label,
    pub settings: ExecutorSettings,
    pub methods: Methods,
    pub pools: Pools,
    pub metrics: Option<Metrics>,
    pub exporter: Option<Arc<Exporter>>,
    pub dropped_messages: AtomicU64,
    pub states: Arc<States>,
    pub streams: Streams,
    pub shutdown: Shutdown,
    stopping_since: OnceLock<Instant>,
    pub intakes: Vec<Arc<Intake>>,
    pub heartbeat: Heartbeat,
    /// The managers of `manager_namespace`.
    pub listed: Vec<Arc<Manager>>,
    /// Others that have sent tasks. They get reports, but no pings.
    unlisted: Mutex<Vec<Arc<Manager>>>,
    writers: Mutex<JoinSet<()>>,
}

impl Engine {
    pub fn new(
        config: &Config,
        methods: Methods,
        pools: Pools,
        states: States,
        streams: Streams,
        shutdown: Shutdown,
    ) -> anyhow::Result<Arc<Self>> {
        let (settings, listeners) = config.for_executor()?;
        let id = new_id();
        let intake = |(listener, slots): (&ListenerSettings, u32)| {
            let (stream, group) = (config.stream(&listener.topic), config.group_of(listener).to_owned());
            Arc::new(Intake::new(Consumer { stream, group, name: id.to_string() }, slots, listener.max_batch_size()))
        };
        let mut managers = config.manager_streams(settings);
        let first = managers.first().cloned();
        managers.sort();
        managers.dedup();
        let manager = |stream: StreamName| {
            let mut definitions = pools.definitions.clone();
            // Each schedule is to run once, however many managers there are.
            definitions.iter_mut().filter(|_| first.as_ref() != Some(&stream)).for_each(|all| all.schedules.clear());
            Manager::new(Reporter::new(stream, Some(id.clone())), definitions.as_ref().map(Json::of))
        };
        let listed = managers.into_iter().map(manager).collect();
        let intakes = listeners.iter().zip(shares(settings, &listeners, pools.extra_slots())?).map(intake).collect();
        Ok(Arc::new(Self {
            app_name: config.name.clone(),
            inbox: config.stream(&format!("executor.{id}")).parse().context("main.name and main.env are too long")?,
            settings: settings.clone(),
            methods,
            pools,
            metrics: (settings.metrics_listen != Listen::Off).then(Metrics::default),
            exporter: settings.otlp_endpoint.as_ref().map(Exporter::new).transpose()?.map(Arc::new),
            dropped_messages: AtomicU64::new(0),
            states: Arc::new(states),
            streams,
            shutdown,
            stopping_since: OnceLock::new(),
            intakes,
            heartbeat: Heartbeat::default(),
            listed,
            unlisted: Mutex::default(),
            writers: Mutex::default(),
            id,
        }))
    }

    pub fn slots(&self) -> u32 {
        let slots: u32 = self.intakes.iter().map(|intake| intake.slots).sum();
        self.pools.sole.as_ref().map_or(slots, |pool| slots.min(pool.capacity()))
    }

    /// How long ago it was told to stop, if it has been.
    pub fn stopping_for(&self) -> Option<Duration> {
        self.shutdown.stop.is_cancelled().then(|| self.stopping_since.get_or_init(Instant::now).elapsed())
    }

    pub fn listed_manager(&self, stream: &str) -> Option<Arc<Manager>> {
        self.listed.iter().find(|manager| *manager.reporter.stream == *stream).cloned()
    }

    /// Adds the manager if it is new and there is room.
    pub fn unlisted_manager(&self, stream: &StreamName) -> Option<Arc<Manager>> {
        let mut unlisted = lock(&self.unlisted);
        let known = unlisted.iter().find(|manager| manager.reporter.stream == *stream).cloned();
        if known.is_some() || unlisted.len() >= MOST_UNLISTED {
            return known;
        }
        let manager = Manager::new(Reporter::new(stream.clone(), None), None);
        self.start_writer(&manager);
        unlisted.push(manager.clone());
        Some(manager)
    }

    pub fn managers(&self) -> Vec<Arc<Manager>> {
        self.listed.iter().chain(lock(&self.unlisted).iter()).cloned().collect()
    }

    fn start_writer(&self, manager: &Manager) {
        lock(&self.writers).spawn(manager.reporter.clone().write(self.streams.link()));
    }

    /// `helpers` are tasks that get a moment to end by themselves, once the pools are closed.
    pub async fn run(self: Arc<Self>, listener: Option<TcpListener>, mut helpers: JoinSet<()>) -> anyhow::Result<()> {
        if let Some(listener) = listener {
            tokio::spawn(metrics::serve(self.clone(), listener));
        }
        if let Some(exporter) = self.exporter.clone() {
            let (app_name, id) = (self.app_name.clone(), self.id.clone());
            helpers.spawn(async move { exporter.run(&app_name, &id).await });
        }
        // Also if this thread panics: pings must not vouch for an executor that does no work.
        let pinging = self.heartbeat.end.clone().drop_guard();
        let heartbeat = threads::spawn("heartbeat", heartbeat::run(self.clone()), || ())?;
        let mut listening = JoinSet::new();
        listening.spawn(inbox::read(self.clone()));
        for manager in &self.listed {
            self.start_writer(manager);
            listening.spawn(inbox::answer_syncs(self.clone(), manager.clone(), manager.round.subscribe()));
        }
        let intakes: JoinSet<()> = self.intakes.iter().map(|intake| intake.clone().run(self.clone())).collect();
        let streams: Vec<_> = self.intakes.iter().map(|intake| &*intake.consumer.stream).collect();
        tracing::info!(executor_id = %self.id, slots = self.slots(), streams = streams.join(","), "executor started");

        self.shutdown.stop.cancelled().await;
        self.stopping_since.get_or_init(Instant::now);
        tracing::info!(grace = %self.settings.shutdown_grace, "stopping: no more tasks are taken");
        self.heartbeat.now.notify_one();
        // A read in flight may deliver tasks, which only this executor can hand back.
        let _ = tokio::join!(timeout(PATIENCE, intakes.join_all()), self.end_attempts());
        self.pools.close();
        self.exporter.iter().for_each(|exporter| exporter.closing.cancel());

        let managers = self.managers();
        if timeout(PATIENCE, join_all(managers.iter().map(|manager| manager.reporter.settled()))).await.is_err() {
            tracing::warn!("leaving before a manager has confirmed the last reports");
        }
        listening.shutdown().await;
        let mut writers = std::mem::take(&mut *lock(&self.writers));
        writers.shutdown().await;
        drop(pinging);
        let _ = timeout(PATIENCE, async {
            let _ = heartbeat.await;
            if let Err(error) = self.clean_up().await {
                tracing::warn!(%error, "cannot remove this executor's consumer and inbox");
            }
        })
        .await;
        let _ = timeout(PATIENCE + self.pools.exit_within(), helpers.join_all()).await;
        tracing::info!("executor stopped");
        Ok(())
    }

    async fn end_attempts(&self) {
        let order = |phase| self.managers().iter().for_each(|manager| manager.held.order_all(phase));
        let idle = || join_all(self.intakes.iter().map(|intake| intake.idle()));
        order(Phase::LastStage);
        let grace = timeout(self.settings.shutdown_grace.get(), idle());
        self.shutdown.hurry.run_until_cancelled(grace).await;
        order(Phase::Stopping);
        idle().await;
    }

    async fn clean_up(&self) -> streams::Result<()> {
        let mut link = self.streams.link();
        for intake in &self.intakes {
            link.forget_consumers(&intake.consumer.stream, &|name| name == self.id.as_str()).await?;
            link.trim_delivered(&intake.consumer.stream).await?;
        }
        link.delete(&self.inbox).await
    }
}

/// The slots of each listener. They are not pooled, since a read that blocks has to reserve its own.
fn shares(settings: &ExecutorSettings, listeners: &[ListenerSettings], for_workers: usize) -> anyhow::Result<Vec<u32>> {
    let Some(total) = settings.concurrency.map(|count| count.get()) else {
        let own = |listener: &ListenerSettings| {
            let slots = match listener.max_parallel_batches {
                Some(batches) => listener.max_batch_size().saturating_mul(batches.get() as usize),
                None => listener.max_batch_size() + for_workers,
            };
            slots.min(MOST_SLOTS) as u32
        };
        return Ok(listeners.iter().map(own).collect());
    };
    let count = listeners.len() as u32;
    ensure!(total >= count, "TaskExecutor: `concurrency` is {total}, but each of its {count} listeners needs a slot");
    Ok((0..count).map(|index| total / count + u32::from(index < total % count)).collect())
}

/// Host, process and a random part, kept short because every entry of a task's history has it.
fn new_id() -> ExecutorId {
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").or_else(|_| std::env::var("HOSTNAME"));
    let host = host.unwrap_or_else(|_| "executor".to_owned());
    let host: String = host.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '-').take(12).collect();
    let random = uuid::Uuid::new_v4().as_fields().0;
    ExecutorId::unchecked(format!("{host}-{}-{random:08x}", std::process::id()).trim_start_matches('-'))
}
