//! One worker process and its three pipes.

use std::{process::ExitStatus, time::Duration};

use baton_shared::{
    Failure, Invalid,
    api::LogLevel,
    config::WorkerConfig,
    json::Entries,
    limits::{self, MIB},
};
use futures_util::FutureExt;
use tokio::{
    io::AsyncWriteExt,
    process::{ChildStderr, ChildStdin, ChildStdout},
    time::{Instant, sleep_until, timeout},
};

use super::protocol::{Ready, WorkerMessage};
use crate::{
    Context,
    methods::{
        lines::{Line, Lines},
        process::{self, Group, PIPES_CLOSE_WITHIN, ProcessTree, STDERR_BYTES},
    },
};

/// A result, or an error's details, with room for what is around it.
const LINE_BYTES: usize = limits::RESULT_BYTES + MIB;
/// Large libraries take long to import.
const READY_WITHIN: Duration = Duration::from_secs(120);
/// How many lines of standard error are logged ahead of an answer, at most.
const LOG_BURST: usize = 1000;

/// Why a process is of no more use.
pub enum Fault {
    Ended,
    /// What it wrote.
    Garbage(String),
    LineTooLong,
    Silent,
    Stopped,
    /// A call could not be stopped, since one of several keeps all from going on.
    Blocked,
    /// Its only call has run past the limit that it gave itself.
    PastLimit,
}

pub struct Process {
    pub ready: Ready,
    name: String,
    group: Group,
    exited_at: Option<Instant>,
    stdin: ChildStdin,
    /// Lines for the process, and how much of them has been written. There is one for each open call at most, with its
    /// `cancel` and the replies to its steps.
    unsent: (String, usize),
    /// Bytes that have been written in all.
    written: u64,
    takes_input: bool,
    stdout: Lines<ChildStdout>,
    stderr: Lines<ChildStderr>,
    log: Log,
}

/// Where a worker's standard error goes.
#[derive(Default)]
struct Log {
    /// The only open call, to which the lines must belong.
    call: Option<Context>,
    /// The worker says itself which lines are for a task's log.
    has_own_logs: bool,
    /// The end of what it has written since it was last idle.
    tail: String,
}

impl Process {
    /// Gives a process that has listed its methods.
    pub async fn start(config: &WorkerConfig) -> Result<Self, String> {
        // Later arguments may be secrets.
        let program = config.command.first().map_or("", String::as_str);
        let mut command = process::command(program, &config.env, config.cwd.as_deref());
        command.args(config.command.iter().skip(1));
        command.envs(config.concurrency.map(|count| ("BATON_CONCURRENCY", count.get().to_string())));
        let (group, stdin, stdout, stderr) = Group::spawn_counting_input(command)
            .map_err(|error| process::cannot_start(program, config.cwd.as_deref(), &error))?;
        let mut process = Self {
            ready: Ready::default(),
            name: format!("the worker `{program}`"),
            group,
            exited_at: None,
            stdin,
            unsent: Default::default(),
            written: 0,
            takes_input: true,
            stdout: Lines::new(stdout, LINE_BYTES),
            stderr: Lines::new(stderr, STDERR_BYTES),
            log: Log::default(),
        };
        let refusal = match timeout(READY_WITHIN, process.introduction()).await.unwrap_or(Err(Fault::Silent)) {
            Ok(Ok(ready)) if ready.methods.is_empty() => format!("{} lists no methods", process.name),
            Ok(Ok(ready)) => {
                process.log.has_own_logs = ready.logs;
                return Ok(Self { ready, ..process });
            }
            Ok(Err(why)) => format!("{} cannot start:\n{}", process.name, why.trim_end()),
            Err(fault) => format!(
                "cannot start: before it sent `ready` (in Python, by `worker.run()`), {}",
                process.kill(fault).await.0.message
            ),
        };
        let _ = process.group.kill().await;
        Err(refusal)
    }

    /// What it can do, or why it cannot start.
    async fn introduction(&mut self) -> Result<Result<Ready, String>, Fault> {
        loop {
            // Libraries print banners as they load, before the worker's own code can redirect them.
            let line = self.line().await?;
            match WorkerMessage::parse(&line) {
                Ok(WorkerMessage::Ready(ready)) => return Ok(Ok(*ready)),
                Ok(WorkerMessage::CannotStart(why)) => return Ok(Err(why)),
                Err(error) if line.contains("\"ready\"") && line.contains("\"defaults\"") => {
                    return Ok(Err(error.to_string()));
                }
                Err(error) if line.contains("\"jsonrpc\"") => return Err(garbage(&line, &error)),
                _ => self.log.write(&line),
            }
        }
    }

    pub fn tree(&self) -> &ProcessTree {
        &self.group.tree
    }

    /// The line is written as [`receive`](Self::receive) waits, together with all others that are waiting by then. Gives the
    /// position of its end among all the bytes sent.
    pub fn send(&mut self, line: &str) -> u64 {
        let (text, sent) = &mut self.unsent;
        if *sent > text.len() / 2 && text.is_char_boundary(*sent) {
            text.drain(..std::mem::take(sent));
        }
        text.push_str(line);
        self.written + (text.len() - *sent) as u64
    }

    /// How many bytes a dead process had read. It cannot have begun a call whose line ends after them.
    pub fn bytes_read(&self) -> u64 {
        self.written.saturating_sub(self.group.unread_bytes(&self.stdin))
    }

    /// Says which call is the only one open from now on, if there is such a one.
    pub fn log_for(&mut self, call: Option<&Context>) {
        if self.log.call.is_some() {
            // What it has printed by now belongs to the last.
            for line in std::iter::from_fn(|| self.stderr.next().now_or_never()?).take(LOG_BURST) {
                self.log.write(&line.text);
            }
        }
        if call.is_some() {
            self.log.tail.clear();
        }
        self.log.call = call.cloned();
    }

