//! Temporary tokens and keys, on every route that the manager describes.

use baton_client::{Client, EventFilter};
use baton_tests::prelude::*;

const SCOPES: [&str; 4] = ["read", "submit", "manage", "board"];
const PARTS_OF_MANAGE: [&str; 6] = ["retry", "cancel", "message", "edit", "delete", "operate"];

fn all_scopes() -> impl Iterator<Item = &'static str> {
    SCOPES.into_iter().chain(PARTS_OF_MANAGE).chain(["admin"])
}

async fn limited(manager: &Api, request: Value) -> Api {
    manager.with_token(manager.post("/v1/tokens", request).await.expect(201)["token"].as_str())
}

/// The method and path of each route but the probes. Its variables all name what belongs to `theirs`.
async fn routes(manager: &Api) -> Vec<(String, String)> {
    let (mut routes, description) = (Vec::new(), manager.get("/openapi.json").await.expect(200));
    for (path, methods) in description["paths"].as_object().unwrap() {
        let path = ["{id}", "{name}", "{board}"].iter().fold(path.clone(), |path, name| path.replace(name, "theirs"));
        routes.extend(methods.as_object().unwrap().keys().map(|method| (method.to_uppercase(), path.clone())));
    }
    routes.retain(|(_, path)| !["/healthz", "/readyz"].contains(&path.as_str()));
    assert!(routes.len() >= 36, "{routes:?}");
    routes
}

/// The manual's rule, apart from the manager's own table.
fn allows(scope: &str, method: &str, path: &str) -> bool {
    let posts =
        method == "POST" && ["/v1/tasks", "/jobs", "/message", "/publish"].iter().any(|end| path.ends_with(end));
    match (scope, path.starts_with("/v1/boards")) {
        _ if path == "/openapi.json" => true,
        _ if path == "/v1/tokens" => false,
        _ if ["/v1/keys", "/v1/sessions", "/v1/audit"].iter().any(|start| path.starts_with(start)) => scope == "admin",
        _ if path.ends_with("/token") => scope == "read",
        ("read", _) => method == "GET",
        ("submit", _) => posts,
        ("manage", on_board) => method != "GET" && !on_board && !["/v1/tasks", "/v1/publish"].contains(&path),
        ("board", on_board) => on_board,
        (part, _) => allows("manage", method, path) && parts_for(method, path).contains(&part),
    }
}

fn parts_for(method: &str, path: &str) -> &'static [&'static str] {
    match (method, path.trim_start_matches("/v1/")) {
        (_, "tasks/theirs/retry" | "tasks/theirs/reset") => &["retry"],
        (_, "tasks/theirs/cancel" | "tasks/theirs/pause" | "tasks/theirs/resume") => &["cancel"],
        (_, "tasks/theirs/message") => &["message"],
        ("PATCH", "tasks/theirs") | (_, "notifications/theirs/read") => &["edit"],
        ("DELETE", "tasks/theirs") | (_, "purge") => &["delete"],
        (_, "bulk") => &["retry", "cancel", "delete"],
        (_, path) if ["apps", "executors", "types", "schedules"].iter().any(|start| path.starts_with(start)) => {
            &["operate"]
        }
        _ => panic!("{method} {path} needs a line here"),
    }
}

async fn status(api: &Api, method: &str, path: &str) -> u16 {
    api.request(method, path).json("{}").open().await.unwrap().status().as_u16()
}

#[tokio::test]
async fn a_token_outside_its_scopes_or_lifetime_is_refused_on_every_route() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let expired = limited(&manager, json!({"scopes": SCOPES, "ttl": 0.05})).await;
    manager.gets_past(now() + 100).await;
    let token = manager.post("/v1/tokens", json!({"scopes": SCOPES})).await.expect(201)["token"].take();
    let forged = manager.with_token(Some(&token.as_str().unwrap().replacen(".ey", ".Ey", 1)));
    let mut callers = Vec::new();
    for scope in all_scopes() {
        let key = manager.post("/v1/keys", json!({"name": scope, "scopes": [scope]})).await.expect(201);
        callers.extend([
            (scope, limited(&manager, json!({"scopes": [scope]})).await),
            (scope, manager.with_token(key["token"].as_str())),
        ]);
    }
    for (method, path) in routes(&manager).await {
        for api in [&expired, &forged, &manager.with_token(None)] {
            assert_eq!(status(api, &method, &path).await, 401, "{method} {path}");
        }
        for (scope, api) in &callers {
            let status = status(api, &method, &path).await;
            assert_eq!(
                ![401, 403].contains(&status),
                allows(scope, &method, &path),
                "{scope}: {method} {path}: {status}"
            );
        }
    }
}

