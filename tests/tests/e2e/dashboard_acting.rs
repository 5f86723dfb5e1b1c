//! The dashboard acts on what the reader saw, does no more than it asked, and says what it did.

use baton_tests::prelude::*;

use crate::{
    dashboard::{failing, form, named, while_busy},
    steps::function,
};

#[tokio::test]
async fn a_key_acts_on_the_row_that_had_the_focus_however_the_list_has_moved() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.submit_all(["other", "meant"].map(|id| named(id, failing("Down")))).await;
    manager.counts("FAILED", 2).await;
    while_busy(&world, &manager, async {
        browser.open(&format!("{}/tasks", manager.url)).await;
        browser.evaluate("document.querySelector('[value=meant]').focus()").await;
        manager.submit(named("newcomer", failing("Down"))).await;
        browser.shows("newcomer").await;
        browser.press(" ").await;
        // Even when it has been pushed off the page.
        manager.submit_all(vec![task([echo(1)]); 60]).await;
        browser.finds("document.querySelector('[data-key=meant][data-gone] :checked:focus')").await;
        browser.click("[name=action][value=retry]").await;
        browser.shows("Retried meant.").await;
    })
    .await;
    manager.until("meant", "it has run again", |task| task["attempt"] == 2).await;
    assert_eq!([&manager.task("other").await["attempt"], &manager.task("newcomer").await["attempt"]], [1, 1]);
}

#[tokio::test]
async fn the_executor_that_had_the_focus_is_drained_and_a_second_click_does_nothing() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let meant = world.executor("middle").patient().join(&manager).await;
    let draining = async || {
        let all = manager.executors().await;
        json!(all.iter().filter(|it| it["draining"] == true).map(|it| &it["app_name"]).collect::<Vec<_>>())
    };
    while_busy(&world, &manager, async {
        browser.open(&format!("{}/executors", manager.url)).await;
        browser.evaluate(&format!("document.querySelector('[value={}]').focus()", json!(meant.id().await))).await;
        let _first = world.executor("above").patient().join(&manager).await;
        browser.shows("above").await;
        browser.press("\n").await;
        browser.shows("takes no more").await;
        browser.press("\n").await;
        assert_eq!(draining().await, json!(["middle"]));

        browser.double_click("[name=drain]", browser.shows("takes no more")).await;
        browser
            .finds("document.querySelectorAll('[name=resume]').length == 2 && !main.hasAttribute('aria-busy')")
            .await;
        let _sign = world.executor("later").patient().join(&manager).await;
        browser.shows("later").await;
        assert_eq!(draining().await.as_array().unwrap().len(), 2);
    })
    .await;

    manager
        .submit(named("once", probe(json!({"fail_times": 1, "wait_for": "gate"}))).with(json!({"delay": "1h"})))
        .await;
    manager.act("once", "cancel").await.expect(200);
    browser.open(&format!("{}/tasks/once", manager.url)).await;
    browser.double_click("#retry", async {}).await;
    assert!(!browser.shows("Retried once.").await.contains("can be retried"));
}

#[tokio::test]
async fn all_matching_leaves_the_tasks_that_came_to_match_after_it_asked() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).setting("concurrency", 64).patient().join(&manager).await;
    let stuck = probe(json!({"wait_for": "never"}));
    let held = task([stuck.clone()]).with(json!({"depends_on": ["gate"]}));
    manager.submit(named("gate", stage("_MESSAGE_", json!({})))).await;
    manager.submit_all([vec![held; 40], vec![task([stuck]); 2]].concat()).await;
    manager.counts("EXECUTED", 2).await;
    let bulk = async |cursor: &str, dry_run| {
        let body = json!({"action": "pause", "filter": {"status": "EXECUTED"}, "dry_run": dry_run});
        manager.post(&format!("/v1/bulk?cursor={cursor}"), body).await.expect(200)
    };
    let counted = bulk("", true).await;
    browser.open(&format!("{}/tasks?status=EXECUTED", manager.url)).await;
    browser.click("[name=all][value=cancel]").await;
    assert_contains(&browser.question().await, "Cancel 2 tasks?");
    manager.post("/v1/tasks/gate/message", json!(1)).await.expect(200);
    manager.counts("EXECUTED", 42).await;
    assert_eq!(bulk(counted["first"].as_str().unwrap(), true).await["matched"], 2);
    browser.answer(true).await;
    browser.shows("Cancelled 2 tasks.").await;
    assert_eq!((manager.count("CANCELLED").await, manager.count("EXECUTED").await), (2, 40));
}

