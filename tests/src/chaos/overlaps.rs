//! Calls that ran at once under one concurrency key.
//!
//! No manager can stop an executor that it cannot reach. So a call may overlap another if its executor was expelled,
//! and it belongs to an attempt that was sent before that executor came back.

use std::{collections::BTreeMap, ops::Range};

use baton_shared::{Json, Timestamp};

use super::{
    Breach, Report,
    calls::{Call, Calls},
    check::require,
    outcome::{Outcome, text},
};

pub fn check(outcome: &Outcome, calls: &Calls, report: &mut Report) {
    let absences = absences(&outcome.past.manager_logs);
    report.expulsions = absences.len();
    let end = |call: &Call| {
        call.end.map(|end| end.at).or(outcome.past.deaths.get(&call.begin.pid).copied()).unwrap_or(i64::MAX)
    };
    let is_stray = |call: &Call| {
        let mut history = outcome.histories.get(&call.begin.task).into_iter().flatten();
        let sent = history.find(|entry| entry["attempt"] == call.begin.attempt);
        let sent = sent.and_then(|entry| millis(text(&entry["at"]))).unwrap_or(i64::MAX);
        let executor = outcome.past.executors.get(&call.begin.pid).map(String::as_str);
        absences.iter().any(|(id, away)| Some(*id) == executor && away.start <= end(call) && sent <= away.end)
    };
    let mut by_key = BTreeMap::<&str, Vec<&Call>>::new();
    for ((id, ..), runs) in &calls.0 {
        let key = outcome.tasks.get(*id).and_then(|task| task["concurrency_key"].as_str());
        key.into_iter().for_each(|key| by_key.entry(key).or_default().extend(runs));
    }
    for (key, mut runs) in by_key {
        runs.sort_by_key(|call| (call.begin.at, end(call)));
        for (index, first) in runs.iter().enumerate() {
            for second in runs[index + 1..].iter().take_while(|second| second.begin.at < end(first)) {
                let is_allowed = is_stray(first) || is_stray(second);
                report.stray_overlaps += usize::from(is_allowed);
                let verdict = require(is_allowed, || format!("it overlapped {} under {key}", second.begin.task));
                report.note(Breach::Overlap, &first.begin.task, verdict);
            }
        }
    }
}

fn millis(time: &str) -> Option<i64> {
    Json::string(time).decode().ok().map(Timestamp::millis)
}

/// Each expelled executor, with the time from then until it joined again.
fn absences(log: &str) -> Vec<(&str, Range<i64>)> {
    let events = |phrase: &'static str| {
        log.lines().filter(move |line| line.contains(phrase)).filter_map(|line| {
            let id = line.split_once("executor_id=")?.1.split(' ').next()?;
            Some((id, millis(line.split(' ').next()?)?))
        })
    };
    let joins: Vec<_> = events("an executor has joined").collect();
    let absence = |(id, left)| {
        let back = joins.iter().filter(|(other, at)| *other == id && *at >= left).map(|(_, at)| *at).min();
        (id, left..back.unwrap_or(i64::MAX))
    };
    events("expelled an executor").map(absence).collect()
}
