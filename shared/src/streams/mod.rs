//! Streams of entries, in Redis or within one process.

mod cluster;
mod connect;
mod memory;
mod redis;
mod redis_url;

use std::{collections::HashMap, fmt, str::FromStr, sync::Arc, time::Duration};

use crate::{Invalid, config::RedisSettings, wire::StreamName};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long an inbox outlives the last entry added to it, so that a dead reader's goes away.
const INBOX_LIFE: Duration = Duration::from_secs(60);

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct StreamError(String);

pub type Result<T> = std::result::Result<T, StreamError>;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct EntryId(pub u64, pub u64);

impl EntryId {
    fn next(self) -> Self {
        self.1.checked_add(1).map_or(Self(self.0.saturating_add(1), 0), |n| Self(self.0, n))
    }
}

impl fmt::Display for EntryId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.0, self.1)
    }
}

impl FromStr for EntryId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let (time, number) = text.split_once('-').unwrap_or((text, "0"));
        Ok(Self(time.parse()?, number.parse()?))
    }
}

#[derive(Debug, Clone)]
pub struct Entry {
    pub id: EntryId,
    /// Its `rpc` field; empty if it has none.
    pub body: Vec<u8>,
}

#[derive(Debug, Clone)]
pub struct Outgoing {
    pub stream: StreamName,
    pub body: String,
    pub keep: Keep,
}

/// How an entry is added, and what bounds its stream.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Keep {
    /// Its reader removes what it has handled.
    UntilHandled,
    /// The same, and a reader that is waiting gets it together with its like before and after it, not by itself.
    Together,
    /// About this many of the newest entries stay.
    Newest(usize),
    /// As `Newest`, and the stream goes away when nothing more is added.
    Inbox(usize),
}

/// One member of a consumer group.
#[derive(Debug, Clone)]
pub struct Consumer {
    pub stream: StreamName,
    pub group: String,
    pub name: String,
}

/// Where the streams are. Cloning it opens nothing.
#[derive(Clone)]
pub struct Streams(Backend);

#[derive(Clone)]
enum Backend {
    Redis(Arc<connect::Target>),
    Memory(Arc<memory::Hub>),
}

impl Streams {
    /// Checks the settings; connections are made when they are first used.
    pub fn redis(settings: &RedisSettings) -> std::result::Result<Self, Invalid> {
        connect::Target::new(settings).map(|target| Self(Backend::Redis(Arc::new(target))))
    }

    /// Fails if Redis answers, and shows that these settings can never work. One that is away is no failure.
    pub async fn check_setup(&self, env: &str) -> Result<()> {
        let Backend::Redis(target) = &self.0 else { return Ok(()) };
        let mut link = redis::RedisLink::new(target.clone());
        tokio::time::timeout(CONNECT_TIMEOUT, link.check_setup(env)).await.unwrap_or(Ok(()))
    }

    pub fn in_process() -> Self {
        Self(Backend::Memory(Arc::default()))
    }

    /// Whether they are in this process, where a read can be given up with nothing lost.
    pub fn is_in_process(&self) -> bool {
        matches!(self.0, Backend::Memory(_))
    }

    /// A connection of its own, so that a read that blocks on it holds up nothing else.
    pub fn link(&self) -> Link {
        Link(match &self.0 {
            Backend::Redis(target) => Inner::Redis(Box::new(redis::RedisLink::new(target.clone()))),
            Backend::Memory(hub) => Inner::Memory(memory::MemoryLink(hub.clone())),
        })
    }
}

/// A connection that is made again after any failure. No command is ever repeated: that is the caller's choice.
pub struct Link(Inner);

enum Inner {
    Redis(Box<redis::RedisLink>),
    Memory(memory::MemoryLink),
}

macro_rules! operations {
    ($($(#[$doc:meta])* fn $name:ident($($argument:ident: $kind:ty),*) -> $output:ty;)+) => {
        impl Link {
            $($(#[$doc])* pub async fn $name(&mut self, $($argument: $kind),*) -> Result<$output> {
                match &mut self.0 {
                    Inner::Redis(link) => link.$name($($argument),*).await,
                    Inner::Memory(link) => Ok(link.$name($($argument),*).await),
                }
            })+
        }
    };
}

operations! {
    /// Adds entries, in order within each stream, and gives the id of the last.
    fn append(entries: &[Outgoing]) -> EntryId;
    /// Reads up to `count` new entries for good: nobody else gets them, and they leave the stream by the next call.
    /// The group is created if need be. Dropping the future may lose entries.
    fn take(consumer: &Consumer, count: usize, wait: Duration) -> Vec<Entry>;
    /// Reads up to `count` new entries, which stay pending until `acknowledge`. The group is created if need be.
    fn read(consumer: &Consumer, count: usize, wait: Duration) -> Vec<Entry>;
    /// Entries after `after` that this consumer has read and not acknowledged.
    fn pending(consumer: &Consumer, after: EntryId, count: usize) -> Vec<Entry>;
    /// Removes entries that were `read`.
    fn acknowledge(consumer: &Consumer, ids: &[EntryId]) -> ();
    /// Reads a stream that has one reader and no group. The entries leave it by the next call.
    fn drain(stream: &str, wait: Duration) -> Vec<Entry>;
    /// Entries after `after`, leaving them in place.
    fn range(stream: &str, after: EntryId, count: usize) -> Vec<Entry>;
    fn remove(stream: &str, ids: &[EntryId]) -> ();
    /// Removes the entries that some group has been given, and gives the id of the last of those.
    fn trim_delivered(stream: &str) -> EntryId;
    /// Removes from every group each consumer for which `gone` holds.
    fn forget_consumers(stream: &str, gone: &(dyn Fn(&str) -> bool + Sync)) -> ();
    fn delete(stream: &str) -> ();
}

impl Link {
    /// Whether a read has had to create its group since the last call: a sign that Redis has lost its data.
    pub fn created_group(&mut self) -> bool {
        match &mut self.0 {
            Inner::Redis(link) => std::mem::take(&mut link.created_group),
            Inner::Memory(_) => false,
        }
    }

    /// The rows of `XINFO`, for diagnosis; none if the stream is not there.
    pub async fn info(
        &mut self,
        stream: &str,
        what: &str,
        group: Option<&str>,
    ) -> Result<Vec<HashMap<String, ::redis::Value>>> {
        match &mut self.0 {
            Inner::Redis(link) => link.info(stream, what, group).await,
            Inner::Memory(_) => Ok(Vec::new()),
        }
    }

    /// The bytes that Redis may use. It is none if it has no such limit, or does not say.
    pub async fn max_memory(&mut self) -> Option<usize> {
        let info: ::redis::InfoDict = self.query(::redis::cmd("INFO").arg("memory")).await.ok()?;
        info.get("maxmemory").filter(|bytes| *bytes > 0)
    }

    /// Runs any Redis command, for diagnosis.
    pub async fn query<T: ::redis::FromRedisValue>(&mut self, command: &::redis::Cmd) -> Result<T> {
        match &mut self.0 {
            Inner::Redis(link) => link.query(command).await,
            Inner::Memory(_) => Err(StreamError("in-process streams take no Redis commands".to_owned())),
        }
    }
}
