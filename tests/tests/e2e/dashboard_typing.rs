//! The dashboard never loses the reader's work, and has a form for each message that a task waits for.

use baton_tests::prelude::*;

use crate::{
    dashboard::{failing, form, named, while_busy},
    steps::{function, send},
};

async fn value_of(browser: &Browser, name: &str) -> Value {
    browser.evaluate(&format!("document.querySelector('[name={name}]').value")).await
}

#[tokio::test]
async fn only_what_was_changed_is_saved_and_a_conflict_is_reported() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.done(&manager.submit(named("a", failing("Down")).with(json!({"kws": {"to": "wrong"}}))).await).await;
    let colleague = async |change: Value| manager.patch("/v1/tasks/a", change).await.expect(200);
    while_busy(&world, &manager, async {
        browser.open(&format!("{}/tasks/a", manager.url)).await;
        browser.type_in("[name=description]", "mine").await;
        colleague(json!({"kws": {"to": "right"}})).await;
        browser.click("[value=save]").await;
        browser.shows("Saved the changes.").await;
        assert_fields(&manager.task("a").await, json!({"description": "mine", "kws": {"to": "right"}}));
        assert_eq!(value_of(&browser, "kws").await, r#"{"to":"right"}"#);

        browser.replace_in("[name=kws]", r#"{"to": "mine"}"#).await;
        colleague(json!({"kws": {"to": "theirs"}, "priority": 7})).await;
        browser.shows("Priority").await;
        browser.click("[value=save]").await;
        assert_contains(&browser.shows("somebody else has changed").await, r#"is now: {"to":"theirs"}"#);
        assert_eq!(manager.task("a").await["kws"]["to"], "theirs");
        browser.click("[value=save]").await;
        manager.until("a", "the second save counts", |task| task["kws"]["to"] == "mine").await;
    })
    .await;
    let refused = form(&manager, "/tasks", "id=a&action=save&kws=%7Boops&description=kept").send().await;
    assert!(refused.status == 422 && refused.text.contains(">{oops</textarea>"), "{}", refused.text);
}

#[tokio::test]
async fn typing_outlasts_a_retry_that_begins_meanwhile() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let stages = [probe(json!({"fail_times": 1})), probe(json!({"wait_for": "gate"}))];
    manager.submit(task(stages).with(json!({"id": "a", "max_retries": 1, "retry_delay": "1h"}))).await;
    manager.reaches("a", "FAILED").await;
    browser.open(&format!("{}/tasks/a", manager.url)).await;
    browser.type_in("[name=meta]", r#"{"note": "half"#).await;
    manager.patch("/v1/tasks/a", json!({"delay": 0})).await.expect(200);
    browser.shows("a EXECUTED · Running").await;
    browser.press("\"").await;
    browser.press("}").await;
    browser.click("[value=save]").await;
    browser.shows("Saved the changes.").await;
    assert_eq!(manager.task("a").await["meta"], json!({"note": "half"}));
}

#[tokio::test]
async fn a_sign_in_that_ends_keeps_the_work_and_says_how_far_it_got() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().set("token", "main").start().await;
    manager.submit(named("a", echo(1)).with(json!({"delay": "1h"}))).await;
    let brief = manager.post("/v1/tokens", json!({"scopes": ["read", "manage"], "ttl": "6s"})).await.expect(201);
    browser.open(&format!("{}/tasks/a", manager.url)).await;
    browser.type_in("[name=token]", &format!("{}\n", brief["token"].as_str().unwrap())).await;
    browser.click("#edit summary").await;
    browser.type_in("[name=description]", "not lost").await;
    assert!(!browser.shows("Your sign-in has expired.").await.contains("Not due"));
    browser.type_in("[name=token]", "wrong\n").await;
    browser.shows("That token is wrong").await;
    browser.replace_in("[name=token]", "main\n").await;
    browser.click("[value=save]").await;
    browser.shows("Saved the changes.").await;
    assert_eq!(manager.task("a").await["description"], "not lost");

    // The manager's own reply to the first part, as if that had run out of time with more to do.
    manager.submit_all(vec![task([echo(1)]).with(json!({"delay": "1h"})); 9]).await;
    browser.open(&format!("{}/tasks", manager.url)).await;
    let cut_short = "(window.fetch = ((real) => async (url, options) => {
        if (!options.body?.has('confirmed') || window.wasCut) return real(url, options);
        window.wasCut = await real('/sign-out', {method: 'POST'});
        const fields = [...options.body].map(([name, value]) => `<input name=${name} value=${value}>`).join('');
        return new Response(`<main id=main><form id=more><p id=notice>Paused 3 tasks of 10 so far.</p>${fields}`);
    })(fetch), 0)";
    browser.evaluate(cut_short).await;
    browser.click("[name=all][value=pause]").await;
    browser.answer(true).await;
    browser.shows("Paused 3 tasks of 10 so far. Sign in to go on.").await;
    browser.type_in("[name=token]", "main\n").await;
    browser.shows("Paused 10 tasks.").await;
}

