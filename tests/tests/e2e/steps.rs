//! Durable functions, with a Rust handler. The libraries' own tests do the same in Python and TypeScript.

use baton_tests::prelude::*;

on_both_databases!(
    recorded_steps_and_waits_survive_the_death_of_everything,
    a_task_is_run_again_from_a_step_or_a_stage,
    steps_go_with_their_run_and_their_task
);

pub fn function(parts: Value) -> Value {
    stage("function", parts)
}

pub fn step(name: &str) -> Value {
    json!({"step": name, "script": {"returns": name}})
}

fn gated(name: &str) -> Value {
    json!({"step": name, "script": {"wait_for": name, "returns": name}})
}

pub fn steps_begun(world: &World, id: &str) -> Vec<String> {
    let records = world.records_of(id, Event::Begin);
    records.iter().filter_map(|record| Some(record.action.strip_prefix("step ")?.to_owned())).collect()
}

async fn begins(world: &World, id: &str, name: &str) {
    eventually("the step has begun", async || steps_begun(world, id).iter().any(|begun| begun == name)).await;
}

pub async fn recorded(manager: &Api, id: &str) -> Value {
    column(&manager.get(&format!("/v1/tasks/{id}/steps")).await.expect(200)["steps"], "name")
}

pub async fn send(manager: &Api, id: &str, name: &str, message: Value) {
    manager.post(&format!("/v1/tasks/{id}/message?name={name}"), message).await.expect(200);
}

async fn recorded_steps_and_waits_survive_the_death_of_everything(world: World) {
    let mut manager = world.manager().start().await;
    let mut executor = world.executor(APP).join(&manager).await;
    let gather = json!({"gather": "parts", "tasks": [task([echo(1)]), task([echo(2), echo(3)])], "concurrency": 1});
    let call = json!({"call": "one", "task": {"commands": [echo("called")]}});
    let parts =
        json!([step("a"), {"sleep": "rest", "time": 0.05}, gather, {"receive": "ok"}, gated("b"), call, step("a")]);
    let id = manager.submit(task([echo(0), function(parts)])).await;
    let waiting = manager.until(&id, "waits", |task| task["waiting_for"] == "the message `ok`").await;
    assert_fields(&waiting, json!({"status": "WAITING", "stage": 1}));
    send(&manager, &id, "other", json!("not this")).await;
    send(&manager, &id, "ok", json!({"by": "Ann"})).await;
    begins(&world, &id, "b").await;

    executor.kill();
    manager.process.kill();
    world.redis.flush();
    world.open("b");
    manager.restart().await;
    let _executor = world.executor(APP).join(&manager).await;
    let result = json!([0, ["a", null, [1, 3], {"by": "Ann"}, "b", "called", "a"]]);
    assert_eq!(manager.finished(&id).await["result"], result);
    assert_eq!(steps_begun(&world, &id), ["a", "b", "b", "a"]);
    assert_eq!(recorded(&manager, &id).await, json!(["a", "rest", "parts", "ok", "b", "one", "a#2"]));

    let rest = &manager.list(&format!("/v1/tasks/{id}/steps"), "steps").await[1];
    assert!(rest["stage"] == 1 && millis(&rest["finished_at"]) - millis(&rest["started_at"]) >= 50, "{rest}");
    let records = world.records_of(&id, Event::Begin);
    let keys = records.iter().map(|record| record.key.strip_prefix(&record.job).unwrap());
    assert_eq!(Vec::from_iter(keys), ["-1-a", "-1-b", "-1-b", "-1-a%232"]);
}

#[tokio::test]
async fn a_wait_lets_the_steps_beside_it_end() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let together = json!([{"together": [[{"receive": "go"}], [gated("slow"), step("next")], [step("quick")]]}]);
    let id = manager.submit(task([function(together)])).await;
    eventually("one is recorded", async || recorded(&manager, &id).await == json!(["quick"])).await;
    assert_eq!(manager.task(&id).await["status"], "EXECUTED");
    world.open("slow");
    manager.reaches(&id, "WAITING").await;
    assert_eq!(recorded(&manager, &id).await, json!(["quick", "slow", "next"]));
    send(&manager, &id, "go", json!(null)).await;
    assert_eq!(manager.finished(&id).await["result"], json!([[[[null], ["slow", "next"], ["quick"]]]]));
    assert_eq!(steps_begun(&world, &id).len(), 3);
}

