//! An executor for tests. Its method `probe` follows a [`Script`], and records each call in a file.
//!
//! `PROBE_METHODS=a,b` registers the same handler under more names.

use std::{fs::File, io::Write, path::Path, time::Duration};

use baton_executor::{Action, Context, Executor, Failure, Json};
use baton_shared::Timestamp;
use baton_tests::probe::{self, Event, RECORD, Record, Script};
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
    executor.run().await
}

async fn call(method: String, params: Json, stage: Context) -> Result<Json, Failure> {
    let mut script: Script = if params.is_object() { params.decode()? } else { Script::default() };
    if stage.action() == Action::Revert {
        script = script.on_revert.take().map_or(script, |revert| *revert);
    }
    let mut call = Call { method, stage: stage.clone(), ending: Event::Stop };
    call.record(Event::Begin, serde_json::from_str(params.text()).unwrap_or_default());
    let outcome = follow(script, &stage).await;
    call.ending = if outcome.is_ok() { Event::End } else { Event::Fail };
    outcome
}

async fn follow(script: Script, stage: &Context) -> Result<Json, Failure> {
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
    if script.fail_times.map_or(script.error.is_some(), |times| failures(stage) < times) {
        return Err(script.error.unwrap_or_else(|| Failure::new("probe", "failed as the script says")));
    }
    Ok(script.result_bytes.map(|bytes| Json::string(&"x".repeat(bytes))).or(script.returns).unwrap_or_else(|| {
        let (task, pid) = (stage.task_id(), std::process::id());
        Json::of(&json!({"task": task, "stage": stage.stage(), "attempt": stage.attempt(), "pid": pid}))
    }))
}

fn failures(stage: &Context) -> usize {
    let this = (Event::Fail, stage.task_id().as_str(), stage.stage(), stage.action().as_str());
    probe::read(Path::new(RECORD)).iter().filter(|r| (r.event, &*r.task, r.stage, &*r.action) == this).count()
}

/// Records its ending when dropped, so that a handler that is stopped does so too.
struct Call {
    method: String,
    stage: Context,
    ending: Event,
}

impl Call {
    fn record(&self, event: Event, params: Value) {
        let record = Record {
            event,
            task: self.stage.task_id().as_str().to_owned(),
            job: self.stage.job_id().to_owned(),
            stage: self.stage.stage(),
            attempt: self.stage.attempt(),
            action: self.stage.action().as_str().to_owned(),
            key: self.stage.idempotency_key(),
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
