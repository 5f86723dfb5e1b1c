//! The stream operations as Redis commands.

mod size_limits;

use std::{collections::HashMap, sync::Arc, time::Duration};

use redis::{Cmd, FromRedisValue, Pipeline, RedisResult, Value, cmd, pipe};

use self::size_limits::{Findings, PART_BYTES, ReadSize, is_cut};
use super::{
    Consumer, Entry, EntryId, INBOX_LIFE, Keep, Outgoing, Result, StreamError,
    connect::{Connection, Target},
};

/// A peer that vanishes without closing is noticed by this much silence past a call's own wait.
const REPLY_TIMEOUT: Duration = Duration::from_secs(3);
/// The longest time that is given, doubling from `REPLY_TIMEOUT`, to a large reply on a slow link.
const MOST_DOUBLINGS: u32 = 4;
/// Entries in one transaction.
const MOST_TOGETHER: usize = 32;

pub(super) struct RedisLink {
    target: Arc<Target>,
    connection: Option<Connection>,
    /// Removes what the last `take` or `drain` gave. It rides with the next call, to save a round trip.
    cleanup: Option<Cmd>,
    timeouts: u32,
    findings: Findings,
    read_size: ReadSize,
    pub created_group: bool,
}

/// An entry as Redis has it.
struct Stored {
    entry: Entry,
    /// Names the parts of a body that is not in the entry.
    parts: Option<String>,
}

impl RedisLink {
    pub fn new(target: Arc<Target>) -> Self {
        let (findings, read_size) = Default::default();
        Self { target, connection: None, cleanup: None, timeouts: 0, findings, read_size, created_group: false }
    }

    fn error(&self, cause: impl std::fmt::Display) -> StreamError {
        StreamError(format!("{}: {cause}", self.target.name))
    }

    /// Fails only for what no waiting would mend.
    pub async fn check_setup(&mut self, env: &str) -> Result<()> {
        // A node of a cluster has only some of the keys.
        let mut commands = pipe();
        for number in 0..if self.target.is_cluster() { 1 } else { 8 } {
            commands.cmd("EXISTS").arg(format!("{env}.check.{number}"));
        }
        let Err(error) = self.run(&commands, Duration::ZERO).await else { return Ok(()) };
        let advice = if error.code() == Some("MOVED") {
            "it is a node of a Redis Cluster; set BATON_REDIS_CLUSTER=true, or `cluster: true` in RedisTransportService"
        } else if error.to_string().contains("invalid peer certificate") {
            "give the certificate of its authority in BATON_REDIS_CA_FILE, or as `ca_file` in RedisTransportService. \
             To accept any certificate, add ?ssl_cert_reqs=none to the URL"
        } else {
            return Ok(());
        };
        Err(self.error(format!("{error}; {advice}")))
    }

    async fn take_connection(&mut self) -> RedisResult<Connection> {
        match self.connection.take() {
            Some(connection) => Ok(connection),
            None => self.target.connect().await.inspect_err(|_| self.timeouts = 0),
        }
    }

    /// Gives each reply, or the first error. Any error drops the connection, which is how a new primary is found.
    async fn run(&mut self, commands: &Pipeline, wait: Duration) -> RedisResult<Vec<Value>> {
        let mut connection = self.take_connection().await?;
        let limit = wait + REPLY_TIMEOUT * 2u32.pow(self.timeouts);
        let Ok(replies) = tokio::time::timeout(limit, connection.run(commands)).await else {
            self.timeouts = (self.timeouts + 1).min(MOST_DOUBLINGS);
            return Err(std::io::Error::new(std::io::ErrorKind::TimedOut, "no reply in time").into());
        };
        self.timeouts = 0;
        let replies = replies?;
        if let Some(Value::ServerError(error)) =
            replies.iter().flat_map(parts).find(|reply| matches!(reply, Value::ServerError(_)))
        {
            return Err(error.clone().into());
        }
        self.connection = Some(connection);
        Ok(replies)
    }

    async fn last_reply(&mut self, commands: &Pipeline) -> Result<Value> {
        let replies = self.run(commands, Duration::ZERO).await;
        replies.map(|mut replies| replies.pop().unwrap_or(Value::Nil)).map_err(|error| self.error(error))
    }

