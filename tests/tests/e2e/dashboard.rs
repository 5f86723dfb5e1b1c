//! The dashboard, in a real browser and as plain HTTP.

use baton_tests::prelude::*;

const PAGES: [&str; 7] = ["/", "/tasks", "/errors", "/executors", "/schedules", "/boards", "/types"];

on_both_databases!(a_task_that_is_not_running_says_why, lists_are_searched_paged_and_kept_to_the_tokens_applications);

pub async fn page(api: &Api, path: &str) -> String {
    let reply = api.get(path).await;
    assert_eq!(reply.status, 200, "{path}: {}", reply.text);
    reply.text.split_once("<main").unwrap().1.split_once("</main>").unwrap().0.to_owned()
}

pub fn form(api: &Api, path: &str, fields: &str) -> Request {
    api.request("POST", path).header("content-type", "application/x-www-form-urlencoded").body(fields.to_owned())
}

/// Runs `work` while tasks of the application `busy` arrive, end, fail and are retried.
pub async fn while_busy(world: &World, manager: &Api, work: impl Future<Output = ()>) {
    let _executor = world.executor("busy").patient().join(manager).await;
    let arrive = async {
        loop {
            let flaky = task([probe(json!({"fail_times": 1}))]).with(json!({"max_retries": 1, "retry_delay": 0.5}));
            manager.submit_all([task([echo(1)]), flaky].map(|task| task.with(json!({"app_name": "busy"})))).await;
            tokio::time::sleep(Duration::from_millis(400)).await;
        }
    };
    tokio::select! {
        () = work => {}
        () = arrive => {}
    }
}

pub fn failing(kind: &str) -> Value {
    probe(json!({"error": {"type": kind, "message": format!("{kind} went wrong")}}))
}

pub fn named(id: &str, stage: Value) -> Value {
    task([stage]).with(json!({"id": id}))
}

#[tokio::test]
async fn an_operator_signs_in_finds_a_failed_task_retries_it_and_sees_it_finish() {
    let (world, browser) = (World::new(Backend::Postgres).await, Browser::start().await);
    let mut manager = world.manager().set("token", "open sesame").start().await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    let fails_once = probe(json!({"fail_times": 1, "error": {"type": "smtp", "message": "the mailbox is full"}}));
    let mail = task([echo(1), fails_once, probe(json!({"wait_for": "gate"}))]).with(json!({"id": "mail/7 é"}));
    manager.post("/v1/tasks?wait=40s", mail).await.expect(201);
    manager.run(task([echo(1)]).with(json!({"id": "fine"}))).await;

    browser.open(&manager.url).await;
    browser.type_in("[name=token]", "wrong\n").await;
    browser.shows("That token is wrong").await;
    browser.type_in("[name=token]", "open sesame\n").await;
    browser.click("a.FAILED").await;
    assert!(!browser.shows("mail/7 é").await.contains("fine"));
    browser.click("td a.id").await;
    assert_contains(&browser.shows("Error in stage 1: smtp").await, "the mailbox is full");
    assert_eq!(browser.evaluate("[document.cookie, window.mark = 'kept']").await, json!(["", "kept"]));
    browser.type_in("#retry", "\n").await;
    browser.shows("mail/7 é EXECUTED").await;
    world.open("gate");
    assert!(!browser.shows("mail/7 é FINISHED").await.contains("Error in stage"));

    manager.process.kill();
    browser.shows("This page is out of date").await;
    manager.restart().await;
    eventually("it is live again", async || browser.evaluate("document.getElementById('stale').hidden").await == true)
        .await;
    assert_eq!(browser.evaluate("window.mark").await, "kept", "the page was reloaded");
    browser.click(".corner button").await;
    browser.shows("Sign in to Baton").await;
}

#[tokio::test]
async fn a_selection_or_a_whole_filter_is_retried_or_cancelled() {
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let later = |group: &str| task([echo(1)]).with(json!({"delay": "1h", "group": group}));
    manager.submit_all(vec![later("doomed"); 620]).await;
    let spared = manager.submit_all(vec![later("spared"); 3]).await;
    browser.open(&format!("{}/tasks", manager.url)).await;
    browser.click("#filters summary").await;
    browser.type_in("[name=group]", "doomed\n").await;
    eventually("it is filtered", async || browser.evaluate("location.search").await.to_string().contains("doomed"))
        .await;
    browser.click("[name=all][value=cancel]").await;
    browser.answer(true).await;
    browser.shows("Cancelled 620 tasks.").await;
    assert_eq!((manager.count("CANCELLED").await, manager.count("IDLE").await), (620, 3));

    browser.open(&format!("{}/tasks", manager.url)).await;
    browser.click("#every").await;
    browser.click("[name=action][value=retry]").await;
    browser.shows("Retried 47 of 50 tasks.").await;
    browser.click(&format!("[value='{}']", spared[0])).await;
    browser.click("[name=action][value=retry]").await;
    browser.shows("only a FAILED or CANCELLED task can be retried").await;
    assert_eq!(manager.count("CANCELLED").await, 620 - 47);
}

