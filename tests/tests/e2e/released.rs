//! What the first release stored and said, and the programs that were written for it. See `tests/released`.

use std::{fs, path::PathBuf};

use baton_tests::prelude::*;

on_both_databases!(stored_tasks_open_whole_and_carry_on);

fn path(name: &str) -> PathBuf {
    repository().join("tests/released/format-1").join(name)
}

fn lines(name: &str) -> Vec<Value> {
    fs::read_to_string(path(name)).unwrap().lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn without(mut value: Value, fields: &[&str]) -> Value {
    value.as_object_mut().unwrap().retain(|name, _| !fields.contains(&name.as_str()));
    value
}

async fn stored_tasks_open_whole_and_carry_on(world: World) {
    let name = if world.database.backend() == Backend::Postgres { "postgres" } else { "sqlite" };
    world.database.query(&fs::read_to_string(path(&format!("{name}.sql"))).unwrap()).await;
    let recorded = lines(&format!("{name}.jsonl"));
    // It expels nobody, so that the tasks stay as they were stored while they are compared.
    let mut manager = world.manager().setting("suspend_after_pings", 1_000_000).start().await;
    let mut statuses = std::collections::BTreeSet::new();
    for shown in &recorded[1..] {
        statuses.extend(shown["reply"]["status"].as_str());
        let route = shown["path"].as_str().unwrap();
        // Redis is empty, so the manager sends that one again.
        if !route.starts_with("/v1/tasks/queued") {
            assert_fields(&manager.get(route).await.expect(200), shown["reply"].clone());
        }
    }
    assert_eq!(statuses.len(), 9, "the record has every status");
    manager.process.stop().await;

    let manager = world.manager().start().await;
    world.open("gate");
    let mut executors = Vec::new();
    for app in [APP, "other", "held"] {
        executors.push(world.executor(app).patient().join(&manager).await);
        manager.put(&format!("/v1/apps/{app}"), json!({})).await.expect(200);
    }
    for id in ["paused", "message"] {
        manager.post(&format!("/v1/tasks/{id}/message"), json!("late")).await.expect(200);
    }
    manager.act("paused", "resume").await.expect(200);
    manager.act("awaits-retry", "retry").await.expect(200);
    manager.act("cancelled", "retry").await.expect(200);
    manager.patch("/v1/tasks/disabled", json!({"enabled": true})).await.expect(200);
    let twin = manager.post("/v1/tasks", task([echo(2)]).with(json!({"unique_key": "once"}))).await;
    assert_eq!(id_of(&twin.expect(200)), "delayed");
    manager.patch("/v1/tasks/delayed", json!({"delay": 0})).await.expect(200);

    let (x, y) = ("x".repeat(1500), "y".repeat(1500));
    let results = json!({
        "executing": [1, 1, {"early": true}], "callback": ["FINISHED"], "dependent": [{"early": true}],
        "behind-key": [1], "map": [[1, 2, 3]], "spawner": [0, 1], "message": [x, y, "late", y], "paused": [1, "late"],
        "queued": [1], "backlog": [1], "inserted": [{}], "cancelled": [1], "disabled": [1], "delayed": [1],
    });
    for (id, result) in results.as_object().unwrap() {
        assert_eq!(manager.finished(id).await["result"], *result, "{id}");
    }
    assert_eq!(world.stages_begun("executing"), [1], "it goes on from the stage that it had reached");
    // The probe counts failures in its own record, which is new, so it fails once more.
    assert_fields(&manager.done("awaits-retry").await, json!({"retries": 1, "error": {"type": "probe"}}));
    assert_fields(&manager.done("reverting").await, json!({"status": "FAILED", "reverted": true}));
    assert_fields(&manager.done("suspended").await, json!({"status": "CANCELLED", "reverted": true}));
    let consume = format!("/v1/boards/work/jobs/{}/consume", recorded[0]["job"].as_str().unwrap());
    manager.post(&consume, json!({"claim": recorded[0]["claim"]})).await.expect(200);
    // What is left is the timer and the cron task.
    for (status, count) in [("WAITING", 1), ("IDLE", 1), ("QUEUED", 0), ("EXECUTED", 0), ("SUSPENDED", 0)] {
        manager.counts(status, count).await;
    }
}

#[tokio::test]
async fn the_manager_talks_to_a_released_executor_as_the_release_did() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let scenario: Value = serde_json::from_slice(&fs::read(path("../scenario.json")).unwrap()).unwrap();
    let mut tasks = scenario["spoken"].as_array().unwrap().iter();
    // Its ping keeps the manager from taking a task for lost, however slow the test is.
    let reader = ScriptedExecutor::join(&world.redis, &manager, APP, "reader").await;
    let (mut recorded_id, mut task_id) = (Value::Null, Value::Null);
    for mut message in lines("streams.jsonl") {
        let (method, mut params) = (message["method"].as_str().unwrap().to_owned(), message["params"].take());
        if method == "run_task" {
            // After the last of these comes a subtask, which the manager makes itself.
            if params["attempt"] == 1
                && let Some(task) = tasks.next()
            {
                manager.submit(task.clone()).await;
            }
            let mut run = reader.take().await;
            (recorded_id, task_id) = (params["task_id"].clone(), run["task_id"].take());
            assert_fields(&run, without(params, &["task_id", "job_id"]));
        } else if message["stream"] == MANAGER_STREAM {
            match method.as_str() {
                "ping" => params["interval"] = 3600.into(),
                _ if params["task_id"] == recorded_id => params["task_id"] = task_id.clone(),
                _ => {}
            }
            world.redis.send(MANAGER_STREAM, &method, params);
        }
    }
    for ended in lines("ended.jsonl") {
        let id = id_of(&ended).to_owned();
        let times = ["job_id", "created_at", "queued_at", "finished_at", "next_run"];
        assert_fields(&manager.done(&id).await, without(ended, &times));
    }
}

