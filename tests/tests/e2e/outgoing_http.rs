//! What `http` methods and webhooks make of other servers' answers, of proxies and of private authorities.

use baton_tests::prelude::*;

fn with_webhook<'a>(world: &'a World, url: &str) -> ManagerSetup<'a> {
    world.manager().service("NotificationService", json!({"webhooks": [{"url": url, "secret": "whsec_YmF0b24="}]}))
}

fn with_method<'a>(world: &'a World, url: &str) -> ExecutorSetup<'a> {
    world.executor(APP).setting("methods", json!({"post": {"http": url}})).patient()
}

fn notifying(stage: Value) -> Value {
    task([stage]).with(json!({"notify": true}))
}

#[tokio::test]
async fn a_key_that_is_in_use_is_tried_again_and_a_wait_of_nothing_keeps_the_tasks_own_delay() {
    let (world, mut server) = (World::any().await, Receiver::down());
    let manager = world.manager().start().await;
    let _executor = with_method(&world, &server.url("/")).join(&manager).await;
    let post = |delay| task([stage("post", json!({}))]).with(json!({"max_retries": 1, "retry_delay": delay}));
    server.answer(409, &[], "").await;
    assert_eq!(manager.run(post("0s")).await["retries"], 1);
    let tries = server.answered(409, 2).await;
    assert_eq!(tries[0].headers["idempotency-key"], tries[1].headers["idempotency-key"]);

    for wait in ["0", "Sun, 06 Nov 1994 08:49:37 GMT"] {
        server.answer(429, &[("retry-after", wait)], "").await;
        let waiting = manager.reaches(&manager.submit(post("1h")).await, "FAILED").await;
        assert!(millis(&waiting["next_run"]) - millis(&waiting["created_at"]) >= 3_600_000, "{waiting}");
    }
}

#[tokio::test]
async fn a_webhook_that_is_gone_is_sent_nothing_more_until_a_restart() {
    let (world, mut receiver) = (World::any().await, Receiver::down());
    receiver.answer(410, &[], "").await;
    let mut manager = with_webhook(&world, &receiver.url("/")).start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    for _ in 0..2 {
        manager.run(notifying(echo(1))).await;
        let owed = async || world.database.count("SELECT count(*) FROM baton_deliveries").await;
        eventually("nothing is owed", async || owed().await == 0).await;
    }
    manager.process.logged("410 Gone").await;
    assert_eq!(receiver.received().len(), 1);

    receiver.answer(200, &[], "").await;
    manager.restart().await;
    manager.run(notifying(echo(1))).await;
    receiver.answered(200, 1).await;
}

#[tokio::test]
async fn a_webhook_is_left_alone_for_as_long_as_it_asks() {
    let (world, mut busy, mut idle) = (World::any().await, Receiver::down(), Receiver::down());
    busy.answer(429, &[("retry-after", "1800")], "").await;
    idle.answer(200, &[], "").await;
    let webhooks = [&busy, &idle].map(|receiver| json!({"url": receiver.url("/"), "secret": "whsec_YmF0b24="}));
    let manager = world.manager().setting("lease", "1h").service("NotificationService", json!({"webhooks": webhooks}));
    let (manager, start) = (manager.start().await, now());
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.run(notifying(echo(1))).await;
    let put_off = format!("SELECT count(*) FROM baton_deliveries WHERE due > {}", start + 1_700_000);
    eventually("the delivery is put off", async || world.database.count(&put_off).await == 1).await;
    for count in 2..5 {
        manager.run(notifying(echo(1))).await;
        idle.answered(200, count).await;
    }
    assert_eq!(busy.received().len(), 1);
}

#[tokio::test]
async fn methods_and_webhooks_follow_the_same_proxy_and_trust_the_same_authority() {
    let (mut receiver, certificates, port) = (Receiver::down(), Certificates::issue(), Port::reserve());
    receiver.answer(200, &[], "").await;
    let server = format!(
        "server {{ listen {} ssl; ssl_certificate {}; ssl_certificate_key {}; location / {{ proxy_pass {}; }} }}",
        port.address(),
        certificates.path("server.crt"),
        certificates.path("server.key"),
        receiver.url("")
    );
    let (_nginx, tls) = (Nginx::start(&port, &server).await, format!("https://{}", port.address()));
    // Only a proxy can make anything of the name `baton.invalid`.
    for (origin, path, proxy) in [
        (&*tls, "/direct", ""),
        ("http://baton.invalid", "/plain", &receiver.url("")),
        ("http://baton.invalid", "/tls", &tls),
    ] {
        let (world, url) = (World::any().await, format!("{origin}{path}"));
        let (mut manager, mut executor) = (with_webhook(&world, &url), with_method(&world, &url));
        let authority = certificates.path("ca.crt");
        for (name, value) in [("HTTP_PROXY", proxy), ("NO_PROXY", ""), ("no_proxy", ""), ("SSL_CERT_FILE", &authority)]
        {
            (manager, executor) = (manager.env(name, value), executor.env(name, value));
        }
        let manager = manager.start().await;
        let _executor = executor.join(&manager).await;
        manager.finished(&manager.submit(notifying(stage("post", json!({})))).await).await;
        let is_delivery = |sent: &Received| sent.path == path && sent.headers.contains_key("webhook-id");
        eventually("the notification arrives", async || receiver.received().iter().any(is_delivery)).await;
    }

    let world = World::any().await;
    let manager = with_webhook(&world, &tls).start().await;
    let _executor = with_method(&world, &tls).join(&manager).await;
    let failed = manager.run(notifying(stage("post", json!({})))).await;
    assert_contains(failed["error"]["message"].as_str().unwrap(), "certificate");
    manager.process.logged("certificate").await;
}