#[tokio::test]
async fn markup_is_text_on_every_page_and_every_page_fits_a_phone() {
    const MARKUP: &str = r#""'><img src=x onerror=window.ran=1></pre></title><script>window.ran=1</script>"#;
    let (world, browser) = (World::any().await, Browser::start().await);
    let manager = world.manager().start().await;
    let _executor = world.executor(APP).env("PROBE_METHODS", MARKUP).patient().join(&manager).await;
    let links =
        ["javascript:window.ran=1", " \tJavaScript:window.ran=1", "data:text/html,x", "https://example.com/\"x"];
    let links = json!({"msg": MARKUP, "links": links.map(|url| json!({"text": MARKUP, "url": url}))});
    let subtask = task([probe(json!({"returns": links}))]).with(json!({"is_result": true}));
    let error = json!({"type": MARKUP, "message": MARKUP, "details": {MARKUP: MARKUP}});
    let stages = [
        stage(MARKUP, json!({"returns": {MARKUP: MARKUP}, "spawn": [subtask]})),
        echo(&links),
        probe(json!({"progress": [0.5, MARKUP], "error": error})),
    ];
    let text_fields = ["id", "description", "meta", "group", "user_id", "unique_key", "concurrency_key", "type"];
    let fields = Value::from_iter(text_fields.map(|field| (field, MARKUP)));
    let encoded = String::from_iter(MARKUP.bytes().map(|byte| format!("%{byte:02X}")));
    manager.put(&format!("/v1/types/{encoded}"), json!({"kws": {MARKUP: MARKUP}})).await.expect(200);
    manager.post("/v1/tasks?wait=40s", task(stages).with(fields)).await.expect(201);
    manager.submit(task([echo(1)]).with(json!({"id": format!("cron{MARKUP}"), "cron": "@yearly"}))).await;
    manager.post("/v1/boards/b/jobs", json!({"id": "job", "name": MARKUP, "details": MARKUP})).await.expect(201);
    manager.post("/v1/boards/b/jobs/job/claim", json!({"owner": MARKUP})).await.expect(200);

    browser.resize(360).await;
    let own = [
        "/tasks/{}",
        "/activity?method={}",
        "/tasks?q={}",
        "/tasks?id={}",
        "/tasks?group={}",
        "/tasks/no{}",
        "/tasks/job",
    ]
    .map(|path| path.replace("{}", &encoded));
    for path in PAGES.into_iter().chain(own.iter().map(String::as_str)) {
        browser.open(&format!("{}{path}", manager.url)).await;
        browser.shows(if path == "/" { "Overview" } else { MARKUP }).await;
        let facts = "[window.ran, document.images.length, document.scripts.length, \
            document.documentElement.scrollWidth <= innerWidth, \
            [...document.links].filter((link) => !/^https?:/.test(link.href)).length]";
        assert_eq!(browser.evaluate(facts).await, json!([null, 0, 1, true, 0]), "{path}");
    }
    browser.open(&format!("{}{}", manager.url, own[0])).await;
    browser.shows("javascript:window.ran=1").await;
    assert_eq!(browser.evaluate("document.querySelector('.links a').href").await, "https://example.com/%22x");
    let complaints = browser.call("/se/log", json!({"type": "browser"})).await;
    assert!(complaints.as_array().unwrap().iter().all(|entry| entry["source"] == "network"), "{complaints}");
}

#[tokio::test]
async fn a_form_from_another_origin_is_refused() {
    let (browser, mut elsewhere) = (Browser::start().await, Receiver::down());
    for token in ["", "secret"] {
        let world = World::any().await;
        let manager = world.manager().set("token", token).start().await;
        manager.submit(task([echo(1)]).with(json!({"id": "a", "delay": "1h"}))).await;
        browser.open(&manager.url).await;
        if !token.is_empty() {
            browser.type_in("[name=token]", "secret\n").await;
        }
        browser.shows("Overview").await;
        let trap =
            format!("<form method=post action={}/tasks><button name=all value=cancel>Win</button></form>", manager.url);
        elsewhere.answer(200, &[("content-type", "text/html")], &trap).await;
        browser.open(&elsewhere.url("/")).await;
        browser.click("button").await;
        browser.shows("requests from other web origins are refused").await;
        assert_eq!(manager.task("a").await["status"], "IDLE");
    }
}