/// Says what the released worker said, and keeps what it is sent.
const REPLAY: &str = r#"
import sys
answers = open(sys.argv[1])
print(next(answers), end="", flush=True)
for call in sys.stdin:
    open("calls", "a").write(call)
    for line in answers:
        print(line, end="", flush=True)
        if '"method":"spawn"' not in line:
            break
"#;

#[tokio::test]
async fn the_executor_talks_to_a_released_manager_and_worker_as_the_release_did() {
    let world = World::any().await;
    let pool = json!({"command": ["python3", "-c", REPLAY, path("answers.jsonl")], "processes": 1});
    let _executor = world.executor(APP).binary("baton-executor").patient().setting("workers", [pool]).spawn();
    let is_report = |message: &Value| message["method"] == "execute_stage" || message["method"] == "write_stage";
    let mut count = 0;
    for mut message in lines("streams.jsonl") {
        if message["method"] == "run_task" {
            world.redis.send("dev.app.executor", "run_task", message["params"].take());
        } else if is_report(&message) {
            let reports = || world.redis.messages(MANAGER_STREAM).into_iter().filter(is_report);
            let report = eventually("the next report comes", async || reports().nth(count)).await;
            let expected = without(message["params"].take(), &["executor_id"]);
            assert_fields(&report, json!({"method": message["method"], "params": expected}));
            count += 1;
        }
    }
    let (calls, expected) = (fs::read_to_string(world.path("calls")).unwrap(), lines("calls.jsonl"));
    assert!(count > 20 && calls.lines().count() == expected.len(), "{count} reports, and the calls {calls}");
    for (call, expected) in calls.lines().zip(expected) {
        assert_fields(&serde_json::from_str(call).unwrap(), expected);
    }
}

/// A copy of the released examples, with the directories that they read.
fn copy_examples(world: &World) {
    assert!(program("cp").arg("-r").arg(path("examples")).arg(world.path("")).status().unwrap().success());
    for directory in ["shared", "manager", "executor", "docs"] {
        fs::create_dir_all(world.path(directory).join("src")).unwrap();
        world.write(&format!("{directory}/Cargo.toml"), "");
        world.write(&format!("{directory}/src/page.md"), "three words here");
    }
}

#[tokio::test]
async fn the_released_examples_run() {
    let world = World::any().await;
    copy_examples(&world);
    let (released, present) = (path("python-package"), repository().join("sdk/python/src"));
    for (directory, file, package, code, printed) in [
        ("", "examples/hello.yaml", &present, 0, r#"{"hello":"world"}"#),
        ("", "examples/archive.yaml", &present, 0, "archive-manager  FINISHED"),
        ("", "examples/word-count.yaml", &present, 0, "3 words"),
        ("", "examples/booking.yaml", &present, 1, "no car is left"),
        ("examples/node", "baton.yaml", &present, 0, "42"),
        ("examples/python", "baton.yaml", &present, 0, "tasks.py"),
        ("examples/python", "baton.yaml", &released, 0, "tasks.py"),
    ] {
        let mut baton = world.command("baton");
        baton.args(["run", file]).current_dir(world.path(directory));
        baton.env("PYTHONPATH", package).env("PYTHONDONTWRITEBYTECODE", "1");
        let mut baton = Process::spawn(file, baton);
        assert_eq!(baton.exited().await.code(), Some(code));
        assert_contains(&baton.log(), printed);
    }
}

#[tokio::test]
async fn the_released_rust_executor_and_its_tasks_work() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut command = world.command("released-executor");
    command.arg("--config").arg(path("examples/executor/config.yaml")).env("BATON_REDIS_URL", &world.redis.url);
    let _shop = Process::spawn("the released executor", command);
    let _others = world.executor(APP).patient().join(&manager).await;
    for (file, printed) in [("executor/task.yaml", r#""written":1"#), ("approval.yaml", "finance")] {
        let mut submit = world.command("baton");
        submit.args(["submit", "--wait", "--url", &manager.url]).arg(path("examples").join(file));
        let mut submit = Process::spawn(file, submit);
        if file == "approval.yaml" {
            manager.reaches("order-1042", "WAITING").await;
            manager.post("/v1/tasks/order-1042/message", json!({"approved": true, "by": "finance"})).await.expect(200);
        }
        assert!(submit.exited().await.success());
        assert_contains(&submit.log(), printed);
    }
}

#[tokio::test]
async fn the_released_tests_of_worker_client_and_task_pass_with_either_package() {
    for package in [repository().join("sdk/python/src"), path("python-package")] {
        let mut tests = program("python3");
        tests.args(["-B", "-m", "unittest", "discover", "--start-directory"]).arg(path("python-tests"));
        tests.env("PYTHONPATH", package).env("PYTHONDONTWRITEBYTECODE", "1");
        tests.env("BATON_PROGRAM", binary("baton").get_program());
        let mut tests = Process::spawn("the released tests", tests);
        assert!(tests.exited().await.success());
        assert_contains(&tests.log(), "Ran 19 tests");
    }
}
