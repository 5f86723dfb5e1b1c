//! Order keys, batches, events, schedules, failure handlers and streams through both libraries, under faults.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    time::Instant,
};

use baton_client::{Client, Stream};
use baton_shared::api::apply_resets;
use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    Breach, Report,
    check::{Verdict, require},
    fleet::{APPS, FAULTS, Fleet},
    outcome::{list, text},
    workload::{insist, repeat},
};
use crate::{Api, PATIENCE, With, eventually, eventually_within, stage};

/// Each round submits so many tasks, and has one fault.
const ROUND: usize = 100;
/// An odd number, so that each key has tasks of both applications.
const KEYS: usize = 13;
/// For each function that waits, so many events of its key are published.
const EVENTS: usize = 3;

pub async fn run(tasks: usize, seed: u64) -> Report {
    let (mut fleet, mut random) = (Fleet::start("chaos_patterns").await, Rng::with_seed(seed));
    let (mut report, started, api) = (Report::default(), Instant::now(), fleet.manager.api.clone());
    let send = async |method: &str, path: &str, body: Value| {
        repeat(std::slice::from_ref(&api), 0, |api| api.request(method, path).json(&body)).await
    };
    let (mut events, mut readers) = (0, Vec::new());
    for (round, first) in (0..tasks).step_by(ROUND).enumerate() {
        let batch: Vec<_> = (first..tasks.min(first + ROUND)).map(build).collect();
        let enough = fleet.calls().len() + batch.len() / 3;
        report.repeats += insist(std::slice::from_ref(&api), 0, &json!(batch)).await;
        for id in batch.iter().filter(|task| method_of(task) == "talks").map(|task| text(&task["id"])) {
            readers.push((id.to_owned(), tokio::spawn(read(open(&api, id).await))));
        }
        let tick = json!({"app_name": APPS[round % 2], "commands": [stage("tick", json!({"n": round}))]});
        report.repeats += send("PUT", "/v1/schedules/tick", json!({"task": tick, "cron": "* * * * * *"})).await;
        for task in &batch {
            meddle(&api, task).await;
        }
        eventually("many calls have begun", async || fleet.calls().len() >= enough).await;
        let fault = FAULTS[round % FAULTS.len()];
        let waiters = batch.iter().filter(|task| method_of(task) == "listens");
        let news = waiters.flat_map(|task| (0..EVENTS).map(|place| (text(&task["id"]), place)));
        let publish = async {
            for (key, place) in news {
                let id = format!("{key}/{place}");
                send("POST", "/v1/publish", json!({"event": "news", "key": key, "id": id, "data": id})).await;
                events += 1;
            }
        };
        tokio::join!(publish, fleet.inflict(fault, &mut random));
        *report.faults.entry(fault.to_owned()).or_default() += 1;
    }
    eventually("the schedule has run", async || fleet.calls().iter().any(|call| call.starts_with("tick"))).await;
    eventually("the schedule is deleted", async || {
        api.request("DELETE", "/v1/schedules/tick").try_send().await.is_ok_and(|reply| reply.status == 404)
    })
    .await;
    let all_done = async || {
        let tasks = list(&api).await;
        let open = tasks.values().find(|task| task["done"] != true).map(ToString::to_string);
        open.map_or(Ok(tasks), Err)
    };
    let stored = eventually_within(4 * PATIENCE, "every task is done", all_done).await;
    (report.acknowledged, report.elapsed) = (tasks, started.elapsed());
    judge(&stored, &fleet.calls(), events, &mut report);
    for (id, reader) in readers {
        let (live, late) = (reader.await.expect("a reader"), read(open(&api, &id).await).await);
        let said = stored.get(&id).map(|task| task["result"][0].clone()).unwrap_or_default();
        let is_right = [&live, &late].iter().all(|read| read.as_ref().is_ok_and(|read| *read == said));
        report.note(Breach::Result, &id, require(is_right, || format!("it said {said}, not {live:?} or {late:?}")));
    }
    report
}

async fn open(api: &Api, id: &str) -> Stream {
    let (client, id) = (Client::new(&api.url).expect("a client"), id.parse().expect("an id"));
    eventually("the stream opens", async || client.stream(&id, 0).await.map_err(|error| error.to_string())).await
}

/// What a reader is left with.
async fn read(mut stream: Stream) -> baton_client::Result<Value> {
    let mut entries = Vec::new();
    while let Some(entry) = stream.next().await? {
        entries.push(entry);
    }
    Ok(json!(Vec::from_iter(apply_resets(entries).into_iter().map(|entry| entry.value))))
}

fn method_of(task: &Value) -> &str {
    text(&task["commands"][0]["method"])
}

fn how_of(task: &Value) -> &str {
    text(&task["commands"][0]["params"]["how"])
}

