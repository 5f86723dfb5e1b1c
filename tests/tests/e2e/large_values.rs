//! What is shared is stored and sent once, and what is too large is refused. `bench/run limits` has the time and memory.

use baton_tests::prelude::*;

on_both_databases!(
    a_map_stores_its_parents_kws_once,
    dependents_store_one_result_once,
    unread_messages_are_not_rewritten,
    limits_apply_once_types_are_filled_in,
    lists_read_only_what_they_show,
    more_large_tasks_than_a_cycle_can_load_all_get_their_turn,
);

const MB: usize = 1_000_000;

/// The bytes of all that is stored of tasks.
async fn stored(world: &World) -> usize {
    let columns =
        ["commands", "kws", "options", "state", "result", "shared"].map(|name| format!("coalesce(length({name}), 0)"));
    let sql = format!(
        "SELECT (SELECT coalesce(sum({}), 0) FROM tasks) + (SELECT coalesce(sum(length(body)), 0) FROM baton_values)",
        columns.join(" + ")
    );
    world.database.count(&sql).await as usize
}

/// The bytes that Redis has been sent.
fn sent(world: &World) -> usize {
    let stats: String = world.redis.query(&["INFO", "stats"]);
    stats.lines().find_map(|line| line.strip_prefix("total_net_input_bytes:")).unwrap().parse().unwrap()
}

async fn a_map_stores_its_parents_kws_once(world: World) {
    let mut manager = world.manager().start().await;
    let urls = Vec::from_iter((0..1_000).map(|n| format!("https://example.com/{n:080}")));
    let commands = [
        stage("_TIMER_", json!({"timer": 0.01})),
        echo(json!(["[index]", "[kws.mode]"])),
        echo("[1]").with(
            json!({"condition": {"kws.unused": null}, "revert": {"method": "echo", "params": "x".repeat(2_000)}}),
        ),
    ];
    let map = stage("_MAP_", json!({"items": "[kws.urls]", "commands": commands}));
    let executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([map]).with(json!({"kws": {"urls": urls, "mode": "fast"}}))).await;
    manager.restart().await;
    assert_eq!(manager.finished(&id).await["result"][0][999], json!([999, "fast"]));
    drop(executor);
    // Each copy of `kws` would be 0.1 MB.
    assert!(stored(&world).await < 2 * MB && sent(&world) < 20 * MB, "{} and {}", stored(&world).await, sent(&world));

    assert_eq!(manager.delete(&format!("/v1/tasks/{id}")).await.status, 204);
    let subtask = &manager.list("/v1/tasks?limit=1", "tasks").await[0];
    assert_fields(subtask, json!({"kws": {"urls": urls}, "commands": commands}));
    assert_eq!(manager.post("/v1/purge", json!({})).await.expect(200)["deleted"], 1_000);
    assert_eq!(stored(&world).await, 0);
}

async fn dependents_store_one_result_once(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let source = task([stage("_MESSAGE_", json!({}))]).with(json!({"id": "source"}));
    let dependent = |params| task([echo(params)]).with(json!({"depends_on": ["source"]}));
    let mut ids = manager.submit_all([source].into_iter().chain(vec![dependent("[deps.0.n]"); 75])).await;
    manager.post("/v1/tasks/source/message", json!({"n": 7, "rest": "x".repeat(2 * MB)})).await.expect(200);
    ids.extend(manager.submit_all(vec![dependent("[deps.0.n]"); 75]).await);
    for id in &ids[1..] {
        assert_eq!(manager.finished(id).await["result"], json!([7]));
    }
    assert!(stored(&world).await < 5 * MB && sent(&world) < MB, "{} and {}", stored(&world).await, sent(&world));
    assert_eq!(manager.run(dependent("[deps]")).await["result"][0][0]["rest"].as_str().unwrap().len(), 2 * MB);
}

#[tokio::test]
async fn a_stage_is_sent_only_the_results_that_it_reads_unless_an_executor_needs_all() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let mut executor = world.executor(APP).patient().join(&manager).await;
    let pair = [probe(json!({"result_bytes": 60_000})), stage("_TIMER_", json!({"timer": 0}))];
    let stages = std::iter::repeat_n(pair, 50).flatten().chain([echo("[0]")]);
    assert_eq!(manager.run(task(stages)).await["result"][100].as_str().unwrap().len(), 60_000);
    assert!(sent(&world) < 5 * MB, "{}", sent(&world));

    executor.stop().await;
    let scripted = ScriptedExecutor::join(&world.redis, &manager, APP, "e").await;
    let kws = json!({"unread": "x".repeat(60_000)});
    manager.submit(task([echo(1)]).with(json!({"kws": kws}))).await;
    assert_eq!(scripted.take().await["kws"], kws);
}

