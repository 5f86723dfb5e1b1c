//! What the parts of a running executor share.

mod file_budget;
mod lingering;
mod listener;
mod managers;
mod outbox;
mod reporter;
mod running;

use std::{
    sync::{Arc, Mutex, OnceLock, atomic::AtomicU64},
    time::{Duration, Instant},
};

use anyhow::Context;
use baton_shared::{
    AppName, ExecutorId, Json, Label,
    config::{Config, ExecutorSettings, Listen, ListenerSettings},
    daemon::Shutdown,
    lock,
    streams::{Consumer, Streams},
    wire::StreamName,
};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use self::{lingering::Lingering, managers::Managers};
pub use self::{
    listener::Listener,
    managers::Manager,
    reporter::Reporter,
    running::{StopLevel, StopSignal},
};
use crate::{
    context::HandlerState,
    methods::{Methods, Pools},
    telemetry::{metrics::Metrics, spans::Exporter},
};

const QUIET_AFTER: Duration = Duration::from_secs(5);

/// What the other parts tell the thread that sends pings, and hear from it.
#[derive(Default)]
pub struct Heartbeat {
    /// Asks for a ping ahead of its time.
    pub ping_now: Notify,
    /// Fires once the first ping is in Redis.
    pub first_ping_sent: CancellationToken,
    /// Redis has taken the last ping.
    pub is_heard: std::sync::atomic::AtomicBool,
    /// Asks for `suspend_executor`. The thread that pings sends it, so that no ping can follow it.
    pub leave: CancellationToken,
}

pub struct State {
    pub id: ExecutorId,
    pub app_name: AppName,
    pub inbox: Label,
    pub settings: ExecutorSettings,
    pub methods: Methods,
    pub pools: Pools,
    pub metrics: Option<Metrics>,
    pub exporter: Option<Arc<Exporter>>,
    pub dropped_messages: AtomicU64,
    pub handler_state: Arc<HandlerState>,
    pub streams: Streams,
    pub shutdown: Shutdown,
    stopping_since: OnceLock<Instant>,
    busy_at: Mutex<Instant>,
    pub listeners: Vec<Arc<Listener>>,
    pub heartbeat: Heartbeat,
    pub managers: Managers,
    pub lingering: Arc<Lingering>,
}

impl State {
    pub fn new(
        config: &Config,
        methods: Methods,
        pools: Pools,
        handler_state: HandlerState,
        streams: Streams,
        shutdown: Shutdown,
    ) -> anyhow::Result<Arc<Self>> {
        let (settings, configured) = config.for_executor()?;
        let id = new_id();
        let listener = |(listener, slots): (&ListenerSettings, u32)| {
            let (stream, group) = (config.stream(&listener.topic), config.group_of(listener).to_owned());
            Arc::new(Listener::new(Consumer { stream, group, name: id.to_string() }, slots, listener.max_batch_size()))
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
        let listeners = configured
            .iter()
            .zip(file_budget::fit(settings, listener::slots_of_each(settings, &configured, pools.extra_slots())?))
            .map(listener)
            .collect();
        Ok(Arc::new(Self {
            app_name: config.name.clone(),
            inbox: config.stream(&format!("executor.{id}")).parse().context("main.name and main.env are too long")?,
            settings: settings.clone(),
            methods,
            pools,
            metrics: (settings.metrics_listen != Listen::Off).then(Metrics::default),
            exporter: settings.otlp_endpoint.as_ref().map(Exporter::new).transpose()?.map(Arc::new),
            dropped_messages: AtomicU64::new(0),
            handler_state: Arc::new(handler_state),
            managers: Managers::new(listed, streams.clone()),
            streams,
            shutdown,
            stopping_since: OnceLock::new(),
            busy_at: Mutex::new(Instant::now()),
            listeners,
            heartbeat: Heartbeat::default(),
            lingering: Arc::default(),
            id,
        }))
    }

    pub fn slots(&self) -> u32 {
        let slots: u32 = self.listeners.iter().map(|listener| listener.slots).sum();
        self.pools.only_pool.as_ref().map_or(slots, |pool| slots.min(pool.capacity()))
    }

    /// Whether it has had no task for a while. Its reads then wait longer, since some Redis services charge for each.
    pub fn is_quiet(&self) -> bool {
        let mut busy_at = lock(&self.busy_at);
        if self.listeners.iter().any(|listener| listener.is_in_use()) {
            *busy_at = Instant::now();
        }
        busy_at.elapsed() > QUIET_AFTER
    }

    pub fn note_stop(&self) {
        self.stopping_since.get_or_init(Instant::now);
    }

    /// How long ago it was told to stop, if it has been.
    pub fn stopping_for(&self) -> Option<Duration> {
        self.shutdown.stop.is_cancelled().then(|| self.stopping_since.get_or_init(Instant::now).elapsed())
    }
}

pub fn host() -> Option<Label> {
    baton_system::machine::host_name().parse().ok()
}

/// Host, process and a random part, kept short because every entry of a task's history has it.
fn new_id() -> ExecutorId {
    let host = host().unwrap_or_else(|| Label::unchecked("executor"));
    let host: String = host.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '-').take(12).collect();
    let random = uuid::Uuid::new_v4().as_fields().0;
    ExecutorId::unchecked(format!("{host}-{}-{random:08x}", std::process::id()).trim_start_matches('-'))
}
