//! A narrow token sees and does no more than its scope allows, by any route or field.

use baton_tests::prelude::*;

const SCOPES: [&str; 4] = ["read", "submit", "manage", "board"];
/// It is in every value of other people's tasks, jobs and types.
const SECRET: &str = "s3cret";

/// Each scope alone, for all applications, for the one that the tasks are in, and for another.
async fn narrow_tokens(manager: &Api) -> Vec<(&'static str, Value, Api)> {
    let mut tokens = Vec::new();
    for scope in SCOPES {
        for apps in [json!(null), json!([APP]), json!(["other"])] {
            tokens.push((scope, apps.clone(), limited(manager, json!({"scopes": [scope], "apps": apps})).await));
        }
    }
    tokens
}

async fn limited(manager: &Api, request: Value) -> Api {
    manager.with_token(manager.post("/v1/tokens", request).await.expect(201)["token"].as_str())
}

/// Its first stage ends at once, and its second is as given.
fn private(id: &str, second: Value) -> Value {
    let values = json!({"id": id, "app_name": APP, "kws": {"key": SECRET}, "meta": SECRET, "description": SECRET});
    let labels = json!({"user_id": SECRET, "group": SECRET, "notify": true, "on_failure": task([echo(SECRET)]).with(json!({"enabled": false}))});
    task([echo(SECRET), second]).with(values).with(labels)
}

async fn put_private_type(manager: &Api) {
    let defaults = json!({"app_name": APP, "kws": {"key": SECRET}, "meta": SECRET, "description": SECRET});
    let stages = task([echo("public").with(json!({"condition": {"kws.key": SECRET}}))]);
    manager.put(&format!("/v1/types/{APP}"), stages.with(defaults)).await.expect(200);
}

/// All that a route could change.
async fn state(manager: &Api) -> Vec<String> {
    let mut parts = Vec::new();
    for path in ["tasks?limit=1000", "types", "published", "notifications?limit=1000", &format!("apps/{APP}")] {
        parts.push(manager.get(&format!("/v1/{path}")).await.text);
    }
    parts.push(column(&json!(manager.executors().await), "draining").to_string());
    parts
}

/// A task or job on which the route can succeed: its id, and a body for the request.
async fn subject(manager: &Api, method: &str, path: &str, id: &str) -> (String, Value) {
    let verb = path.rsplit('/').next().unwrap();
    if path.starts_with("/v1/boards") {
        let jobs = format!("/v1/boards/{APP}/jobs");
        manager.post(&jobs, json!({"id": id, "name": "job", "details": SECRET})).await.expect(201);
        let claim = json!({"owner": "me", "expiry": "1h"});
        let body = match verb {
            "jobs" => json!({"name": "own"}),
            "claim" => claim,
            _ => {
                json!({"entry": 1, "claim": manager.post(&format!("{jobs}/{id}/claim"), claim).await.expect(200)["claim"]})
            }
        };
        return (id.to_owned(), body);
    }
    if path.starts_with("/v1/publish") {
        manager.post("/v1/publish", json!({"event": "news", "data": SECRET})).await.expect(201);
        return (String::new(), json!({"event": "news"}));
    }
    if path.starts_with("/v1/schedules") {
        let schedule = |task: Value| json!({"task": task, "cron": "@yearly"});
        manager.put(&format!("/v1/schedules/{id}"), schedule(private(id, echo(1)))).await.expect(201);
        let own = schedule(task([echo(1)]).with(json!({"app_name": APP})));
        return (id.to_owned(), if method == "PUT" { own } else { json!({}) });
    }
    if path.starts_with("/v1/executors/") {
        return (id_of(&manager.executors().await[0]).to_owned(), json!({}));
    }
    if path.contains("{id}") || verb == "bulk" {
        manager.submit(private(id, stage("_MESSAGE_", json!({})))).await;
        manager.reaches(id, "WAITING").await;
    }
    match (method, verb) {
        (_, "resume") => drop(manager.act(id, "pause").await.expect(200)),
        (_, "retry" | "reset" | "read") | ("DELETE", "{id}") => drop(manager.act(id, "cancel").await.expect(200)),
        _ => {}
    }
    match verb {
        "read" => {
            let notification = manager.list(&format!("/v1/notifications?task_id={id}"), "notifications").await;
            (id_of(&notification[0]).to_owned(), json!({}))
        }
        "tasks" => (String::new(), task([echo(1)]).with(json!({"app_name": APP, "enabled": false}))),
        "bulk" => (String::new(), json!({"action": "pause", "filter": {"status": "WAITING"}})),
        "purge" => (String::new(), json!({"older_than": "1h"})),
        _ => (id.to_owned(), json!({})),
    }
}

