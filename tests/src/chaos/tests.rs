//! The checks can fail: each is shown a real outcome with one thing wrong.

use serde_json::{Value, json};

use super::{Breach, Options, Outcome, check::judge, play};
use crate::probe::{Event, Record};

fn task<'a>(outcome: &'a mut Outcome, id: &str) -> &'a mut Value {
    outcome.tasks.get_mut(id).unwrap()
}

fn record<'a>(outcome: &'a mut Outcome, id: &str, stage: u32, event: Event) -> &'a mut Record {
    outcome.records.iter_mut().find(|r| (&*r.task, r.stage, r.event) == (id, stage, event)).unwrap()
}

fn double_task(outcome: &mut Outcome, owner: &str, id: &str) {
    let copy = outcome.tasks.values().find(|task| task.pointer(owner) == Some(&json!(id))).unwrap().clone();
    outcome.tasks.insert("copy".to_owned(), copy);
}

fn run_again(outcome: &mut Outcome, attempt: u32) {
    let again = Record { attempt, ..record(outcome, "task-0", 1, Event::Begin).clone() };
    outcome.records.push(again);
}

type Damage = fn(&mut Outcome);

#[tokio::test]
async fn each_kind_of_damage_is_found() {
    let sound = play(&Options { tasks: 100, seed: 1, faults: false, keep: None }).await;
    assert!(judge(&sound).passed(), "{}", judge(&sound));
    let cases: [(Breach, &str, Damage); 19] = [
        (Breach::Lost, "does not exist", |o| drop(o.tasks.remove("task-0"))),
        (Breach::Lost, "still", |o| task(o, "task-0")["done"] = false.into()),
        (Breach::Result, "no call of stage 2", |o| task(o, "task-0")["result"][2]["attempt"] = 9.into()),
        (Breach::Result, "stage 1 was given", |o| record(o, "task-0", 1, Event::Begin).params["given"] = 1.into()),
        (Breach::Result, "twice", |o| run_again(o, 1)),
        (Breach::Other, "ran again", |o| run_again(o, 2)),
        (Breach::Workflow, "2 notifications", |o| o.notifications.push(o.notifications[0].clone())),
        (Breach::Workflow, "2 callbacks", |o| double_task(o, "/kws/parent/id", "task-2")),
        (Breach::Workflow, "4 subtasks", |o| double_task(o, "/parent_id", "task-8")),
        (Breach::Workflow, "_MAP_ gave", |o| task(o, "task-11")["result"][1].as_array_mut().unwrap().reverse()),
        (Breach::Workflow, "no revert of stage 0", |o| o.records.retain(|r| r.action == "run" || r.stage > 0)),
        (Breach::Workflow, "stage 2 began", |o| record(o, "task-14", 0, Event::End).at += 1_000_000),
        (Breach::Workflow, "task-17", |o| {
            o.records.push(Record { task: "task-17".into(), at: 0, ..o.records[0].clone() })
        }),
        (Breach::Workflow, "took the messages", |o| task(o, "task-23")["result"][1][5] = "one".into()),
        (Breach::Workflow, "after it had been recorded", |o| {
            let again = Record { attempt: 99, ..record(o, "task-23", 1, Event::Begin).clone() };
            o.records.push(again);
        }),
        (Breach::Workflow, "its races gave", |o| task(o, "task-12")["result"][1][1] = "one".into()),
        (Breach::Workflow, "has not tidied up", |o| o.records.retain(|r| r.action != "step tidied")),
        (Breach::Overlap, "overlapped task-45", |o| record(o, "task-20", 2, Event::End).at += 1_000_000),
        (Breach::Other, "it counts", |o| o.counts["FINISHED"] = 1.into()),
    ];
    for (breach, expected, damage) in cases {
        let mut outcome = sound.clone();
        damage(&mut outcome);
        let report = judge(&outcome);
        let mut found = report.breaches.get(&breach).into_iter().flatten();
        assert!(found.any(|line| line.contains(expected)), "expected `{expected}` in\n{report}");
    }
}
