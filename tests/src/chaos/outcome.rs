//! All that is known once the work has ended: what Baton says, and what the handlers say.

use std::{
    collections::BTreeMap,
    fs,
    path::Path,
    time::{Duration, Instant},
};

use serde_json::{Value, json};

use super::{
    cluster::{Cluster, Past},
    workload::Workload,
};
use crate::{
    Api, PATIENCE, eventually,
    probe::{RECORD, Record},
};

#[derive(Clone)]
pub struct Outcome {
    pub workload: Workload,
    /// By id; subtasks and callbacks too.
    pub tasks: BTreeMap<String, Value>,
    /// Of the tasks that have a concurrency key or had several attempts.
    pub histories: BTreeMap<String, Vec<Value>>,
    /// The counts by status in `/v1/stats`.
    pub counts: Value,
    pub notifications: Vec<Value>,
    /// The tasks that the audit log says were cancelled, and how many the managers have counted as failed.
    pub cancelled: Vec<String>,
    pub failures: u64,
    /// Its managers may have kept neither of those.
    pub began_with_a_release: bool,
    pub records: Vec<Record>,
    pub past: Past,
    pub faults: BTreeMap<String, usize>,
    pub repeats: usize,
    pub elapsed: Duration,
}

impl Outcome {
    /// Waits until every task is done, or until nothing has changed for a long time.
    pub async fn gather(cluster: &mut Cluster, workload: Workload, keep: Option<&Path>) -> Self {
        let api = cluster.managers[cluster.leader().await].api.clone();
        let (mut counts, mut changed) = (Value::Null, Instant::now());
        let tasks = loop {
            cluster.assert_running();
            let latest = count(&api).await;
            if latest != counts {
                (counts, changed) = (latest, Instant::now());
            }
            let is_stuck = changed.elapsed() > PATIENCE;
            let is_open = |status: &&str| counts[status].as_u64().unwrap_or(0) > 0;
            if is_stuck || !["IDLE", "QUEUED", "EXECUTED", "SUSPENDED", "WAITING"].iter().any(is_open) {
                let tasks = list(&api).await;
                if is_stuck || (tasks.values().all(|task| task["done"] == true) && count(&api).await == counts) {
                    break tasks;
                }
            }
            tokio::time::sleep(Duration::from_millis(200)).await;
        };
        let mut histories = BTreeMap::new();
        for (id, _) in tasks.iter().filter(|(_, task)| task["attempt"] != 1 || !task["concurrency_key"].is_null()) {
            histories.insert(id.clone(), items(get(&api, &format!("/v1/tasks/{id}/history")).await, "history"));
        }
        let bodies = cluster.world.database.query("SELECT body FROM baton_notifications").await;
        let notifications = bodies.iter().map(|row| serde_json::from_str(&row[0]).expect("JSON")).collect();
        let database = &cluster.world.database;
        let cancelled = database.query("SELECT target FROM baton_audit WHERE action = 'task.cancel'").await.concat();
        let failures = database.count("SELECT coalesce(sum(count), 0) FROM baton_failures").await;
        let (records, past) = (cluster.world.records(), cluster.whole_past());
        if let Some(directory) = keep {
            let lines = tasks.iter().map(|(id, task)| format!("{}\n", json!([task, histories.get(id)])));
            let saved = fs::create_dir_all(directory)
                .and_then(|()| fs::write(directory.join("tasks.jsonl"), lines.collect::<String>()))
                .and_then(|()| fs::write(directory.join("managers.log"), &past.manager_logs))
                .and_then(|()| fs::write(directory.join("executors.log"), &past.executor_logs))
                .and_then(|()| fs::copy(cluster.world.path(RECORD), directory.join(RECORD)));
            saved.unwrap_or_else(|error| panic!("cannot write to {}: {error}", directory.display()));
        }
        let (faults, repeats, elapsed, began_with_a_release) = Default::default();
        Self {
            workload,
            tasks,
            histories,
            counts,
            notifications,
            cancelled,
            failures,
            began_with_a_release,
            records,
            past,
            faults,
            repeats,
            elapsed,
        }
    }
}

/// A manager may still be finding its way back to the database.
async fn get(api: &Api, path: &str) -> Value {
    eventually(&format!("{path} answers"), async || {
        let reply = api.get(path).await;
        if reply.status == 503 { Err(reply.text) } else { Ok(reply.expect(200)) }
    })
    .await
}

fn items(mut reply: Value, key: &str) -> Vec<Value> {
    serde_json::from_value(reply[key].take()).expect("a list")
}

async fn count(api: &Api) -> Value {
    get(api, "/v1/stats").await["tasks"].take()
}

pub async fn list(api: &Api) -> BTreeMap<String, Value> {
    let (mut tasks, mut cursor) = (BTreeMap::new(), Some(String::new()));
    while let Some(query) = cursor {
        let page = get(api, &format!("/v1/tasks?limit=500{query}")).await;
        cursor = page["next"].as_str().map(|next| format!("&cursor={next}"));
        tasks.extend(items(page, "tasks").into_iter().map(|task| (text(&task["id"]).to_owned(), task)));
    }
    tasks
}

/// Empty for anything but a string.
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}
