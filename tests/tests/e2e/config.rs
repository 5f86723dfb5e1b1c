//! Starting the daemons from config files.

use std::{collections::BTreeSet, path::Path};

use baton_tests::prelude::*;

on_both_databases!(the_shipped_configs_serve_two_applications, tasks_in_the_config_are_kept_in_step_with_it);

/// Whatever the config says, it is given only this test's servers.
fn start(world: &World, binary: &str, config: &Path, set: &[&str]) -> Process {
    let servers = [format!("redis_url={}", world.redis.url), format!("database_url={}", world.database.url)];
    let mut command = world.command(binary);
    command.arg("--config").arg(config);
    for assignment in servers.iter().map(String::as_str).chain(["http_listen=127.0.0.1:0"]).chain(set.iter().copied()) {
        command.args(["--set", assignment]);
    }
    Process::spawn(binary, command)
}

async fn api_of(manager: &Process) -> Api {
    assert_contains(&manager.logged(" address=").await, "listening");
    let api = Api::new(&manager.logged_field("address").await);
    eventually("the manager is ready", async || api.is_ready().await).await;
    api
}

/// All but the executors' inboxes.
fn streams(world: &World) -> Vec<String> {
    let keys: BTreeSet<String> = world.redis.query(&["KEYS", "*"]);
    keys.into_iter().filter(|key| key.split('.').count() == 3).collect()
}

async fn the_shipped_configs_serve_two_applications(world: World) {
    let config = repository().join("config");
    let mut manager = start(&world, "baton-manager", &config.join("manager.yaml"), &[]);
    let api = api_of(&manager).await;
    let mut executors = [&[][..], &["main_name=billing", "region=west"]]
        .map(|set| start(&world, "baton-executor", &config.join("executor.yaml"), set));

    world.write("empty", "");
    let checksum = "e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855  empty";
    for (executor, (app, region)) in executors.iter().zip([("my_app", "local"), ("billing", "west")]) {
        let stages = [stage("checksum", json!({"path": "empty"})), echo("[executor.region]")];
        let task = api.run(task(stages).with(json!({"app_name": app}))).await;
        assert_fields(
            &task,
            json!({"result": [checksum, region], "executor_id": executor.logged_field("executor_id").await}),
        );
    }
    assert_eq!(streams(&world), ["dev.billing.executor", "dev.manager_app.manager", "dev.my_app.executor"]);
    for process in executors.iter_mut().chain([&mut manager]) {
        process.stop().await;
    }
}

#[tokio::test]
async fn a_list_of_services_serves_both_binaries_with_set() {
    let world = World::any().await;
    let config = world.write(
        "both.yaml",
        r#"
- cls: RedisStreamRPCClient
- cls: RedisListener
  name: redis_stream.executor
  enabled: "[services_tasks_executor_enabled]"
  settings: {group_id: "[main_name]", topic: executor, max_batch_size: 3, max_parallel_batches: 2, scope: SYSTEM}
- cls: RedisListener
  name: redis_stream.manager
  settings: {topic: manager}
- cls: TaskExecutor
  enabled: "[services_tasks_executor_enabled]"
- cls: TaskManager
"#,
    );
    let (on, off) = ("services_tasks_executor_enabled=true", "services_tasks_executor_enabled=false");
    let manager = start(&world, "baton-manager", &config, &["main_name=boss", "main_env=prod", on]);
    let api = api_of(&manager).await;
    let _executor =
        start(&world, "baton-executor", &config, &["main_name=app", "main_env=prod", "manager_namespace=boss", on]);

    assert_eq!(api.run(task([echo(1)])).await["status"], "FINISHED");
    let [executor] = &api.executors().await[..] else { panic!("the manager must ignore TaskExecutor") };
    assert_fields(executor, json!({"slots": 6, "ping_interval": 5, "group": "app"}));
    assert_eq!(streams(&world), ["prod.app.executor", "prod.boss.manager"]);
    assert_contains(&start(&world, "baton-executor", &config, &[off]).refused().await, "enabled: false");
}

