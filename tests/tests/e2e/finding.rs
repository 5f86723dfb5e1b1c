//! Filters, groups of errors, and actions on all tasks that match.

use baton_tests::prelude::*;

on_both_databases!(
    each_filter_finds_its_tasks_and_no_others,
    failures_are_grouped_and_one_group_is_retried,
    a_bulk_action_counts_first_and_spares_what_came_later,
);

pub fn failing(kind: &str) -> Value {
    probe(json!({"fail_times": 1, "error": {"type": kind, "message": format!("{kind} went wrong")}}))
}

/// Follows `next` to the end.
async fn found(api: &Api, query: &str) -> Vec<String> {
    let (mut ids, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = api.get(&format!("/v1/tasks?{query}&cursor={cursor}")).await.expect(200);
        ids.extend(page["tasks"].as_array().unwrap().iter().map(|task| id_of(task).to_owned()));
        let Some(next) = page["next"].as_str() else { return ids };
        cursor = next.to_owned();
    }
}

async fn each_filter_finds_its_tasks_and_no_others(world: World) {
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    manager.put("/v1/types/mail", json!({})).await.expect(200);
    let idle = |id: &str, fields: Value| task([echo(0)]).with(json!({"id": id, "delay": "1h"})).with(fields);
    let ran = manager.run(task([echo(0), failing("Smtp")]).with(json!({"id": "ran"}))).await;
    let large = json!({"needle": "pin", "hay": "h".repeat(40_000)});
    manager
        .submit_all([
            idle("Order-1042", json!({})),
            idle("params", json!({"commands": [echo(0), stage("send", json!({"to": "Zoë \"Z\" 50%_"}))]})),
            idle("kws", json!({"kws": {"order": 1042}, "user_id": "ada"})),
            idle("meta", json!({"meta": {"method": "send", "user_id": "ada", "type": "Smtp"}, "type": "mail"})),
            idle("described", json!({"description": "The yearly report"})),
            idle("large", json!({"commands": [stage("big", large)]})),
        ])
        .await;
    manager.submit_all(vec![task([echo(0)]).with(json!({"delay": "1h", "app_name": "noise"})); 2_500]).await;
    let between = iso(millis(&ran["created_at"]) + 1);
    for (query, ids) in [
        ("q=order-1042", vec!["Order-1042"]),
        ("q=%22order%22:1042", vec!["kws"]),
        ("q=zo%C3%AB+%22z%22+50%25_", vec!["params"]),
        ("q=5%25", vec![]),
        ("q=YEARLY", vec!["described"]),
        ("q=went+wrong", vec!["ran"]),
        ("q=%22pin%22", vec!["large"]),
        ("q=%22pin%22&view=summary", vec!["large"]),
        ("q='+OR+1=1--", vec![]),
        ("method=send", vec!["params"]),
        ("method=big", vec!["large"]),
        ("error_type=Smtp", vec!["ran"]),
        ("error_type=Smtp&method=probe", vec!["ran"]),
        ("error_type=Smtp&method=echo", vec![]),
        ("user_id=ada", vec!["kws"]),
        ("type=mail", vec!["meta"]),
        (&format!("executor_id={}", executor.id().await), vec!["ran"]),
        (&format!("before={between}"), vec!["ran"]),
        (
            &format!("after={between}&app_name=app&limit=2"),
            vec!["large", "described", "meta", "kws", "params", "Order-1042"],
        ),
        ("after=1h&status=FAILED", vec!["ran"]),
        ("before=1h", vec![]),
    ] {
        assert_eq!(found(&manager, query).await, ids, "{query}");
    }
    assert_eq!(found(&manager, "method=echo&app_name=noise&limit=1000").await.len(), 2_500);
    assert!(manager.get("/v1/tasks?method=big&view=summary").await.text.len() < 5_000);
    manager.get("/v1/tasks?after=yesterday").await.problem(422, &["after"]);
    manager.get("/v1/tasks?view=short").await.problem(422, &["view", "summary"]);
}

