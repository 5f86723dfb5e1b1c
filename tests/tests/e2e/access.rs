//! The token, and what protects a manager that has none.

use baton_tests::prelude::*;

const TOKEN: &str = "a-token-for-this-test";

#[tokio::test]
async fn with_a_token_only_the_probes_are_open() {
    let world = World::any().await;
    let manager = world.manager().set("token", TOKEN).start().await;
    manager.submit(task([echo(1)]).with(json!({"id": "t", "enabled": false}))).await;
    let before = manager.task("t").await;

    for token in [None, Some("wrong"), Some(&TOKEN[1..]), Some(&format!("{TOKEN}x"))] {
        let stranger = manager.with_token(token);
        for path in ["tasks", "tasks/t", "tasks/t/history", "tasks/absent", "executors", "stats"] {
            let reply = stranger.get(&format!("/v1/{path}")).await;
            assert_contains(reply.header("www-authenticate"), "Bearer");
            reply.problem(401, &[]);
        }
        stranger.post("/v1/tasks", task([echo(1)])).await.problem(401, &[]);
        stranger.patch("/v1/tasks/t", json!({"enabled": true})).await.problem(401, &[]);
        stranger.act("t", "cancel").await.problem(401, &[]);
        stranger.delete("/v1/tasks/t").await.problem(401, &[]);
        stranger.get("/healthz").await.expect(200);
        stranger.get("/readyz").await.expect(200);
    }
    assert_eq!(manager.list("/v1/tasks", "tasks").await, [before]);
    manager.request("GET", "/v1/stats").header("host", "baton.example").send().await.expect(200);
    assert!(!manager.process.log().contains(TOKEN));
}

#[tokio::test]
async fn with_no_token_a_manager_refuses_to_listen_beyond_loopback() {
    let world = World::any().await;
    let refusal = world.manager().set("http_listen", "0.0.0.0:0").spawn().process.refused().await;
    assert_contains(&refusal, "0.0.0.0");
    assert_contains(&refusal, "token");
}

#[tokio::test]
async fn with_no_token_other_web_origins_and_host_names_are_refused() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let port = &manager.port;
    let post =
        |name, value: &str| manager.request("POST", "/v1/tasks").header(name, value).json(task([echo(1)])).send();

    for origin in ["https://elsewhere.example", "null", "http://127.0.0.1:1", "http://localhost.elsewhere.example"] {
        post("origin", origin).await.problem(403, &[]);
    }
    for host in ["elsewhere.example", "127.0.0.1.elsewhere.example", "localhost.elsewhere.example"] {
        let host = format!("{host}:{port}");
        post("host", &host).await.problem(403, &[]);
        manager.request("GET", "/v1/tasks").header("host", &host).send().await.problem(403, &[]);
    }
    assert_eq!(world.database.count("SELECT count(*) FROM tasks").await, 0);

    post("origin", &manager.url).await.expect(201);
    for host in ["localhost", "[::1]"] {
        post("host", &format!("{host}:{port}")).await.expect(201);
    }
}
