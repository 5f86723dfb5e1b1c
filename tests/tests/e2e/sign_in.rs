//! People sign in at a real OpenID provider, in a browser, through two managers behind nginx.

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use baton_tests::prelude::*;
use hmac::{Hmac, KeyInit, Mac};

const CLIENT_SECRET: &str = "the-client-secret";

struct Site {
    provider: Process,
    provider_api: Api,
    managers: [Manager; 2],
    /// Through nginx, which takes the managers in turn, and under a path.
    api: Api,
    _rest: (Nginx, [Port; 2]),
}

async fn start(world: &World, token: &str) -> Site {
    let [front, behind] = [(); 2].map(|()| Port::reserve());
    let api = Api::new(&format!("{}/baton", front.address())).with_token(Some(token));
    let mut node = program("node");
    node.arg(repository().join("tests/src/identity_provider.mjs")).arg(behind.to_string());
    node.arg(format!("{}/sign-in/callback", api.url)).arg(web_tools());
    let (provider, provider_api) = (Process::spawn("the provider", node), Api::new(&behind.address()));
    let settings = json!({
        "oidc": {"issuer": provider_api.url, "client_id": "baton", "client_secret": "[oidc_secret]", "groups_claim": "groups"},
        "roles": [
            {"groups": ["support"], "scopes": ["read", "retry", "cancel", "message"], "apps": ["shop"]},
            {"groups": ["staff"], "scopes": ["read"]},
            {"groups": ["engineering"], "scopes": ["read", "submit", "manage"]},
            {"groups": ["security"], "scopes": ["admin"]},
        ],
    });
    let setup = || {
        let manager = world.manager().service("HttpService", settings.clone()).env("RUST_LOG", "debug");
        manager.set("oidc_secret", CLIENT_SECRET).set("token", token).set("public_url", &api.url)
    };
    let managers = [setup().start().await, setup().start().await];
    let servers = managers.each_ref().map(|manager| format!("server {};", manager.port.address())).concat();
    let config = format!(
        "upstream baton {{ {servers} }} server {{ listen {}; location / {{ proxy_pass http://baton; }} }}",
        front.address()
    );
    provider.logged("listening").await;
    Site { provider, provider_api, managers, api, _rest: (Nginx::start(&front, &config).await, [front, behind]) }
}

impl Site {
    async fn sign_in(&self, browser: &Browser, login: &str, page: &str) {
        browser.devtools("Network.clearBrowserCookies", json!({})).await;
        browser.open(&format!("{}{page}", self.api.url)).await;
        browser.click("a.provider").await;
        browser.shows("Who are you?").await;
        browser.type_in("[name=login]", &format!("{login}\n")).await;
    }

    /// What each manager says to a page that is asked for with this cookie.
    async fn statuses(&self, cookie: &str) -> [u16; 2] {
        let status = async |index: usize| {
            self.managers[index].with_token(None).request("GET", "/tasks").header("cookie", cookie).send().await.status
        };
        [status(0).await, status(1).await]
    }

    async fn form(&self, cookie: &str, body: String) -> u16 {
        self.api.with_token(None).request("POST", "/tasks").header("cookie", cookie).body(body).send().await.status
    }
}

async fn session_cookie(browser: &Browser) -> String {
    let all = browser.devtools("Storage.getCookies", json!({})).await["cookies"].take();
    let cookie =
        all.as_array().unwrap().iter().find(|it| it["name"].as_str().unwrap().starts_with("baton_session")).unwrap();
    assert_fields(cookie, json!({"httpOnly": true, "path": "/baton/"}));
    format!("{}={}", cookie["name"].as_str().unwrap(), cookie["value"].as_str().unwrap())
}

