//! Submitting with no HTTP: by SQL `INSERT`, and by `create_task` on a stream.

use baton_tests::prelude::*;

const ECHO: &str = r#"'[{"method": "echo", "params": "[kws.to:nobody]"}]'"#;

on_both_databases!(
    an_inserted_row_runs_and_its_outcome_can_be_selected,
    an_insert_counts_only_once_it_is_committed,
    an_insert_can_give_a_schedule_and_limits,
    an_invalid_row_fails_alone,
    create_task_runs_a_task_once_and_a_bad_one_fails_alone,
);

fn insert(id: &str) -> String {
    format!("INSERT INTO tasks (id, app_name, commands) VALUES ('{id}', 'app', {ECHO})")
}

fn invalid(task: &Value, cause: &str) {
    assert_fields(task, json!({"status": "FAILED", "error": {"type": "invalid_task"}}));
    assert_contains(task["error"]["message"].as_str().unwrap(), cause);
}

async fn an_inserted_row_runs_and_its_outcome_can_be_selected(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    world.database.query(&insert("mail-7")).await;
    let outcome = "SELECT status, exit_code FROM tasks WHERE id = 'mail-7'";
    eventually("the row has finished", async || world.database.query(outcome).await == [["FINISHED", "0"]]).await;
    assert_eq!(manager.statuses("mail-7").await, ["IDLE", "QUEUED", "EXECUTED", "FINISHED"]);
    assert!(world.database.session().await.try_query(&insert("mail-7")).await.is_err());

    manager.process.stop().await;
    world
        .database
        .query(&format!("INSERT INTO tasks (app_name, commands) VALUES ('app', {ECHO}), ('app', {ECHO})"))
        .await;
    manager.restart().await;
    manager.counts("FINISHED", 3).await;
    manager.counts("IDLE", 0).await;
}

async fn an_insert_counts_only_once_it_is_committed(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    world.database.query(&format!("BEGIN; {}; ROLLBACK; BEGIN; {}; COMMIT", insert("undone"), insert("kept"))).await;
    manager.finished("kept").await;
    manager.get("/v1/tasks/undone").await.expect(404);
}

/// With such a pause between polls, only a notice can lead to the rows in time.
#[tokio::test]
async fn an_insert_wakes_the_manager_also_after_its_connection_was_lost() {
    let world = World::of(RedisServer::start(&[]).await, Database::new(Backend::Postgres).await);
    let manager = world.manager().setting("refresh_rate", "1h").start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let listeners = "FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'";
    let mut earlier = Vec::new();
    for id in ["first", "second"] {
        earlier = eventually("the manager listens", async || {
            Some(world.database.query(&format!("SELECT pid {listeners}")).await)
                .filter(|now| now.len() == 1 && *now != earlier)
        })
        .await;
        world.database.query(&insert(id)).await;
        // Not by the API, since a request for the task could lead the manager to it.
        let status = format!("SELECT status FROM tasks WHERE id = '{id}'");
        eventually("the row has finished", async || world.database.query(&status).await == [["FINISHED"]]).await;
        world.database.query(&format!("SELECT pg_terminate_backend(pid) {listeners}")).await;
    }
}

#[tokio::test]
async fn a_transaction_that_inserts_a_task_can_still_commit_in_two_phases() {
    let server = PostgresServer::start(&["max_prepared_transactions=2"], &[]).await;
    let world = World::of(RedisServer::start(&[]).await, Database::on(server));
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    world.database.query(&format!("BEGIN; {}; PREPARE TRANSACTION 'both'", insert("prepared"))).await;
    world.database.query("COMMIT PREPARED 'both'").await;
    manager.finished("prepared").await;
}

async fn an_insert_can_give_a_schedule_and_limits(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let rows = format!(
        r#"INSERT INTO tasks (id, app_name, commands, kws, next_run, cron, priority, max_retries) VALUES
        ('later', 'app', {ECHO}, NULL, '2100-01-01T00:00:00Z', NULL, 0, 0),
        ('repeating', 'app', {ECHO}, NULL, NULL, '0 0 29 2 *', 0, 0),
        ('now', 'app', {ECHO}, '{{"to": "you"}}', '2020-01-01 00:00:00Z', NULL, 7, 2)"#
    );
    world.database.query(&rows).await;

    assert_fields(&manager.finished("now").await, json!({"result": ["you"], "priority": 7, "max_retries": 2}));
    assert_fields(&manager.task("later").await, json!({"status": "IDLE", "next_run": "2100-01-01T00:00:00Z"}));
    let repeating = manager.task("repeating").await;
    assert_fields(&repeating, json!({"status": "IDLE", "cron": "0 0 29 2 *", "attempt": 0}));
    assert_contains(repeating["next_run"].as_str().unwrap(), "-02-29T00:00:00Z");
}

