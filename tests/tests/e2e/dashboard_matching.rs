//! The dashboard's buttons for all tasks that match.

use baton_tests::{Browser, prelude::*};

fn later(app: &str) -> Value {
    task([echo(1)]).with(json!({"delay": "1h", "app_name": app}))
}

#[tokio::test]
async fn all_matching_acts_on_what_the_screen_says_and_asks_with_the_filter_and_the_count() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    manager.submit_all(vec![later("mail"); 3]).await;
    manager.submit_all([later("shop"), later("shop").with(json!({"delay": null, "cron": "@yearly"}))]).await;
    browser.open(&format!("{}/tasks", manager.url)).await;
    browser.click("[name=all][value=cancel]").await;
    assert_contains(&browser.question().await, "Cancel 5 tasks? There is no filter");
    browser.answer(false).await;
    browser.shows("Nothing was changed.").await;
    assert_eq!(manager.count("CANCELLED").await, 0);

    // It is chosen but not applied, and then the page gains an application that comes before it.
    browser.click("[name=app_name] option:nth-child(2)").await;
    manager.submit(later("billing")).await;
    let options = async || browser.evaluate("document.querySelector('[name=app_name]').length").await == 4;
    eventually("the page has the new application", options).await;
    browser.click("[name=all][value=cancel]").await;
    assert_contains(&browser.question().await, "Cancel 3 tasks? The filter is Application: mail.");
    let not_counted = manager.submit(later("mail")).await;
    browser.answer(true).await;
    browser.shows("Cancelled 3 tasks.").await;
    let cancelled = manager.list("/v1/tasks?status=CANCELLED", "tasks").await;
    assert_eq!(column(&json!(cancelled), "app_name"), json!(["mail", "mail", "mail"]));
    assert_eq!(manager.task(&not_counted).await["status"], "IDLE");

    // The controls count, and not the address that the list came from.
    browser.open(&format!("{}/tasks?app_name=mail", manager.url)).await;
    browser.click("#filters summary").await;
    browser.type_in("[name=group]", "<b>none").await;
    browser.click("[name=all][value=retry]").await;
    browser.shows("There is no task to retry. The filter is Application: mail, Group: <b>none.").await;

    browser.open(&format!("{}/tasks?status=IDLE&status=CANCELLED", manager.url)).await;
    browser.click("[name=all][value=retry]").await;
    assert_contains(&browser.question().await, "Retry 3 tasks? The filter is Status: IDLE,CANCELLED.");
    browser.answer(true).await;
    browser.shows("Retried 3 tasks.").await;
}

#[tokio::test]
async fn all_matching_asks_with_no_script_too() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    manager.submit_all([later("mail"), later("shop")]).await;
    let no_script = json!({"cmd": "Emulation.setScriptExecutionDisabled", "params": {"value": true}});
    browser.call("/goog/cdp/execute", no_script).await;
    browser.open(&format!("{}/tasks", manager.url)).await;
    browser.click("[name=app_name] option:nth-child(3)").await;
    browser.click("[name=all][value=cancel]").await;
    browser.shows("Cancel 1 task? The filter is Application: shop.").await;
    assert_eq!(manager.count("CANCELLED").await, 0);
    browser.click("#question button").await;
    browser.shows("Cancelled 1 task.").await;
    assert_eq!(manager.list("/v1/tasks?status=CANCELLED", "tasks").await[0]["app_name"], "shop");
}