    pub async fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T> {
        let reply = self.last_reply(pipe().add_command(command.clone())).await?;
        T::from_redis_value(reply).map_err(|error| self.error(error))
    }

    pub async fn append(&mut self, entries: &[Outgoing]) -> Result<EntryId> {
        let appended = self.add_all(entries).await;
        appended.inspect_err(|_| self.findings = Findings::default()).map_err(|error| self.error(error))
    }

    async fn add_all(&mut self, entries: &[Outgoing]) -> RedisResult<EntryId> {
        // A pipeline to a cluster must keep to one key.
        let is_cluster = self.target.is_cluster();
        let mut last = Value::Nil;
        for run in entries.chunk_by(|a, b| !is_cluster || a.stream == b.stream) {
            let mut commands = Pipeline::with_capacity(run.len());
            for group in run.chunk_by(|a, b| a.keep == b.keep && a.stream == b.stream) {
                // Redis wakes a blocked reader after each command. A long group keeps its readers busy by itself.
                let together =
                    if group[0].keep == Keep::Together && !is_cluster { transaction_length(group) } else { 0 };
                if together > 0 {
                    commands.cmd("MULTI");
                    group[..together].iter().for_each(|entry| add(&mut commands, entry, ("rpc", &entry.body)));
                    commands.cmd("EXEC");
                }
                for entry in &group[together..] {
                    if self.carries(&entry.stream, entry.body.len()).await? {
                        add(&mut commands, entry, ("rpc", &entry.body));
                    } else {
                        add(&mut commands, entry, ("parts", &self.store_parts(&entry.stream, &entry.body).await?));
                    }
                }
            }
            let replies = self.run(&commands, Duration::ZERO).await?;
            last = replies.into_iter().rfind(|reply| matches!(reply, Value::BulkString(_))).unwrap_or(Value::Nil);
        }
        Ok(entry_id(&last).unwrap_or_default())
    }

    /// Runs commands of which the last asks for `count` entries, and gives its reply.
    async fn ask_for(&mut self, count: usize, commands: &Pipeline, wait: Duration) -> RedisResult<Option<Value>> {
        // A failure to connect says nothing of the reply's size.
        self.connection = Some(self.take_connection().await?);
        let replies = self.run(commands, wait).await;
        if replies.as_ref().is_err_and(is_cut) {
            self.read_size.was_cut(count);
        }
        replies.map(|mut replies| replies.pop())
    }

    /// Runs a read of `count` entries, after the cleanup that the last one left.
    async fn fetch(&mut self, stream: &str, read: &Cmd, count: usize, wait: Duration) -> RedisResult<Vec<Entry>> {
        let mut commands = pipe();
        if let Some(cleanup) = self.cleanup.take() {
            commands.add_command(cleanup);
        }
        let list = match self.ask_for(count, commands.add_command(read.clone()), wait).await? {
            Some(Value::Array(mut streams)) => match streams.pop() {
                Some(Value::Array(mut pair)) => pair.pop(),
                _ => None,
            },
            Some(Value::Map(mut streams)) => streams.pop().map(|(_, list)| list),
            _ => None,
        };
        let stored = list.map(stored_entries).unwrap_or_default();
        self.read_size.gave(stored.len());
        self.assemble(stream, stored, true).await
    }

    async fn read_group(
        &mut self,
        consumer: &Consumer,
        count: usize,
        wait: Duration,
        options: &[&str],
        from: &str,
    ) -> RedisResult<Vec<Entry>> {
        let (mut read, count) = (cmd("XREADGROUP"), self.read_size.at_most(count));
        read.arg("GROUP").arg(&consumer.group).arg(&consumer.name).arg("COUNT").arg(count);
        block(&mut read, wait).arg(options).arg("STREAMS").arg(&*consumer.stream).arg(from);
        let outcome = self.fetch(&consumer.stream, &read, count, wait).await;
        // A blocked read is told UNBLOCKED when its stream is deleted; any other, NOGROUP.
        if !outcome.as_ref().is_err_and(|error| matches!(error.code(), Some("NOGROUP" | "UNBLOCKED"))) {
            return outcome;
        }
        self.created_group = true;
        let mut create = pipe();
        create.cmd("XGROUP").arg("CREATE").arg(&*consumer.stream).arg(&consumer.group).arg("0").arg("MKSTREAM");
        match self.run(&create, Duration::ZERO).await {
            Err(error) if error.code() != Some("BUSYGROUP") => Err(error),
            _ => self.fetch(&consumer.stream, &read, count, wait).await,
        }
    }