#[tokio::test]
async fn no_route_shows_or_changes_more_than_a_tokens_scope() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let (tokens, description) = (narrow_tokens(&manager).await, manager.get("/openapi.json").await.expect(200));
    let (mut count, mut allowed) = (0, 0);
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys().map(|method| method.to_uppercase()) {
            let (on_board, mut at_hand) = (path.starts_with("/v1/boards"), None);
            for (scope, apps, api) in &tokens {
                if at_hand.is_none() {
                    count += 1;
                    put_private_type(&manager).await;
                    let made = subject(&manager, &method, path, &format!("t{count}")).await;
                    let is_quiet = async || {
                        manager.list("/v1/tasks?status=QUEUED,EXECUTED&app_name=app", "tasks").await.is_empty()
                    };
                    eventually("no task is in flight", is_quiet).await;
                    at_hand = Some((made, state(&manager).await));
                }
                let ((id, body), before) = at_hand.as_ref().unwrap();
                let url = path.replace("{id}", id).replace("{name}", APP).replace("{board}", APP);
                let reply = api.request(&method, &url).json(body).open().await.unwrap();
                let (status, case) = (reply.status().as_u16(), format!("{scope} for {apps}: {method} {url}"));
                // An executor of another application is not admitted to exist.
                let is_hidden = status == 404 && path.starts_with("/v1/executors/") && *apps == json!(["other"]);
                assert!(
                    status < 300 || status == 403 || is_hidden,
                    "{case}: {status}; give `subject` a request that works"
                );
                let text = if path == "/v1/events" || path.ends_with("/stream") && status < 300 {
                    String::new()
                } else {
                    reply.text().await.unwrap()
                };

                let is_its_app = *apps != json!(["other"]);
                let sees_types = apps.is_null() || !(path.starts_with("/v1/types") || path.starts_with("/v1/publish"));
                let may_see = is_its_app && sees_types && (*scope == "read" || *scope == "board" && on_board);
                assert!(may_see || !text.contains(SECRET), "{case}: {text}");
                let adds = ["/v1/tasks", "/jobs", "/message", "/publish"].iter().any(|end| path.ends_with(end));
                let may_change = match *scope {
                    "submit" => adds && sees_types,
                    "manage" => !on_board && path != "/v1/tasks" && sees_types,
                    _ => *scope == "board" && on_board,
                };
                if may_change && is_its_app && method != "GET" && status < 300 {
                    if path.ends_with("/drain") {
                        manager.post(&url.replace("/drain", "/resume"), json!({})).await.expect(200);
                    }
                    (allowed, at_hand) = (allowed + 1, None);
                } else if method != "GET" || *scope == "board" && !is_its_app {
                    assert!(state(&manager).await == *before, "{case} changed something");
                }
            }
        }
    }
    assert!(allowed >= 40, "only {allowed} changes were allowed");
}

