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

#[tokio::test]
async fn every_query_of_the_grafana_dashboard_has_data_in_prometheus() {
    let (world, [metrics, web]) = (World::any().await, [(); 2].map(|()| Port::reserve()));
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("metrics_listen", metrics.address()).patient().join(&manager).await;
    let job =
        json!({"job_name": "baton", "static_configs": [{"targets": [manager.port.address(), metrics.address()]}]});
    let config = world
        .write("prometheus.yml", json!({"global": {"scrape_interval": "500ms"}, "scrape_configs": [job]}).to_string());
    let mut command = program("prometheus");
    command
        .arg("--config.file")
        .arg(config)
        .arg("--storage.tsdb.path")
        .arg(world.path("data"))
        .args(["--web.listen-address", &web.address()]);
    let (process, prometheus) = (Process::spawn("prometheus", command), Api::new(&web.address()));
    process.logged("ready to receive").await;

    let dashboard: Value = std::fs::read_to_string(repository().join("config/grafana.json")).unwrap().parse().unwrap();
    let targets = dashboard["panels"].as_array().unwrap().iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    let queries = Vec::from_iter(targets.map(|target| target["expr"].as_str().unwrap()));
    assert!(
        queries.len() >= 12 && dashboard["templating"]["list"][1]["query"] == "label_values(baton_manager_tasks, app)"
    );
    for query in queries.into_iter().chain(["count by (app) (baton_manager_tasks)"]) {
        let query = query.replace("$__rate_interval", "1m").replace("$__range", "1h").replace("$app", APP);
        let path = reqwest::Url::parse_with_params("http://any/api/v1/query", [("query", &query)]).unwrap();
        eventually(&format!("{query} has data"), async || {
            manager.submit_all([task([echo(1)]), task([stage("fail", json!({}))])]).await;
            let found = prometheus.get(&format!("{}?{}", path.path(), path.query().unwrap())).await.expect(200);
            found["data"]["result"][0]["value"][1].as_str().is_some_and(|value| value != "NaN")
        })
        .await;
    }
}
