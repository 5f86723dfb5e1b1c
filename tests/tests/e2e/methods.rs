//! Built-in methods, commands and Rust handlers, as a task's owner sees them.

use baton_tests::prelude::*;

#[tokio::test]
async fn the_stock_executor_has_echo_sleep_and_fail() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).binary("baton-executor").join(&manager).await;
    let stages = [echo([1]), stage("sleep", json!({"seconds": 0.2})), stage("fail", json!({"message": "enough"}))];
    let task = manager.run(task(stages)).await;
    assert_fields(&task, json!({"status": "FAILED", "result": [[1], null], "error": {"message": "enough"}}));
    assert!(millis(&task["finished_at"]) - millis(&task["created_at"]) >= 200);
}

#[tokio::test]
async fn a_stage_that_cannot_run_fails_alone() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    for (stage, kind, cause) in [
        (stage("absent", json!({})), "method_not_found", "absent"),
        (stage("command", json!({"command": ["touch", "file"]})), "method_not_found", "command"),
        (stage("sleep", json!({"seconds": "a while"})), "invalid_params", "seconds"),
        (probe(json!({"panic": "out of ideas"})), "panic", "out of ideas"),
    ] {
        let task = manager.run(task([stage])).await;
        assert_fields(&task, json!({"status": "FAILED", "exit_code": 1, "error": {"type": kind, "stage": 0}}));
        assert_contains(task["error"]["message"].as_str().unwrap(), cause);
    }
    let after = manager.run(task([echo(1)])).await;
    assert_fields(&after, json!({"status": "FINISHED", "executor_id": executor.id().await}));
}

#[tokio::test]
async fn a_command_takes_params_and_gives_its_output() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let methods = json!({
        "print": {"command": ["printf", "%s|%s\\n\\n", "[params.text]", "not [params.text]"]},
        "filter": {"command": ["cat"], "output": "json"},
        "complain": {"command": ["sh", "-c", "seq 100000 >&2; echo the last word >&2; exit 3"]},
    });
    let _executor = world.executor(APP).binary("baton-executor").setting("methods", methods).join(&manager).await;
    let params = json!({"text": "$(touch file); *"});
    let stages = [stage("print", params.clone()), stage("filter", params.clone()), stage("complain", json!({}))];

    let task = manager.run(task(stages)).await;
    assert_fields(&task, json!({"exit_code": 1, "result": ["$(touch file); *|not [params.text]\n", params]}));
    assert!(task["error"]["message"].as_str().unwrap().ends_with("the last word"), "{task}");
    assert!(!world.path("file").exists());
}

#[tokio::test]
async fn a_command_is_told_its_stage_and_none_of_batons_secrets() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().setting("methods", json!({"env": {"command": ["env"]}}));
    let secrets = executor.env("BATON_TOKEN", "hush").env("BATON_DATABASE_URL", &world.database.url);
    let _executor = secrets.env("ITS_OWN", "kept").join(&manager).await;

    let task = manager.run(task([echo(1), stage("env", json!({}))]).with(json!({"id": "t"}))).await;
    let (job, environment) = (task["job_id"].as_str().unwrap(), task["result"][1].as_str().unwrap());
    let mut ours = Vec::from_iter(environment.lines().filter_map(|line| line.strip_prefix("BATON_")));
    ours.sort_unstable();
    assert_eq!(ours.join(" "), format!("ACTION=run ATTEMPT=1 IDEMPOTENCY_KEY={job}-1 JOB_ID={job} STAGE=1 TASK_ID=t"));
    assert!(environment.lines().any(|line| line == "ITS_OWN=kept"));
}

#[tokio::test]
async fn a_handler_spawns_its_subtasks_once_though_it_runs_twice() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let parent = task([probe(json!({"spawn": [task([echo("a")]), task([echo("b")])], "fail_times": 1}))]);
    let id = manager.submit(parent.with(json!({"max_retries": 1, "retry_delay": 0}))).await;

    assert_eq!(manager.finished(&id).await["retries"], 1);
    let subtasks = manager.list(&format!("/v1/tasks?parent_id={id}"), "tasks").await;
    assert_eq!(Vec::from_iter(subtasks.iter().map(|task| &task["result"][0])), ["b", "a"]);
}

#[tokio::test]
async fn a_task_with_no_application_goes_to_the_managers_own_first() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _other = world.executor(APP).join(&manager).await;
    let _own = world.executor(MANAGER).binary("baton-executor").join(&manager).await;
    for (method, app) in [("echo", MANAGER), ("probe", APP)] {
        let task = manager.run(json!({"commands": [{"method": method}]})).await;
        assert_fields(&task, json!({"status": "FINISHED", "app_name": app}));
    }
}

