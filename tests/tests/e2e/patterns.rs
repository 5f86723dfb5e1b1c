//! Batches, events, schedules and failure handlers in Rust, by the API and on the dashboard.

use baton_tests::prelude::*;

on_both_databases!(a_rust_batch_gives_each_item_its_outcome, an_event_starts_wakes_and_passes_on_its_group);

async fn start(world: &World) -> (Manager, Executor) {
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().env("PROBE_PATTERNS", "1").join(&manager).await;
    (manager, executor)
}

async fn a_rust_batch_gives_each_item_its_outcome(world: World) {
    let (mut manager, _executor) = start(&world).await;
    let item = |id: &str, value: Value| task([stage("halve", value)]).with(json!({"id": id}));
    manager.submit_all([item("even", json!(8)), item("odd", json!(7))]).await;
    manager.restart().await;
    manager.gets_past(now()).await;
    assert_contains(manager.task("even").await["status"].as_str().unwrap(), "IDLE");
    manager.submit(item("text", json!("six"))).await;

    assert_eq!(manager.finished("even").await["result"], json!([[4, "even"]]));
    let alerts = eventually("both failures are heard of", async || {
        let alerts = manager.list("/v1/tasks?method=alert&status=FINISHED", "tasks").await;
        let mut results = Vec::from_iter(alerts.iter().map(|task| task["result"][0].to_string()));
        results.sort();
        if results.len() == 2 { Ok(results) } else { Err(format!("{results:?}")) }
    });
    assert_eq!(alerts.await, [r#"["odd","odd"]"#, r#"["text","invalid_params"]"#]);
}

async fn an_event_starts_wakes_and_passes_on_its_group(world: World) {
    let (manager, _executor) = start(&world).await;
    let listen = |key: &str| task([stage("listen", json!(key))]).with(json!({"id": key}));
    manager.submit_all([listen("k"), listen("other")]).await;
    assert_contains(manager.reaches("k", "WAITING").await["waiting_for"].as_str().unwrap(), "`pong`");
    let ping = json!({"event": "ping", "data": 1, "id": "once", "group": "acme"});
    let published = manager.post("/v1/publish", ping.clone()).await.expect(201);
    assert_eq!(manager.post("/v1/publish", ping).await.expect(200), published);

    assert_eq!(manager.finished("k").await["result"], json!([2]));
    let events = json!(manager.list("/v1/published", "events").await);
    assert_eq!(column(&events, "group"), json!(["acme", "acme"]));
    assert_eq!((&events[0]["woken"], &events[1]["started"]), (&json!(["k"]), &published["started"]));
    manager.reaches("other", "WAITING").await;
}

#[tokio::test]
async fn events_go_at_the_end_of_their_retention() {
    let world = World::any().await;
    let manager = world.manager().setting("event_retention", "100ms").start().await;
    manager.post("/v1/publish", json!({"event": "ping", "id": "a"})).await.expect(201);
    eventually("it is gone", async || manager.list("/v1/published", "events").await.is_empty()).await;
    manager.post("/v1/publish", json!({"event": "ping", "id": "a"})).await.expect(201);
}

#[tokio::test]
async fn bad_input_is_refused_with_its_cause() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let batch = |batch: Value| task([echo(1)]).with(json!({"batch": batch}));
    for (path, body, words) in [
        ("/v1/tasks", batch(json!({"size": 0})), "size"),
        ("/v1/tasks", batch(json!({"size": 1_001})), "1000"),
        ("/v1/tasks", task([echo(1), echo(2)]).with(json!({"batch": {"size": 2}})), "stage"),
        ("/v1/publish", json!({"data": 1}), "event"),
        ("/v1/publish", json!({"event": "ping", "kye": "a"}), "kye"),
    ] {
        manager.post(path, body).await.problem(422, &[words]);
    }
    manager.submit(task([echo(1)]).with(json!({"id": "plain", "delay": "1h"}))).await;
    let schedule = |cron: &str| json!({"task": task([echo(1)]), "cron": cron});
    manager.put("/v1/schedules/plain", schedule("@daily")).await.problem(409, &["not a schedule"]);
    manager.put("/v1/schedules/s", schedule("often")).await.problem(422, &["cron"]);

    // An event reaches every application, so a token for one cannot publish by way of a task either.
    let token = manager.post("/v1/tokens", json!({"scopes": ["submit"], "apps": [APP]})).await.expect(201);
    let publishing = task([stage("_PUBLISH_", json!({"event": "ping"}))]).with(json!({"app_name": APP}));
    manager
        .with_token(token["token"].as_str())
        .post("/v1/tasks", publishing)
        .await
        .problem(403, &["every application"]);
}

#[tokio::test]
async fn a_command_takes_a_batch_as_a_list() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let methods = json!({"filter": {"command": ["sh", "-c", "tee -a calls"], "output": "json"}});
    let _executor = world.executor(APP).binary("baton-executor").setting("methods", methods).join(&manager).await;
    let item = |n: u32| task([stage("filter", json!(n))]).with(json!({"batch": {"size": 2, "wait": "1h"}}));
    for (id, n) in manager.submit_all([item(1), item(2)]).await.iter().zip(1..) {
        assert_eq!(manager.finished(id).await["result"], json!([n]));
    }
    assert_eq!(std::fs::read_to_string(world.path("calls")).unwrap().trim(), "[1,2]");
}

