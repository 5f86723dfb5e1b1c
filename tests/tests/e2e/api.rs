//! Submitting, reading and listing tasks over HTTP; executors, stats and probes.

use baton_tests::prelude::*;

on_both_databases!(
    tasks_in_flight_are_listed_and_recovered_wherever_they_lie_among_finished_ones,
    the_same_id_again_gives_the_same_task_or_a_conflict,
    a_batch_is_all_or_nothing,
    a_task_with_a_generated_id_runs_once_however_often_it_is_sent,
    an_id_is_any_text,
    a_request_that_waits_is_answered_when_the_task_is_done,
    a_list_is_newest_first_and_can_be_filtered_and_paged,
    stats_count_tasks_by_status_and_application,
);

fn named(id: &str) -> Value {
    task([probe(json!({}))]).with(json!({"id": id}))
}

async fn stored(world: &World) -> Vec<String> {
    world.database.query("SELECT id FROM tasks ORDER BY id").await.concat()
}

async fn the_same_id_again_gives_the_same_task_or_a_conflict(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let post = || manager.post("/v1/tasks", named("t"));
    let mut statuses = <[Reply; 4]>::from(tokio::join!(post(), post(), post(), post())).map(|reply| reply.status);
    statuses.sort_unstable();
    assert_eq!(statuses, [200, 200, 200, 201]);
    let finished = manager.finished("t").await;

    manager.restart().await;
    assert_eq!(manager.post("/v1/tasks", named("t")).await.expect(200), finished);
    manager.post("/v1/tasks", named("t").with(json!({"priority": 1}))).await.problem(409, &["id", "`t`"]);
    manager.run(named("later")).await;
    assert_eq!((manager.task("t").await, world.stages_begun("t")), (finished, vec![0]));
}

async fn a_task_with_a_generated_id_runs_once_however_often_it_is_sent(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let generated = async |api: &Api, task: Value| {
        api.request("POST", "/v1/tasks").header("Baton-Generated-Ids", "true").json(json!([task])).send().await
    };
    // From clocks that are right, a little behind, a little ahead and far ahead. The first takes its id without the header.
    let ids = [0, 1, -60_000, 60_000, 86_400_000].map(|skew| {
        let millis = now() + skew;
        format!("{:08x}-{:04x}-7000-8000-000000000000", millis >> 16, millis & 0xffff)
    });
    generated(&manager, named("first")).await.expect(201);
    manager.run(named(&ids[0])).await;
    for id in &ids[1..] {
        generated(&manager, named(id)).await.expect(201);
        manager.finished(id).await;
    }

    for _ in ["this leader", "the next"] {
        let epoch = world.database.query("SELECT CAST(epoch AS text) FROM baton_lease").await;
        for id in &ids {
            assert_eq!(generated(&manager, named(id)).await.expect(200), json!({"ids": [id]}));
            manager.post("/v1/tasks", named(id)).await.expect(200);
            let other = task([echo(1)]).with(json!({"id": id}));
            generated(&manager, other.clone()).await.problem(409, &["[0].id"]);
            manager.post("/v1/tasks", other).await.problem(409, &["id"]);
            assert_eq!(world.stages_begun(id), [0]);
        }
        assert_eq!(world.database.query("SELECT CAST(epoch AS text) FROM baton_lease").await, epoch);
        manager.restart().await;
    }

    let debounced = |id: &str| task([echo(id)]).with(json!({"id": id, "debounce": {"key": "k", "period": "1h"}}));
    for (id, status) in [("older", 201), ("newer", 200), ("older", 200)] {
        assert_eq!(generated(&manager, debounced(id)).await.expect(status), json!({"ids": ["older"]}));
    }
    assert_eq!(manager.task("older").await["commands"][0]["params"], "newer");
}