#[tokio::test]
async fn no_field_shows_or_starts_more_than_a_tokens_scope() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let _executors =
        [world.executor(APP).patient().join(&manager).await, world.executor("other").patient().join(&manager).await];
    put_private_type(&manager).await;
    manager.put(&format!("/v1/types/{SECRET}"), json!({"kws": {"key": SECRET}})).await.expect(200);
    manager.put("/v1/types/relay", json!({"commands": [echo("[deps.0]")]})).await.expect(200);
    let theirs = manager.run(private("theirs", echo(SECRET))).await;
    let keys = json!({"unique_key": "key", "concurrency_key": "key", "delay": "1h"});
    let debounce = json!({"debounce": {"key": "key", "period": "1h"}});
    manager.submit(private("quiet", echo(SECRET)).with(debounce.clone())).await;
    manager.submit(private("held", echo(SECRET)).with(keys)).await;
    let held = manager.task("held").await;

    let guess = echo(SECRET.replace('3', "e")).with(json!({"condition": {"kws.key": {"like": "s3%"}}}));
    let undo = echo(1).with(json!({"revert": {"method": "echo", "params": "[kws]"}}));
    let map = stage("_MAP_", json!({"items": [1], "commands": [echo("[kws]")]}));
    let callbacks = |fields: Value| {
        ["on_success", "on_failure"].map(|name| (json!({name: task([echo(1)]).with(fields.clone())}), 403))
    };
    // What a token with only `submit`, for every application, is told.
    let mut cases = vec![
        (json!({"id": "theirs"}), 409),
        (json!({"type": APP, "commands": []}), 201),
        (json!({"type": APP}), 201),
        (json!({"type": "unknown"}), 422),
        (json!({"type": APP, "commands": [echo("[kws.key]")]}), 403),
        (json!({"type": APP, "commands": [guess]}), 403),
        (json!({"type": APP, "commands": [undo]}), 403),
        (json!({"type": APP, "commands": [map]}), 403),
        (json!({"type": SECRET, "commands": [echo("[kws]")]}), 403),
        (json!({"depends_on": ["theirs"]}), 201),
        (json!({"depends_on": ["theirs"], "commands": [echo("[deps.0]")]}), 403),
        (json!({"depends_on": ["theirs"], "commands": [], "type": "relay"}), 403),
        (json!({"next_task": "theirs"}), 403),
        (json!({"next_task": "not-yet"}), 403),
        (json!({"unique_key": "key"}), 200),
        (json!({"concurrency_key": "key"}), 201),
        (json!({"order_key": "key"}), 201),
        (json!({"rate_key": "key", "rate_limit": {"count": 100, "per": 1}}), 201),
        (debounce.with(json!({"commands": [echo("[kws]")]})), 200),
    ];
    cases.extend(callbacks(json!({"next_task": "theirs"})));
    cases.extend(callbacks(json!({"type": APP, "commands": [echo("[kws]")]})));

    // A new field must be tried above, or be listed here as naming no other task and no type.
    let plain = "app_name commands kws enabled next_run delay cron timezone max_exec_timeout max_retries retry_delay \
        restart_policy max_restarts reclaim_delay priority notify user_id retention failure_retention expires system description meta group \
        batch cause is_result queue_timeout on_resume linger cleanup concurrency_limit traceparent method params max_timeout condition revert templates";
    let schemas = manager.get("/openapi.json").await.expect(200)["components"]["schemas"].take();
    for name in ["TaskSpec", "Stage", "TaskPatch"] {
        for field in schemas[name]["properties"].as_object().unwrap().keys() {
            let is_tried = name == "TaskSpec" && cases.iter().any(|(fields, _)| fields.get(field).is_some());
            assert!(is_tried || plain.split(' ').any(|known| known == field), "{name}.{field} is not tried");
        }
    }

    let mut tokens = narrow_tokens(&manager).await;
    for (scopes, apps) in [(["submit", "read"], json!(["other"])), (["submit", "manage"], json!(["other"]))] {
        tokens.push(("submit", apps.clone(), limited(&manager, json!({"scopes": scopes, "apps": apps})).await));
    }
    for (scope, apps, api) in &tokens {
        for (fields, expected) in &cases {
            let own = task([echo(1)]).with(json!({"app_name": apps[0].as_str().unwrap_or(APP)})).with(fields.clone());
            let has = |field: &str| fields.get(field).is_some();
            let wait = if has("unique_key") || has("debounce") { "50ms" } else { "1m" };
            let reply = api.post(&format!("/v1/tasks?wait={wait}"), own).await;
            let case = format!("{scope} for {apps}: {fields}: {}", reply.text);
            assert!(!reply.text.contains(SECRET), "{case}");
            match *scope {
                "submit" if *apps != json!(["other"]) => assert_eq!(reply.status, *expected, "{case}"),
                "submit" => assert!(
                    reply.status >= 400 || ["concurrency_key", "order_key", "rate_key"].into_iter().any(has),
                    "{case}"
                ),
                _ => assert_eq!(reply.status, 403, "{case}"),
            }
        }
    }

    // A task of the same request must not stand in for somebody else's.
    let submitter = limited(&manager, json!({"scopes": ["submit"]})).await;
    let own = |fields: Value| task([echo("[deps.0:null]")]).with(fields);
    for batch in [
        json!([own(json!({"id": "alias", "unique_key": "key"})), own(json!({"depends_on": ["alias"]}))]),
        json!([private("theirs", echo(SECRET)), own(json!({"next_task": "theirs"}))]),
    ] {
        submitter.post("/v1/tasks", batch).await.problem(403, &["needs the scope"]);
    }
    assert_eq!((manager.task("theirs").await, manager.task("held").await), (theirs, held));
}