async fn an_invalid_row_fails_alone(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let rows = format!(
        r#"INSERT INTO tasks (id, app_name, commands, kws, cron, max_retries) VALUES
        ('commands', 'app', '[]', NULL, NULL, 0),
        ('metod', 'app', '[{{"metod": "echo"}}]', NULL, NULL, 0),
        ('app_name', 'two words', {ECHO}, NULL, NULL, 0),
        ('kws', 'app', {ECHO}, '[1]', NULL, 0),
        ('cron', 'app', {ECHO}, NULL, 'often', 0),
        ('max_retries', 'app', {ECHO}, NULL, NULL, -1),
        ('good', 'app', {ECHO}, NULL, NULL, 0)"#
    );
    world.database.query(&rows).await;

    manager.finished("good").await;
    for place in ["commands", "metod", "app_name", "kws", "cron", "max_retries"] {
        invalid(&manager.done(place).await, place);
    }
    assert_eq!(manager.list("/v1/tasks?status=FAILED", "tasks").await.len(), 6);
    manager.counts("FAILED", 6).await;
}

async fn create_task_runs_a_task_once_and_a_bad_one_fails_alone(world: World) {
    let create = |task: &Value| world.redis.send(MANAGER_STREAM, "create_task", task.clone());
    let good = task([probe(json!({}))]).with(json!({"id": "good"}));
    // Before the manager has ever read the stream.
    create(&good);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let finished = manager.finished("good").await;

    create(&good);
    create(&good.clone().with(json!({"priority": 1})));
    create(&task([echo(1)]).with(json!({"id": "bad", "delay": "soon"})));
    create(&json!("not a task"));
    create(&task([echo("with no id")]));
    invalid(&manager.done("bad").await, "delay");
    manager.counts("FINISHED", 2).await;
    assert_eq!((manager.task("good").await, world.stages_begun("good")), (finished, vec![0]));
}

#[tokio::test]
async fn a_user_listener_accepts_only_create_task() {
    const PUBLIC: &str = "dev.manager_app.public";
    let world = World::any().await;
    let manager = world.manager().service("RedisListener", json!({"topic": "manager"}));
    let manager = manager.service("RedisListener", json!({"topic": "public", "scope": "USER"})).start().await;
    let create = |id| world.redis.send(PUBLIC, "create_task", task([echo(1)]).with(json!({"id": id})));
    create("first");
    let queued = manager.reaches("first", "QUEUED").await;

    let ping = json!({"executor_id": "e", "app_name": APP, "slots": 1, "methods": [], "version": "0", "interval": 60});
    world.redis.send(PUBLIC, "ping", ping);
    let report = json!({"task_id": "first", "attempt": 1, "stage": 0, "executor_id": "e", "result": 1});
    world.redis.send(PUBLIC, "execute_stage", report.clone());
    world.redis.send(PUBLIC, "write_stage", report);
    create("second");
    manager.reaches("second", "QUEUED").await;
    assert_eq!((manager.task("first").await, manager.executors().await), (queued, vec![]));
}

#[tokio::test]
async fn a_row_whose_id_is_not_valid_can_be_listed_and_purged_through_any_manager() {
    let world = World::any().await;
    let (_leader, standby) = (world.manager().start().await, world.manager().start().await);
    world.database.query("INSERT INTO tasks (id, commands) VALUES ('a\nb', '[]')").await;
    standby.counts("FAILED", 1).await;
    let client = baton_client::Client::new(&standby.url).unwrap();
    assert_eq!(client.list(&Default::default()).await.unwrap().tasks[0].id.as_str(), "a\nb");
    assert_eq!(client.purge(&Default::default()).await.unwrap(), 1);
}
