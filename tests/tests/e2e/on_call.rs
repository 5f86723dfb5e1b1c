//! The nine jobs of a person on call. Each takes at most three actions from the overview, or two `baton` commands.

use baton_tests::prelude::*;

const TRACEBACK: &str =
    "Traceback (most recent call last):\n  File \"shop.py\", line 12, in charge\nValueError: no such card";

/// A shop on a bad night.
async fn bad_night(world: &World) -> (Manager, Executor) {
    let manager = world.manager().start().await;
    let executor = world.executor(APP).setting("concurrency", 32).patient().join(&manager).await;
    let named = |id: &str, stage: Value, after: &[&str]| task([stage]).with(json!({"id": id, "depends_on": after}));
    let error = json!({"type": "ValueError", "message": "no such card", "details": {"traceback": TRACEBACK}});
    let charge = probe(json!({"order": 1042, "log": ["charging \u{202e}drac 4242"], "error": error}));
    let item = |n: u32| {
        if n >= 40 { json!({"n": n, "error": {"type": "Corrupt", "message": "bad image"}}) } else { json!({"n": n}) }
    };
    let map = json!({"items": Vec::from_iter((0..52).map(item)), "commands": [probe(json!("[item]"))]});
    let nightly = probe(json!({"sleep": "50ms", "error": {"type": "DiskFull", "message": "no room"}}));
    manager
        .submit_all([
            named("charge", charge, &[]),
            named("extract", stage("sleep", json!({"seconds": "soon"})), &[]),
            named("transform", echo(1), &["extract"]),
            named("publish", echo(1), &["transform"]),
            named("album", stage("_MAP_", map), &[]),
            named("nightly", nightly, &[]).with(json!({"cron": "@yearly"})),
        ])
        .await;
    manager.patch("/v1/tasks/nightly", json!({"delay": 0})).await.expect(200);
    let timeout = probe(json!({"error": {"type": "Timeout", "message": "no answer"}}));
    manager.submit_all(vec![task([timeout]); 500]).await;
    eventually("all have failed", async || {
        let counts = column(&json!(manager.list("/v1/errors", "errors").await), "count");
        if counts == json!([500, 12, 1, 1, 1, 1]) { Ok(()) } else { Err(counts) }
    })
    .await;
    (manager, executor)
}

async fn only_the_timeouts_were_retried(manager: &Api) {
    let attempts = async |kind: &str| {
        column(
            &json!(manager.list(&format!("/v1/tasks?status=FAILED&limit=1000&error_type={kind}"), "tasks").await),
            "attempt",
        )
    };
    manager.counts("FAILED", 515).await;
    assert_eq!([attempts("Timeout").await, attempts("Corrupt").await], [json!(vec![2; 500]), json!(vec![1; 12])]);
}