async fn a_task_that_is_not_running_says_why(world: World) {
    let manager = world.manager().start().await;
    for path in PAGES {
        assert_contains(&page(&manager, path).await, "class=\"empty\"");
    }
    let mut executors = Vec::new();
    for (app, slots, limits) in [
        (APP, 1, json!({})),
        ("paused", 4, json!({"paused": true})),
        ("capped", 4, json!({"max_concurrency": 1})),
        ("slow", 4, json!({"rate_limit": {"count": 1, "per": "1h"}})),
    ] {
        executors.push(world.executor(app).setting("concurrency", slots).patient().join(&manager).await);
        manager.put(&format!("/v1/apps/{app}"), limits).await.expect(200);
        let first = json!({"id": app, "app_name": app, "concurrency_key": app});
        manager.submit(task([probe(json!({"wait_for": "never"}))]).with(first)).await;
    }
    manager.counts("EXECUTED", 3).await;
    for (fields, why) in [
        (json!({"delay": "2h"}), "Not due: it runs in"),
        (json!({"enabled": false}), "Disabled"),
        (json!({"app_name": "paused"}), "Paused: the application"),
        (json!({"app_name": "nobody"}), "No executor: the application"),
        (
            json!({"app_name": null, "commands": [{"method": "rare"}]}),
            "No executor: none that is alive has the method “rare”",
        ),
        (json!({}), "No free slot"),
        (json!({"app_name": "capped"}), "allows 1 at once"),
        (json!({"app_name": "slow"}), "allows 1 in 1h"),
        (json!({"concurrency_key": APP}), "Limit reached: the concurrency key"),
        (json!({"commands": [{"method": "_MESSAGE_"}]}), "Waiting for a message"),
        (json!({"depends_on": [APP]}), "Waiting for the tasks app"),
    ] {
        let id = manager.submit(task([echo(1)]).with(fields)).await;
        assert_contains(&page(&manager, &format!("/tasks/{id}")).await, why);
        manager.act(&id, "pause").await.expect(200);
        assert_contains(&page(&manager, &format!("/tasks/{id}")).await, "Paused, until it is resumed");
    }
    assert!(!page(&manager, "/tasks/app").await.contains("class=\"why\""));
}

async fn lists_are_searched_paged_and_kept_to_the_tokens_applications(world: World) {
    let manager = world.manager().set("token", "main").start().await;
    let of = |app: &str, n: u32| {
        task([echo(1)]).with(json!({"id": format!("{app}-{n:02}"), "app_name": app, "cron": "@yearly"}))
    };
    manager.submit_all((0..60).flat_map(|n| [of("ours", n), of("theirs", n)])).await;
    let limited = async |scopes: &[&str]| {
        let reply = manager.post("/v1/tokens", json!({"scopes": scopes, "apps": ["ours"]})).await;
        manager.with_token(reply.expect(201)["token"].as_str())
    };
    let (reader, operator) = (limited(&["read"]).await, limited(&["read", "manage"]).await);
    let rows = |page: &str| page.matches("class=\"id\"").count();

    let first = page(&reader, "/tasks").await;
    let next = first.split_once("rel=\"next\" href=\"").unwrap().1.split_once('"').unwrap().0;
    assert_eq!(
        [&first, &page(&reader, next).await, &page(&reader, "/tasks?id=ours-1").await].map(|page| rows(page)),
        [50, 10, 10]
    );
    assert_eq!((rows(&page(&manager, "/schedules").await), rows(&page(&reader, "/tasks?id=t").await)), (100, 0));
    assert_eq!(rows(&page(&reader, "/schedules").await), 60);
    for path in PAGES {
        assert_eq!(manager.with_token(None).get(path).await.status, 401, "{path}");
        assert!(!reader.get(path).await.text.contains("theirs"), "{path}");
    }
    assert_eq!(reader.get("/tasks/theirs-00").await.status, 403);
    assert_eq!(
        form(&limited(&["manage"]).await, "/tasks", "action=save&id=ours-00&kws=1&kws_was=0").send().await.status,
        403
    );
    assert_eq!(form(&reader, "/tasks", "action=cancel&id=ours-00").send().await.status, 403);
    assert_eq!(form(&operator, "/tasks", "action=cancel&id=ours-00&id=theirs-00").send().await.status, 403);
    assert_contains(&form(&operator, "/tasks", "all=cancel").send().await.text, "Cancel 60 tasks?");
    let confirmed = "all=cancel&confirmed=true";
    assert_contains(&form(&operator, "/tasks", confirmed).send().await.text, "Cancelled 60 tasks.");

    let signed_in = form(&manager.with_token(None), "/sign-in", "token=main&then=//elsewhere.test").send().await;
    let cookie = signed_in.header("set-cookie").split_once(';').unwrap().0;
    assert_eq!((signed_in.header("location"), cookie.ends_with("=main")), ("/", false));
    assert_eq!(manager.with_token(None).request("GET", "/tasks").header("cookie", cookie).send().await.status, 200);
    assert_eq!(manager.with_token(None).request("GET", "/v1/tasks").header("cookie", cookie).send().await.status, 401);
}