#[tokio::test]
async fn a_variable_comes_from_set_then_the_environment_then_vars() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let config = r#"
main: {name: app}
vars: {a: vars, b: vars, c: vars}
services:
  - cls: TaskExecutor
    settings:
      manager_namespace: manager_app
      data: {all: ["[a]", "[b]", "[c]", "[d:default]", "[main_name]", "[main_env]", "[not.one]"]}
"#;
    let mut command = world.command("baton-executor");
    command.arg("--config").arg(world.write("config.yaml", config)).args(["--set", "a=set"]);
    command.envs([("BATON_A", "environment"), ("BATON_B", "environment"), ("BATON_REDIS_URL", &world.redis.url)]);
    let _executor = Process::spawn("executor", command);

    let values = json!(["set", "environment", "vars", "default", "app", "dev", "[not.one]"]);
    assert_eq!(manager.run(task([echo("[executor.all]")])).await["result"][0], values);
}

#[tokio::test]
async fn a_bad_config_stops_start_up_with_its_place_and_cause() {
    let world = World::new(Backend::Sqlite).await;
    let url = |scheme| format!("{scheme}://u:hush@{}/0", world.redis.port.address());
    let not_redis = format!("cls: RedisTransportService\n  settings: {{url: '{}'}}", url("ftp"));
    for (binary, cls) in [("baton-manager", "TaskManager"), ("baton-executor", "TaskExecutor")] {
        for (service, expected) in [
            ("cls: TaskManger", &["line 2", "unknown service `TaskManger`", "`TaskManager`"][..]),
            ("cls: RedisListener\n  settings: {topic: t, max_batch: 1}", &["line 3", "max_batch", "`max_batch_size`"]),
            ("cls: RedisListener\n  settings: {topic: '[nowhere]'}", &["line 3", "topic", "variable `nowhere`"]),
            ("cls: RedisListener\n  settings: {topic: t, scope: ALL}", &["line 3", "scope", "ALL"]),
            (&not_redis, &["line 3", "url"]),
            ("cls: [unclosed", &["line"]),
        ] {
            let config = world.write("bad.yaml", format!("- cls: {cls}\n- {service}\n"));
            let refusal = start(&world, binary, &config, &[]).refused().await;
            expected.iter().chain(&["bad.yaml"]).for_each(|part| assert_contains(&refusal, part));
            assert!(!refusal.contains("hush"), "{refusal}");
        }
        assert_contains(&start(&world, binary, &world.path("absent.yaml"), &[]).refused().await, "absent.yaml");
        assert_contains(&start(&world, binary, &world.write("none.yaml", "[]"), &[]).refused().await, cls);
        assert_contains(&start(&world, binary, &world.path("none.yaml"), &["alone"]).refused().await, "NAME=VALUE");
    }
    let bad_cron = json!([task([echo(1)]).with(json!({"id": "t", "cron": "0 0 30 2 *"}))]);
    assert_contains(&world.manager().setting("tasks", bad_cron).spawn().process.refused().await, "tasks[0].cron");
    let refusal = world.manager().set("database_url", &url("mysql")).spawn().process.refused().await;
    assert!(refusal.contains("postgres://") && !refusal.contains("hush"), "{refusal}");

    assert!(streams(&world).is_empty());
    assert_eq!(world.database.count("SELECT count(*) FROM sqlite_master").await, 0);
}

#[tokio::test]
async fn a_config_that_is_too_deep_or_expands_too_far_is_refused() {
    let world = World::any().await;
    // A file may have two more levels than a task, to wrap its tasks in.
    let deep = format!("vars: {{a: {}{}}}", "[".repeat(65), "]".repeat(65));
    let tenfold = |level| format!("  v{level}: &v{level} [{}]\n", format!("*v{}, ", level - 1).repeat(10));
    let expanding = format!("vars:\n  v0: &v0 text\n{}", (1..12).map(tenfold).collect::<String>());
    for (text, cause) in [(deep, "64"), (expanding, "alias")] {
        let refusal = start(&world, "baton-manager", &world.write("large.yaml", text), &[]).refused().await;
        assert_contains(refusal.split_once("large.yaml").unwrap().1, cause);
    }
}

#[tokio::test]
async fn a_manager_says_so_when_its_address_is_taken() {
    let world = World::any().await;
    let taken = world.redis.port.address();
    assert_contains(&world.manager().set("http_listen", &taken).spawn().process.refused().await, &taken);
}