#[tokio::test]
async fn a_question_names_what_follows() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let root = |n| named(&format!("root{n}"), echo(1)).with(json!({"delay": "1h", "group": "roots"}));
    let after = |n: u32| {
        let before = if n < 15 { format!("root{}", n % 3) } else { format!("after{}", n - 15) };
        named(&format!("after{n}"), echo(1)).with(json!({"depends_on": [before, "root0"]}))
    };
    manager.submit_all((0..3).map(root).chain((0..30).map(after))).await;
    manager.submit(named("nightly", echo(1)).with(json!({"cron": "0 3 * * *", "timezone": "Asia/Tokyo"}))).await;
    manager.run(named("done", echo(1)).with(json!({"commands": [echo(1), echo(2)], "next_task": "nightly"}))).await;
    manager.until("nightly", "it has followed", |task| task["status"] == "IDLE" && task["attempt"] == 1).await;
    for (id, button, named) in [
        ("root0", "#cancel", "also cancels 30 other tasks"),
        ("nightly", "#cancel", "A schedule that is cancelled will not run again."),
        ("nightly", "#reset", "03:00:00 Asia/Tokyo"),
        ("done", "#reset", "It forgets 2 results. When it finishes, it starts nightly again."),
    ] {
        browser.open(&format!("{}/tasks/{id}", manager.url)).await;
        browser.click(button).await;
        assert_contains(&browser.question().await, named);
        browser.answer(false).await;
        browser.shows("Nothing was changed.").await;
    }
    let asked =
        world.command("baton").args(["bulk", "cancel", "--group", "roots"]).env("BATON_URL", &manager.url).output();
    assert_contains(&String::from_utf8_lossy(&asked.unwrap().stderr), "cancel 3 tasks, and with them 30 of their");
    assert_eq!(manager.count("CANCELLED").await, 0);

    browser.open(&format!("{}/tasks?group=roots", manager.url)).await;
    browser.click("[name=all][value=cancel]").await;
    assert_contains(
        &browser.question().await,
        "Cancel 3 tasks? The filter is Group: roots. That also reaches 30 other tasks",
    );
    browser.answer(true).await;
    browser.shows("Cancelled 3 tasks, and with them 30 other tasks").await;
    manager.counts("CANCELLED", 33).await;
}

#[tokio::test]
async fn pause_says_that_a_running_task_goes_on() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.reaches(&manager.submit(named("a", probe(json!({"wait_for": "gate"})))).await, "EXECUTED").await;
    assert_contains(&form(&manager, "/tasks", "all=pause").send().await.text, "Running now: 1.");
    assert_contains(&form(&manager, "/tasks", "action=pause&id=a").send().await.text, "a is still running.");
    assert_contains(&manager.get("/tasks/a").await.text, "If that is its last, it ends as usual.");
    let paused = world.command("baton").args(["pause", "a"]).env("BATON_URL", &manager.url).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&paused.stderr), "pauses after its present stage");
}

#[tokio::test]
async fn a_parent_goes_on_when_the_last_of_its_failed_subtasks_is_mended() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let bad = json!({"error": {"type": "Corrupt", "message": "bad image"}});
    let map = stage("_MAP_", json!({"items": [{}, bad, bad], "commands": [probe(json!("[item]"))]}));
    let top = function(json!([{"call": "album", "task": task([map, echo("done")])}])).with(json!({"templates": false}));
    manager.submit_all([named("top", top), named("after", echo(1)).with(json!({"depends_on": ["top"]}))]).await;
    manager.reaches("after", "CANCELLED").await;
    let children = manager.list("/v1/tasks?error_type=Corrupt", "tasks").await;
    assert_eq!(children.len(), 2);
    for (child, outcome) in children.iter().zip(["still has 1 unfinished subtask", "and 3 tasks that it had held up."])
    {
        browser.open(&format!("{}/tasks/{}", manager.url, id_of(child))).await;
        browser.replace_in("[name=commands]", r#"[{"method": "echo"}]"#).await;
        browser.click("[value=save_and_retry]").await;
        browser.shows(outcome).await;
    }
    manager.reaches("after", "FINISHED").await;
    for child in &children {
        assert_eq!(manager.task(id_of(child)).await["attempt"], 2);
    }
}

#[tokio::test]
async fn actions_on_a_fan_out_say_what_they_do_not_reach() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let map = |items: Value| stage("_MAP_", json!({"items": items, "commands": [probe(json!("[item]"))]}));
    let undone = task([echo(1).with(json!({"revert": {"method": "echo"}})), map(json!([{"fail_times": 1}]))]);
    manager
        .submit_all([named("open", map(json!([{}, {"wait_for": "never"}]))), undone.with(json!({"id": "undone"}))])
        .await;
    manager.done("undone").await;
    manager.counts("FINISHED", 1).await;
    let post = async |fields: &str| form(&manager, "/tasks", fields).send().await.text;
    assert_contains(&post("action=pause&id=open").await, "Those subtasks go on");
    assert_contains(
        &post("all=delete&status=FINISHED&confirmed=true&asked=1").await,
        "1 task refused, as one does while its parent",
    );
    assert_contains(&post("all=retry&parent_id=undone").await, "A parent that has failed stays FAILED");
    let child = manager.list("/v1/tasks?parent_id=undone", "tasks").await.remove(0);
    assert_contains(&post(&format!("action=retry_with_dependents&id={}", id_of(&child))).await, "has been reverted");
    assert_eq!(manager.task("undone").await["status"], "FAILED");
}
