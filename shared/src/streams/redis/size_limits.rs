//! Carries on where Redis limits the size of a command or a reply, which it does by closing the connection.
//!
//! A body that is too large travels in parts, in a stream of its own, and its entry only names them. Parts can be
//! lost, like any message. A read that was cut off is followed by smaller ones.

use std::time::{Duration, Instant};

use redis::{RedisError, cmd, pipe};

use super::{Consumer, Entry, EntryId, RedisLink, Stored, entry_id, stored_entries};

/// Redis allows no limit on commands below 1 MiB, and a smaller limit on replies is not supported.
pub const PART_BYTES: usize = 256 * 1024;
/// For parts that nobody reads.
const PARTS_LIFE: Duration = Duration::from_secs(600);
/// A limit can be changed while Redis runs.
const FINDINGS_LIFE: Duration = Duration::from_secs(30);
/// Reads of one entry that must be cut off, with Redis answering in between, before it is given up.
const TRIES: usize = 3;

type Result<T> = std::result::Result<T, RedisError>;

/// The sizes of body that have been tried.
pub struct Findings {
    since: Instant,
    largest_carried: usize,
    smallest_cut: usize,
}

impl Default for Findings {
    fn default() -> Self {
        Self { since: Instant::now(), largest_carried: PART_BYTES, smallest_cut: usize::MAX }
    }
}

/// How many entries to ask for at once.
pub struct ReadSize(usize);

impl Default for ReadSize {
    fn default() -> Self {
        Self(usize::MAX)
    }
}

impl ReadSize {
    pub fn at_most(&self, wanted: usize) -> usize {
        wanted.min(self.0)
    }

    pub fn was_cut(&mut self, asked: usize) {
        self.0 = (asked / 4).max(1);
    }

    /// Only a full read makes it grow, so there is progress between any two cuts.
    pub fn gave(&mut self, count: usize) {
        if count >= self.0 {
            self.0 += 1 + self.0 / 16;
        }
    }
}

/// The connection was closed, with or without a last word.
pub fn is_cut(error: &RedisError) -> bool {
    !error.is_timeout()
        && (error.code().is_none() || error.detail().is_some_and(|text| text.contains("Protocol error")))
}

/// An entry gives only the end of the name, so that it cannot make its reader delete some other key.
fn key(stream: &str, name: &str) -> String {
    format!("{stream}.parts.{name}")
}

fn new_name() -> String {
    format!("{:032x}", fastrand::u128(..))
}

impl RedisLink {
    /// Whether Redis takes a body of this size and gives it back. `CONFIG` is seldom allowed, so it is tried.
    pub(super) async fn carries(&mut self, stream: &str, bytes: usize) -> Result<bool> {
        if bytes <= PART_BYTES {
            return Ok(true);
        }
        if self.findings.since.elapsed() >= FINDINGS_LIFE {
            self.findings = Findings::default();
        }
        if bytes > self.findings.largest_carried && bytes < self.findings.smallest_cut {
            // Somewhat more, so that the finding also holds for the next body of about this size.
            let tried = bytes + bytes / 8;
            if self.is_cut_at(stream, tried + 1024).await? {
                tracing::info!(bytes, "Redis limits the size of commands or replies, so large messages go in parts");
                self.findings.smallest_cut = bytes;
            } else {
                self.findings.largest_carried = tried;
            }
        }
        Ok(bytes <= self.findings.largest_carried)
    }

    /// It takes a real entry to find out: Valkey does not count the reply to `ECHO` against its limit.
    async fn is_cut_at(&mut self, stream: &str, bytes: usize) -> Result<bool> {
        // So that a connection which was already dead is not taken for one that was cut.
        self.run(pipe().cmd("EXISTS").arg(stream), Duration::ZERO).await?;
        let (mut commands, key) = (pipe(), key(stream, &new_name()));
        commands.cmd("XADD").arg(&key).arg("*").arg("rpc").arg(vec![b' '; bytes]);
        commands.cmd("EXPIRE").arg(&key).arg(PARTS_LIFE.as_secs());
        commands.cmd("XRANGE").arg(&key).arg("-").arg("+").cmd("DEL").arg(&key);
        match self.run(&commands, Duration::ZERO).await {
            Err(error) if error.is_timeout() => Err(error),
            Err(error) if is_cut(&error) => self.run(pipe().cmd("DEL").arg(&key), Duration::ZERO).await.map(|_| true),
            // Any other refusal says nothing of sizes.
            _ => Ok(false),
        }
    }

