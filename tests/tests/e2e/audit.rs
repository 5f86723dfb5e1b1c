//! The audit log.

use std::collections::BTreeSet;

use baton_tests::prelude::*;

on_both_databases!(
    every_route_that_changes_something_is_in_the_audit_log,
    a_bulk_action_is_one_entry_that_outlives_its_tasks
);

/// Submissions, workers' reports, and a token that is stored nowhere.
const NOT_AUDITED: [&str; 10] = [
    "POST /v1/tasks",
    "POST /v1/publish",
    "POST /v1/tasks/{id}/token",
    "POST /v1/boards/{board}/jobs",
    "POST /v1/boards/{board}/jobs/{id}/claim",
    "POST /v1/boards/{board}/jobs/{id}/extend",
    "POST /v1/boards/{board}/jobs/{id}/logbook",
    "POST /v1/boards/{board}/jobs/{id}/consume",
    "POST /v1/boards/{board}/jobs/{id}/abandon",
    "POST /v1/boards/{board}/jobs/{id}/trash",
];

async fn every_route_that_changes_something_is_in_the_audit_log(world: World) {
    let start = || world.manager().set("token", "main").start();
    let (leader, standby) = (start().await, start().await);
    let key = leader
        .post("/v1/keys", json!({"name": "ops", "scopes": ["read", "submit", "manage", "admin"]}))
        .await
        .expect(201);
    let (ops, executor) =
        (standby.with_token(key["token"].as_str()), world.executor(APP).patient().join(&leader).await);
    ops.submit(task([echo("private")]).with(json!({"id": "t", "app_name": "nobody", "delay": "1h"}))).await;
    ops.run(task([echo("private")]).with(json!({"notify": true}))).await;
    leader.with_token(None).request("POST", "/sign-in").body("token=main").send().await;
    let first = async |path, key| id_of(&ops.list(path, key).await[0]).to_owned();
    let (note, session, executor) = (
        first("/v1/notifications", "notifications").await,
        first("/v1/sessions", "sessions").await,
        executor.id().await,
    );
    let (private, none) = (task([echo("private")]).with(json!({"app_name": "nobody"})), json!({}));
    let calls = [
        ("POST /v1/tasks/{id}/pause", "t", &none, "task.pause"),
        ("POST /v1/tasks/{id}/resume", "t", &none, "task.resume"),
        ("POST /v1/tasks/{id}/message", "t", &json!("private"), "task.message"),
        ("PATCH /v1/tasks/{id}", "t", &json!({"kws": {"card": "private"}}), "task.edit"),
        ("POST /v1/tasks/{id}/cancel", "t", &none, "task.cancel"),
        ("POST /v1/tasks/{id}/retry", "t", &none, "task.retry"),
        ("POST /v1/bulk", "", &json!({"action": "cancel", "filter": {"app_name": "nobody"}}), "tasks.cancel"),
        ("POST /v1/tasks/{id}/reset", "t", &none, "task.reset"),
        ("DELETE /v1/tasks/{id}", "t", &none, "task.delete"),
        ("POST /v1/notifications/{id}/read", &note, &none, "notification.read"),
        ("POST /v1/purge", "", &json!({"older_than": 0}), "tasks.purge"),
        ("PUT /v1/schedules/{id}", "s", &json!({"cron": "0 0 1 1 *", "task": private}), "schedule.put"),
        ("POST /v1/schedules/{id}/pause", "s", &none, "schedule.pause"),
        ("POST /v1/schedules/{id}/resume", "s", &none, "schedule.resume"),
        ("POST /v1/schedules/{id}/trigger", "s", &none, "schedule.trigger"),
        ("DELETE /v1/schedules/{id}", "s", &none, "schedule.delete"),
        ("POST /v1/executors/{id}/drain", &executor, &none, "executor.drain"),
        ("POST /v1/executors/{id}/resume", &executor, &none, "executor.resume"),
        ("PUT /v1/types/{name}", "mail", &private, "type.put"),
        ("DELETE /v1/types/{name}", "mail", &none, "type.delete"),
        ("PUT /v1/apps/{name}", "shop", &json!({"paused": true}), "app.put"),
        ("POST /v1/keys", "", &json!({"name": "ci", "scopes": ["read"]}), "key.create"),
        ("DELETE /v1/sessions/{id}", &session, &none, "session.end"),
        ("POST /v1/tokens", "", &json!({"scopes": ["read"]}), "token.create"),
        ("DELETE /v1/keys/{id}", id_of(&key), &none, "key.delete"),
    ];
    let description = leader.get("/openapi.json").await.expect(200);
    let paths = description["paths"].as_object().unwrap().iter();
    let routes = paths.flat_map(|(path, methods)| {
        methods.as_object().unwrap().keys().map(move |method| format!("{} {path}", method.to_uppercase()))
    });
    let known = calls.iter().map(|call| call.0).chain(NOT_AUDITED).map(str::to_owned);
    assert_eq!(
        BTreeSet::from_iter(routes.filter(|route| !route.starts_with("GET"))),
        known.collect(),
        "a new route needs a line here"
    );

    ops.act("t", "retry").await.expect(409);
    let mut count = leader.list("/v1/audit", "entries").await.len();
    assert_eq!(count, 2, "a submission or a refusal has made an entry");
    for (route, target, body, action) in calls {
        if action == "task.delete" {
            let history = json!(leader.history("t").await);
            let named = history
                .as_array()
                .unwrap()
                .iter()
                .filter(|entry| entry["actor"] == "key:ops")
                .map(|entry| entry["status"].clone());
            assert_eq!(
                Vec::from_iter(named),
                ["PAUSED", "IDLE", "IDLE", "CANCELLED", "IDLE", "CANCELLED", "IDLE"],
                "{history}"
            );
        }
        let (method, path) = route.split_once(' ').unwrap();
        let (api, actor) = if path == "/v1/tokens" { (&leader.api, "token") } else { (&ops, "key:ops") };
        let reply =
            api.request(method, &path.replace("{id}", target).replace("{name}", target)).json(body).send().await;
        assert!(reply.status < 300, "{route}: {}", reply.text);
        let entries = leader.list("/v1/audit", "entries").await;
        count += 1;
        assert_eq!(entries.len(), count, "{route}");
        let entry = entries.iter().find(|entry| entry["action"] == action && entry["actor"] == actor).expect(route);
        assert!(target.is_empty() || entry["target"] == target, "{entry}");
    }
    let all = leader.get("/v1/audit").await.text;
    assert!(!all.contains("private") && all.contains(r#"{"fields":["kws"]}"#), "{all}");

    let first = leader.get("/v1/audit?target=t&limit=5").await.expect(200);
    let rest = leader.get(&format!("/v1/audit?target=t&cursor={}", first["next"].as_str().unwrap())).await.expect(200);
    assert_eq!((&first["entries"][0]["action"], &rest["next"]), (&json!("task.delete"), &Value::Null));
    assert_eq!(column(&rest["entries"], "action"), json!(["task.message", "task.resume", "task.pause"]));
}

async fn a_bulk_action_is_one_entry_that_outlives_its_tasks(world: World) {
    let mut manager = world.manager().start().await;
    manager.submit_all((0..1_200).map(|_| task([echo(1)]).with(json!({"delay": "1h"})))).await;
    let bulk = json!({"action": "delete", "filter": {"app_name": APP, "status": "IDLE"}});
    manager.post("/v1/bulk", bulk.clone().with(json!({"dry_run": true}))).await.expect(200);
    let (mut cursor, mut requests) = (Some(String::new()), 0);
    while let Some(next) = cursor {
        cursor = manager.post(&format!("/v1/bulk?wait=1ms&cursor={next}"), bulk.clone()).await.expect(200)["next"]
            .as_str()
            .map(str::to_owned);
        requests += 1;
    }
    let entries = manager.list("/v1/audit", "entries").await;
    assert!(requests > 1 && entries.len() == 1, "{requests} requests: {entries:?}");
    let details = json!({"filter": {"app_name": APP, "status": ["IDLE"]}, "count": 1_200});
    assert_eq!(
        entries[0],
        json!({"at": entries[0]["at"], "actor": "anonymous", "action": "tasks.delete", "target": null, "details": details})
    );

    manager.process.stop().await;
    let manager = world.manager().setting("audit_retention", "1s").start().await;
    eventually("its retention has passed", async || manager.list("/v1/audit", "entries").await.is_empty()).await;
}

#[tokio::test]
async fn a_change_is_not_made_without_its_entry_and_a_pause_names_who_asked() {
    let world = World::new(Backend::Postgres).await;
    let manager = world.manager().set("token", "main").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let id = manager.submit(task([probe(json!({"wait_for": "gate"})), echo(2)])).await;
    manager.reaches(&id, "EXECUTED").await;
    world.database.query("ALTER TABLE baton_audit ADD CONSTRAINT none CHECK (false)").await;
    manager.act(&id, "cancel").await.expect(503);
    manager.post("/v1/keys", json!({"name": "ci", "scopes": ["read"]})).await.expect(503);
    world.database.query("ALTER TABLE baton_audit DROP CONSTRAINT none").await;
    eventually("it is paused", async || manager.act(&id, "pause").await.status == 200).await;
    assert_eq!(manager.list("/v1/keys", "keys").await, [Value::Null; 0]);
    // It has heard of the pause once it has heard of this.
    manager.run(task([echo(1)])).await;
    world.open("gate");
    manager.reaches(&id, "PAUSED").await;
    assert_fields(&manager.history(&id).await.pop().unwrap(), json!({"status": "PAUSED", "actor": "token"}));
}
