//! Steps in the dashboard and in `baton`.

use baton_tests::prelude::*;

use crate::steps::{function, recorded, send, step, steps_begun};

fn order() -> Value {
    let parts = json!([step("charge"), {"receive": "approval", "timeout": "3d"}, step("<b>ship</b>")]);
    task([function(parts)]).with(json!({"id": "order"}))
}

#[tokio::test]
async fn the_dashboard_shows_steps_and_the_wait_and_runs_again_from_a_step() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.reaches(&manager.submit(order()).await, "WAITING").await;
    browser.open(&format!("{}/tasks/order", manager.url)).await;
    assert_contains(&browser.shows("Waiting for the message `approval`, until").await, "\"charge\"");
    send(&manager, "order", "stray", json!("<b>hello</b>")).await;
    assert_contains(&browser.shows("Unread messages (1)").await, "<b>hello</b>");
    send(&manager, "order", "approval", json!({"ok": true})).await;
    assert_contains(&browser.shows("order FINISHED").await, "{\"ok\":true}");
    browser.click("#steps tr:last-child button").await;
    assert_contains(&browser.question().await, "<b>ship</b>");
    browser.answer(true).await;
    eventually("it ran again", async || steps_begun(&world, "order") == ["charge", "<b>ship</b>", "<b>ship</b>"]).await;

    let long = manager.run(task([function(json!(vec![step("page"); 250]))])).await;
    browser.open(&format!("{}/tasks/{}", manager.url, id_of(&long))).await;
    assert_contains(&browser.shows("151 to 250 of 250").await, "page#250");
    browser.click("#steps a").await;
    assert_contains(&browser.shows("51 to 150 of 250").await, "page#51");
}

#[tokio::test]
async fn baton_shows_steps_sends_a_message_and_runs_again_from_a_step() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let baton = |arguments: &str| {
        let output = world.command("baton").args(arguments.split(' ')).env("BATON_URL", &manager.url).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    manager.reaches(&manager.submit(order()).await, "WAITING").await;
    let shown = baton("get order");
    assert_contains(&shown, "waiting for the message `approval`");
    let row = shown.lines().find(|line| line.starts_with("charge")).unwrap();
    assert!(row.contains("s ") && row.ends_with("\"charge\""), "{row}");
    let wait = shown.lines().find(|line| line.starts_with("approval")).unwrap();
    assert_contains(wait, "the message `approval`, or 20");

    baton("message order --name aproval 7");
    baton("message order --name approval --idempotency-key k true");
    manager.finished("order").await;
    let shown = baton("get order");
    assert!(shown.lines().any(|line| line.split_whitespace().eq(["aproval", "7"])), "{shown}");
    baton("retry order --from-step approval");
    manager.reaches("order", "WAITING").await;
    assert_eq!(recorded(&manager, "order").await, json!(["charge"]));
    assert_eq!(column(&serde_json::from_str(&baton("steps order --json")).unwrap(), "result"), json!(["charge"]));
}