#[tokio::test]
async fn the_example_executor_runs_the_example_task() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    let example = repository().join("examples/executor");
    let mut command = world.command("example-executor");
    command.arg("--config").arg(example.join("config.yaml")).args(["--set", &format!("redis_url={}", world.redis.url)]);
    let mut executor = Process::spawn("example-executor", command);

    let mut submit = world.command("baton");
    submit.arg("submit").arg(example.join("task.yaml")).args(["--wait", "--url", &manager.url]);
    let mut submit = Process::spawn("baton submit", submit);
    assert!(submit.exited().await.success());
    let [task] = &manager.list("/v1/tasks", "tasks").await[..] else { panic!("expected one task") };
    assert_fields(task, json!({"app_name": "shop", "status": "FINISHED"}));
    let invoice = std::fs::read_to_string(world.path(task["result"][1]["path"].as_str().unwrap())).unwrap();
    assert_eq!(invoice, "customer-17 owes 21.00\n");
    executor.stop().await;
}

/// `timeout` makes a process group of its own, `setsid` leaves the session too, and `env -i` drops the environment.
const ESCAPING: &str = r#"
timeout 600 sh -c 'echo $$ >>children; exec sleep 600' &
(setsid sh -c 'echo $$ >>children; exec sleep 600' &)
(env -i /bin/sh -c 'echo $$ >>children; exec /bin/sleep 600' &)
wait
"#;

/// Runs its params as a script, one call at a time.
const SHELL_WORKER: &str = r#"
import subprocess
from baton import Worker
worker = Worker()
worker.method(name="worker")(lambda script: subprocess.run(["sh", "-c", script], check=True).returncode)
worker.run()
"#;

fn with_shells(world: &World) -> ExecutorSetup<'_> {
    let environment = json!({"PYTHONPATH": repository().join("sdk/python/src")});
    let pool = json!({"command": ["python3", "-B", "-c", SHELL_WORKER], "processes": 2, "env": environment});
    let methods = json!({"command": {"command": ["sh", "-c", "[params.script]"]}});
    world.executor(APP).patient().settings(json!({"methods": methods, "workers": [pool]}))
}

async fn children(world: &World, count: usize) -> Vec<u32> {
    let read = || std::fs::read_to_string(world.path("children")).unwrap_or_default();
    eventually("the children have started", async || read().lines().count() >= count).await;
    let pids = read().lines().map(|pid| pid.parse().unwrap()).collect();
    world.write("children", "");
    pids
}

#[tokio::test]
async fn every_descendant_ends_when_its_stage_is_cancelled_or_its_executor_killed() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut executor = with_shells(&world).join(&manager).await;
    let submit = async |method| manager.submit(task([stage(method, json!({"script": ESCAPING}))])).await;
    let all_end = async |pids: Vec<u32>| eventually("they end", async || !pids.iter().copied().any(is_running)).await;
    for method in ["command", "worker"] {
        let id = submit(method).await;
        let started = children(&world, 3).await;
        manager.act(&id, "cancel").await.expect(200);
        all_end(started).await;
    }
    tokio::join!(submit("command"), submit("worker"));
    let started = children(&world, 6).await;
    executor.kill();
    all_end(started).await;
}

#[tokio::test]
async fn a_daemon_that_a_finished_command_started_is_left_alone() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut executor = with_shells(&world).join(&manager).await;
    let daemon = "echo $$ >>children; until [ -e gate ]; do sleep 0.05; done; echo $$ >>children";
    let script = format!("setsid sh -c '{daemon}' >/dev/null 2>&1 & until [ -s children ]; do sleep 0.05; done");
    manager.finished(&manager.submit(task([stage("command", json!({"script": script}))])).await).await;
    let started = children(&world, 1).await;
    executor.stop().await;
    world.open("gate");
    assert_eq!(children(&world, 1).await, started);
}

#[tokio::test]
async fn a_signal_that_reaches_the_children_with_the_executor_fails_no_task() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut executor = with_shells(&world).join(&manager).await;
    // It is the command, the worker, and a program that the worker started, that are signalled.
    let mut ids = Vec::new();
    for (method, pid) in [("command", "$$"), ("worker", "$PPID"), ("worker", "$$")] {
        let script = format!("[ -e gate ] || {{ echo {pid} >>children; exec sleep 600; }}");
        ids.push(manager.submit(task([stage(method, json!({"script": script}))])).await);
    }
    let signalled = children(&world, 3).await;
    executor.signal(Signal::TERM);
    executor.logged("stopping").await;
    for pid in signalled {
        rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), Signal::TERM).unwrap();
    }
    assert!(executor.exited().await.success());
    world.open("gate");
    let _next = with_shells(&world).join(&manager).await;
    for id in ids {
        assert_fields(&manager.finished(&id).await, json!({"retries": 0, "restarts": 0}));
    }
    let alone = manager.run(task([stage("command", json!({"script": "kill $$"}))])).await;
    assert_contains(alone["error"]["message"].as_str().unwrap(), "SIGTERM");
}