fn build(number: usize) -> Value {
    let method = ["ordered", "ordered", "items", "ordered", "items"][number % 5];
    let method = match number % 50 {
        0..2 => "listens",
        2..8 => "talks",
        _ => method,
    };
    let how = match number % 23 {
        3 | 14 => "flaky",
        6 => "fails",
        9 => "edited",
        12 => "cancelled",
        17 => "expires",
        20 => "rated",
        _ => "works",
    };
    let how = if method == "listens" || (method == "talks" && how != "flaky") { "works" } else { how };
    let id = format!("task-{number}");
    let mut task = json!({"id": id, "app_name": APPS[number % 2], "commands": [stage(method, json!({"how": how}))]});
    // Some items have an order key too.
    if method == "ordered" || (method == "items" && number.is_multiple_of(7)) {
        task["order_key"] = format!("key-{}", number % KEYS).into();
    }
    task.with(match how {
        "expires" => json!({"delay": 1, "expires": 0.05}),
        "rated" => json!({"rate_key": "rate", "rate_limit": {"count": 20, "per": 1}}),
        _ => json!({}),
    })
}

/// It may come too late, or be lost.
async fn meddle(api: &Api, task: &Value) {
    let path = format!("/v1/tasks/{}", text(&task["id"]));
    let request = match how_of(task) {
        "edited" => api.request("PATCH", &path).json(json!({"meta": {"edited": true}})),
        "cancelled" => api.request("POST", &format!("{path}/cancel")),
        _ => return,
    };
    if let Ok(reply) = request.try_send().await {
        assert!(matches!(reply.status, 200 | 409 | 503), "{path} gave {}: {}", reply.status, reply.text);
    }
}

fn judge(tasks: &BTreeMap<String, Value>, calls: &[String], events: usize, report: &mut Report) {
    let begun: HashSet<_> = calls.iter().map(String::as_str).collect();
    let called: HashSet<_> = calls.iter().filter_map(|call| call.split(' ').next()).collect();
    let attempts: HashSet<_> = calls.iter().filter_map(|call| Some(call.rsplit_once(' ')?.0)).collect();
    (report.tasks, report.stage_runs, report.run_again) = (tasks.len(), calls.len(), calls.len() - called.len());
    report.note(Breach::Result, "the record", require(attempts.len() == calls.len(), || "an attempt ran twice".into()));
    for id in (0..report.acknowledged).map(|number| format!("task-{number}")) {
        match tasks.get(&id) {
            Some(task) => report.note(Breach::Result, &id, ending(task, &begun, &called)),
            None => report.note(Breach::Lost, &id, Err("it was acknowledged, and does not exist".to_owned())),
        }
    }
    report.note(Breach::Overlap, "an order key", order(tasks, calls));
    report.note(Breach::Workflow, "the schedule", runs_once_for_each_time(calls));

    let results_of = |method: &str, app: &str| {
        let own = tasks.values().filter(|task| method_of(task) == method && task["app_name"] == app);
        let mut results: Vec<_> = own.map(|task| text(&task["result"][0])).collect();
        results.sort_unstable();
        results
    };
    for app in APPS {
        let heard = results_of("subscriber", app);
        let is_right = heard.len() == events && heard.is_sorted_by(|a, b| a < b) && !heard.contains(&"");
        report.note(Breach::Workflow, app, require(is_right, || format!("{events} events started {heard:?}")));
        let failed = tasks.iter().filter(|(_, task)| task["status"] == "FAILED" && task["app_name"] == app);
        let (failed, alerts) = (Vec::from_iter(failed.map(|(id, _)| id.as_str())), results_of("alert", app));
        report.note(Breach::Workflow, app, require(failed == alerts, || format!("{failed:?} gave alerts {alerts:?}")));
    }
}

fn ending(task: &Value, begun: &HashSet<&str>, called: &HashSet<&str>) -> Verdict {
    let (id, kind, result) = (text(&task["id"]), text(&task["error"]["type"]), &task["result"][0]);
    let is_right = match how_of(task) {
        _ if method_of(task) == "listens" => *result == json!(Vec::from_iter((0..EVENTS).map(|n| format!("{id}/{n}")))),
        _ if method_of(task) == "talks" => result.is_array(),
        "fails" => kind == "Permanent",
        "expires" => kind == "expired" && !called.contains(id),
        "cancelled" if kind == "cancelled" => true,
        _ => begun.contains(text(result)) && text(result).starts_with(&format!("{id} {} ", task["attempt"])),
    };
    require(is_right, || format!("it ended with {result} and {}", task["error"]))
}

/// No call of a task begins after one of a later task with its key.
fn order(tasks: &BTreeMap<String, Value>, calls: &[String]) -> Verdict {
    let mut latest = HashMap::new();
    for call in calls {
        let id = call.split(' ').next().unwrap_or_default();
        let Some(key) = tasks.get(id).and_then(|task| task["order_key"].as_str()) else { continue };
        let number: usize = id.trim_start_matches("task-").parse().expect("a task's number");
        let before = latest.insert(key, number).unwrap_or(0);
        require(before <= number, || format!("`{call}` began after task-{before}"))?;
    }
    require(!latest.is_empty(), || "no task with a key has run".to_owned())
}

/// A run is recorded as `tick/TIME/JOB`.
fn runs_once_for_each_time(calls: &[String]) -> Verdict {
    let mut jobs = HashMap::new();
    let mut runs = calls.iter().filter_map(|call| call.split(' ').next()?.strip_prefix("tick/")?.split_once('/'));
    runs.try_for_each(|(time, job)| {
        require(*jobs.entry(time).or_insert(job) == job, || format!("it fired twice for {time}"))
    })
}
