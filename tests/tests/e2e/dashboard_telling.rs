//! What the dashboard says is true, what explains a failure is in view, and every address gives a page.

use baton_tests::prelude::*;

use crate::dashboard::{failing, named, page, while_busy};

on_both_databases!(a_search_finds_what_a_list_shows_and_marks_it);

const IN_VIEW: &str = "((box) => box.top >= 0 && box.bottom <= innerHeight)";

#[tokio::test]
async fn an_outage_shows_on_every_page_and_a_page_opened_during_one_recovers() {
    let (mut world, browser) = (World::with_own_postgres().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 1).patient().join(&manager).await;
    browser.open(&format!("{}/tasks?q=nothing", manager.url)).await;
    world.redis.kill();
    browser.shows("Redis does not answer").await;
    let waiting = manager.submit_all(vec![task([echo(1)]); 80]).await;
    assert_contains(
        &page(&manager, &format!("/tasks/{}", waiting[79])).await,
        "It cannot start: Redis does not answer",
    );
    for path in ["/", "/errors", "/activity", "/executors", "/schedules", "/boards", "/types", "/tasks"] {
        browser.open(&format!("{}{path}", manager.url)).await;
        browser.shows("No task can start or report: Redis does not answer").await;
    }
    browser.evaluate("scrollTo(0, 9999)").await;
    browser.finds(&format!("scrollY > 500 && {IN_VIEW}(outage.getBoundingClientRect())")).await;
    world.redis.restart().await;
    browser.finds("outage.hidden").await;

    world.database.server().crash().await;
    browser.finds(&format!("!stale.hidden && scrollY > 500 && {IN_VIEW}(stale.getBoundingClientRect())")).await;
    browser.open(&format!("{}/tasks/gone", manager.url)).await;
    browser.shows("tries again by itself").await;
    world.database.server().restart().await;
    browser.shows("Not Found").await;
}

#[tokio::test]
async fn a_reason_is_the_real_one_or_says_that_it_cannot_be_shown() {
    let world = World::any().await;
    let manager = world.manager().set("token", "main").start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    let keyed = task([probe(json!({"wait_for": "never"}))]).with(json!({"concurrency_key": "one"}));
    manager.submit_all(vec![keyed; 300]).await;
    manager.counts("EXECUTED", 1).await;
    eventually("they are all in the backlog", async || page(&manager, "/").await.contains("Backlog<strong>299")).await;
    assert!(manager.get("/v1/stats").await.expect(200)["apps"][APP]["held_by_keys"].as_u64() >= Some(290));

    manager.post(&format!("/v1/executors/{}/drain", executor.id().await), json!({})).await.expect(200);
    manager.submit(named("late", echo(1))).await;
    assert_contains(&page(&manager, "/tasks/late").await, "Drained: every executor of “app”");
    assert_contains(&page(&manager, "/").await, "all its executors are drained");
    assert_contains(&page(&manager, "/executors").await, "1 running");

    let crossing = json!({"app_name": "ours", "commands": [echo(1).with(json!({"app_name": APP}))]});
    let after = json!({"app_name": "ours", "depends_on": ["late"]});
    manager.submit_all([named("crossing", echo(1)).with(crossing), named("after", echo(1)).with(after)]).await;
    for (name, app) in [("mine", "ours"), ("theirs", APP)] {
        manager.put(&format!("/v1/types/{name}"), json!({"app_name": app, "retention": "30d"})).await.expect(200);
    }
    let token = manager.post("/v1/tokens", json!({"scopes": ["read"], "apps": ["ours"]})).await.expect(201);
    let reader = manager.with_token(token["token"].as_str());
    assert_contains(&page(&reader, "/tasks/crossing").await, "the reason cannot be shown");
    assert_contains(&page(&reader, "/tasks/after").await, "not shown to this token");
    let types = page(&reader, "/types").await;
    assert!(types.contains("mine") && types.contains("30days") && !types.contains("theirs"), "{types}");
}

