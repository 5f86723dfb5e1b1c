//! A manager behind nginx.

use baton_client::{Client, Event, EventFilter};
use baton_tests::prelude::*;

/// With every default, so it buffers replies and sends the manager's own address as `Host`.
async fn plain_nginx(port: &Port, manager: &Manager) -> Nginx {
    let server = format!("server {{ listen {}; location / {{ proxy_pass {}; }} }}", port.address(), manager.url);
    Nginx::start(port, &server).await
}

/// With `config/nginx.conf`, in which only addresses and files are changed. `plain` is the same server with no TLS.
async fn sample_nginx(tls: &Port, plain: &Port, certificates: &Certificates, manager: &Manager) -> Nginx {
    let sample = std::fs::read_to_string(repository().join("config/nginx.conf")).unwrap();
    let sample = sample
        .replace("127.0.0.1:7420", &manager.port.address())
        .replace("listen 443 ssl;", &format!("listen {} ssl; listen {};", tls.address(), plain.address()))
        .replace("/etc/ssl/example.com/", &certificates.path(""));
    Nginx::start(plain, &sample).await
}

async fn assert_events_arrive(client: Client, manager: &Api) {
    let first = async {
        let mut events = client.events(&EventFilter::default()).await.unwrap();
        let id = manager.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
        assert!(matches!(events.next().await.unwrap(), Some(Event::Status(change)) if change.task_id.as_str() == id));
    };
    tokio::time::timeout(PATIENCE, first).await.expect("the event was held back");
}

#[tokio::test]
async fn nginx_with_its_defaults_passes_events_and_a_browsers_actions() {
    let (world, port) = (World::any().await, Port::reserve());
    let manager = world.manager().set("public_url", "http://tasks.example").start().await;
    let (_nginx, proxied) = (plain_nginx(&port, &manager).await, Api::new(&port.address()));
    assert_events_arrive(Client::new(&proxied.url).unwrap(), &proxied).await;

    // A browser sends `Sec-Fetch-Site` only over TLS or to loopback.
    for (origin, site, status) in [
        ("http://tasks.example", None, 200),
        (&*proxied.url, Some("same-origin"), 200),
        ("http://other.example", None, 403),
        ("http://tasks.example:81", Some("same-site"), 403),
    ] {
        let id = manager.submit(task([echo(1)]).with(json!({"delay": "1h"}))).await;
        let form = proxied.request("POST", "/tasks").header("content-type", "application/x-www-form-urlencoded");
        let form =
            site.into_iter().fold(form.header("origin", origin), |form, site| form.header("sec-fetch-site", site));
        let reply = form.body(format!("action=cancel&confirmed=true&id={id}")).send().await;
        assert_eq!((reply.status, reply.text.contains("public_url")), (status, status == 403), "{origin}");
        assert_eq!(manager.task(&id).await["status"] == "CANCELLED", status == 200);
    }
    for (host, status) in [("tasks.example", 200), ("other.example", 403)] {
        manager.request("GET", "/v1/stats").header("host", host).send().await.expect(status);
    }
}

#[tokio::test]
async fn the_sample_config_serves_the_api_and_the_dashboard_under_a_path() {
    let (world, certificates, [tls, plain]) =
        (World::any().await, Certificates::issue(), [(); 2].map(|()| Port::reserve()));
    let proxied = Api::new(&format!("{}/baton", plain.address())).with_token(Some("sesame"));
    let manager = world.manager().set("token", "sesame").set("public_url", &proxied.url).start().await;
    let _nginx = sample_nginx(&tls, &plain, &certificates, &manager).await;
    assert_events_arrive(Client::new(&proxied.url).unwrap().with_token("sesame").unwrap(), &proxied).await;
    let _executor = world.executor(APP).patient().join(&manager).await;
    proxied.finished(&proxied.submit(task([echo("a".repeat(2_000_000))])).await).await;
    let fails_once = task([echo(" href=\"/text"), probe(json!({"fail_times": 1}))]).with(json!({"id": "mail/7"}));
    proxied.post("/v1/tasks?wait=40s", fails_once).await.expect(201);

    let mut command = world.command("baton");
    command.env("BATON_URL", format!("https://{}/baton", tls.address())).env("BATON_TOKEN", "sesame");
    let shown = command.env("SSL_CERT_FILE", certificates.path("ca.crt")).args(["get", "mail/7"]).output().unwrap();
    assert_contains(&String::from_utf8_lossy(&shown.stdout), "FAILED");

    let browser = Browser::start().await;
    browser.open(&format!("{}/tasks?status=FAILED", proxied.url)).await;
    browser.type_in("[name=token]", "sesame\n").await;
    browser.click("td a.id").await;
    assert_contains(&browser.shows("Error in stage 1").await, "\"/text");
    browser.type_in("#retry", "\n").await;
    browser.shows("mail/7 FINISHED").await;
    let strays =
        "[...document.querySelectorAll('a, form')].map((it) => it.getAttribute('href') ?? it.getAttribute('action'))
        .filter((place) => !/^(#|\\/baton\\/)/.test(place))";
    for page in ["/", "/tasks", "/tasks/mail%2F7", "/tasks/none", "/executors", "/schedules", "/boards", "/types"] {
        browser.open(&format!("{}{page}", proxied.url)).await;
        assert_eq!(browser.evaluate(strays).await, json!([]), "{page}");
    }
    browser.click(".corner button").await;
    browser.shows("Sign in to Baton").await;
}