#[tokio::test]
async fn a_token_with_only_submit_still_does_all_that_a_producer_needs() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager
        .put("/v1/types/mail", json!({"app_name": APP, "kws": {"from": "us"}, "commands": [echo("[kws.to]")]}))
        .await
        .expect(200);
    manager.put("/v1/types/patient", json!({"max_retries": 5})).await.expect(200);
    for (n, apps) in [json!(null), json!([APP])].into_iter().enumerate() {
        let api = limited(&manager, json!({"scopes": ["submit"], "apps": apps})).await;
        let [mail, first, second, third, waiter] =
            ["mail", "first", "second", "third", "waiter"].map(|id| format!("{id}{n}"));
        for status in [201, 200] {
            let sent = api.post("/v1/tasks?wait=1m", json!({"id": mail, "type": "mail", "kws": {"to": "you"}})).await;
            assert_fields(&sent.expect(status), json!({"status": "FINISHED", "result": ["you"], "kws": {"to": "you"}}));
        }
        let own = |id: &str, stage: Value| task([stage]).with(json!({"id": id, "app_name": APP}));
        let batch = json!([
            own(&first, echo(7)).with(json!({"type": "patient", "depends_on": [mail]})),
            own(&second, echo("[deps.0]")).with(json!({"depends_on": [first], "next_task": third})),
            own(&third, echo(3)).with(json!({"delay": "1h"})),
            own(&waiter, stage("_MESSAGE_", json!({}))),
        ]);
        for status in [201, 200] {
            api.post("/v1/tasks", batch.clone()).await.expect(status);
        }
        assert_eq!(manager.finished(&second).await["result"], json!([7]));
        manager.finished(&third).await;
        let client = baton_client::Client::new(&api.url).unwrap();
        let token = manager.post("/v1/tokens", json!({"scopes": ["submit"], "apps": apps})).await.expect(201);
        let client = client.with_token(token["token"].as_str().unwrap()).unwrap();
        let told = client.message(&waiter.parse().unwrap(), &"5".parse().unwrap()).await.unwrap();
        assert_eq!((told.id.as_str(), told.result.len()), (waiter.as_str(), 0));
        assert_eq!(manager.finished(&waiter).await["result"], json!([5]));
    }
}