#[tokio::test]
async fn a_schedule_is_in_its_own_zone_and_other_times_are_in_the_readers() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let nightly = json!({"cron": "0 3 * * *", "timezone": "Asia/Tokyo", "max_retries": 1, "retry_delay": "9m"});
    let stages = [
        ("idle", echo(1)),
        ("paused", echo(1)),
        ("running", probe(json!({"wait_for": "never"}))),
        ("retrying", failing("X")),
    ];
    manager.submit_all(stages.map(|(id, stage)| named(id, stage).with(nightly.clone()))).await;
    manager.act("paused", "pause").await.expect(200);
    for (id, status) in [("running", "EXECUTED"), ("retrying", "FAILED")] {
        manager.patch(&format!("/v1/tasks/{id}"), json!({"delay": 0})).await.expect(200);
        manager.reaches(id, status).await;
    }
    browser.devtools("Emulation.setTimezoneOverride", json!({"timezoneId": "Asia/Kolkata"})).await;
    browser.open(&format!("{}/schedules", manager.url)).await;
    let next = async |id| {
        browser.evaluate(&format!("document.querySelector('[data-key={id}] td:nth-last-child(2)').innerText")).await
    };
    for (id, expected) in [
        ("idle", "03:00:00 Asia/Tokyo"),
        ("running", "03:00:00 Asia/Tokyo"),
        ("retrying", "It is retried at"),
        ("paused", "until it is resumed"),
    ] {
        assert_contains(next(id).await.as_str().unwrap(), expected);
    }
    manager.submit(named("later", echo(1)).with(json!({"next_run": "2100-01-01T00:00:00Z"}))).await;
    browser.open(&format!("{}/tasks/later", manager.url)).await;
    browser.shows(", at 2100-01-01 05:30:00 GMT+5:30.").await;
}

async fn a_search_finds_what_a_list_shows_and_marks_it(world: World) {
    let manager = world.manager().start().await;
    let large = format!("{} needle", "x".repeat(30_000));
    let tasks = [
        named("order", echo(json!({"order": 1042, "to": "ada@é.test"}))),
        named("price", echo(json!({"name": "Doe, Jane", "price": 1042}))),
        named("large", echo(json!({"text": large, "trailing": "y".repeat(70_000)}))),
    ];
    manager.submit_all(tasks.map(|task| task.with(json!({"delay": "1h"})))).await;
    for (q, ids, marked) in [
        ("+1042+", json!(["price", "order"]), "<mark>1042</mark>"),
        ("order%3D1042", json!(["order"]), "<mark>&quot;order&quot;:1042</mark>"),
        ("order%3D1042,+to%3D%22ada@%C3%A9.test%22", json!(["order"]), "<mark>"),
        ("order%3D1042,+t%E2%80%A6", json!(["order"]), "<mark>"),
        ("name%3D%22Doe,+Jane%22,+price%3D1042", json!(["price"]), "<mark>"),
        ("name%3D%22Doe,+John%22", json!([]), "No task matches"),
        ("to%3Dada", json!(["order"]), "<mark>&quot;to&quot;:&quot;ada</mark>"),
        ("order%3D1042,+to%3Dbob", json!([]), "No task matches"),
        ("xxxx", json!(["large"]), "in its params"),
        ("params", json!([]), "No task matches"),
    ] {
        assert_eq!(
            column(&json!(manager.list(&format!("/v1/tasks?view=summary&q={q}"), "tasks").await), "id"),
            ids,
            "{q}"
        );
        assert_contains(&page(&manager, &format!("/tasks?q={q}")).await, marked);
    }
    for path in ["/tasks", "/errors"] {
        let refused = manager.get(&format!("{path}?q=kept&after=yesterday")).await;
        assert_eq!(refused.status, 422);
        ["value=\"kept\"", "value=\"yesterday\"", "after: "]
            .iter()
            .for_each(|part| assert_contains(&refused.text, part));
    }
}

#[tokio::test]
async fn a_log_follows_its_end_and_keeps_the_readers_place() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let script = "n=0; while :; do for _ in $(seq 40); do echo line $((n += 1)); done >&2; sleep 0.3; done";
    let methods = json!({"chatty": {"command": ["bash", "-c", script]}});
    let _executor = world.executor(APP).setting("methods", &methods).patient().join(&manager).await;
    manager.submit(named("a", stage("chatty", json!({})))).await;
    while_busy(&world, &manager, async {
        browser.open(&format!("{}/tasks/a", manager.url)).await;
        let log = "document.querySelector('.log')";
        browser.finds(&format!("{log}?.childElementCount > 200")).await;
        let grown = async || {
            let count = browser.evaluate(&format!("{log}.childElementCount")).await;
            browser.finds(&format!("{log}.childElementCount > {count}")).await;
        };
        grown().await;
        assert_eq!(
            browser.evaluate(&format!("{log}.scrollHeight - {log}.scrollTop - {log}.clientHeight < 2")).await,
            true
        );
        browser.evaluate(&format!("{log}.scrollTop = 500")).await;
        grown().await;
        assert_eq!(browser.evaluate(&format!("{log}.scrollTop")).await, 500);
    })
    .await;
}

