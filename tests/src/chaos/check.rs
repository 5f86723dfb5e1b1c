//! Compares what Baton recorded with what the handlers did.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use super::{
    Breach, Report,
    calls::Calls,
    outcome::{Outcome, text},
    overlaps,
    workflows::Workflows,
    workload::{self, Kind},
};

pub type Verdict<T = ()> = Result<T, String>;

pub fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Verdict {
    if holds { Ok(()) } else { Err(otherwise()) }
}

pub fn judge(outcome: &Outcome) -> Report {
    let calls = Calls::new(&outcome.records);
    let workflows = Workflows::new(outcome, &calls);
    let mut report = Report::new(outcome);
    report.stage_runs = calls.0.values().map(Vec::len).sum();
    report.run_again = report.stage_runs - calls.0.len();

    for id in (0..outcome.workload.kinds.len()).map(workload::id).filter(|id| !outcome.tasks.contains_key(id)) {
        report.note(Breach::Lost, &id, Err("it was acknowledged, and does not exist".to_owned()));
    }
    for (id, task) in &outcome.tasks {
        report.note(Breach::Lost, id, require(task["done"] == true, || format!("it is still {}", task["status"])));
        report.note(Breach::Result, id, results(task, &calls));
    }
    for (number, kind) in outcome.workload.kinds.iter().enumerate() {
        let Some((id, task)) = outcome.tasks.get_key_value(&workload::id(number)) else { continue };
        if task["done"] == true {
            report.note(Breach::Result, id, ending(task, *kind, outcome));
            let entries = outcome.cancelled.iter().filter(|other| *other == id).count();
            let is_logged = entries == usize::from(*kind == Kind::Tidier) || outcome.began_with_a_release;
            report.note(Breach::Other, id, require(is_logged, || format!("the audit log has {entries} cancels of it")));
            report.note(Breach::Workflow, id, workflows.check(task, *kind));
        }
    }
    for (id, history) in &outcome.histories {
        let is_edit = |entry: &Value| entry["reason"] == "a user changed its meta";
        let ends = history.iter().filter(|entry| entry["status"] == "FINISHED" && !is_edit(entry)).count();
        report.note(Breach::Result, id, require(ends <= 1, || format!("it finished {ends} times")));
    }
    for ((id, stage, action), runs) in &calls.0 {
        let attempts: HashSet<_> = runs.iter().map(|call| call.begin.attempt).collect();
        let has_one_key = runs.iter().all(|call| call.begin.key == runs[0].begin.key);
        let verdict = require(outcome.tasks.contains_key(*id), || "it ran, and does not exist".to_owned())
            .and(require(attempts.len() == runs.len(), || format!("one attempt began {action} of stage {stage} twice")))
            .and(require(has_one_key, || format!("the idempotency key of stage {stage} changed")));
        report.note(Breach::Result, id, verdict);
        let is_allowed = runs.len() == 1 || !outcome.faults.is_empty();
        report.note(Breach::Other, id, require(is_allowed, || format!("stage {stage} ran again, with no fault")));
    }
    let failed = outcome.tasks.values().filter(|task| task["status"] == "FAILED").count() as u64;
    let is_counted = outcome.failures == failed || outcome.began_with_a_release;
    report.note(
        Breach::Other,
        "alerts",
        require(is_counted, || format!("{} of {failed} failures are counted", outcome.failures)),
    );
    overlaps::check(outcome, &calls, &mut report);
    report.note(Breach::Other, "/v1/stats", counts(outcome));
    for (whose, log) in [("a manager", &outcome.past.manager_logs), ("an executor", &outcome.past.executor_logs)] {
        let panic = log.lines().find(|line| line.contains("panicked"));
        report.note(Breach::Other, whose, panic.map_or(Ok(()), |line| Err(line.to_owned())));
    }
    report
}

/// Each result is what one call returned, and that call was given the result that is recorded before it.
fn results<'a>(task: &'a Value, calls: &Calls<'a>) -> Verdict {
    let results = task["result"].as_array().map_or(&[][..], Vec::as_slice);
    let is_whole = task["status"] != "FINISHED" || task["stages"] == results.len();
    require(is_whole, || format!("it has {} results for {} stages", results.len(), task["stages"]))?;
    for (stage, result) in results.iter().enumerate().filter(|(stage, _)| task["commands"][stage]["method"] == "probe")
    {
        let (call, _) =
            calls.recorded(task, stage as u32).ok_or_else(|| format!("no call of stage {stage} returned {result}"))?;
        require(stage == 0 || *call.given() == results[stage - 1], || {
            format!("stage {stage} was given {}, but {} is recorded", call.given(), results[stage - 1])
        })?;
    }
    Ok(())
}

fn ending(task: &Value, kind: Kind, outcome: &Outcome) -> Verdict {
    let expected = match kind {
        Kind::RollsBack => ("FAILED", "planned"),
        Kind::Tidier => ("CANCELLED", "cancelled"),
        Kind::Depends(other) if matches!(outcome.workload.kinds[other], Kind::RollsBack | Kind::Tidier) => {
            ("CANCELLED", "dependency_failed")
        }
        _ => ("FINISHED", ""),
    };
    require((text(&task["status"]), text(&task["error"]["type"])) == expected, || {
        format!("it ended {} with the error {}, and not {}", task["status"], task["error"], expected.0)
    })
}

fn counts(outcome: &Outcome) -> Verdict {
    let mut actual = BTreeMap::<&str, u64>::new();
    outcome.tasks.values().for_each(|task| *actual.entry(text(&task["status"])).or_default() += 1);
    let stated = outcome.counts.as_object().into_iter().flatten();
    let stated = stated.filter_map(|(status, count)| Some((status.as_str(), count.as_u64().filter(|n| *n > 0)?)));
    require(stated.collect::<BTreeMap<_, _>>() == actual, || format!("it counts {}, of {actual:?}", outcome.counts))
}
