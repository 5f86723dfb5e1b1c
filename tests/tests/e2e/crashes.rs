//! SIGKILL, and executors that come back from the dead.

use std::{cell::RefCell, collections::HashSet};

use baton_tests::prelude::*;

on_both_databases!(
    a_killed_executor_is_expelled_and_only_its_running_stage_runs_again,
    late_results_of_an_expelled_executor_are_ignored,
    a_task_that_a_dead_executor_had_only_read_is_sent_again,
    a_task_waits_out_its_reclaim_delay_and_survives_only_so_many_deaths,
    every_acknowledged_task_finishes_though_the_manager_is_killed_under_load,
);

async fn a_killed_executor_is_expelled_and_only_its_running_stage_runs_again(world: World) {
    let manager = world.manager().start().await;
    let mut first = world.executor(APP).join(&manager).await;
    let id = manager.submit(task([json!({}), json!({"wait_for": "gate"}), json!({})].map(probe))).await;
    let interrupted = world.began(&id, 1).await;
    let second = world.executor(APP).patient().join(&manager).await;
    first.kill();
    world.open("gate");

    let task = manager.finished(&id).await;
    assert_fields(&task, json!({"restarts": 1, "retries": 0, "attempt": 2, "executor_id": second.id().await}));
    assert_eq!([0, 1, 2].map(|stage| &task["result"][stage]["pid"]), [first.pid(), second.pid(), second.pid()]);
    assert_eq!(world.stages_begun(&id), [0, 1, 1, 2]);
    assert_eq!(world.recorded(&id, 1, Event::Begin, 2).await.key, interrupted.key);
    assert_eq!(manager.statuses(&id).await.join(" "), "IDLE QUEUED EXECUTED SUSPENDED QUEUED EXECUTED FINISHED");
    assert!(!manager.has_executor(&first.id().await).await);
}

async fn late_results_of_an_expelled_executor_are_ignored(world: World) {
    let manager = world.manager().start().await;
    let expelled = ScriptedExecutor::join(&world.redis, &manager, APP, "expelled").await;
    let heir = ScriptedExecutor::join(&world.redis, &manager, APP, "heir").await;
    let id = manager.submit(task([echo(1)])).await;
    let old = expelled.take().await;
    expelled.begin(&old, 0);
    expelled.ping(0.1);
    let new = heir.take().await;
    assert!(new["attempt"].as_u64() > old["attempt"].as_u64());

    let changes_nothing = async |status| {
        let before = manager.reaches(&id, status).await;
        expelled.complete(&old, 0, json!("late"));
        expelled.report("write_stage", &old, 0, json!({"error": {"message": "late"}}));
        world.redis.heard_by(&manager).await;
        assert_eq!(manager.task(&id).await, before);
    };
    changes_nothing("QUEUED").await;
    heir.begin(&new, 0);
    changes_nothing("EXECUTED").await;
    heir.complete(&new, 0, json!("in time"));
    changes_nothing("FINISHED").await;
    assert_fields(&manager.task(&id).await, json!({"result": ["in time"], "executor_id": "heir", "restarts": 1}));
}

async fn a_task_that_a_dead_executor_had_only_read_is_sent_again(world: World) {
    let manager = world.manager().start().await;
    let dying = ScriptedExecutor::join(&world.redis, &manager, APP, "dying").await;
    let id = manager.submit(task([echo(1)]).with(json!({"max_restarts": 0, "max_exec_timeout": "1h"}))).await;
    dying.take().await;
    dying.ping(0.1);

    let _heir = world.executor(APP).spawn();
    assert_fields(&manager.finished(&id).await, json!({"attempt": 2, "restarts": 0, "retries": 0}));
}