async fn a_batch_is_all_or_nothing(world: World) {
    let manager = world.manager().start().await;
    assert_eq!(manager.submit_all(["b", "a"].map(named)).await, ["b", "a"]);

    let invalid = json!([named("c"), named("d").with(json!({"max_retries": -1}))]);
    manager.post("/v1/tasks", invalid).await.problem(422, &["[1].max_retries"]);
    let conflicting = json!([named("c"), named("a").with(json!({"priority": 1}))]);
    manager.post("/v1/tasks", conflicting).await.problem(409, &["[1].id"]);
    let twins = json!([named("c"), named("c").with(json!({"priority": 1}))]);
    manager.post("/v1/tasks", twins).await.problem(409, &["[1].id"]);
    assert_eq!(stored(&world).await, ["a", "b"]);

    assert_eq!(manager.submit_all(["a", "c"].map(named)).await, ["a", "c"]);
    assert_eq!(stored(&world).await, ["a", "b", "c"]);
}

async fn an_id_is_any_text(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    for (given, id) in
        [(json!(1042), "1042"), (json!("a/b?c#d %'; --\"{},\\ é"), "a/b?c#d %'; --\"{},\\ é"), (json!("NULL"), "NULL")]
    {
        assert_eq!(manager.submit(task([echo("[id]")]).with(json!({"id": given}))).await, id);
        let escaped: String = id.bytes().map(|byte| format!("%{byte:02X}")).collect();
        assert_fields(&manager.finished(&escaped).await, json!({"id": id, "result": [id]}));
    }
}

async fn a_request_that_waits_is_answered_when_the_task_is_done(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).join(&manager).await;
    let posted = manager.post("/v1/tasks?wait=5m", task([echo(1)])).await.expect(201);
    assert_fields(&posted, json!({"status": "FINISHED", "result": [1]}));

    let retried = task([probe(json!({"wait_for": "gate", "fail_times": 1}))]);
    manager.submit(retried.with(json!({"id": "t", "max_retries": 1, "retry_delay": "50ms"}))).await;
    let (patient, ()) = tokio::join!(manager.get("/v1/tasks/t?wait=5m"), async {
        assert_eq!(manager.get("/v1/tasks/t?wait=200ms").await.expect(200)["done"], false);
        world.open("gate");
    });
    assert_fields(&patient.expect(200), json!({"status": "FINISHED", "retries": 1}));
    assert_eq!(manager.get("/v1/tasks/t?wait=5m").await.expect(200)["done"], true);
}

async fn a_list_is_newest_first_and_can_be_filtered_and_paged(world: World) {
    let manager = world.manager().start().await;
    let idle = |id, app, group| named(id).with(json!({"app_name": app, "group": group, "enabled": false}));
    manager.submit_all([idle("c", "x", "red"), idle("a", "y", "red"), idle("e", "x", "blue")]).await;
    manager.submit_all([idle("b", "x", "red"), idle("d", "y", "blue")]).await;
    manager.act("e", "cancel").await.expect(200);
    let list = async |query: &str| {
        let page = manager.get(&format!("/v1/tasks?{query}")).await.expect(200);
        let ids = page["tasks"].as_array().unwrap().iter().map(|task| task["id"].as_str().unwrap());
        (ids.collect::<String>(), page["next"].as_str().map(str::to_owned))
    };

    for (query, ids) in [
        ("", "dbeac"),
        ("app_name=x", "bec"),
        ("group=red", "bac"),
        ("status=CANCELLED", "e"),
        ("status=IDLE&app_name=x&group=red", "bc"),
        ("status=FINISHED", ""),
        ("parent_id=a", ""),
        ("group=%27%20OR%201=1%20--", ""),
    ] {
        assert_eq!(list(query).await, (ids.to_owned(), None), "{query}");
    }

    let (first, next) = list("limit=2").await;
    manager.submit(idle("f", "x", "red")).await;
    let (second, next) = list(&format!("limit=2&cursor={}", next.unwrap())).await;
    let (third, next) = list(&format!("limit=2&cursor={}", next.unwrap())).await;
    assert_eq!((format!("{first} {second} {third}"), next), ("db ea c".to_owned(), None));
}