fn iso(millis: i64) -> String {
    baton_shared::Timestamp::from_millis(millis).to_string()
}

async fn failures_are_grouped_and_one_group_is_retried(world: World) {
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let always = probe(json!({"error": {"type": "Cron", "message": "again"}}));
    let cron = manager.submit(task([always]).with(json!({"cron": "* * * * * *"}))).await;
    let runs = async || manager.list(&format!("/v1/tasks/{cron}/runs"), "runs").await;
    eventually("the cron task has failed twice", async || runs().await.len() >= 2).await;
    manager.act(&cron, "cancel").await.expect(200);
    manager.done(&cron).await;
    let failed_runs = runs().await.iter().filter(|run| run["status"] == "FAILED").count();
    manager
        .submit_all([vec![task([echo(1), failing("Timeout")]); 40], vec![task([failing("Declined")]); 30]].concat())
        .await;
    manager.counts("FAILED", 70).await;

    let errors = manager.get("/v1/errors").await.expect(200);
    assert_eq!(column(&errors["errors"], "error_type"), json!(["Timeout", "Declined", "Cron"]));
    assert_eq!(column(&errors["errors"], "count"), json!([40, 30, failed_runs]));
    let commonest = &errors["errors"][0];
    assert_fields(commonest, json!({"app_name": APP, "method": "probe", "example": {"message": "Timeout went wrong"}}));
    assert!(millis(&commonest["first_at"]) <= millis(&commonest["last_at"]));
    assert_eq!(manager.task(commonest["example"]["task_id"].as_str().unwrap()).await["stage"], 1);
    assert_eq!(manager.list("/v1/errors?error_type=Declined", "errors").await.len(), 1);

    let retry = json!({"action": "retry", "filter": {"error_type": "Timeout"}});
    assert_eq!(manager.post("/v1/bulk", retry).await.expect(200), json!({"matched": 40, "changed": 40}));
    manager.counts("FINISHED", 40).await;
    assert_eq!(manager.count("FAILED").await, 30);
}

async fn a_bulk_action_counts_first_and_spares_what_came_later(world: World) {
    let manager = world.manager().start().await;
    let later = |group: &str| task([echo(1)]).with(json!({"delay": "1h", "group": group}));
    manager.submit_all([vec![later("many"); 1_100], vec![later("few"); 2]].concat()).await;
    let bulk = async |action: &str, query: &str, dry_run: bool| {
        let body = json!({"action": action, "filter": {"group": "many"}, "dry_run": dry_run});
        manager.post(&format!("/v1/bulk?{query}"), body).await.expect(200)
    };
    let counted = bulk("pause", "", true).await;
    assert_eq!((&counted["matched"], counted.get("changed"), manager.count("PAUSED").await), (&json!(1_100), None, 0));
    manager.submit(later("many")).await;

    // With no time to spare, each request does one batch.
    let (mut cursor, mut parts) = (counted["first"].clone(), Vec::new());
    while let Some(from) = cursor.as_str() {
        let part = bulk("pause", &format!("wait=1ms&cursor={from}"), false).await;
        parts.push(part["changed"].as_u64().unwrap());
        cursor = part["next"].clone();
    }
    assert_eq!((parts, manager.count("IDLE").await), (vec![500, 500, 100], 3));
    for (action, changed) in [("retry", 0), ("resume", 1_100), ("cancel", 1_101), ("cancel", 0), ("delete", 1_101)] {
        assert_eq!(bulk(action, "", false).await, json!({"matched": changed, "changed": changed}), "{action}");
    }
    assert_eq!(found(&manager, "").await.len(), 2);
    manager.post("/v1/bulk", json!({"action": "delete"})).await.problem(422, &["filter"]);
    manager.post("/v1/bulk", json!({"action": "delete", "filter": {"grup": "few"}})).await.problem(422, &["grup"]);
}
