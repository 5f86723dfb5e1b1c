//! What the tests of faults share.

use std::collections::HashSet;

use baton_tests::prelude::*;

/// Three stages, of which the second waits for the gate.
pub fn gated(gate: &str) -> Value {
    task([json!({}), json!({"wait_for": gate}), json!({})].map(probe))
}

/// Submits so many tasks of two short stages.
pub async fn load(manager: &Api, count: usize) -> Vec<String> {
    manager.submit_all(vec![task([json!({"sleep": "10ms"}), json!({})].map(probe)); count]).await
}

/// Waits until each task has finished, with one result for each stage, which a probe executor really returned.
pub async fn all_finish(world: &World, manager: &Api, ids: &[String]) {
    let mut tasks = Vec::new();
    for id in ids {
        tasks.push(manager.finished(id).await);
    }
    let ends = world.records().into_iter().filter(|record| record.event == Event::End);
    let returned: HashSet<_> =
        ends.map(|end| json!({"task": end.task, "stage": end.stage, "attempt": end.attempt, "pid": end.pid})).collect();
    for task in tasks {
        let results = task["result"].as_array().unwrap();
        assert_eq!(task["stages"], results.len(), "{task}");
        for (stage, result) in results.iter().enumerate() {
            assert!(result["task"] == task["id"] && result["stage"] == stage && returned.contains(result), "{task}");
        }
    }
}

#[track_caller]
pub fn assert_no_stage_ran_twice(world: &World) {
    let mut seen = HashSet::new();
    for record in world.records().into_iter().filter(|record| record.event == Event::Begin) {
        assert!(seen.insert((record.task.clone(), record.stage)), "it ran twice: {record:?}");
    }
}

/// Waits until the probe executors have recorded more than they had.
pub async fn work_goes_on(world: &World) {
    let before = world.records().len();
    eventually("work goes on", async || world.records().len() > before + 8).await;
}

/// Returns when the manager has expelled a stand-in that promised a ping within so many seconds: by then it would
/// have expelled any executor that had promised less and was as silent.
pub async fn silence_is_judged(world: &World, manager: &Api, interval: f64) {
    let silent = ScriptedExecutor::join(&world.redis, manager, "silent", "silent").await;
    silent.ping(interval);
    eventually("the silent executor is expelled", async || !manager.has_executor("silent").await).await;
}

/// Submits a task that has an id as a client should: again, for as long as the answer is 503.
pub async fn submit_until_accepted(manager: &Api, task: &Value) -> Reply {
    eventually("the task is accepted", async || {
        let reply = manager.post("/v1/tasks", task.clone()).await;
        if reply.status == 503 { Err(reply.text) } else { Ok(reply) }
    })
    .await
}

/// How often a manager has taken the lease.
pub async fn epoch(world: &World) -> u64 {
    world.database.count("SELECT epoch FROM baton_lease").await
}

#[track_caller]
pub fn assert_no_flood(process: &Process) {
    let log = process.log();
    assert!(log.lines().count() <= 40, "{log:.6000}");
}