async fn stats_count_tasks_by_status_and_application(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let elsewhere = named("queued").with(json!({"app_name": "other"}));
    let (idle, running) = (named("idle").with(json!({"delay": "1h"})), task([probe(json!({"wait_for": "never"}))]));
    manager.submit_all([named("a"), named("b"), task([stage("fail", json!({}))]), idle, running, elsewhere]).await;
    let own = json!({"FINISHED": 2, "FAILED": 1, "IDLE": 1, "EXECUTED": 1});

    for restarted in [false, true] {
        if restarted {
            manager.restart().await;
        }
        for (status, count) in own.clone().with(json!({"QUEUED": 1})).as_object().unwrap() {
            manager.counts(status, count.as_u64().unwrap()).await;
        }
        let apps = manager.get("/v1/stats").await.expect(200)["apps"].take();
        assert_fields(&apps[APP], json!({"tasks": own, "executors": 1, "slots": 4}));
        assert_fields(&apps["other"], json!({"tasks": {"QUEUED": 1}, "executors": 0, "backlog": 1}));
    }
}

#[tokio::test]
async fn executors_are_listed_with_what_they_offer_and_run() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    assert_eq!(manager.get("/v1/executors").await.expect(200), json!({"executors": []}));
    let executor = world.executor(APP).join(&manager).await;
    manager.submit(task([probe(json!({"wait_for": "never"}))])).await;

    let listed =
        eventually("it runs a task", async || manager.executors().await.pop().filter(|e| e["running"] == 1)).await;
    assert_fields(&listed, json!({"id": executor.id().await, "app_name": APP, "slots": 4, "ping_interval": 0.3}));
    assert_fields(
        &listed,
        json!({"methods": ["echo", "fail", "function", "interpret", "probe", "sleep"], "version": baton_shared::VERSION}),
    );
}

async fn tasks_in_flight_are_listed_and_recovered_wherever_they_lie_among_finished_ones(world: World) {
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 3).patient().join(&manager).await;
    for n in 0..6 {
        let fields = json!({"id": n.to_string(), "group": if n % 2 == 0 { "even" } else { "odd" }});
        manager.submit(task([probe(json!({"wait_for": "gate"}))]).with(fields)).await;
        manager.counts("EXECUTED", (n + 1).min(3)).await;
        manager.submit_all(vec![task([stage("_TIMER_", json!({"timer": 0}))]); 600]).await;
    }
    for (query, expected) in [
        ("status=EXECUTED", "210"),
        ("status=QUEUED&app_name=app", "543"),
        ("status=QUEUED,EXECUTED,IDLE", "543210"),
        ("status=QUEUED,EXECUTED&group=odd", "531"),
        ("group=even", "420"),
        ("status=FINISHED&group=even", ""),
        ("status=EXECUTED&app_name=other", ""),
    ] {
        let (mut found, mut cursor) = (String::new(), Some(String::new()));
        while let Some(from) = cursor {
            let page = manager.get(&format!("/v1/tasks?{query}&limit=2&cursor={from}")).await.expect(200);
            found.extend(page["tasks"].as_array().unwrap().iter().map(id_of));
            cursor = page["next"].as_str().map(str::to_owned);
        }
        assert_eq!(found, expected, "{query}");
    }
    manager.restart().await;
    world.open("gate");
    manager.counts("FINISHED", 3_606).await;
    crate::faults::assert_no_stage_ran_twice(&world);
}

#[tokio::test]
async fn a_plain_task_finishes_with_an_update_that_touches_no_index() {
    let world = World::new(Backend::Postgres).await;
    let mut manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 200).patient().join(&manager).await;
    manager.submit_all(vec![task([echo(1)]); 200]).await;
    manager.counts("FINISHED", 200).await;
    // A session's counts are published when it ends.
    manager.process.stop().await;
    let count = async |column| {
        world.database.count(&format!("SELECT {column} FROM pg_stat_user_tables WHERE relname = 'tasks'")).await
    };
    eventually("the updates are counted", async || count("n_tup_upd").await >= 200).await;
    assert!(count("n_tup_hot_upd").await >= 150);
}