#[tokio::test]
async fn thousands_of_short_lines_that_come_one_by_one_are_all_kept() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let executor = world.executor(APP).patient().join(&manager).await;
    manager.reaches(&manager.submit(named("a", probe(json!({"wait_for": "never"})))).await, "EXECUTED").await;
    let executor_id = executor.id().await;
    for number in 0..3_000 {
        let lines = json!([[now(), "info", format!("line {number}")]]);
        let report = json!({"task_id": "a", "attempt": 1, "stage": 0, "executor_id": executor_id, "number": number, "lines": lines});
        world.redis.send(MANAGER_STREAM, "write_log", report);
    }
    eventually("all are stored", async || manager.list("/v1/tasks/a/logs", "logs").await.len() == 3_000).await;
    assert_eq!(page(&manager, "/tasks/a").await.matches("<pre>line ").count(), 3_000);
}

#[tokio::test]
async fn the_line_that_raised_and_the_root_of_a_graph_are_in_view() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let traceback =
        format!("Traceback:\n{}    raise Declined(card)", "  File \"shop.py\", line 12, in charge\n".repeat(330));
    let error = json!({"type": "Declined", "message": "no such card", "details": {"traceback": traceback}});
    let link = |n: u32| named(&format!("t{n}"), echo(1)).with(json!({"depends_on": [format!("t{}", n - 1)]}));
    manager.submit_all([named("t0", probe(json!({"error": error})))].into_iter().chain((1..=100).map(link))).await;
    manager.reaches("t100", "CANCELLED").await;
    browser.open(&format!("{}/tasks/t0", manager.url)).await;
    let last = "[...document.querySelectorAll('.failure pre')].pop()";
    browser
        .finds(&format!(
            "{last}.innerText.endsWith('raise Declined(card)') && {IN_VIEW}({last}.getBoundingClientRect())"
        ))
        .await;
    browser.open(&format!("{}/tasks/t100", manager.url)).await;
    browser.shows("It is held up by t0 FAILED Declined: no such card").await;
    browser.finds(&format!("{IN_VIEW}(document.querySelector('#graph [data-key=t0]').getBoundingClientRect())")).await;
    assert!(
        column(&manager.get("/v1/tasks/t100/graph").await.expect(200)["nodes"], "id")
            .as_array()
            .unwrap()
            .contains(&json!("t0"))
    );
}

#[tokio::test]
async fn every_address_gives_a_page_that_says_when_it_is_partial() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().set("token", "main").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    browser.open(&format!("{}/no/such/page", manager.url)).await;
    browser.type_in("[name=token]", "main\n").await;
    browser.shows("Overview").await;
    for number in 0..28 {
        manager.post("/v1/boards/b/jobs", json!({"name": format!("job {number}")})).await.expect(201);
    }
    manager.done(&manager.submit(named("a", failing("Down"))).await).await;
    for _ in 0..2 {
        manager.act("a", "retry").await.expect(200);
        manager.done("a").await;
    }
    for (path, text) in [
        ("/tasks/", "More filters"),
        ("/sign-in", "Commonest errors"),
        ("/no/such/page", "There is no page at this address."),
        ("/tasks/%FF", "There is no page at this address."),
        ("/boards", "This shows 20 of its 28 open jobs."),
        ("/tasks/a", "2, by hand"),
        ("/errors?method=probe", "Down went wrong"),
    ] {
        browser.open(&format!("{}{path}", manager.url)).await;
        browser.shows(text).await;
    }
    manager.submit(task([failing("Newer")])).await;
    browser.shows("Newer went wrong").await;
    browser.open(&format!("{}/activity", manager.url)).await;
    browser.shows("All its tasks").await;
    assert_eq!(
        browser.evaluate("[...document.querySelectorAll('td a')].some((link) => /^\\d/.test(link.text))").await,
        false
    );
    manager.request("GET", "/v1/nothing").header("accept", "text/html").send().await.problem(404, &["route"]);
}
