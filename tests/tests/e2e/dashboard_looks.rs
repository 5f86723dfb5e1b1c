//! Every page, with long names, at three widths and in both themes.

use baton_tests::prelude::*;

use crate::{
    dashboard::named,
    steps::{function, send},
};

const METHOD: &str = "billing_reconcile_outstanding_invoices_daily";
const LONG_APP: &str = "payments-and-subscriptions-europe-west";

#[tokio::test]
async fn every_page_fits_and_passes_the_checks_of_accessibility() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().set("token", "main").start().await;
    let _executor = world.executor(LONG_APP).env("PROBE_METHODS", METHOD).patient().join(&manager).await;
    let traceback =
        "  File \"/srv/shop/billing/reconcile.py\", line 212, in reconcile\n    gateway.charge(invoice)\n".repeat(40);
    let error = json!({"type": "PaymentGatewayTemporarilyUnavailableError", "message": "the gateway did not answer in 30 s", "details": {"traceback": traceback}});
    let bad = stage(METHOD, json!({"order": 1042, "log": ["charging the card", "no answer"], "error": error}));
    let parts = json!([{"step": "reserve", "script": {"returns": 7}}, {"first": "quote", "time": "1ms"},
        {"together": [[{"first": "approval", "time": "3d"}], [{"receive": "withdrawal"}]]}]);
    let tasks = [
        named("invoice-2027-01-europe-west-000000001042", bad.clone()),
        named("after", echo(1)).with(json!({"depends_on": ["invoice-2027-01-europe-west-000000001042"]})),
        named("refund", function(parts)),
        named("running", stage(METHOD, json!({"progress": [0.4, "half way"], "wait_for": "never"}))),
        named("album", stage("_MAP_", json!({"items": [1, 2], "commands": [bad]}))),
        named("nightly", stage(METHOD, json!({})))
            .with(json!({"cron": "0 3 * * *", "timezone": "America/Argentina/Buenos_Aires"})),
    ];
    manager.submit_all(tasks.map(|task| task.with(json!({"app_name": LONG_APP})))).await;
    manager.patch("/v1/tasks/nightly", json!({"delay": 0})).await.expect(200);
    manager.post("/v1/boards/translations/jobs", json!({"name": METHOD, "details": {"from": "de"}})).await.expect(201);
    manager.put(&format!("/v1/types/{METHOD}"), json!({"max_retries": 3, "retention": "30d"})).await.expect(200);
    manager.reaches("album", "FAILED").await;
    send(&manager, "refund", "note", json!({"from": "ada"})).await;
    eventually("the charts have them", async || !manager.list("/v1/activity", "points").await.is_empty()).await;

    let pages = "/sign-in / /tasks /tasks?q=1042 /tasks?after=x /errors /activity /executors /schedules /boards /types \
        /tasks/invoice-2027-01-europe-west-000000001042 /tasks/after /tasks/refund /tasks/running /tasks/album /tasks/nightly /nothing";
    for (number, path) in pages.split_whitespace().enumerate() {
        browser.open(&format!("{}{path}", manager.url)).await;
        for (width, theme) in [(390, "light"), (1_024, "dark"), (1_440, "light")] {
            browser.resize(width).await;
            browser.use_theme(theme).await;
            browser.picture(&format!("{number:02}-{width}")).await;
            let usable = "[document.documentElement.scrollWidth <= innerWidth, \
                [...document.querySelectorAll('[type=search]')].every((it) => it.offsetWidth >= 200), \
                [...document.querySelectorAll('[open] textarea')].every((it) => it.offsetHeight >= 50)]";
            assert_eq!(browser.evaluate(usable).await, json!([true, true, true]), "{path} at {width}");
            if width < 1_440 {
                assert_eq!(browser.accessibility_faults().await, json!([]), "{path} at {width}, {theme}");
            }
        }
        if path == "/sign-in" {
            browser.type_in("[name=token]", "main\n").await;
            browser.shows("Commonest errors").await;
        }
    }
}