    /// Dropping the future loses nothing.
    pub async fn receive(&mut self) -> Result<WorkerMessage, Fault> {
        let line = self.line().await?;
        self.read(&line)
    }

    /// The next message, if it came in the same read as the last.
    pub fn receive_buffered(&mut self) -> Option<Result<WorkerMessage, Fault>> {
        let line = self.stdout.next_in_buffer()?;
        Some(whole(line).and_then(|line| self.read(&line)))
    }

    fn read(&mut self, line: &str) -> Result<WorkerMessage, Fault> {
        // One stray line must not cost all the calls of a worker that takes many.
        let may_be_stray = self.ready.concurrency.is_some() && !line.contains("\"jsonrpc\"");
        match WorkerMessage::parse(line) {
            Err(_) if line.is_empty() => {}
            Err(_) if may_be_stray => self.log.write(line),
            Ok(WorkerMessage::Other) => self.log.write(line),
            message => return message.map_err(|error| garbage(line, &error)),
        }
        Ok(WorkerMessage::Other)
    }

    async fn line(&mut self) -> Result<String, Fault> {
        loop {
            let unsent = &self.unsent.0.as_bytes()[self.unsent.1..];
            let exited_at = self.exited_at;
            tokio::select! {
                biased;
                written = self.stdin.write(unsent), if self.takes_input && !unsent.is_empty() => match written {
                    Ok(count) => (self.unsent.1, self.written) = (self.unsent.1 + count, self.written + count as u64),
                    Err(_) => {
                        self.takes_input = false;
                        self.exited_at.get_or_insert_with(Instant::now);
                    }
                },
                line = self.stdout.next() => match whole(line.ok_or(Fault::Ended)?)? {
                    line if line.is_empty() => {}
                    line => return Ok(line),
                },
                _ = self.group.wait(), if exited_at.is_none() => self.exited_at = Some(Instant::now()),
                Some(()) = async { sleep_until(exited_at? + PIPES_CLOSE_WITHIN).map(Some).await } => {
                    return Err(Fault::Ended);
                }
                line = self.stderr.next(), if self.stderr.is_open => {
                    line.iter().for_each(|line| self.log.write(&line.text));
                }
            }
        }
    }

    /// Kills the process and all that it has started, and says what became of it.
    pub async fn kill(&mut self, fault: Fault) -> (Failure, Option<ExitStatus>) {
        if matches!(fault, Fault::Ended) {
            // Its output closes a moment before it has an exit code.
            let _ =
                timeout(PIPES_CLOSE_WITHIN, async { tokio::join!(self.group.wait(), self.log.copy(&mut self.stderr)) })
                    .await;
        }
        let status = self.group.kill().await.ok();
        let _ = timeout(PIPES_CLOSE_WITHIN, self.log.copy(&mut self.stderr)).await;
        let what = match &fault {
            Fault::Ended => status.map_or_else(|| "has ended".to_owned(), process::ending),
            Fault::Garbage(what) => format!("broke the protocol by writing {what}"),
            Fault::LineTooLong => {
                format!("wrote too long a line: {}", Invalid::too_large("a result", limits::RESULT_BYTES))
            }
            Fault::Silent => format!("listed no methods within {} seconds", READY_WITHIN.as_secs()),
            Fault::Stopped => "was killed to stop its stage".to_owned(),
            Fault::Blocked => "was killed, since a handler was blocking it".to_owned(),
            Fault::PastLimit => "was killed, since its handler ran past its time limit".to_owned(),
        };
        let errors = self.log.tail.trim();
        let colon = if errors.is_empty() { "" } else { "; its last output:\n" };
        let message = format!("{} {what}{colon}{errors}", self.name);
        let failure = match fault {
            Fault::LineTooLong => Failure::new(Failure::RESULT_TOO_LARGE, message).permanent(),
            Fault::PastLimit => Failure::new(Failure::TIMEOUT, message).permanent(),
            _ => Failure::new(Failure::WORKER_LOST, message)
                .details(Entries(vec![("exit_code", status.and_then(|s| s.code()))])),
        };
        (failure, status)
    }

    /// Lets an idle worker end by itself within `limit`, so that it can flush and close what it holds.
    pub async fn close(mut self, limit: Duration) {
        drop(self.stdin);
        let _ = timeout(limit, async { tokio::join!(self.group.wait(), self.log.copy(&mut self.stderr)) }).await;
        let _ = self.group.kill().await;
    }
}

fn whole(line: Line) -> Result<String, Fault> {
    if line.is_cut { Err(Fault::LineTooLong) } else { Ok(line.text) }
}

fn garbage(line: &str, error: &Invalid) -> Fault {
    Fault::Garbage(format!("`{line:.200}` on standard output ({error})"))
}

impl Log {
    fn write(&mut self, line: &str) {
        let line = &line[..line.floor_char_boundary(STDERR_BYTES)];
        match &self.call {
            Some(call) => {
                let (task_id, job_id) = (call.task_id().as_str(), call.job_id());
                tracing::info!(%task_id, %job_id, attempt = call.attempt(), stage = call.stage(), "worker: {line}");
                if !self.has_own_logs {
                    call.log(LogLevel::Info, line);
                }
            }
            None => tracing::info!("worker: {line}"),
        }
        self.tail.extend([line, "\n"]);
        self.tail.drain(..self.tail.ceil_char_boundary(self.tail.len().saturating_sub(STDERR_BYTES)));
    }

    async fn copy(&mut self, stderr: &mut Lines<ChildStderr>) {
        while let Some(line) = stderr.next().await {
            self.write(&line.text);
        }
    }
}
