//! An executor for tests. Its method `probe` follows a [`Script`], and records each call in a file.
//!
//! Its method `function` is a durable function, made of [`Part`]s, and `interpret` runs the programs of the scenarios.
//!
//! With `PROBE_PATTERNS`, it has a batch, a subscriber and a failure handler too.
//!
//! `PROBE_METHODS=a,b` registers the same handler under more names.

mod interpret;
mod patterns;

use std::{fs::File, io::Write, path::Path, time::Duration};

use baton_executor::{Action, Context, Executor, Failure, Json, Side, TaskSpec};
use baton_shared::{Span, Timestamp};
use baton_tests::{
    probe::{self, Event, RECORD, Record, Script},
    probe_function::Part,
};
use futures_util::future::{BoxFuture, select_all, try_join_all};
use rustix::process::{Signal, getpid, kill_process};
use serde_json::{Value, json};

const POLL: Duration = Duration::from_millis(10);

// A fixed number of threads, so that a test knows how many handlers it takes to block them all.
#[tokio::main(worker_threads = 2)]
async fn main() -> anyhow::Result<()> {
    let mut executor = Executor::from_args()?.state(File::options().create(true).append(true).open(RECORD)?);
    let more = std::env::var("PROBE_METHODS").unwrap_or_default();
    for name in more.split_terminator(',').chain(["probe"]).map(str::to_owned) {
        executor = executor.method(name.clone(), move |params, stage| call(name.clone(), params, stage));
    }
    if std::env::var_os("PROBE_PATTERNS").is_some() {
        executor = patterns::add_to(executor);
    }
    executor.method("function", function).method("interpret", interpret::interpret).run().await
}

async fn call(method: String, params: Json, stage: Context) -> Result<Json, Failure> {
    let mut script: Script = if params.is_object() { params.decode()? } else { Script::default() };
    if stage.action() == Action::Revert {
        script = script.on_revert.take().map_or(script, |revert| *revert);
    }
    let params = serde_json::from_str(params.text()).unwrap_or_default();
    Call::new(method, stage.action().as_str().to_owned(), &stage).run(script, params).await
}

fn function(parts: Vec<Part>, stage: Context) -> BoxFuture<'static, Result<Vec<Json>, Failure>> {
    Box::pin(async move {
        let mut results = Vec::new();
        for part in parts {
            if let Some(more) = &part.again {
                let params = [&[Json::of(&json!({"give": results}))], &more[..]].concat();
                let stage_of_next = json!({"method": "function", "params": params, "templates": false});
                return stage
                    .continue_as_new(&TaskSpec::parse(&json!({"commands": [stage_of_next]}).to_string())?)
                    .await;
            }
            results.push(do_part(part, &stage).await?);
        }
        Ok(results)
    })
}

async fn do_part(part: Part, stage: &Context) -> Result<Json, Failure> {
    match part {
        Part { step: Some(step), script, .. } => {
            let work = || Call::new("function".to_owned(), format!("step {step}"), stage).run(script, Value::Null);
            stage.step(&step, work).await
        }
        Part { sleep: Some(sleep), time, .. } => stage.sleep(&sleep, time.get()).await.map(|()| Json::null()),
        Part { receive: Some(receive), timeout, .. } => stage.receive(&receive, timeout.map(Span::get)).await,
        Part { call: Some(call), task, .. } => stage.call(&call, &task).await,
        Part { gather: Some(gather), tasks, concurrency, .. } => {
            Ok(Json::of(&stage.gather::<Json>(&gather, &tasks, concurrency).await?))
        }
        Part { catch: Some(catch), .. } => {
            let outcome = function(vec![*catch], stage.clone()).await;
            Ok(outcome.map_or_else(|failure| Json::string(&failure.kind), |mut results| results.remove(0)))
        }
        Part { give: Some(value), .. } => Ok(value),
        Part { first: Some(name), time, .. } => {
            stage.first(&name, &[("message", Side::Message(&name)), ("late", Side::Timer(time.get()))]).await?.value()
        }
        Part { race, .. } if !race.is_empty() => {
            let (outcome, index, _) = select_all(race.into_iter().map(|parts| function(parts, stage.clone()))).await;
            Ok(Json::of(&(index, outcome?)))
        }
        Part { together, .. } => {
            Ok(Json::of(&try_join_all(together.into_iter().map(|parts| function(parts, stage.clone()))).await?))
        }
    }
}

async fn follow(script: Script, stage: &Context, action: &str) -> Result<Json, Failure> {
    script.log.iter().for_each(|line| tracing::warn!("{line}"));
    let is_shut = |gate: &Option<String>| gate.as_ref().is_some_and(|gate| !Path::new(gate).exists());
    if let Some((fraction, message)) = script.progress {
        stage.progress(fraction, message);
    }
    while is_shut(&script.wait_for) {
        tokio::time::sleep(POLL).await;
    }
    while is_shut(&script.block_until) {
        std::thread::sleep(POLL);
    }
    while is_shut(&script.spin_until) {
        std::hint::spin_loop();
    }
    if let Some(span) = script.sleep {
        tokio::time::sleep(span.get()).await;
    }
    if script.abort {
        // SIGABRT would leave a core file.
        kill_process(getpid(), Signal::KILL)?;
    }
    if let Some(message) = script.panic {
        panic!("{message}");
    }
    script.spawn.into_iter().try_for_each(|task| stage.spawn(task))?;
    if script.fail_times.map_or(script.error.is_some(), |times| failures(stage, action) < times) {
        return Err(script.error.unwrap_or_else(|| Failure::new("probe", "failed as the script says")));
    }
    Ok(script.result_bytes.map(|bytes| Json::string(&"x".repeat(bytes))).or(script.returns).unwrap_or_else(|| {
        let (task, pid) = (stage.task_id(), std::process::id());
        Json::of(&json!({"task": task, "stage": stage.stage(), "attempt": stage.attempt(), "pid": pid}))
    }))
}

fn failures(stage: &Context, action: &str) -> usize {
    let this = (Event::Fail, stage.task_id().as_str(), stage.stage(), action);
    probe::read(Path::new(RECORD)).iter().filter(|r| (r.event, &*r.task, r.stage, &*r.action) == this).count()
}

/// Records its ending when dropped, so that a handler that is stopped does so too.
struct Call {
    method: String,
    action: String,
    key: String,
    stage: Context,
    ending: Event,
}

impl Call {
    fn new(method: String, action: String, stage: &Context) -> Self {
        Self { method, action, key: stage.idempotency_key(), stage: stage.clone(), ending: Event::Stop }
    }

    async fn run(mut self, script: Script, params: Value) -> Result<Json, Failure> {
        self.record(Event::Begin, params);
        let outcome = follow(script, &self.stage, &self.action).await;
        self.ending = if outcome.is_ok() { Event::End } else { Event::Fail };
        outcome
    }

    fn record(&self, event: Event, params: Value) {
        let record = Record {
            event,
            task: self.stage.task_id().as_str().to_owned(),
            job: self.stage.job_id().to_owned(),
            stage: self.stage.stage(),
            attempt: self.stage.attempt(),
            action: self.action.clone(),
            key: self.key.clone(),
            method: self.method.clone(),
            pid: std::process::id(),
            at: Timestamp::now().millis(),
            params,
        };
        let line = serde_json::to_string(&record).expect("a record is JSON") + "\n";
        // In one write, so that the lines of several executors do not mix.
        let mut file: &File = self.stage.state().expect("the record is open");
        file.write_all(line.as_bytes()).expect("the record can be written");
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        self.record(self.ending, Value::Null);
    }
}