#[tokio::test]
async fn retries_and_the_time_limit_count_from_the_last_step() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let fails = |name, times| json!({"step": name, "script": {"fail_times": times}});
    let retried = json!({"max_retries": 1, "retry_delay": 0});
    let each_once = task([function(json!([fails("a", 1), fails("b", 1), fails("c", 1)]))]).with(retried.clone());
    assert_eq!(manager.run(each_once).await["status"], "FINISHED");
    let twice = manager.run(task([function(json!([step("a"), fails("b", 2)]))]).with(retried)).await;
    assert_fields(&twice, json!({"status": "FAILED", "retries": 1}));
    assert_eq!(steps_begun(&world, id_of(&twice)), ["a", "b", "b"]);

    let slow = function(json!(vec![json!({"step": "slow", "script": {"sleep": "200ms"}}); 30]));
    let long = manager.submit(task([slow.clone()]).with(json!({"max_exec_timeout": 4}))).await;
    let capped = manager.run(task([slow.with(json!({"max_timeout": 1}))])).await;
    assert_contains(capped["error"]["message"].as_str().unwrap(), "its max_timeout of 1s");
    let stuck =
        manager.run(task([function(json!([step("a"), gated("never")]))]).with(json!({"max_exec_timeout": 1}))).await;
    assert_fields(&stuck, json!({"exit_code": 130, "error": {"type": "timeout"}}));
    assert_eq!(manager.finished(&long).await["attempt"], 1);
}

#[tokio::test]
async fn a_leaving_executor_hands_a_function_back_between_steps() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut first = world.executor(APP).patient().setting("shutdown_grace", 600).join(&manager).await;
    let id = manager.submit(task([function(json!([gated("a"), step("b")]))])).await;
    begins(&world, &id, "a").await;
    first.signal(Signal::TERM);
    eventually("it is leaving", async || manager.executors().await[0]["slots"] == 0).await;
    world.open("a");
    assert!(first.exited().await.success());
    assert_eq!(steps_begun(&world, &id), ["a"]);
    let _second = world.executor(APP).join(&manager).await;
    assert_fields(&manager.finished(&id).await, json!({"restarts": 0, "retries": 0}));
    assert_eq!(steps_begun(&world, &id), ["a", "b"]);
}

#[tokio::test]
async fn a_function_is_paused_and_cancelled_at_each_kind_of_wait() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for kind in ["sleep", "receive", "call", "gather"] {
        let subtask = task([probe(json!({"wait_for": kind}))]);
        let wait = |time| json!({kind: "wait", "time": time, "task": subtask, "tasks": [subtask, subtask]});
        let tasks = ["1h", "3s"].map(|time| task([function(json!([step("before"), wait(time), step("after")]))]));
        let [cancelled, paused] = &manager.submit_all(tasks).await[..] else { panic!() };
        for (id, action) in [(paused, "pause"), (cancelled, "cancel")] {
            manager.reaches(id, "WAITING").await;
            manager.act(id, action).await.expect(200);
        }
        assert_eq!(manager.done(cancelled).await["status"], "CANCELLED");
        let subtasks = manager.list(&format!("/v1/tasks?parent_id={cancelled}"), "tasks").await;
        assert!(subtasks.iter().all(|task| task["status"] == "CANCELLED"), "{subtasks:?}");

        world.open(kind);
        send(&manager, paused, "wait", json!(1)).await;
        manager.reaches(paused, "PAUSED").await;
        assert_eq!([steps_begun(&world, paused), steps_begun(&world, cancelled)], [["before"], ["before"]], "{kind}");
        manager.act(paused, "resume").await.expect(200);
        manager.finished(paused).await;
        assert_eq!(steps_begun(&world, paused), ["before", "after"], "{kind}");

        manager.act(cancelled, "retry").await.expect(200);
        match kind {
            "sleep" | "receive" => drop(manager.reaches(cancelled, "WAITING").await),
            _ => drop(manager.finished(cancelled).await),
        }
    }
}

