//! Handlers in Python and in Node, many at once, among neighbours that misbehave, while their processes are killed.

use std::{
    collections::{BTreeMap, HashSet},
    time::{Duration, Instant},
};

use fastrand::Rng;
use serde_json::{Value, json};

use super::{
    Breach, Report,
    check::require,
    fleet::{APPS, FAULTS, Fleet},
    outcome::{list, text},
    workload::{insist, send_notes},
};
use crate::{PATIENCE, With, eventually, eventually_within, stage};

/// Each round submits so many tasks, and has one fault.
const ROUND: usize = 200;

/// No task has a retry, so any that failed for another's fault would show.
pub async fn run(tasks: usize, seed: u64) -> Report {
    let (mut fleet, mut random) = (Fleet::start("chaos").await, Rng::with_seed(seed));
    let (mut report, started) = (Report::default(), Instant::now());
    for (round, first) in (0..tasks).step_by(ROUND).enumerate() {
        let batch: Value = (first..tasks.min(first + ROUND)).map(|number| build(number, &mut random)).collect();
        let before = fleet.calls().len();
        report.repeats += insist(std::slice::from_ref(&fleet.manager.api), 0, &batch).await;
        let enough = before + (tasks - first).min(ROUND) / 2;
        for task in batch.as_array().into_iter().flatten().filter(|task| task["commands"][0]["method"] == "chats") {
            report.repeats +=
                send_notes(std::slice::from_ref(&fleet.manager.api), text(&task["id"]), &mut random).await;
        }
        eventually("many calls have begun", async || fleet.calls().len() >= enough).await;
        let fault = FAULTS[round % FAULTS.len()];
        fleet.inflict(fault, &mut random).await;
        *report.faults.entry(fault.to_owned()).or_default() += 1;
    }
    let all_done = async || {
        let counts = fleet.manager.get("/v1/stats").await.json["tasks"].take();
        let done = ["FINISHED", "FAILED"].iter().filter_map(|status| counts[status].as_u64()).sum::<u64>();
        require(done == tasks as u64, || counts.to_string())
    };
    eventually_within(PATIENCE + Duration::from_millis(20) * tasks as u32, "every task is done", all_done).await;
    (report.acknowledged, report.elapsed) = (tasks, started.elapsed());
    judge(&list(&fleet.manager).await, &fleet.calls(), &mut report);
    report
}

fn build(number: usize, random: &mut Rng) -> Value {
    let (how, seconds) = match number / 2 % 250 {
        40 => ("exits", 0.0),
        90 => ("raises", 0.0),
        140 | 141 => ("overruns", 600.0),
        place if place % 10 == 7 => ("chats", random.f64() / 10.0),
        _ => ("works", 0.02 + random.f64() / 10.0),
    };
    let method = if how == "chats" { how } else { ["waits", "ignores_cancel"][number / 2 % 2] };
    let stage = stage(method, json!({"how": how, "seconds": seconds}));
    let task = json!({"id": format!("task-{number}"), "app_name": APPS[number % 2], "commands": [stage]});
    let task = task.with(if how == "chats" && random.bool() { json!({"linger": 5}) } else { json!({}) });
    task.with(json!({"max_restarts": 1_000, "max_exec_timeout": if how == "overruns" { 0.3 } else { 300.0 }}))
}

fn judge(tasks: &BTreeMap<String, Value>, calls: &[String], report: &mut Report) {
    let attempts: HashSet<_> = calls.iter().filter_map(|call| Some(call.rsplit_once(' ')?.0)).collect();
    report.note(Breach::Result, "the record", require(attempts.len() == calls.len(), || "an attempt ran twice".into()));
    let begun: HashSet<_> = calls.iter().map(String::as_str).collect();
    (report.tasks, report.stage_runs) = (tasks.len(), calls.len());
    report.run_again = calls.len().saturating_sub(tasks.len());
    // A process that is killed from outside while it has just one call fails that call, as it must.
    let mut excusable =
        report.faults.iter().filter(|(fault, _)| fault.starts_with("worker")).map(|(_, n)| n).sum::<usize>();
    for id in (0..report.acknowledged).map(|number| format!("task-{number}")) {
        let Some(task) = tasks.get(&id) else {
            report.note(Breach::Lost, &id, Err("it was acknowledged, and does not exist".to_owned()));
            continue;
        };
        let (kind, message) = (text(&task["error"]["type"]), text(&task["error"]["message"]));
        let is_right = match text(&task["commands"][0]["params"]["how"]) {
            _ if kind == "worker_lost" && message.contains("signal") && excusable > 0 => {
                excusable -= 1;
                true
            }
            "exits" => kind == "worker_lost" && message.contains("code 9"),
            "chats" => task["result"][0] == json!(["one", "two"]) && task["unread_messages"].as_u64().unwrap_or(0) == 0,
            "raises" => kind == "TypeError",
            "overruns" => kind == "timeout",
            _ => {
                begun.contains(text(&task["result"][0]))
                    && text(&task["result"][0]).starts_with(&format!("{id} {} ", task["attempt"]))
            }
        };
        let verdict = require(is_right, || format!("it ended with {} and {}", task["result"], task["error"]));
        report.note(Breach::Result, &id, verdict);
    }
}