    pub async fn take(&mut self, consumer: &Consumer, count: usize, wait: Duration) -> Result<Vec<Entry>> {
        let entries =
            self.read_group(consumer, count, wait, &["NOACK"], ">").await.map_err(|error| self.error(error))?;
        self.cleanup = entries.last().map(|last| trim(&consumer.stream, last.id));
        Ok(entries)
    }

    pub async fn read(&mut self, consumer: &Consumer, count: usize, wait: Duration) -> Result<Vec<Entry>> {
        self.read_group(consumer, count, wait, &[], ">").await.map_err(|error| self.error(error))
    }

    pub async fn pending(&mut self, consumer: &Consumer, after: EntryId, count: usize) -> Result<Vec<Entry>> {
        // A caller begins again after an error, and might never get past the place where it is cut off.
        match self.read_group(consumer, count, Duration::ZERO, &[], &after.to_string()).await {
            Err(error) if is_cut(&error) => self.next_pending(consumer, after).await,
            outcome => outcome,
        }
        .map_err(|error| self.error(error))
    }

    pub async fn acknowledge(&mut self, consumer: &Consumer, ids: &[EntryId]) -> Result<()> {
        if ids.is_empty() {
            return Ok(());
        }
        // Deleted first: a pending id with no entry is found again and cleared, but the reverse would stay for ever.
        let mut commands = pipe();
        commands.add_command(remove(&consumer.stream, ids));
        commands.cmd("XACK").arg(&*consumer.stream).arg(&consumer.group).arg(texts(ids));
        self.last_reply(&commands).await.map(drop)
    }

    pub async fn drain(&mut self, stream: &str, wait: Duration) -> Result<Vec<Entry>> {
        let (mut read, count) = (cmd("XREAD"), self.read_size.at_most(256));
        block(read.arg("COUNT").arg(count), wait).arg("STREAMS").arg(stream).arg("0");
        let entries = self.fetch(stream, &read, count, wait).await.map_err(|error| self.error(error))?;
        let ids: Vec<_> = entries.iter().map(|entry| entry.id).collect();
        self.cleanup = (!ids.is_empty()).then(|| remove(stream, &ids));
        Ok(entries)
    }

    /// It gives fewer than `count` only at the end of the stream.
    pub async fn range(&mut self, stream: &str, mut after: EntryId, count: usize) -> Result<Vec<Entry>> {
        let mut all = Vec::new();
        while all.len() < count {
            let (mut commands, asked) = (pipe(), self.read_size.at_most(count - all.len()));
            commands.cmd("XRANGE").arg(stream).arg(after.next().to_string()).arg("+").arg("COUNT").arg(asked);
            let page = match self.ask_for(asked, &commands, Duration::ZERO).await {
                Err(error) if is_cut(&error) && self.read_size.at_most(asked) < asked => continue,
                reply => reply.map_err(|error| self.error(error))?.map(stored_entries).unwrap_or_default(),
            };
            self.read_size.gave(page.len());
            let last = page.last().filter(|_| page.len() == asked).map(|last| last.entry.id);
            all.extend(self.assemble(stream, page, false).await.map_err(|error| self.error(error))?);
            let Some(last) = last else { break };
            after = last;
        }
        Ok(all)
    }

    pub async fn remove(&mut self, stream: &str, ids: &[EntryId]) -> Result<()> {
        if ids.is_empty() { Ok(()) } else { self.query::<Value>(&remove(stream, ids)).await.map(drop) }
    }

    pub async fn info(&mut self, stream: &str, what: &str, group: Option<&str>) -> Result<Vec<HashMap<String, Value>>> {
        if !self.query::<bool>(cmd("EXISTS").arg(stream)).await? {
            return Ok(Vec::new());
        }
        self.query(cmd("XINFO").arg(what).arg(stream).arg(group)).await
    }