#[tokio::test]
async fn the_dashboard_shows_events_and_blockers_and_acts_on_schedules() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let (manager, _executor) = start(&world).await;
    let open = async |path: &str| browser.open(&format!("{}{path}", manager.url)).await;
    let event = json!({"event": "ping", "key": "<b>key</b>", "data": 1});
    let started = manager.post("/v1/publish", event).await.expect(201)["started"][0].take();
    open("/events").await;
    browser.shows("<b>key</b>").await;
    assert_eq!(browser.accessibility_faults().await, json!([]));
    browser.picture("events").await;
    browser.click(&format!("a[href='/tasks/{}']", started.as_str().unwrap())).await;
    browser.shows("relay").await;

    let ordered = |id: &str| task([echo(1)]).with(json!({"id": id, "order_key": "k", "enabled": id != "head"}));
    manager.submit_all([ordered("head"), ordered("blocked")]).await;
    open("/tasks/blocked").await;
    browser.click("main a[href='/tasks/head']").await;

    manager.put("/v1/schedules/s", json!({"task": task([echo("tick")]), "cron": "@yearly"})).await.expect(201);
    let schedule = async || manager.get("/v1/schedules/s").await;
    open("/schedules").await;
    browser.picture("schedules").await;
    browser.click("button[name=trigger]").await;
    eventually("it has run", async || manager.list("/v1/tasks?q=tick&status=FINISHED", "tasks").await.len() == 1).await;
    open("/schedules").await;
    browser.click("button[name=pause]").await;
    eventually("it is paused", async || schedule().await.json["paused"] == true).await;
}

#[tokio::test]
async fn the_command_line_makes_changes_and_deletes_a_schedule() {
    let world = World::any().await;
    let (manager, _executor) = start(&world).await;
    world.write("task.yaml", "{group: acme, commands: [{method: echo, params: 5}]}");
    let baton = async |words: &str| {
        let mut command = world.command("baton");
        let output = command.env("BATON_URL", &manager.url).arg("schedules").args(words.split(' ')).output().unwrap();
        assert!(output.status.success(), "{words}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    baton("s --set task.yaml --cron @yearly --timezone Asia/Tokyo").await;
    baton("s --cron @monthly").await;
    let listed = baton("--group acme").await;
    assert!(listed.contains("@monthly") && listed.contains("Asia/Tokyo"), "{listed}");
    assert_eq!(manager.finished(baton("s --trigger").await.trim()).await["result"], json!([5]));
    baton("s --delete").await;
    assert_eq!(manager.get("/v1/schedules/s").await.status, 404);
}

#[tokio::test]
async fn of_two_saves_of_one_field_at_once_only_one_counts() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    for round in 0..20 {
        let id = manager.submit(task([echo(1)]).with(json!({"enabled": false, "description": "old"}))).await;
        let save = async |text: &str| {
            let was = baton_shared::text::digest("old");
            let body = format!("id={id}&action=save&description_was={was}&description={text}");
            crate::dashboard::form(&manager, "/tasks", &body).send().await.status < 400
        };
        let saved = tokio::join!(save("first"), save("second"));
        let stored = manager.task(&id).await["description"].take();
        assert_eq!(saved, (stored == "first", stored == "second"), "round {round}");
    }
}