#[tokio::test]
async fn signing_out_clears_a_search_and_two_managers_keep_their_own_sign_ins() {
    let (worlds, browser) = ([World::any().await, World::any().await], Browser::start().await);
    let (one, two) =
        (worlds[0].manager().set("token", "one").start().await, worlds[1].manager().set("token", "two").start().await);
    one.submit(named("secret", echo(1))).await;
    for (manager, token) in [(&one, "one\n"), (&two, "two\n")] {
        browser.open(&format!("{}/sign-in", manager.url)).await;
        browser.type_in("[name=token]", token).await;
        browser.shows("Overview").await;
    }
    browser.open(&format!("{}/tasks?q=secre", one.url)).await;
    browser.shows("does not refresh itself").await;
    // As another tab would.
    browser.evaluate("fetch('/sign-out', {method: 'POST'}).then(() => 0)").await;
    browser.shows("Sign in to Baton").await;
    assert_eq!(browser.evaluate("document.body.innerHTML.includes('secret')").await, false);
    browser.open(&two.url).await;
    browser.shows("Nothing has run yet").await;
}

#[tokio::test]
async fn each_open_wait_has_a_form_and_a_race_shows_who_won() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let lookalike = json!({"step": "plain", "script": {"returns": {"name": "nobody", "value": 1}}});
    let sides = json!([[{"receive": "note"}], [{"receive": "other"}], [{"first": "approval", "time": "1h"}]]);
    manager
        .reaches(&manager.submit(named("a", function(json!([lookalike, {"together": sides}])))).await, "WAITING")
        .await;
    while_busy(&world, &manager, async {
        browser.open(&format!("{}/tasks/a", manager.url)).await;
        browser.type_in("[data-key=other] textarea", "\"too late\"").await;
        browser.type_in("[data-key=approval] textarea", "yes").await;
        send(&manager, "a", "stray", json!(1)).await;
        send(&manager, "a", "other", json!(2)).await;
        browser.shows("Unread messages (1)").await;
        browser.finds("document.querySelector('[data-gone] [data-key=other]')").await;
        browser.click("[data-key=other] button").await;
        browser.shows("that wait has ended").await;

        browser.click("[data-key=approval] button").await;
        browser.shows("Put text in double quotes").await;
        assert_eq!(browser.evaluate("document.querySelector('[data-key=approval] textarea').value").await, "yes");
        browser.replace_in("[data-key=approval] textarea", r#"{"ok": true}"#).await;
        browser.click("[data-key=approval] button").await;
        assert_eq!(browser.shows("won by ").await.matches("won by").count(), 1);
        browser.click("[data-key=note] button").await;
        browser.shows("a FINISHED").await;
    })
    .await;
    assert_eq!(manager.task("a").await["result"][0][1], json!([[null], [2], [{"ok": true}]]));
}

#[tokio::test]
async fn a_wait_that_has_its_message_takes_no_second_one() {
    let world = World::any().await;
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    manager.reaches(&manager.submit(named("a", function(json!([{"receive": "approval"}])))).await, "WAITING").await;
    manager.act("a", "pause").await.expect(200);
    let shown = manager.get("/tasks/a").await.text;
    let wait = shown.split_once("name=\"wait\" value=\"").unwrap().1.split_once('"').unwrap().0;
    for (message, status) in [("true", 200), ("false", 409)] {
        let fields = format!("id=a&action=send&name=approval&wait={wait}&message={message}");
        assert_eq!(form(&manager, "/tasks", &fields).send().await.status, status);
    }
    assert_contains(&manager.get("/tasks/a").await.text, "has come, and is read when the task goes on");
}
