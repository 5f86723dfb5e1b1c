//! Named keys, and changing the main token.

use baton_tests::prelude::*;

on_both_databases!(a_revoked_key_ends_at_every_manager_with_all_that_came_from_it);

async fn sign_in(api: &Api, token: &str) -> String {
    let reply = api.with_token(None).request("POST", "/sign-in").body(format!("token={token}")).send().await;
    reply.header("set-cookie").split(';').next().unwrap().to_owned()
}

async fn page(api: &Api, cookie: &str) -> u16 {
    api.with_token(None).request("GET", "/tasks").header("cookie", cookie).send().await.status
}

async fn a_revoked_key_ends_at_every_manager_with_all_that_came_from_it(world: World) {
    let start = || world.manager().set("token", "main").start();
    let (leader, standby) = (start().await, start().await);
    let made =
        standby.post("/v1/keys", json!({"name": "web", "scopes": ["read", "submit"], "apps": [APP]})).await.expect(201);
    let token = made["token"].as_str().unwrap();
    let listed = leader.list("/v1/keys", "keys").await.remove(0);
    assert_fields(
        &listed,
        json!({"id": made["id"], "name": "web", "created_by": "token", "last_used_at": null, "expires_at": null}),
    );

    let [here, there] = [&leader, &standby].map(|manager| manager.with_token(Some(token)));
    let id = there.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
    here.act(&id, "cancel").await.expect(403);
    here.with_token(Some(&format!("{token}x"))).get("/v1/tasks").await.problem(401, &["not valid"]);
    eventually("its use is noted", async || !leader.list("/v1/keys", "keys").await[0]["last_used_at"].is_null()).await;
    let for_task =
        here.post(&format!("/v1/tasks/{id}/token"), json!({"ttl": "1000d"})).await.expect(201)["token"].take();
    let (for_task, cookie) = (standby.with_token(for_task.as_str()), sign_in(&standby, token).await);
    assert_eq!(page(&standby, &cookie).await, 200);
    let stream = format!("/v1/tasks/{id}/stream");
    let mut streams = Vec::new();
    for (api, path) in [(&here, "/v1/events"), (&there, "/v1/events"), (&there, &stream), (&for_task, &stream)] {
        streams.push(api.request("GET", path).open().await.unwrap().error_for_status().unwrap());
    }

    leader.delete(&format!("/v1/keys/{}", id_of(&made))).await.expect(204);
    here.get("/v1/tasks").await.problem(401, &["revoked"]);
    for stream in streams {
        stream.text().await.expect("it ends by itself");
    }
    there.get("/v1/tasks").await.expect(401);
    for_task.get(&format!("/v1/tasks/{id}")).await.expect(401);
    eventually("its session has ended", async || page(&standby, &cookie).await == 401).await;
    leader.delete(&format!("/v1/keys/{}", id_of(&made))).await.expect(404);
}

#[tokio::test]
async fn a_key_that_cannot_be_made_or_used_is_refused_with_the_cause() {
    let mut world = World::with_own_postgres().await;
    let (open, key) = (world.manager().start().await, json!({"name": "ci", "scopes": ["read"]}));
    open.post("/v1/keys", key.clone()).await.problem(409, &["no `token`"]);
    let manager = world.manager().set("token", "main").start().await;
    let made = manager.post("/v1/keys", key.clone()).await.expect(201);
    for (fields, status, cause) in [
        (json!({}), 409, "there is a key named `ci`"),
        (json!({"name": "a b"}), 422, "name"),
        (json!({"scopes": []}), 422, "at least one"),
        (json!({"scopes": ["admin"], "apps": ["shop"]}), 422, "all applications"),
        (json!({"ttl": 0}), 422, "ttl"),
    ] {
        manager.post("/v1/keys", key.clone().with(fields)).await.problem(status, &[cause]);
    }
    let short = manager.post("/v1/keys", key.with(json!({"name": "short", "ttl": 0.05}))).await.expect(201);
    manager.gets_past(now() + 100).await;
    manager.with_token(short["token"].as_str()).get("/v1/stats").await.problem(401, &["expired"]);

    // It might have been revoked by a manager that can reach the database.
    let user = manager.with_token(made["token"].as_str());
    user.get("/openapi.json").await.expect(200);
    world.database.server().crash().await;
    eventually("the key is no longer trusted", async || user.get("/openapi.json").await.status == 503).await;
    world.database.server().restart().await;
    eventually("it works again", async || user.get("/openapi.json").await.status == 200).await;
}

#[tokio::test]
async fn the_main_token_is_changed_with_no_outage() {
    let world = World::any().await;
    let with = async |tokens: Value| world.manager().service("HttpService", json!({"token": tokens})).start().await;
    let (old, both, new) =
        (with(json!("old,1")).await, with(json!(["new", "old,1", ""])).await, with(json!(["new"])).await);
    let temporary =
        old.with_token(Some("old,1")).post("/v1/tokens", json!({"scopes": ["read"]})).await.expect(201)["token"].take();
    let (cookie, later) = (sign_in(&old, "old,1").await, sign_in(&both, "old,1").await);
    for (manager, status) in [(&both, 200), (&new, 401)] {
        for token in [Some("old,1"), temporary.as_str()] {
            manager.with_token(token).get("/v1/stats").await.expect(status);
        }
        assert_eq!([page(manager, &cookie).await, page(manager, &later).await], [status; 2]);
        manager.with_token(Some("new")).get("/v1/stats").await.expect(200);
        manager.with_token(Some("")).get("/v1/stats").await.expect(401);
    }
}

#[tokio::test]
async fn the_command_line_makes_lists_and_revokes_keys_and_sessions() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let baton = |line: &str| {
        let output = world
            .command("baton")
            .args(line.split(' '))
            .env("BATON_URL", &manager.url)
            .env("BATON_TOKEN", "main")
            .output()
            .unwrap();
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let (_, token) = baton("keys ci --scopes read,retry --apps shop --ttl 90d");
    let cookie = sign_in(&manager, token.trim()).await;
    assert_contains(&baton("keys").1, "read,retry");
    assert_contains(&baton("sessions").1, "key:ci");
    assert_eq!([baton("sessions key:ci --end").0, baton("sessions key:ci --end").0], [0, 4]);
    assert_eq!(page(&manager, &cookie).await, 401);
    assert_eq!([baton("keys ci --revoke").0, baton("keys ci --revoke").0, baton("keys --revoke").0], [0, 4, 2]);
    let entries: Value = baton("audit --actor token --json").1.parse().unwrap();
    assert_eq!(column(&entries, "action"), json!(["key.delete", "session.end", "key.create"]));
}
