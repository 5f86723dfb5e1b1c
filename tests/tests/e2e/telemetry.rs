//! Metrics, logs and traces.

use baton_tests::prelude::*;

const TRACE: &str = "4bf92f3577b34da6a3ce929d0e0e4736";

/// Gives the metrics, once promtool has accepted them.
async fn scrape(world: &World, api: &Api) -> String {
    let text = api.get("/metrics").await.text;
    let input = std::fs::File::open(world.write("metrics.txt", &text)).unwrap();
    let check = program("promtool").args(["check", "metrics"]).stdin(input).output().unwrap();
    assert!(check.status.success(), "{}\n{text:.3000}", String::from_utf8_lossy(&check.stderr));
    text
}

#[tokio::test]
async fn both_daemons_give_true_metrics_with_bounded_labels() {
    let (world, port) = (World::any().await, Port::reserve());
    let (manager, standby) = (world.manager().start().await, world.manager().start().await);
    let _executor = world.executor(APP).setting("metrics_listen", port.address()).patient().join(&manager).await;
    for stage in [echo(1), echo(2), stage("fail", json!({"message": "no"})), json!({"method": "unheard_of"})] {
        manager.run(task([stage])).await;
    }
    manager.submit_all((0..300).map(|n| task([echo(1)]).with(json!({"app_name": format!("app{n}")})))).await;

    let text = scrape(&world, &manager).await;
    for line in [
        "leader 1",
        r#"status_changes_total{app="app",status="FINISHED"} 2"#,
        r#"tasks{app="app",status="FAILED"} 2"#,
        r#"wait_seconds_count{app="app"} 4"#,
        r#"slots{app="app"} 4"#,
        r#"backlog{app="app0"} 1"#,
        r#"backlog{app="(other)"} 101"#,
    ] {
        assert_contains(&text, &format!("\nbaton_manager_{line}\n"));
    }
    let text = scrape(&world, &standby).await;
    assert!(text.contains("\nbaton_manager_leader 0\n") && !text.contains("baton_manager_tasks{"), "{text}");

    let text = scrape(&world, &Api::new(&port.address())).await;
    assert_contains(&text, "baton_executor_stages_total{method=\"echo\",outcome=\"finished\"} 2\n");
    assert!(!text.contains("unheard_of"), "a task has chosen a label");
    let rules =
        program("promtool").args(["check", "rules"]).arg(repository().join("config/alerts.yml")).output().unwrap();
    assert!(rules.status.success(), "{}", String::from_utf8_lossy(&rules.stderr));
}

#[tokio::test]
async fn json_logs_name_the_task_its_run_and_its_attempt() {
    let world = World::any().await;
    let manager = world.manager().env("BATON_LOG_FORMAT", "json").env("RUST_LOG", "baton_manager=debug").start().await;
    let executor = world.executor(APP).env("BATON_LOG_FORMAT", "json").patient().spawn();
    let task = manager.run(task([stage("fail", json!({"message": "two\nlines"}))])).await;
    for (process, text) in [(&manager.process, "\"FAILED\""), (&executor, "stage failed")] {
        let line: Value = process.logged(text).await.parse().unwrap();
        assert_fields(&line, json!({"task_id": task["id"], "job_id": task["job_id"], "attempt": 1, "stage": 0}));
        assert!(process.log().lines().all(|line| line.parse::<Value>().is_ok()), "{}", process.log());
    }
}

#[tokio::test]
async fn a_trace_reaches_every_stage_and_its_spans_the_collector() {
    let (world, mut collector) = (World::any().await, Receiver::down());
    collector.answer(200, &[], "{}").await;
    let manager = world.manager().start().await;
    let methods = json!({"methods": {"trace": {"command": ["printenv", "TRACEPARENT"]}}});
    let _plain = world.executor(APP).settings(methods.clone()).patient().join(&manager).await;
    let _traced =
        world.executor("traced").settings(methods).setting("otlp_endpoint", collector.url("")).patient().spawn();
    let (trace, parent) = (json!({"method": "trace"}), format!("00-{TRACE}-00f067aa0ba902b7-01"));
    let map = stage("_MAP_", json!({"items": [1], "commands": [trace]}));
    let body = task([trace.clone(), map, trace.with(json!({"app_name": "traced"}))]);
    let reply = manager.request("POST", "/v1/tasks").header("traceparent", &parent).json(body).send().await.expect(201);
    let results = manager.finished(id_of(&reply)).await["result"].take();
    assert_eq!((&results[0], &results[1]), (&json!(parent), &json!([parent])));

    let export = collector.answered(200, 1).await.remove(0);
    let span = &export.json["resourceSpans"][0]["scopeSpans"][0]["spans"][0];
    assert_fields(span, json!({"traceId": TRACE, "parentSpanId": "00f067aa0ba902b7", "name": "trace"}));
    assert_eq!(export.path, "/v1/traces");
    assert_eq!(results[2], format!("00-{TRACE}-{}-01", span["spanId"].as_str().unwrap()));
}
