use std::{collections::VecDeque, sync::Arc, time::Duration};

use baton_executor::{Config, Context, Executor, Failure, Json, Shutdown, Streams};
use baton_shared::{
    streams::{Keep, Link, Outgoing},
    wire::{self, Message, Ping, Sequence, WriteStage},
};
use serde_json::{Value, json};
use tokio::{sync::Semaphore, task::JoinHandle};

pub const TASKS: &str = "dev.app.executor";
pub const MANAGER: &str = "dev.boss.manager";

pub fn config(mut settings: Value) -> Config {
    settings["manager_namespace"] = json!("boss");
    settings["ping_interval"] = json!("50ms");
    let file = json!({"main": {"name": "app"}, "services": [{"cls": "TaskExecutor", "settings": settings}]});
    Config::parse(&file.to_string(), &[], &|_| None).unwrap()
}

pub fn executor(settings: Value) -> Executor {
    Executor::new(config(settings))
}

/// An executor whose method `gate` returns once it gets a permit.
pub fn gated(settings: Value) -> (Executor, Arc<Semaphore>) {
    async fn gate(_: Json, stage: Context) -> Result<&'static str, Failure> {
        stage.state::<Arc<Semaphore>>()?.acquire().await?.forget();
        Ok("through")
    }
    let permits = Arc::new(Semaphore::new(0));
    (executor(settings).state(permits.clone()).method("gate", gate), permits)
}

/// The params of a `run_task` for all of `commands`, with `changes` made to them.
pub fn task(id: &str, commands: Value, changes: Value) -> Value {
    let until = commands.as_array().unwrap().len();
    let mut task = json!({
        "task_id": id, "job_id": "job", "attempt": 1, "stage": 0, "until": until, "commands": commands,
        "budget": 3600, "reply_to": MANAGER,
    });
    task.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    task
}

pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    tokio::time::timeout(Duration::from_secs(60), future).await.expect("waited a minute in vain")
}

pub async fn eventually<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    soon(async {
        loop {
            match probe() {
                Some(found) => return found,
                None => tokio::time::sleep(Duration::from_millis(5)).await,
            }
        }
    })
    .await
}

pub struct Rig {
    pub link: Link,
    pub shutdown: Shutdown,
    pub running: JoinHandle<anyhow::Result<()>>,
    /// The latest.
    pub ping: Ping,
    pub sequences: Vec<Sequence>,
    pub confirms: bool,
    reports: VecDeque<Message>,
}

impl Rig {
    pub async fn start(executor: Executor) -> Self {
        Self::start_on(executor, &tokio::runtime::Handle::current()).await
    }

    pub async fn start_on(executor: Executor, runtime: &tokio::runtime::Handle) -> Self {
        let (streams, shutdown) = (Streams::in_process(), Shutdown::default());
        let mut link = streams.link();
        let running = runtime.spawn(executor.run_on(streams, shutdown.clone()));
        let first = link.drain(MANAGER, Duration::from_secs(60)).await.unwrap();
        let Ok(Message::Ping(ping)) = wire::decode(&first[0].body).remove(0) else { panic!("expected a ping") };
        Self { link, shutdown, running, ping: *ping, sequences: Vec::new(), confirms: true, reports: VecDeque::new() }
    }

    pub async fn append(&mut self, stream: &str, body: String) {
        self.link.append(&[Outgoing { stream: stream.into(), body, keep: Keep::UntilHandled }]).await.unwrap();
    }

    pub async fn send(&mut self, task: Value) {
        self.append(TASKS, json!({"jsonrpc": "2.0", "method": "run_task", "params": task}).to_string()).await;
    }

    pub async fn run(&mut self, id: &str, commands: Value) {
        self.send(task(id, commands, json!({}))).await;
    }

    /// Writes to the executor's inbox.
    pub async fn tell(&mut self, method: &str, mut params: Value) {
        params["reply_to"] = json!(MANAGER);
        let inbox = self.ping.inbox.clone().unwrap();
        self.append(&inbox, json!({"jsonrpc": "2.0", "method": method, "params": params}).to_string()).await;
    }

    /// Waits until the executor has acted on all that is in its inbox, and shows that it has nothing else to report.
    pub async fn expect_quiet(&mut self) {
        self.tell("sync", json!({"round": 99})).await;
        self.expect(&["synced 99"]).await;
    }

    /// Reads what has come, and says whether a ping was among it.
    async fn listen(&mut self) -> bool {
        let mut pinged = false;
        for entry in self.link.drain(MANAGER, Duration::from_secs(1)).await.unwrap() {
            for (index, message) in wire::decode(&entry.body).into_iter().enumerate() {
                match message.unwrap() {
                    Message::Ping(ping) => (self.ping, pinged) = (*ping, true),
                    Message::Sequence(sequence) => {
                        assert_eq!(index, 0, "`sequence` comes first in its entry");
                        if self.confirms {
                            self.tell("confirm", json!({"seq": sequence.seq})).await;
                        }
                        self.sequences.push(sequence);
                    }
                    report => self.reports.push_back(report),
                }
            }
        }
        pinged
    }

    pub async fn ping_where(&mut self, holds: impl Fn(&Ping) -> bool) {
        soon(async { while !(self.listen().await && holds(&self.ping)) {} }).await;
    }

    pub async fn next(&mut self) -> Message {
        soon(async {
            while self.reports.is_empty() {
                self.listen().await;
            }
        })
        .await;
        self.reports.pop_front().unwrap()
    }

    /// The next reports are these, as [`line`] writes them.
    pub async fn expect(&mut self, expected: &[&str]) {
        for (index, line_expected) in expected.iter().enumerate() {
            assert_eq!(line(&self.next().await), *line_expected, "report {index} of {expected:?}");
        }
    }

    pub async fn written(&mut self) -> WriteStage {
        loop {
            if let Message::WriteStage(report) = self.next().await {
                return *report;
            }
        }
    }

    /// Runs a task of one stage.
    pub async fn call(&mut self, method: &str, params: Value) -> Result<Value, Failure> {
        self.run(&uuid::Uuid::new_v4().to_string(), json!([{"method": method, "params": params}])).await;
        let report = self.written().await;
        report.error.map_or_else(|| Ok(report.result.unwrap_or_default().decode().unwrap()), Err)
    }
}

/// A report in short: its kind, then `task#attempt/stage`, then its outcome.
pub fn line(message: &Message) -> String {
    match message {
        Message::ExecuteStage(at) => format!("execute {}#{}/{}", at.task_id, at.attempt, at.stage),
        Message::ReleaseTask(at) => format!("release {}#{}/{}", at.task_id, at.attempt, at.stage),
        Message::WriteStage(at) => {
            let outcome = match &at.error {
                Some(error) => format!("!{}", error.kind),
                None if at.skipped => "skipped".to_owned(),
                None => at.result.clone().unwrap_or_default().to_string(),
            };
            format!("write {}#{}/{} {outcome}", at.task_id, at.attempt, at.stage)
        }
        Message::Synced(synced) => format!("synced {}", synced.round),
        other => other.method().to_owned(),
    }
}
