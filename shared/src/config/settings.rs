//! The settings of each service, with their defaults.

use std::{collections::BTreeMap, fmt, num::NonZeroU32, path::PathBuf, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use super::{MethodConfig, Workers};
use crate::{
    AppName, Invalid, Json, Label, Span, TaskSpec,
    json::{self, Entries, from_text},
    task::keyword,
};

/// Text that is kept out of logs: a token, or a URL that may hold a password.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// For a URL: its scheme, host and port alone.
    pub fn origin(&self) -> String {
        let Ok(url) = url::Url::parse(&self.0) else { return "(not a URL)".to_owned() };
        let port = url.port().map(|port| format!(":{port}")).unwrap_or_default();
        format!("{}://{}{port}", url.scheme(), url.host_str().unwrap_or_default())
    }

    /// Refuses anything but an HTTP URL, without repeating it.
    pub fn check_http(&self) -> Result<(), Invalid> {
        match url::Url::parse(&self.0) {
            Ok(url) if matches!(url.scheme(), "http" | "https") => Ok(()),
            _ => Err(Invalid::new("expected a URL that starts with http:// or https://")),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        from_text(input).map(Self)
    }
}

/// A boolean in any of its usual spellings.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Switch(pub bool);

impl<'de> Deserialize<'de> for Switch {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "true or false", |text| match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(Self(true)),
            "false" | "no" | "off" | "0" => Ok(Self(false)),
            _ => Err(D::Error::custom(format!("expected true or false, found `{text:.64}`"))),
        })
    }
}

/// A whole number from 1 to a million.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Count(NonZeroU32);

impl Count {
    /// 0 counts as 1.
    pub fn new(count: u32) -> Self {
        Self(NonZeroU32::new(count).unwrap_or(NonZeroU32::MIN))
    }

    pub fn get(self) -> u32 {
        self.0.get()
    }
}

impl<'de> Deserialize<'de> for Count {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a number", |text| {
            let count = text.trim().parse().ok().filter(|count: &NonZeroU32| count.get() <= 1_000_000);
            count.map(Self).ok_or_else(|| {
                D::Error::custom(format!("expected a whole number from 1 to 1000000, found `{text:.64}`"))
            })
        })
    }
}

/// An amount of memory, such as `500MB` or `2GiB`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Size(u64);

impl Size {
    pub fn bytes(self) -> u64 {
        self.0
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a size", |text| match text.trim().parse::<bytesize::ByteSize>() {
            // A bare 500 would be bytes, which nobody means.
            Ok(size) if size.as_u64() >= 1_000_000 => Ok(Self(size.as_u64())),
            _ => Err(D::Error::custom(format!("expected a size of at least 1MB, such as 500MB; found `{text:.64}`"))),
        })
    }
}

/// A list, or text with commas between its items, as a variable gives it.
pub(super) fn several<'de, D: Deserializer<'de>, T: serde::de::DeserializeOwned>(input: D) -> Result<Vec<T>, D::Error> {
    let value = Json::deserialize(input)?;
    let list =
        json::string(value.raw()).map_or(value, |text| Json::of(&text.split(',').map(str::trim).collect::<Vec<_>>()));
    list.decode().map_err(D::Error::custom)
}