#[tokio::test]
async fn each_page_form_and_bulk_action_needs_its_own_scope() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    manager.submit(task([echo(1)]).with(json!({"id": "t", "delay": "1h"}))).await;
    let of_task = manager.with_token(manager.post("/v1/tasks/t/token", json!({})).await.expect(201)["token"].as_str());
    let pages = [
        "/tasks",
        "/tasks/t",
        "/errors",
        "/activity",
        "/executors",
        "/schedules",
        "/events",
        "/boards",
        "/types",
        "/pulse",
    ];
    let others = [
        ("/access", "", "admin"),
        ("/audit", "", "admin"),
        ("/access", "revoke=none", "admin"),
        ("/executors", "drain=none", "operate"),
        ("/schedules", "pause=none", "operate"),
        ("/tasks", "id=none&action=retry", "retry"),
        ("/tasks", "id=none&action=reset", "retry"),
        ("/tasks", "id=none&action=retry_with_dependents", "retry"),
        ("/tasks", "id=none&action=cancel&from_step=a", "retry"),
        ("/tasks", "id=none&action=cancel", "cancel"),
        ("/tasks", "id=none&action=pause", "cancel"),
        ("/tasks", "id=none&action=resume", "cancel"),
        ("/tasks", "id=none&action=send", "message"),
        ("/tasks", "id=none&action=save", "edit"),
        ("/tasks", "id=none&action=save_and_retry", "manage"),
        ("/tasks", "all=retry", "retry"),
        ("/tasks", "all=pause", "cancel"),
        ("/tasks", "all=delete", "delete"),
        ("/v1/bulk", r#"{"action": "retry", "filter": {}, "dry_run": true}"#, "retry"),
        ("/v1/bulk", r#"{"action": "resume", "filter": {}, "dry_run": true}"#, "cancel"),
        ("/v1/bulk", r#"{"action": "delete", "filter": {}, "dry_run": true}"#, "delete"),
    ];
    for (path, body, needed) in pages.map(|page| (page, "", "read")).into_iter().chain(others) {
        let status = async |api: &Api| {
            api.request(if body.is_empty() { "GET" } else { "POST" }, path).json(body).send().await.status
        };
        assert_eq!([status(&manager.with_token(None)).await, status(&of_task).await], [401, 403], "{path} {body}");
        for scope in all_scopes() {
            let scopes = if needed == "read" { vec![scope] } else { vec![scope, "read"] };
            let is_allowed = scope == needed || (scope == "manage" && PARTS_OF_MANAGE.contains(&needed));
            assert_eq!(
                status(&limited(&manager, json!({"scopes": scopes})).await).await != 403,
                is_allowed,
                "{scope}: {path} {body}"
            );
        }
    }
}

#[tokio::test]
async fn a_token_neither_sees_nor_touches_other_applications_on_any_route() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let executor = world.executor("theirs").patient().join(&manager).await;
    let of = |app: &str| json!({"id": app, "app_name": app, "commands": [stage("_TIMER_", json!({"timer": 0}))]});
    let token =
        manager.post("/v1/tokens", json!({"scopes": SCOPES, "apps": ["ours"]})).await.expect(201)["token"].take();
    let (token, ours) = (token.as_str().unwrap(), manager.with_token(token.as_str()));
    let mut events =
        Client::new(&ours.url).unwrap().with_token(token).unwrap().events(&EventFilter::default()).await.unwrap();
    let theirs = manager.run(of("theirs").with(json!({"notify": true}))).await;
    let held = json!({"id": "held", "unique_key": "key", "delay": "1h"});
    manager.submit(of("theirs").with(held)).await;
    ours.run(of("ours").with(json!({"notify": true}))).await;
    let Some(baton_client::Event::Status(first)) = events.next().await.unwrap() else { panic!("no event") };
    assert_eq!(first.task_id.as_str(), "ours");

    let notification = manager.list("/v1/notifications?task_id=theirs", "notifications").await.remove(0);
    for (method, path) in routes(&manager).await {
        if path.starts_with("/v1/executors/") {
            assert_eq!(status(&ours, &method, &path.replace("theirs", &executor.id().await)).await, 404, "{path}");
        } else if path.contains("theirs") || path == "/v1/types" {
            let path = path.replace("notifications/theirs", &format!("notifications/{}", id_of(&notification)));
            assert_eq!(status(&ours, &method, &path).await, 403, "{method} {path}");
        } else if path != "/v1/events" {
            let reply = ours.request(&method, &path).json("{}").send().await;
            assert!(!reply.text.contains("theirs"), "{method} {path}: {}", reply.text);
        }
    }
    for path in ["/v1/tasks?app_name=theirs", "/v1/events?app_name=theirs"] {
        assert_eq!(status(&ours, "GET", path).await, 403, "{path}");
    }
    let elsewhere = echo(1).with(json!({"app_name": "theirs"}));
    manager
        .put("/v1/types/astray", json!({"on_success": {"app_name": "ours", "commands": [elsewhere]}}))
        .await
        .expect(200);
    for fields in [
        json!({"type": "astray"}),
        json!({"app_name": "theirs"}),
        json!({"app_name": null}),
        json!({"commands": [elsewhere]}),
        json!({"commands": [stage("_MAP_", json!({"items": [1], "commands": [elsewhere]}))]}),
        json!({"on_failure": of("theirs").with(json!({"id": null}))}),
        json!({"depends_on": ["theirs"]}),
        json!({"next_task": "theirs"}),
        json!({"unique_key": "key"}),
    ] {
        assert_eq!(
            ours.post("/v1/tasks", of("ours").with(json!({"id": null})).with(fields.clone())).await.status,
            403,
            "{fields}"
        );
    }
    assert_eq!(manager.task("theirs").await, theirs, "not even the purge has touched it");
    manager.get("/v1/tasks/ours").await.expect(404);
}

#[tokio::test]
async fn a_stream_of_events_ends_with_its_token() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    limited(&manager, json!({"scopes": ["read"], "ttl": 3})).await.get("/v1/events").await.expect(200);
}