    pub async fn trim_delivered(&mut self, stream: &str) -> Result<EntryId> {
        let groups = self.info(stream, "GROUPS", None).await?;
        let last = groups.iter().filter_map(|group| entry_id(group.get("last-delivered-id")?)).max();
        if let Some(last) = last {
            self.query::<Value>(&trim(stream, last)).await?;
        }
        Ok(last.unwrap_or_default())
    }

    pub async fn forget_consumers(&mut self, stream: &str, gone: &(dyn Fn(&str) -> bool + Sync)) -> Result<()> {
        let names = |rows: Vec<HashMap<String, Value>>| -> Vec<String> {
            rows.into_iter().filter_map(|mut row| String::from_redis_value(row.remove("name")?).ok()).collect()
        };
        for group in names(self.info(stream, "GROUPS", None).await?) {
            for name in names(self.info(stream, "CONSUMERS", Some(&group)).await?).iter().filter(|name| gone(name)) {
                self.query::<Value>(cmd("XGROUP").arg("DELCONSUMER").arg(stream).arg(&group).arg(name)).await?;
            }
        }
        Ok(())
    }

    pub async fn delete(&mut self, stream: &str) -> Result<()> {
        self.query::<Value>(cmd("DEL").arg(stream)).await.map(drop)
    }
}

/// Redis counts a whole transaction against its limit on what a client has sent.
fn transaction_length(group: &[Outgoing]) -> usize {
    let mut bytes = 0;
    let fits = |entry: &&Outgoing| {
        bytes += entry.body.len();
        bytes <= PART_BYTES
    };
    group.iter().take(MOST_TOGETHER).take_while(fits).count()
}

fn add(commands: &mut Pipeline, Outgoing { stream, keep, .. }: &Outgoing, (field, body): (&str, &str)) {
    let mut add = Cmd::with_capacity(8, 32 + stream.len() + body.len());
    add.arg("XADD").arg(&**stream);
    if let Keep::Newest(most) | Keep::Inbox(most) = keep {
        add.arg("MAXLEN").arg("~").arg(most);
    }
    add.arg("*").arg(field).arg(body);
    commands.add_command(add);
    if let Keep::Inbox(_) = keep {
        commands.cmd("EXPIRE").arg(&**stream).arg(INBOX_LIFE.as_secs());
    }
}

/// `BLOCK 0` would mean for ever.
fn block(read: &mut Cmd, wait: Duration) -> &mut Cmd {
    if wait.as_millis() == 0 { read } else { read.arg("BLOCK").arg(wait.as_millis() as u64) }
}

/// A transaction's errors are inside its reply.
fn parts(reply: &Value) -> &[Value] {
    if let Value::Array(parts) = reply { parts } else { std::slice::from_ref(reply) }
}

fn texts(ids: &[EntryId]) -> Vec<String> {
    ids.iter().map(EntryId::to_string).collect()
}

fn remove(stream: &str, ids: &[EntryId]) -> Cmd {
    cmd("XDEL").arg(stream).arg(texts(ids)).take()
}

fn trim(stream: &str, through: EntryId) -> Cmd {
    cmd("XTRIM").arg(stream).arg("MINID").arg(through.next().to_string()).take()
}

fn entry_id(value: &Value) -> Option<EntryId> {
    let Value::BulkString(text) = value else { return None };
    std::str::from_utf8(text).ok()?.parse().ok()
}

fn stored_entries(list: Value) -> Vec<Stored> {
    let stored = |value| {
        let Value::Array(mut pair) = value else { return None };
        let mut fields = if let Value::Array(fields) = pair.pop()? { fields } else { Vec::new() }.into_iter();
        let (mut body, mut parts) = (None, None);
        while let (Some(Value::BulkString(name)), Some(Value::BulkString(value))) = (fields.next(), fields.next()) {
            match &name[..] {
                b"rpc" => body = body.or(Some(value)),
                b"parts" => parts = String::from_utf8(value).ok(),
                _ => {}
            }
        }
        let parts = parts.filter(|_| body.is_none());
        Some(Stored { entry: Entry { id: entry_id(pair.first()?)?, body: body.unwrap_or_default() }, parts })
    };
    if let Value::Array(list) = list { list.into_iter().filter_map(stored).collect() } else { Vec::new() }
}