async fn a_task_waits_out_its_reclaim_delay_and_survives_only_so_many_deaths(world: World) {
    let manager = world.manager().start().await;
    let limits = json!({"max_restarts": 1, "reclaim_delay": "500ms", "max_retries": 5});
    let id = manager.submit(task([echo(1)]).with(limits)).await;
    for name in ["first", "second"] {
        let dying = ScriptedExecutor::join(&world.redis, &manager, APP, name).await;
        dying.begin(&dying.take().await, 0);
        dying.ping(0.1);
    }

    let lost = json!({"status": "FAILED", "exit_code": 130, "error": {"type": "executor_lost"}, "retries": 0});
    assert_fields(&manager.done(&id).await, lost);
    assert_eq!(manager.statuses(&id).await.join(" "), "IDLE QUEUED EXECUTED SUSPENDED QUEUED EXECUTED FAILED");
    let history = manager.history(&id).await;
    assert!(millis(&history[4]["at"]) - millis(&history[3]["at"]) >= 500, "{history:?}");
}

async fn every_acknowledged_task_finishes_though_the_manager_is_killed_under_load(world: World) {
    const KILLS: usize = 3;
    const TASKS_PER_LIFE: usize = 150;
    let mut manager = world.manager().start().await;
    let _executors = [(); 2].map(|()| world.executor(APP).patient().spawn());
    let (api, acknowledged) = (manager.api.clone(), RefCell::new(Vec::<String>::new()));
    // A request that was dropped midway could still be stored after the checks had begun.
    let is_over = std::cell::Cell::new(false);
    let submit = async |batch: usize| {
        while !is_over.get() {
            let tasks = vec![task([json!({}), json!({"sleep": "2ms"})].map(probe)); batch];
            match api.request("POST", "/v1/tasks").json(json!(tasks)).try_send().await {
                Ok(reply) if reply.status == 201 => {
                    acknowledged
                        .borrow_mut()
                        .extend(serde_json::from_value::<Vec<_>>(reply.json["ids"].clone()).unwrap());
                }
                Ok(reply) => reply.problem(503, &[]),
                Err(_) => eventually("the manager is back", async || api.is_ready().await).await,
            }
        }
    };
    let kill = async {
        for _ in 0..KILLS {
            let (tasks, records) = (acknowledged.borrow().len() + TASKS_PER_LIFE, world.records().len());
            let is_busy = async || acknowledged.borrow().len() >= tasks && world.records().len() > records;
            eventually("the manager is under load", is_busy).await;
            manager.restart().await;
        }
        is_over.set(true);
    };
    tokio::join!(kill, submit(1), submit(1), submit(5));

    let unfinished = "SELECT count(*) FROM tasks WHERE status <> 'FINISHED'";
    eventually("every task has finished", async || world.database.count(unfinished).await == 0).await;
    let stored = world.database.query("SELECT id FROM tasks").await.concat();
    manager.counts("FINISHED", stored.len() as u64).await;
    let ends = world.records().into_iter().filter(|record| record.event == Event::End);
    let ends = HashSet::<_>::from_iter(
        ends.map(|r| json!({"task": r.task, "stage": r.stage, "attempt": r.attempt, "pid": r.pid})),
    );
    let mut page = json!({"next": ""});
    let mut finished = HashSet::new();
    while let Some(cursor) = page["next"].as_str() {
        let cursor = if cursor.is_empty() { String::new() } else { format!("&cursor={cursor}") };
        page = manager.get(&format!("/v1/tasks?limit=500{cursor}")).await.expect(200);
        for task in page["tasks"].as_array().unwrap() {
            let results = task["result"].as_array().unwrap();
            assert_eq!(Vec::from_iter(results.iter().map(|result| &result["stage"])), [0, 1], "{task}");
            assert!(results.iter().all(|result| result["task"] == task["id"] && ends.contains(result)), "{task}");
            finished.insert(task["id"].as_str().unwrap().to_owned());
        }
    }
    assert_eq!(acknowledged.borrow().iter().find(|id| !finished.contains(*id)), None, "a task was lost");
}