    /// Gives what the entry is to hold in place of the body: `NAME:COUNT`.
    pub(super) async fn store_parts(&mut self, stream: &str, body: &str) -> Result<String> {
        let (name, parts) = (new_name(), body.as_bytes().chunks(PART_BYTES));
        let (key, count) = (key(stream, &name), parts.len());
        for (number, part) in (1u64..).zip(parts) {
            let mut commands = pipe();
            commands.cmd("XADD").arg(&key).arg(number).arg("rpc").arg(part);
            commands.cmd("EXPIRE").arg(&key).arg(PARTS_LIFE.as_secs());
            self.run(&commands, Duration::ZERO).await?;
        }
        Ok(format!("{name}:{count}"))
    }

    /// The entries with their whole bodies. One whose parts are gone has an empty body.
    pub(super) async fn assemble(&mut self, stream: &str, stored: Vec<Stored>, consume: bool) -> Result<Vec<Entry>> {
        let mut entries = Vec::with_capacity(stored.len());
        for Stored { mut entry, parts } in stored {
            if let Some((name, count)) = parts.as_deref().and_then(|parts| parts.split_once(':')) {
                let key = key(stream, name);
                entry.body = match self.load_parts(&key, count.parse().unwrap_or(0), consume).await {
                    // An entry that names a key which is no stream must not hold up those after it.
                    Err(error) if error.code() == Some("WRONGTYPE") => Vec::new(),
                    body => body?,
                };
            }
            entries.push(entry);
        }
        Ok(entries)
    }

    async fn load_parts(&mut self, key: &str, count: u64, consume: bool) -> Result<Vec<u8>> {
        let mut body = Vec::new();
        for number in 1..=count {
            let id = EntryId(number, 0).to_string();
            let reply = self.run(pipe().cmd("XRANGE").arg(key).arg(&id).arg(&id), Duration::ZERO).await?.pop();
            let Some(part) = reply.and_then(|list| stored_entries(list).pop()) else { return Ok(Vec::new()) };
            body.extend(part.entry.body);
        }
        if consume && !body.is_empty() {
            self.run(pipe().cmd("DEL").arg(key), Duration::ZERO).await?;
        }
        Ok(body)
    }

    /// The next pending entry. One that Redis will never give out gets an empty body, so that it can be acknowledged.
    pub(super) async fn next_pending(&mut self, consumer: &Consumer, after: EntryId) -> Result<Vec<Entry>> {
        let mut find = cmd("XPENDING");
        find.arg(&*consumer.stream)
            .arg(&consumer.group)
            .arg(after.next().to_string())
            .arg("+")
            .arg(1)
            .arg(&consumer.name);
        let mut first = None;
        for _ in 0..TRIES {
            let found = self.run(pipe().add_command(find.clone()), Duration::ZERO).await?.pop();
            let id = found.and_then(|rows| entry_id(rows.as_sequence()?.first()?.as_sequence()?.first()?));
            let Some(id) = id else { return Ok(Vec::new()) };
            match self.read_group(consumer, 1, Duration::ZERO, &[], &after.to_string()).await {
                Err(error) if is_cut(&error) && *first.get_or_insert(id) == id => {}
                outcome => return outcome,
            }
        }
        let lost = first.map(|id| Entry { id, body: Vec::new() });
        let (stream, entry) = (&consumer.stream, first.unwrap_or_default());
        tracing::warn!(%stream, %entry, "dropped an entry that is too large for Redis's client-output-buffer-limit");
        Ok(lost.into_iter().collect())
    }
}
