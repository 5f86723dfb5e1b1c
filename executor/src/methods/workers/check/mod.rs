//! `baton check`: has a worker replay unfinished tasks without running a step, and says which would go wrong.

mod trial;

use std::{collections::HashMap, time::Duration};

use anyhow::{Result, anyhow, bail};
use baton_shared::{
    AppName, Label, TaskId,
    api::Replay,
    config::{Secret, WorkerConfig},
};
use serde::Serialize;
use serde_json::json;
use tokio::time::{Instant, timeout_at};

use self::trial::{Trial, Verdict};
use super::{
    process::Process,
    protocol::{self, CallEvent, WorkerMessage},
};
use crate::{methods::builtin, steps::Activity};

/// How long a call may take to come to rest.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Debug, Serialize)]
pub struct Finding {
    pub task_id: TaskId,
    pub method: Label,
    /// `repeats`, `unknown`, or the type of the error that it would fail with.
    pub kind: String,
    pub message: String,
}

pub struct Checker {
    process: Process,
    last_id: u64,
    /// By the id of its call, with when that is given up.
    open: HashMap<u64, (Trial, Instant)>,
}

impl Checker {
    pub async fn start(mut config: WorkerConfig) -> Result<Self> {
        config.env.insert("BATON_CHECK".to_owned(), Secret::new("1"));
        let process = Process::start(&config).await.map_err(|why| anyhow!(why))?;
        if !process.ready.checks {
            bail!(
                "this code cannot be checked without running it; it needs a `Baton` application, and a library as new as this program"
            );
        }
        Ok(Self { process, last_id: 0, open: HashMap::new() })
    }

    /// The application that the code names.
    pub fn app_name(&self) -> Option<&AppName> {
        self.process.ready.definitions.app_name.as_ref()
    }

    pub async fn check(&mut self, replays: Vec<Replay>) -> Result<Vec<Finding>> {
        let is_own = |replay: &Replay| {
            !replay.method.starts_with('_') && builtin::ALL.iter().all(|(name, _)| *name != &*replay.method)
        };
        let (mut left, mut findings) = (replays.into_iter().filter(is_own), Vec::new());
        let most = self.process.ready.concurrency.map_or(1, |count| count.get() as usize);
        loop {
            left.by_ref().take(most - self.open.len()).for_each(|replay| self.call(Trial::new(replay)));
            let Some((&first, &(_, deadline))) = self.open.iter().min_by_key(|(id, _)| **id) else {
                return Ok(findings);
            };
            match timeout_at(deadline, self.process.receive()).await {
                Ok(Ok(message)) => findings.extend(self.hear(message)),
                Ok(Err(fault)) => bail!("{}", self.process.kill(fault).await.0.message),
                Err(_) => {
                    self.process.send(&protocol::cancel(first));
                    let message = format!("it did not come to a step or a wait within {} s", PATIENCE.as_secs());
                    findings.extend(self.open.remove(&first).map(|(trial, _)| trial.finding("unknown", message)));
                }
            }
        }
    }

    fn call(&mut self, trial: Trial) {
        self.last_id += 1;
        let line = format!(r#"{{"jsonrpc":"2.0","id":{},"method":"call","params":{}}}"#, self.last_id, trial.call());
        self.process.send(&(protocol::on_one_line(line) + "\n"));
        self.open.insert(self.last_id, (trial, Instant::now() + PATIENCE));
    }

    fn hear(&mut self, message: WorkerMessage) -> Option<Finding> {
        let (id, event) = match message {
            WorkerMessage::About(id, event) => (id, event),
            WorkerMessage::Answer(id, outcome) => match self.open.remove(&id)?.0.judge(outcome.err()) {
                Verdict::Again(trial) => {
                    self.call(*trial);
                    return None;
                }
                Verdict::Over(finding) => return finding,
            },
            _ => return None,
        };
        let seen = &mut self.open.get_mut(&id)?.0.seen;
        let mut tell = |method, params| {
            self.process.send(&format!("{}\n", json!({"jsonrpc": "2.0", "method": method, "params": params})))
        };
        match event {
            // Only a library's own notes come this way.
            CallEvent::Step { name, .. } => drop(tell("recorded", json!({"id": id, "name": name, "stopping": true}))),
            CallEvent::Wait(Ok(wait)) => seen.waits.push(wait.name.to_string()),
            CallEvent::Settled { activity: Activity::Blocked | Activity::Held, .. } if !seen.is_suspended => {
                seen.is_suspended = true;
                tell("suspend", json!({"id": id}));
            }
            CallEvent::Checked { held, unasked } => (seen.held, seen.unasked) = (held, Some(unasked)),
            _ => {}
        }
        None
    }

    pub async fn close(self) {
        self.process.close(Duration::from_secs(5)).await;
    }
}
