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