#[tokio::test]
async fn each_job_takes_three_actions_in_a_browser() {
    let (world, browser) = (World::new(Backend::Postgres).await, Browser::start().await);
    let (manager, _executor) = bad_night(&world).await;
    let home = async || browser.open(&manager.url).await;
    let text_of = async |selector: &str| {
        browser
            .evaluate(&format!("[...document.querySelectorAll('{selector}')].map((it) => it.textContent).join('|')"))
            .await
    };
    let open = async |text: &str, id: &str| {
        home().await;
        browser.type_in("[role=search] input", &format!("{text}\n")).await;
        browser.click(&format!("#list a[href='/tasks/{id}']")).await;
    };

    // Find the task for order 1042, and read its traceback and its log.
    open("1042", "charge").await;
    let page = browser.shows(TRACEBACK).await;
    assert!(page.contains("charging \\u202edrac 4242") && !page.contains('\u{202e}'), "{page}");

    // See which errors are commonest, and retry the 500 with one of them.
    home().await;
    assert_contains(text_of("#errors strong").await.as_str().unwrap(), "Timeout|500|Corrupt|12");
    browser.click("#errors tr:first-child button").await;
    assert_contains(&browser.question().await, "Retry 500 tasks?");
    browser.answer(true).await;
    browser.shows("Retried 500 tasks.").await;
    only_the_timeouts_were_retried(&manager).await;

    // See where a fan-out is stuck, and a graph.
    open("album", "album").await;
    browser.shows("Subtasks").await;
    assert!(text_of(".tree .status").await.as_str().unwrap().starts_with(&format!("{}FINISHED", "FAILED|".repeat(12))));
    open("publish", "publish").await;
    browser.shows("Dependencies").await;
    assert_eq!(text_of("#graph text.id").await, "extract|transform|publish");
    assert_eq!(text_of("#graph .FAILED .id").await, "extract");

    // Correct a param and go on.
    home().await;
    browser.click("#errors a[href='/tasks/extract']").await;
    browser.replace_in("[name=commands]", r#"[{"method": "sleep", "params": {"seconds": 0}}]"#).await;
    // What has been typed outlasts the page's next refresh.
    manager.patch("/v1/tasks/extract", json!({"priority": 7})).await.expect(200);
    browser.shows("Priority").await;
    browser.click("[value=save_and_retry]").await;
    browser.shows("Saved the changes.").await;
    manager.reaches("publish", "FINISHED").await;

    // See whether the cron task ran, and how long its runs take.
    home().await;
    browser.click("nav a[href='/schedules']").await;
    assert_contains(&browser.shows("Last run").await, "DiskFull: no room");
    browser.click("td a.id").await;
    browser.shows("Began").await;
    assert!(text_of("#runs [data-label=Lasted]").await.as_str().unwrap().ends_with('s'));

    // See the last day.
    home().await;
    browser.click(".ranges a:nth-child(2)").await;
    assert_contains(&browser.shows("1 day ago").await, "Mean duration");

    // Drain one executor.
    home().await;
    browser.click("nav a[href='/executors']").await;
    browser.click("[name=drain]").await;
    browser.shows("drained").await;
    assert_eq!(manager.executors().await[0]["draining"], true);
}

#[tokio::test]
async fn each_job_takes_two_commands() {
    let world = World::any().await;
    let (manager, executor) = bad_night(&world).await;
    let run = |arguments: &str| {
        world.command("baton").args(arguments.split(' ')).env("BATON_URL", &manager.url).output().unwrap()
    };
    let baton = |arguments: &str| {
        let output = run(arguments);
        assert!(output.status.success(), "{arguments}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    let rows = |table: String| {
        Vec::from_iter(table.lines().skip(1).map(|row| Vec::from_iter(row.split_whitespace()).join(" ")))
    };

    assert!(rows(baton("list -q \"order\":1042"))[0].starts_with("charge app FAILED"));
    let shown = baton("get charge");
    assert!(
        shown.contains("\"order\":1042") && shown.contains("\n      File \"shop.py\", line 12, in charge\n"),
        "{shown}"
    );
    assert_contains(&baton("logs charge --follow"), "warning  charging \\u202edrac 4242");

    assert!(rows(baton("errors"))[0].starts_with("500 Timeout probe app"));
    let unasked = run("bulk retry --error-type Timeout");
    assert_eq!(unasked.status.code(), Some(2));
    assert_contains(&String::from_utf8_lossy(&unasked.stderr), "This would retry 500 tasks");
    assert_contains(&baton("bulk retry --error-type Timeout --yes"), "500 changed");
    only_the_timeouts_were_retried(&manager).await;

    assert_eq!(baton("get album").matches("Corrupt: bad image").count(), 12);
    let graph = ["extract sleep FAILED invalid_params", "transform echo CANCELLED"];
    assert!(rows(baton("graph publish")).iter().zip(graph).all(|(row, start)| row.starts_with(start)));
    assert_eq!(run("retry transform").status.code(), Some(5));
    baton(r#"edit extract --params {"seconds":9} --param seconds=0 --retry"#);
    manager.reaches("publish", "FINISHED").await;

    let runs = rows(baton("runs nightly"));
    assert!(runs.len() == 1 && runs[0].contains(" FAILED ") && runs[0].ends_with("DiskFull: no room"), "{runs:?}");
    eventually("the day has them", async || baton("activity --range day").contains("█")).await;
    assert_contains(&baton("executors"), &executor.id().await);
    assert_contains(&baton(&format!("drain {} --wait", executor.id().await)), "takes no more tasks, and is running 0");
}

#[tokio::test]
async fn the_dashboard_goes_on_searching_by_itself() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let idle = |fields: Value| task([echo(1)]).with(json!({"delay": "1h"})).with(fields);
    manager.submit(idle(json!({"id": "oldest", "meta": "needle"}))).await;
    // SQL cannot tell these from it, so whole pages come back with nothing to show.
    manager.submit_all(vec![idle(json!({"user_id": "needle"})); 200]).await;
    assert_eq!(manager.list("/v1/tasks?q=needle&limit=50", "tasks").await.len(), 0);
    browser.open(&format!("{}/tasks?q=needle", manager.url)).await;
    assert!(!browser.shows("oldest").await.contains("Older"));
    browser.open(&format!("{}/tasks?q=user_id", manager.url)).await;
    browser.shows("No task matches").await;
}
