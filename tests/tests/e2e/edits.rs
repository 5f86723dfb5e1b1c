//! Changes to a task that is `QUEUED`, which an executor may have begun already.

use baton_tests::prelude::*;

on_both_databases!(an_edit_that_races_a_start_runs_nothing_twice);

async fn an_edit_that_races_a_start_runs_nothing_twice(world: World) {
    let leader = world.manager().start().await;
    let standby = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&leader).await;
    for round in 0..60 {
        let manager = if round % 4 == 3 { &standby } else { &leader };
        let id = leader.submit(task([probe(json!({"returns": "[kws.n]"}))]).with(json!({"kws": {"n": 1}}))).await;
        let patch = if round % 2 == 0 { json!({"meta": "seen"}) } else { json!({"kws": {"n": 2}}) };
        let edited = manager.patch(&format!("/v1/tasks/{id}"), patch).await;
        assert!(edited.status == 200 || (round % 2 == 1 && edited.status == 409), "{}", edited.text);
        let was_in_time = round % 2 == 1 && edited.status == 200 && edited.json["done"] == false;
        assert_eq!(leader.finished(&id).await["result"], json!([if was_in_time { 2 } else { 1 }]));
        assert_eq!(world.stages_begun(&id), [0], "in round {round}");
    }
}

#[tokio::test]
async fn an_edit_waits_to_learn_whether_a_task_that_was_read_has_begun() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = ScriptedExecutor::join(&world.redis, &manager, APP, "slow").await;
    let id = manager.submit(task([echo("old")])).await;
    let (run, path) = (executor.take().await, format!("/v1/tasks/{id}"));
    assert_fields(
        &manager.patch(&path, json!({"meta": 1})).await.expect(200),
        json!({"status": "QUEUED", "attempt": 1}),
    );

    let begin_late = async {
        manager.reaches(&id, "IDLE").await;
        executor.begin(&run, 0);
    };
    let (edited, ()) = tokio::join!(manager.patch(&path, json!({"commands": [echo("new")]})), begin_late);
    edited.problem(409, &["running"]);
    executor.complete(&run, 0, json!("old"));
    assert_fields(&manager.finished(&id).await, json!({"attempt": 1, "result": ["old"], "meta": 1}));
}

#[tokio::test]
async fn cancelling_one_task_of_a_list_sends_no_other_again() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let ids = manager.submit_all((0..3).map(|number| task([echo(number)]))).await;
    let stream = format!("dev.{APP}.executor");
    eventually("all are on the stream", async || world.redis.messages(&stream).len() == 3).await;
    // The manager makes lists only under load.
    let list = json!(world.redis.messages(&stream)).to_string();
    let swap = "redis.call('XTRIM', KEYS[1], 'MAXLEN', 0) redis.call('XADD', KEYS[1], '*', 'rpc', ARGV[1])";
    world.redis.query::<()>(&["EVAL", swap, "1", &stream, &list]);

    manager.act(&ids[1], "cancel").await.expect(200);
    manager.done(&ids[1]).await;
    let _executor = world.executor(APP).join(&manager).await;
    for id in [&ids[0], &ids[2]] {
        assert_eq!(manager.finished(id).await["attempt"], 1);
    }
}

#[tokio::test]
async fn a_schedule_that_is_started_again_waits_for_its_next_time() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let schedule = task([probe(json!({}))]).with(json!({"id": "leap", "cron": "0 9 29 2 *"}));
    let first = manager.post("/v1/tasks", schedule.clone()).await.expect(201);
    let waiting = json!({"status": "IDLE", "next_run": first["next_run"]});
    assert_fields(&manager.act("leap", "reset").await.expect(200), waiting.clone());
    for action in ["reset", "retry", "submit"] {
        manager.act("leap", "cancel").await.expect(200);
        let again = match action {
            "submit" => manager.post("/v1/tasks", schedule.clone()).await,
            _ => manager.act("leap", action).await,
        };
        assert_fields(&again.expect(200), waiting.clone());
    }
    assert!(world.records().is_empty());
}

#[tokio::test]
async fn each_debounced_submission_has_its_own_expiry() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let change = |value, expires| {
        task([echo(value)]).with(json!({"debounce": {"key": "k", "period": "1h"}, "expires": expires}))
    };
    let id = manager.submit(change(1, "30m")).await;
    let before = manager.post("/v1/tasks", change(2, "30m")).await.expect(200);
    assert!(millis(&before["expires"]) >= millis(&before["created_at"]) + 1_800_000);
    manager.post("/v1/tasks", change(3, "200ms")).await.expect(200);
    assert_fields(&manager.done(&id).await, json!({"error": {"type": "expired"}}));
}

#[tokio::test]
async fn a_value_of_the_wrong_kind_is_told_what_to_write() {
    let world = World::any().await;
    let manager = world.manager().set("schema", "secret-name").start().await;
    assert!(!manager.process.logged("--set schema: nothing reads this variable").await.contains("secret-name"));
    for (fields, advice) in [
        (json!({"notify": "yes"}), "notify: expected true or false, with no quotes"),
        (json!({"max_retries": "2"}), "max_retries: expected a whole number from 0 to 2147483647, with no quotes"),
        (json!({"max_retries": 2.0}), "found the decimal `2.0`"),
        (json!({"priority": "high"}), "priority: expected a whole number"),
    ] {
        manager.post("/v1/tasks", task([echo(1)]).with(fields)).await.problem(422, &[advice]);
    }
}

#[tokio::test]
async fn a_taken_id_is_known_in_any_language() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().start().await;
    // What a server with German messages says, once, when an application has just inserted the same id.
    let trigger = "CREATE SEQUENCE tries;
        CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            IF nextval('tries') = 1 THEN
                RAISE 'doppelter Schlüsselwert' USING ERRCODE = 'unique_violation', CONSTRAINT = 'tasks_pkey';
            END IF;
            RETURN NEW;
        END $$;
        CREATE TRIGGER refuse BEFORE INSERT ON tasks FOR EACH ROW EXECUTE FUNCTION refuse()";
    world.database.query(trigger).await;
    manager.post("/v1/tasks", task([echo(1)])).await.problem(503, &["has the id"]);
    assert_eq!(world.database.count("SELECT count(*) FROM baton_set_aside").await, 0);
}