#[tokio::test]
async fn people_of_three_roles_sign_in_and_their_sessions_end_at_both_managers() {
    let (world, browser) = (World::new(Backend::Postgres).await, Browser::start().await);
    let mut site = start(&world, "sesame").await;
    for (id, app) in [("order", "shop"), ("parcel", "shop"), ("letter", "mail")] {
        site.api.submit(task([echo(1)]).with(json!({"id": id, "app_name": app, "delay": "1h"}))).await;
    }

    site.sign_in(&browser, "sam:support,staff,other", "/tasks/order").await;
    browser.shows("order IDLE").await;
    browser.click("#pause").await;
    assert_contains(&browser.shows("order PAUSED").await, "(user:sam@example.com)");
    assert_eq!(browser.evaluate("document.querySelectorAll('#edit, [href$=audit]').length").await, 0);
    let sam = session_cookie(&browser).await;
    browser.open(&format!("{}/tasks/letter", site.api.url)).await;
    browser.shows("letter IDLE").await;
    assert_eq!(browser.evaluate("document.querySelectorAll('main button').length").await, 0);
    for refused in
        ["id=letter&action=pause", "all=delete&confirmed=true", "all=cancel&app_name=mail", "id=order&action=save"]
    {
        assert_eq!(site.form(&sam, refused.to_owned()).await, 403, "{refused}");
    }
    assert_eq!(site.form(&sam, "all=cancel&confirmed=true".to_owned()).await, 200);
    assert_eq!(
        [site.api.task("parcel").await["status"].take(), site.api.task("letter").await["status"].take()],
        ["CANCELLED", "IDLE"]
    );
    site.api.with_token(None).request("GET", "/v1/tasks").header("cookie", &sam).send().await.expect(401);
    site.api.with_token(sam.split_once('=').map(|(_, value)| value)).get("/v1/tasks").await.expect(401);

    site.sign_in(&browser, "eve:engineering", "/tasks/letter").await;
    browser.shows("letter IDLE").await;
    browser.click("#pause").await;
    browser.shows("letter PAUSED").await;
    let eve = session_cookie(&browser).await;
    assert_eq!(site.statuses(&eve).await, [200, 200]);
    browser.click(".corner button").await;
    browser.shows("Sign in to Baton").await;
    browser.picture("sign-in").await;
    eventually("both managers refuse her session", async || site.statuses(&eve).await == [401, 401]).await;

    site.sign_in(&browser, "nobody:other", "/tasks").await;
    assert!(!browser.shows("You are nobody@example.com, and you have no role here").await.contains("letter"));

    site.sign_in(&browser, "ada:security", "/").await;
    browser.shows("user:sam@example.com").await;
    site.provider.kill();
    let key = site.api.post("/v1/keys", json!({"name": "ci", "scopes": ["read"]})).await.expect(201)["token"].take();
    assert_eq!(site.statuses(&sam).await, [200, 200]);
    site.api.with_token(key.as_str()).get("/v1/tasks").await.expect(200);
    assert_contains(&site.api.get("/sign-in/start").await.text, "The identity provider cannot be used now");
    browser.shows("key:ci").await;
    assert_eq!(browser.accessibility_faults().await, json!([]));
    browser.picture("access").await;
    browser.click("#sessions tr:last-child button").await;
    browser.answer(true).await;
    eventually("both managers refuse his session", async || site.statuses(&sam).await == [401, 401]).await;
    browser.shows("Ended a session of user:sam").await;
    browser.open(&format!("{}/audit", site.api.url)).await;
    let page = browser.shows("session.end").await;
    assert_eq!(browser.accessibility_faults().await, json!([]));
    browser.picture("audit").await;

    let entries = site.api.list("/v1/audit", "entries").await;
    let told = entries
        .iter()
        .rev()
        .map(|entry| format!("{} {}", entry["actor"], entry["action"]).replace("@example.com", "").replace('"', ""));
    let expected = "user:sam sign_in, user:sam task.pause, user:sam tasks.cancel, user:eve sign_in, user:eve task.pause, \
        user:eve sign_out, user:nobody sign_in_refused, user:ada sign_in, token key.create, user:ada session.end";
    assert_eq!(Vec::from_iter(told).join(", "), expected);
    let stored = world.database.query("SELECT c::text FROM baton_credentials c").await.concat().concat();
    let all =
        [page, json!(entries).to_string(), stored, site.managers[0].process.log(), site.managers[1].process.log()]
            .concat();
    for secret in [CLIENT_SECRET, "sesame", &sam[sam.len() - 40..], &key.as_str().unwrap()[45..]] {
        assert!(!all.contains(secret), "{secret} has leaked");
    }
}

#[tokio::test]
async fn a_wrong_expired_replayed_or_foreign_answer_is_refused_with_its_cause() {
    let (world, browser) = (World::any().await, Browser::start().await);
    // With no token, the manager is closed all the same.
    let site = start(&world, "").await;
    site.api.with_token(None).get("/v1/tasks").await.expect(401);
    site.sign_in(&browser, "ada:staff", "/tasks").await;
    browser.shows("No tasks yet").await;
    browser.open(&site.provider_api.get("/last-callback").await.text).await;
    browser.shows("its state has been used before").await;
    for (login, cause) in [
        ("expired", "ID token expired"),
        ("other-audience", "Invalid audiences"),
        ("other-issuer", "Invalid issuer"),
        ("other-nonce", "Invalid nonce"),
        ("other-key", "Signature verification failed"),
        ("wrong-code", "did not accept its code (invalid_grant"),
        ("used-code", "did not accept its code (invalid_grant"),
        ("wrong-state", "its state is not one that this browser was given"),
    ] {
        site.sign_in(&browser, &format!("{login}:staff"), "/tasks").await;
        assert_contains(&browser.shows("The sign-in was refused").await, cause);
    }
    site.sign_in(&browser, "declines", "/tasks").await;
    browser.shows("the provider said `access_denied`").await;
    site.sign_in(&browser, "groupless", "/tasks").await;
    browser.shows("The provider sent no claim `groups`").await;
    assert_eq!(world.database.count("SELECT count(*) FROM baton_credentials").await, 1);

    let sign = |prefix: &str, claims: Value| {
        let signed = format!("{prefix}{}", URL_SAFE_NO_PAD.encode(claims.to_string()));
        let mac = Hmac::<sha2::Sha256>::new_from_slice(CLIENT_SECRET.as_bytes()).unwrap().chain_update(&signed);
        format!("{signed}.{}", URL_SAFE_NO_PAD.encode(mac.finalize().into_bytes()))
    };
    let started = site.api.get("/sign-in/start").await;
    assert_contains(started.header("location"), "code_challenge_method=S256");
    let (name, value) = started.header("set-cookie").split(';').next().unwrap().split_once('=').unwrap();
    let pending: Value =
        serde_json::from_slice(&URL_SAFE_NO_PAD.decode(value.split('.').nth(1).unwrap()).unwrap()).unwrap();
    let back = format!("/sign-in/callback?code=any&state={}", pending["secrets"]["state"].as_str().unwrap());
    let old = sign("signin1.", pending.with(json!({"expires_at": "2020-01-01T00:00:00Z"})));
    for (more, value, cause) in
        [("", &*old, "its state has expired"), ("&iss=other", value, "it comes from another issuer")]
    {
        let request = site.api.request("GET", &format!("{back}{more}")).header("cookie", &format!("{name}={value}"));
        assert_contains(&request.send().await.text, cause);
    }
    for token in [CLIENT_SECRET, value, &sign("baton1.", json!({"expires_at": "2100-01-01T00:00:00Z"}))] {
        site.api.with_token(Some(token)).get("/v1/tasks").await.expect(401);
    }
}