#[tokio::test]
async fn a_failed_wait_is_recorded_and_a_users_retry_waits_again() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let flaky = task([probe(json!({"fail_times": 1, "returns": "at last"}))]);
    let parts = json!([{"catch": {"receive": "late", "timeout": 0.01}}, {"call": "flaky", "task": flaky}]);
    let failed = manager.run(task([function(parts)]).with(json!({"max_retries": 3}))).await;
    assert_fields(&failed, json!({"status": "FAILED", "retries": 0, "error": {"type": "subtask_failed"}}));
    let id = id_of(&failed);
    manager.act(id, "retry").await.expect(200);
    send(&manager, id, "late", json!("too late")).await;
    assert_eq!(manager.finished(id).await["result"], json!([["timeout", "at last"]]));
}

#[tokio::test]
async fn a_message_that_is_sent_twice_with_one_key_counts_once() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let parts = json!([{"receive": "m"}, {"receive": "m"}, {"catch": {"receive": "m", "timeout": 0.01}}]);
    let id = manager.submit(task([function(parts)])).await;
    let post = |key: &str, message: u32| {
        let request = manager.request("POST", &format!("/v1/tasks/{id}/message?name=m"));
        request.header("idempotency-key", key).json(message).send()
    };
    for (key, message) in [("a", 1), ("a", 2), ("b", 3)] {
        post(key, message).await.expect(200);
    }
    let _executor = world.executor(APP).join(&manager).await;
    assert_eq!(manager.finished(&id).await["result"], json!([[1, 3, "timeout"]]));
    post("b", 3).await.expect(200);
    post("c", 4).await.problem(409, &["has ended"]);
    post(&"k".repeat(256), 4).await.problem(422, &["Idempotency-Key"]);
}

async fn a_task_is_run_again_from_a_step_or_a_stage(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stages = [function(json!([step("a"), step("b")])), function(json!([step("c"), step("b"), gated("d")]))];
    let id = manager.submit(task(stages)).await;
    let retry = async |from: Value| manager.post(&format!("/v1/tasks/{id}/retry"), from).await;
    begins(&world, &id, "d").await;
    retry(json!({"from_step": "a"})).await.problem(409, &["must be cancelled"]);
    world.open("d");
    let first = manager.finished(&id).await;
    retry(json!({"from_step": "z"})).await.problem(422, &["from_step", "`z`"]);
    retry(json!({"from_stage": 2})).await.problem(422, &["from_stage"]);
    retry(json!({"from": "a"})).await.problem(422, &["from"]);
    for (from, again) in [
        (json!({"from_step": "b", "from_stage": 1}), "b d"),
        (json!({"from_step": "b"}), "b c b d"),
        (json!({"from_stage": 1}), "c b d"),
    ] {
        let before = steps_begun(&world, &id).len();
        retry(from).await.expect(200);
        assert_fields(&manager.finished(&id).await, json!({"result": first["result"], "job_id": first["job_id"]}));
        assert_eq!(steps_begun(&world, &id)[before..].join(" "), again);
        assert_eq!(recorded(&manager, &id).await, json!(["a", "b", "c", "b", "d"]));
    }
}

async fn steps_go_with_their_run_and_their_task(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stages = [function(json!([step("a"), {"step": "b", "script": {"fail_times": 1}}]))];
    let first = task(stages).with(json!({"restart_policy": "FIRST", "max_retries": 1, "retry_delay": 0}));
    let id = manager.submit(first).await;
    manager.finished(&id).await;
    manager.act(&id, "reset").await.expect(200);
    manager.finished(&id).await;
    assert_eq!(steps_begun(&world, &id), ["a", "b", "a", "b", "a", "b"]);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_steps").await, 2);
    assert_eq!(manager.delete(&format!("/v1/tasks/{id}")).await.status / 100, 2);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_steps").await, 0);
}