pub(super) fn at_least(place: &str, span: Span, least: Duration) -> Result<(), Invalid> {
    if span.get() >= least {
        Ok(())
    } else {
        Err(Invalid::at(place, format!("must be at least {}", Span::from(least))))
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct RedisSettings {
    /// With `sentinel`, only its scheme, user, password and database count.
    pub url: Secret,
    pub sentinel: Option<SentinelSettings>,
    pub cluster: ClusterSettings,
    /// PEM certificates to trust, in place of the system's.
    pub ca_file: Option<PathBuf>,
}

impl Default for RedisSettings {
    fn default() -> Self {
        Self {
            url: Secret::new("redis://127.0.0.1:6379"),
            sentinel: None,
            cluster: ClusterSettings::Off,
            ca_file: None,
        }
    }
}

impl RedisSettings {
    pub(super) fn checked(self) -> Result<Self, Invalid> {
        if self.sentinel.is_some() && !matches!(self.cluster, ClusterSettings::Off) {
            return Err(Invalid::at("cluster", "give `sentinel` or `cluster`, not both"));
        }
        let nodes = match (&self.sentinel, &self.cluster) {
            (Some(SentinelSettings { nodes, .. }), _) | (None, ClusterSettings::On(nodes)) => &nodes[..],
            (None, ClusterSettings::Off) => &[],
        };
        let has_tls = |url: &Secret| ["rediss:", "valkeys:"].iter().any(|scheme| url.origin().starts_with(scheme));
        // One file may serve for development too, with another URL.
        if self.ca_file.is_some() && !nodes.iter().chain([&self.url]).any(has_tls) {
            tracing::warn!("RedisTransportService.ca_file has no effect, since the URL does not start with rediss://");
        }
        crate::streams::Streams::redis(&self).map(|_| self)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SentinelSettings {
    /// The name that the sentinels know the primary by.
    pub master: Label,
    /// The sentinels' URLs.
    #[serde(deserialize_with = "several")]
    pub nodes: Vec<Secret>,
}

/// `true` to find a Redis Cluster from `url`, or the URLs of some of its nodes.
#[derive(Debug, Clone)]
pub enum ClusterSettings {
    Off,
    /// With no nodes, `url` is the one to start from.
    On(Vec<Secret>),
}

impl<'de> Deserialize<'de> for ClusterSettings {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        match value.decode() {
            Ok(Switch(on)) => Ok(if on { Self::On(Vec::new()) } else { Self::Off }),
            Err(_) => several(value.raw())
                .map(Self::On)
                .map_err(|_| D::Error::custom("expected true, false or a list of URLs")),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DatabaseSettings {
    pub url: Secret,
    /// A PostgreSQL schema, which is created if need be.
    pub schema: Option<Label>,
    /// A pooler shares sessions among its clients. Without this, the manager tests for that as it starts.
    pub shared_sessions: Switch,
}

impl Default for DatabaseSettings {
    fn default() -> Self {
        Self { url: Secret::new("sqlite://baton.db"), schema: None, shared_sessions: Switch(false) }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Listen {
    Off,
    /// `host:port`.
    On(String),
}

impl FromStr for Listen {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(Self::On(text.to_owned())),
            _ if text.eq_ignore_ascii_case("off") || text == "false" => Ok(Self::Off),
            _ => Err("expected an address such as 127.0.0.1:7420, or `off`"),
        }
    }
}

keyword!(
    /// Which calls a listener accepts: all of them, or only `create_task`.
    Scope { #[default] System = "SYSTEM", User = "USER" }
);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct ListenerSettings {
    pub topic: Label,
    pub group_id: Option<Label>,
    pub max_batch_size: Option<Count>,
    pub max_parallel_batches: Option<Count>,
    #[serde(default)]
    pub scope: Scope,
}

impl ListenerSettings {
    pub fn new(topic: &str) -> Self {
        let topic = Label::unchecked(topic);
        Self { topic, group_id: None, max_batch_size: None, max_parallel_batches: None, scope: Scope::System }
    }

    /// The most entries in one read.
    pub fn max_batch_size(&self) -> usize {
        self.max_batch_size.map_or(128, |count| count.get() as usize)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ExecutorSettings {
    /// With none, the executor's own application.
    #[serde(deserialize_with = "several")]
    pub manager_namespace: Vec<AppName>,
    pub manager_topic: Label,
    /// With none, each listener's `max_batch_size` × `max_parallel_batches`.
    pub concurrency: Option<Count>,
    #[serde(deserialize_with = "crate::time::short")]
    pub ping_interval: Span,
    #[serde(deserialize_with = "crate::time::short")]
    pub shutdown_grace: Span,
    /// The config has given `shutdown_grace`.
    #[serde(skip)]
    pub(super) has_grace: bool,
    pub methods: BTreeMap<String, MethodConfig>,
    pub workers: Workers,
    /// How long a worker's call has to end, once it has been told to.
    #[serde(deserialize_with = "crate::time::short")]
    pub cancel_grace: Span,
    /// A worker process is replaced after so many calls, or once it holds so much memory.
    pub max_calls: Option<Count>,
    pub max_memory: Option<Size>,
    pub data: Option<Json>,
    /// Where to serve Prometheus metrics.
    #[serde(deserialize_with = "from_text")]
    pub metrics_listen: Listen,
    /// An OTLP/HTTP collector, to which a span is sent for each stage.
    pub otlp_endpoint: Option<Secret>,
    /// Whether what handlers log is kept with their tasks.
    pub task_logs: Switch,
    /// How much one task can emit.
    pub max_stream_size: Size,
    /// Hand each durable function back after every outcome, to find code that does not replay.
    pub always_replay: Switch,
    /// Keep the schedules, options and subscriptions of its code from the manager.
    pub canary: Switch,
}

impl Default for ExecutorSettings {
    fn default() -> Self {
        Self {
            manager_namespace: Vec::new(),
            manager_topic: Label::unchecked("manager"),
            concurrency: None,
            ping_interval: Span::seconds(5),
            shutdown_grace: Span::seconds(20),
            has_grace: false,
            methods: BTreeMap::new(),
            workers: Workers::default(),
            cancel_grace: Span::seconds(5),
            max_calls: None,
            max_memory: None,
            data: None,
            metrics_listen: Listen::Off,
            otlp_endpoint: None,
            task_logs: Switch(true),
            max_stream_size: Size(crate::limits::STREAM_BYTES),
            always_replay: Switch(false),
            canary: Switch(false),
        }
    }
}

impl ExecutorSettings {
    /// Takes the `shutdown_grace` that a worker asks for, unless the user has set one.
    pub fn suggest_shutdown_grace(&mut self, grace: Span) {
        if !self.has_grace && self.shutdown_grace == Self::default().shutdown_grace {
            self.shutdown_grace = grace;
        }
    }

    pub(super) fn checked(self) -> Result<Self, Invalid> {
        self.otlp_endpoint.iter().try_for_each(Secret::check_http).map_err(|error| error.within("otlp_endpoint"))?;
        at_least("ping_interval", self.ping_interval, Duration::from_millis(10)).map(|()| self)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ManagerSettings {
    pub executor_topic: Label,
    #[serde(deserialize_with = "crate::time::short")]
    pub refresh_rate: Span,
    pub suspend_after_pings: Count,
    #[serde(deserialize_with = "crate::time::short")]
    pub lease: Span,
    /// Patterns of methods, in which `*` is any text, and their applications.
    pub routes: Entries<String, AppName>,
    pub retention: Option<Span>,
    /// In place of any `retention`, for tasks that did not finish.
    pub failure_retention: Option<Span>,
    /// How long an event is kept after it was published.
    pub event_retention: Span,
    /// How long an entry of the audit log is kept.
    pub audit_retention: Span,
    pub tasks: Vec<TaskSpec>,
    pub monitor_topic: Option<Label>,
    /// How long only older workers must have been running, before their schedules and options are put back.
    #[serde(deserialize_with = "crate::time::short")]
    pub rollback_after: Span,
    /// No more large tasks are sent out while those in flight take this much memory.
    pub max_in_flight_size: Size,
}

impl Default for ManagerSettings {
    fn default() -> Self {
        Self {
            executor_topic: Label::unchecked("executor"),
            refresh_rate: Span::seconds(1),
            suspend_after_pings: Count::new(3),
            lease: Span::seconds(10),
            routes: Entries::default(),
            retention: None,
            failure_retention: None,
            event_retention: Span::seconds(7 * 86_400),
            audit_retention: Span::seconds(365 * 86_400),
            tasks: Vec::new(),
            monitor_topic: None,
            rollback_after: Span::seconds(300),
            max_in_flight_size: Size(128 << 20),
        }
    }
}

impl ManagerSettings {
    pub(super) fn checked(self) -> Result<Self, Invalid> {
        at_least("refresh_rate", self.refresh_rate, Duration::from_millis(10))?;
        at_least("lease", self.lease, Duration::from_millis(500))?;
        for (index, task) in self.tasks.iter().enumerate() {
            let named = match &task.id {
                None => {
                    Err(Invalid::at("id", "a task in the config needs an id, by which it is found at the next start"))
                }
                Some(_) if self.tasks[..index].iter().any(|other| other.id == task.id) => {
                    Err(Invalid::at("id", "is given twice"))
                }
                Some(_) => task.check(),
            };
            named.map_err(|error| error.within(format!("tasks[{index}]")))?;
        }
        Ok(self)
    }
}
