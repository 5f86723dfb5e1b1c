//! One worker process and its three pipes.

use std::{collections::BTreeSet, time::Duration};

use baton_shared::{
    Failure, Invalid,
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

use super::{lines::Lines, protocol::Said};
use crate::{
    Context,
    methods::process::{self, Group, PIPES_CLOSE_WITHIN, STDERR_BYTES},
};

/// A result, or an error's details, with room for what is around it.
const LINE_BYTES: usize = limits::RESULT_BYTES + MIB;
/// Large libraries take long to import.
const READY_WITHIN: Duration = Duration::from_secs(120);
/// For a worker whose input has been closed.
const EXIT_WITHIN: Duration = Duration::from_secs(1);
/// How many lines of standard error are logged ahead of an answer, at most.
const LOG_BURST: usize = 1000;
/// The type of the failure of a stage whose worker crashed or broke the protocol.
const WORKER_LOST: &str = "worker_lost";

/// Why a process is of no more use.
pub enum Fault {
    Ended,
    /// What it wrote.
    Garbage(String),
    LineTooLong,
    Silent,
    Stopped,
}

pub struct Process {
    pub methods: BTreeSet<String>,
    name: String,
    group: Group,
    exited_at: Option<Instant>,
    stdin: ChildStdin,
    /// The running call's line, and how much of it has been written.
    request: (String, usize),
    takes_input: bool,
    stdout: Lines<ChildStdout>,
    stderr: Lines<ChildStderr>,
    log: Log,
}

/// Where a worker's standard error goes.
#[derive(Default)]
struct Log {
    call: Option<Context>,
    /// The end of what it has written since its last call began.
    tail: String,
}

impl Process {
    /// Gives a process that has listed its methods.
    pub async fn start(config: &WorkerConfig) -> Result<Self, String> {
        // Later arguments may be secrets.
        let program = config.command.first().map_or("", String::as_str);
        let mut command = process::command(program, &config.env, config.cwd.as_deref());
        command.args(config.command.iter().skip(1));
        let (group, stdin, stdout, stderr) =
            Group::spawn(command).map_err(|error| process::cannot_start(program, config.cwd.as_deref(), &error))?;
        let mut process = Self {
            methods: BTreeSet::new(),
            name: format!("the worker `{program}`"),
            group,
            exited_at: None,
            stdin,
            request: Default::default(),
            takes_input: true,
            stdout: Lines::new(stdout, LINE_BYTES),
            stderr: Lines::new(stderr, STDERR_BYTES),
            log: Log::default(),
        };
        match timeout(READY_WITHIN, process.ready()).await.unwrap_or(Err(Fault::Silent)) {
            Ok(methods) if methods.is_empty() => Err(format!("{} lists no methods", process.name)),
            Ok(methods) => Ok(Self { methods, ..process }),
            Err(fault) => Err(format!(
                "cannot start: before it sent `ready` (in Python, by `worker.run()`), {}",
                process.bury(fault).await.message
            )),
        }
    }

    async fn ready(&mut self) -> Result<BTreeSet<String>, Fault> {
        loop {
            // Libraries print banners as they load, before the worker's own code can redirect them.
            let line = self.line().await?;
            match Said::parse(&line) {
                Ok(Said::Ready(methods)) => return Ok(methods),
                Err(error) if line.contains("\"jsonrpc\"") => return Err(garbage(&line, &error)),
                _ => self.log.write(&line),
            }
        }
    }

    /// The line is written as [`hear`](Self::hear) waits, since the worker may fill another pipe before it reads.
    pub fn begin(&mut self, request: String, call: &Context) {
        self.request = (request, 0);
        self.log = Log { call: Some(call.clone()), tail: String::new() };
    }

    pub fn end(&mut self) {
        // What it printed before it answered belongs to this call.
        for line in std::iter::from_fn(|| self.stderr.next().now_or_never()?).take(LOG_BURST) {
            self.log.write(&line.text);
        }
        self.log.call = None;
    }

    /// Dropping the future loses nothing.
    pub async fn hear(&mut self) -> Result<Said, Fault> {
        let line = self.line().await?;
        Said::parse(&line).map_err(|error| garbage(&line, &error))
    }

    async fn line(&mut self) -> Result<String, Fault> {
        loop {
            let unsent = &self.request.0.as_bytes()[self.request.1..];
            let exited_at = self.exited_at;
            tokio::select! {
                biased;
                line = self.stdout.next() => match line.ok_or(Fault::Ended)? {
                    line if line.is_cut => return Err(Fault::LineTooLong),
                    line if line.text.is_empty() => {}
                    line => return Ok(line.text),
                },
                written = self.stdin.write(unsent), if self.takes_input && !unsent.is_empty() => match written {
                    Ok(count) => self.request.1 += count,
                    Err(_) => {
                        self.takes_input = false;
                        self.exited_at.get_or_insert_with(Instant::now);
                    }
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

    /// Whether a dead process may have begun its last call. It cannot have, if the line's end is still in the pipe.
    pub fn has_read_its_call(&self) -> bool {
        self.request.1 == self.request.0.len() && !rustix::io::ioctl_fionread(&self.stdin).is_ok_and(|left| left > 0)
    }

    /// Kills the process, and says what became of it.
    pub async fn bury(&mut self, fault: Fault) -> Failure {
        if matches!(fault, Fault::Ended) {
            // Its output closes a moment before it has an exit code.
            let _ =
                timeout(PIPES_CLOSE_WITHIN, async { tokio::join!(self.group.wait(), self.log.copy(&mut self.stderr)) })
                    .await;
        }
        self.group.kill();
        let status = self.group.wait().await.ok();
        let _ = timeout(PIPES_CLOSE_WITHIN, self.log.copy(&mut self.stderr)).await;
        let what = match &fault {
            Fault::Ended => status.map_or_else(|| "has ended".to_owned(), process::ending),
            Fault::Garbage(what) => format!("broke the protocol by writing {what}"),
            Fault::LineTooLong => {
                format!("wrote too long a line: {}", Invalid::too_large("a result", limits::RESULT_BYTES))
            }
            Fault::Silent => format!("listed no methods within {} seconds", READY_WITHIN.as_secs()),
            Fault::Stopped => "was killed to stop its stage".to_owned(),
        };
        let errors = self.log.tail.trim();
        let colon = if errors.is_empty() { "" } else { "; its last output:\n" };
        let message = format!("{} {what}{colon}{errors}", self.name);
        match fault {
            Fault::LineTooLong => Failure::new(Failure::RESULT_TOO_LARGE, message).permanent(),
            _ => {
                Failure::new(WORKER_LOST, message).details(Entries(vec![("exit_code", status.and_then(|s| s.code()))]))
            }
        }
    }

    /// Lets an idle worker end by itself, so that it can flush what it holds.
    pub async fn close(mut self) {
        drop(self.stdin);
        let _ = timeout(EXIT_WITHIN, async { tokio::join!(self.group.wait(), self.log.copy(&mut self.stderr)) }).await;
    }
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