#[tokio::test]
async fn a_manager_needs_no_http_and_keeps_its_tasks_in_baton_db_by_default() {
    let world = World::any().await;
    let mut command = world.command("baton-manager");
    command.arg("--config").arg(world.write("config.yaml", "main: {name: app}\nservices: [{cls: TaskManager}]"));
    command.args(["--set", "http_listen=off", "--set", &format!("redis_url={}", world.redis.url)]);
    let mut manager = Process::spawn("manager", command);
    let _executor = world.executor(APP).setting("manager_namespace", Value::Null).spawn();

    world.redis.send("dev.app.manager", "create_task", task([probe(json!({}))]).with(json!({"id": "t"})));
    world.began("t", 0).await;
    let mut database = Session::open(&format!("sqlite://{}", world.path("baton.db").display())).await;
    eventually("the task has finished", async || database.query("SELECT status FROM tasks").await == [["FINISHED"]])
        .await;
    assert!(!manager.log().contains("listening"));
    manager.stop().await;
}

#[tokio::test]
async fn topics_can_be_renamed_and_every_change_can_be_monitored() {
    let world = World::any().await;
    let manager = world.manager().settings(json!({"executor_topic": "work", "monitor_topic": "changes"}));
    let manager = manager.service("RedisListener", json!({"topic": "reports"})).start().await;
    let executor = world.executor(APP).patient().setting("manager_topic", "reports");
    let _executor = executor.service("RedisListener", json!({"topic": "work"})).join(&manager).await;
    let id = manager.submit(task([echo(1)])).await;

    let changes = || world.redis.messages("dev.manager_app.changes");
    eventually("four changes are on the stream", async || changes().len() == 4).await;
    for (change, status) in changes().iter().zip(["IDLE", "QUEUED", "EXECUTED", "FINISHED"]) {
        assert_fields(&change["params"], json!({"task_id": id, "status": status, "done": status == "FINISHED"}));
    }
    assert_eq!(streams(&world), ["dev.app.work", "dev.manager_app.changes", "dev.manager_app.reports"]);
}

async fn tasks_in_the_config_are_kept_in_step_with_it(world: World) {
    let yearly = |id, month| task([echo("[id]")]).with(json!({"id": id, "cron": format!("0 0 1 {month} *")}));
    let once = task([probe(json!({}))]).with(json!({"id": "once"}));
    let mut first =
        world.manager().setting("tasks", [once.clone(), yearly("moved", 1), yearly("dropped", 1)]).start().await;
    let _executor = world.executor(APP).patient().join(&first).await;
    let finished = first.finished("once").await;
    first.submit(yearly("submitted", 1)).await;
    first.reaches("dropped", "IDLE").await;
    first.process.stop().await;

    let second = world.manager().setting("tasks", [once, yearly("moved", 7), yearly("added", 7)]).start().await;
    for id in ["moved", "added"] {
        second
            .until(id, "is due in July", |task| task["next_run"].as_str().unwrap().ends_with("-07-01T00:00:00Z"))
            .await;
    }
    eventually("the dropped task is gone", async || second.get("/v1/tasks/dropped").await.status == 404).await;
    assert_eq!(second.task("submitted").await["status"], "IDLE");
    assert_eq!((second.task("once").await, world.stages_begun("once")), (finished, vec![0]));
}

#[tokio::test]
async fn an_executor_on_another_topic_is_reported() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor =
        world.executor(APP).service("RedisListener", json!({"topic": "work"})).patient().join(&manager).await;
    let stats = manager.get("/v1/stats").await.expect(200);
    assert_contains(stats["apps"][APP]["warning"].as_str().unwrap(), "does not read dev.app.executor");
}

#[tokio::test]
async fn a_daemon_needs_none_of_the_other_ones_variables() {
    let world = World::any().await;
    let manager = world.manager().service("TaskExecutor", json!({"data": "[not_here]"})).start().await;
    let executor = world.executor(APP).service("TaskManager", json!({"lease": "[not_here]"}));
    let _executor = executor.service("DatabaseService", json!({"url": "[not_here]"})).patient().join(&manager).await;
    assert_eq!(manager.run(task([echo(1)])).await["status"], "FINISHED");
}