async fn unread_messages_are_not_rewritten(world: World) {
    let mut manager = world.manager().start().await;
    let id = manager.submit(task(vec![stage("_MESSAGE_", json!({})); 40]).with(json!({"enabled": false}))).await;
    let messages = Vec::from_iter((0..40).map(|n| json!(format!("{:4000}", n / 2))));
    for message in &messages {
        manager.post(&format!("/v1/tasks/{id}/message"), message.clone()).await.expect(200);
    }
    assert!(world.database.count("SELECT length(state) + length(shared) FROM tasks").await < 4_000);
    manager.restart().await;
    manager.patch(&format!("/v1/tasks/{id}"), json!({"enabled": true})).await.expect(200);
    assert_eq!(manager.finished(&id).await["result"], json!(messages));
    assert_eq!(world.database.count("SELECT count(*) FROM baton_values").await, 0);
}

async fn limits_apply_once_types_are_filled_in(world: World) {
    let manager = world.manager().start().await;
    let of_size = |bytes| task([echo(1)]).with(json!({"kws": {"large": "x".repeat(bytes)}}));
    manager.put("/v1/types/t", of_size(200_000)).await.expect(200);
    manager.put("/v1/types/huge", of_size(3 * MB)).await.expect(200);
    manager.post("/v1/tasks", json!(vec![json!({"type": "t"}); 10_000])).await.problem(413, &["[335]", "64 MiB"]);
    let own = json!({"type": "huge", "meta": "x".repeat(2 * MB)});
    let callbacks = task([echo(1)]).with(json!({"on_success": {"type": "huge"}, "on_failure": {"type": "huge"}}));
    for refused in [own, callbacks] {
        manager.post("/v1/tasks", refused).await.problem(413, &["type filled in", "4 MiB"]);
    }
    let long = format!("[{}]", vec![task(vec![json!({"method": "a"}); 1_000]).to_string(); 501].join(","));
    manager.request("POST", "/v1/tasks").json(long).send().await.problem(422, &["[500]", "500000 stages"]);
    assert_eq!(stored(&world).await, 0);

    let text =
        if world.database.backend() == Backend::Postgres { "repeat('x', 20000000)" } else { "hex(zeroblob(10000000))" };
    world.database.query(&format!("INSERT INTO tasks (id, app_name, task) VALUES ('sql', 'app', {text})")).await;
    assert_contains(manager.done("sql").await["error"]["message"].as_str().unwrap(), "4 MiB");
}

#[tokio::test]
async fn a_map_whose_results_are_too_large_fails_at_the_first_page() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let map = stage("_MAP_", json!({"items": vec![0; 8], "commands": [probe(json!({"result_bytes": 3 * MB}))]}));
    assert_eq!(manager.run(task([map])).await["error"]["type"], "result_too_large");
}

async fn lists_read_only_what_they_show(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let large = task([probe(json!({"result_bytes": 3 * MB, "padding": "x".repeat(20_000)}))]);
    let mut ids = manager.submit_all(vec![large; 8]).await;
    manager.counts("FINISHED", 8).await;

    let brief = manager.get("/v1/tasks?brief=true").await;
    assert!(brief.text.len() < 20_000, "{}", brief.text.len());
    assert_fields(
        &brief.json["tasks"][7],
        json!({"id": ids[0], "done": true, "result": [null], "commands": [{"method": "probe"}]}),
    );
    assert_contains(&manager.get("/tasks").await.text, &ids[0]);

    let first = manager.get("/v1/tasks").await.json;
    let rest = manager.list(&format!("/v1/tasks?cursor={}", first["next"].as_str().unwrap()), "tasks").await;
    let whole = [first["tasks"].as_array().unwrap().clone(), rest].concat();
    assert!(whole.iter().all(|task| task["result"][0].as_str().unwrap().len() == 3 * MB));
    ids.reverse();
    assert_eq!(column(&json!(whole), "id"), json!(ids));
}

async fn more_large_tasks_than_a_cycle_can_load_all_get_their_turn(world: World) {
    let manager = world.manager().setting("max_in_flight_size", "8MB").start().await;
    let large = |n: usize| {
        let fields =
            json!({"id": format!("t{n}"), "unique_key": format!("u{n}"), "delay": 0.2, "meta": "x".repeat(2 * MB)});
        task([probe(json!({"n": n, "sleep": "20ms"}))]).with(fields)
    };
    let ids = manager.submit_all((0..12).map(large)).await;
    assert_eq!(
        manager.post("/v1/tasks", json!(Vec::from_iter((0..12).map(large)))).await.expect(200)["ids"],
        json!(ids)
    );
    let last = manager.submit(task([echo("[deps.11.stage]")]).with(json!({"depends_on": ids}))).await;
    let _executor = world.executor(APP).setting("concurrency", 12).patient().join(&manager).await;
    assert_eq!(manager.finished(&last).await["result"], json!([0]));

    let records = world.records();
    assert!(most_at_once(&records) <= 4, "{}", most_at_once(&records));
    assert_eq!(manager.post("/v1/purge", json!({})).await.expect(200)["deleted"], 13);
}