#[tokio::test]
async fn what_cannot_be_recorded_fails_the_task_and_names_the_cause() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let many = (0..100).map(|_| vec![json!({"step": "s"}); 101]);
    for (parts, kind, cause) in [
        (json!([{"step": "big", "script": {"result_bytes": 5_000_000}}]), "result_too_large", "`big`"),
        (json!([step("a\nb")]), "invalid_step", "control characters"),
        (json!([{"call": "c", "task": {"type": "unknown"}}]), "invalid_task", "the wait `c`"),
        (json!([{"together": Vec::from_iter(many)}]), "invalid_step", "10000 steps"),
    ] {
        let failed = manager.run(task([function(parts)]).with(json!({"max_retries": 1}))).await;
        assert_fields(&failed, json!({"status": "FAILED", "retries": 0, "error": {"type": kind}}));
        assert_contains(failed["error"]["message"].as_str().unwrap(), cause);
    }
    let undone =
        [function(json!([])).with(json!({"revert": function(json!([step("a")]))})), probe(json!({"fail_times": 1}))];
    assert_contains(&manager.run(task(undone)).await["revert_error"].to_string(), "a revert cannot have steps");

    let id = manager.submit(task([function(json!([step("a"), {"receive": "m"}]))])).await;
    manager.reaches(&id, "WAITING").await;
    world.database.query(&format!("DELETE FROM baton_steps WHERE task_id = '{id}'")).await;
    send(&manager, &id, "m", json!(1)).await;
    assert_contains(&manager.done(&id).await["error"].to_string(), "changed or deleted from outside");
    assert_eq!(steps_begun(&world, &id), ["a"]);
}

#[tokio::test]
async fn a_function_with_steps_is_held_while_an_executor_does_not_know_them() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _new = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([function(json!([step("a"), {"receive": "m"}]))])).await;
    let attempt = manager.reaches(&id, "WAITING").await["attempt"].clone();
    let old = ScriptedExecutor::join(&world.redis, &manager, APP, "old").await;
    send(&manager, &id, "m", json!(1)).await;
    manager.run(task([echo(1)])).await;
    assert_fields(&manager.task(&id).await, json!({"status": "IDLE", "attempt": attempt}));
    assert_contains(&manager.get("/v1/stats").await.text, "tasks with steps wait until every executor");
    old.send("suspend_executor", json!({}));
    assert_eq!(manager.finished(&id).await["result"], json!([["a", 1]]));
}

#[tokio::test]
async fn a_stage_has_its_own_retries_and_delay() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let fails = |times: u32| probe(json!({"fail_times": times}));
    let own = |times, retries: u32| fails(times).with(json!({"max_retries": retries, "retry_delay": 0}));
    let run = async |stages: Vec<Value>, retries: u32| {
        let task = manager.run(task(stages).with(json!({"max_retries": retries, "retry_delay": 0}))).await;
        (task["status"] == "FINISHED", world.stages_begun(id_of(&task)))
    };
    assert_eq!(run(vec![own(2, 2), own(1, 1), fails(1)], 1).await, (true, vec![0, 0, 0, 1, 1, 2, 2]));
    assert_eq!(run(vec![fails(0), own(1, 0)], 5).await, (false, vec![0, 1]));
    assert_eq!(run(vec![fails(1), own(1, 1), fails(1)], 1).await, (false, vec![0, 0, 1, 1, 2]));

    let map = stage("_MAP_", json!({"items": [1, 2], "commands": [own(1, 1)]}));
    assert_eq!(manager.run(task([map])).await["status"], "FINISHED");
    let slow = task([fails(1).with(json!({"retry_delay": "1h"}))]).with(json!({"max_retries": 1, "retry_delay": 0}));
    let failed = manager.reaches(&manager.submit(slow).await, "FAILED").await;
    assert!(millis(&failed["next_run"]) > now() + 3_000_000, "{failed}");
}

#[tokio::test]
async fn a_next_task_that_is_between_its_steps_is_not_started_again() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executors =
        [world.executor(APP).patient().join(&manager).await, world.executor("first").patient().join(&manager).await];
    let parts = json!([step("charge"), {"receive": "approval"}, step("ship")]);
    let id = manager.submit(task([function(parts)])).await;
    manager.reaches(&id, "WAITING").await;
    manager.put(&format!("/v1/apps/{APP}"), json!({"paused": true})).await.expect(200);
    send(&manager, &id, "approval", json!(true)).await;
    manager.reaches(&id, "IDLE").await;
    manager.run(task([echo(1)]).with(json!({"app_name": "first", "next_task": id}))).await;
    manager.gets_past(now() + 50).await;
    manager.put(&format!("/v1/apps/{APP}"), json!({})).await.expect(200);
    manager.finished(&id).await;
    assert_eq!(steps_begun(&world, &id), ["charge", "ship"]);
}
