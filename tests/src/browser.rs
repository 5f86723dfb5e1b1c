//! Headless Chromium, driven through WebDriver.

use std::{os::unix::process::CommandExt, path::Path};

use base64::{Engine, engine::general_purpose::STANDARD};
use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{Api, Port, Process, eventually, program};

pub struct Browser {
    driver: Process,
    api: Api,
    session: String,
    _port: Port,
    _profile: TempDir,
}

impl Browser {
    pub async fn start() -> Self {
        let (port, profile) = (Port::reserve(), TempDir::new().expect("a directory"));
        let mut command = program("chromedriver");
        command.arg(format!("--port={port}")).env("HOME", profile.path()).process_group(0);
        let (driver, api) = (Process::spawn("chromedriver", command), Api::new(&port.address()));
        eventually("chromedriver is up", async || api.request("GET", "/status").try_send().await.is_ok()).await;

        // Debian's `chromium` is a script that works only where it was meant to be installed.
        let script = Path::new(program("chromium").get_program()).to_owned();
        let binary = Some(script.with_file_name("../lib/chromium/chromium")).filter(|path| path.is_file());
        let flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
            --disable-component-update --disable-sync --no-proxy-server --disable-dev-shm-usage";
        let mut arguments = Vec::from_iter(flags.split(' ').map(str::to_owned));
        arguments.push("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1".to_owned());
        arguments.push(format!("--user-data-dir={}", profile.path().display()));
        arguments.extend(geteuid().is_root().then(|| "--no-sandbox".to_owned()));
        let options = json!({"binary": binary.unwrap_or(script), "args": arguments});
        let wanted = json!({"goog:chromeOptions": options, "goog:loggingPrefs": {"browser": "SEVERE"}});
        let mut browser = Self { driver, api, session: String::new(), _port: port, _profile: profile };
        let reply = browser.api.post("/session", json!({"capabilities": {"alwaysMatch": wanted}})).await.expect(200);
        browser.session = format!("/session/{}", reply["value"]["sessionId"].as_str().expect("a session"));
        browser.resize(1280).await;
        browser
    }

    async fn try_call(&self, path: &str, body: Value) -> Result<Value, String> {
        let mut reply = self.api.post(&format!("{}{path}", self.session), body).await;
        if reply.status == 200 { Ok(reply.json["value"].take()) } else { Err(reply.text) }
    }

    /// Any WebDriver command of the session.
    pub async fn call(&self, path: &str, body: Value) -> Value {
        self.try_call(path, body).await.unwrap_or_else(|error| panic!("{path}: {error:.600}"))
    }

    pub async fn open(&self, url: &str) {
        self.call("/url", json!({"url": url})).await;
    }

    /// Any command of Chromium's own protocol.
    pub async fn devtools(&self, command: &str, params: Value) -> Value {
        self.call("/goog/cdp/execute", json!({"cmd": command, "params": params})).await
    }

    pub async fn resize(&self, width: u32) {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.devtools("Emulation.setDeviceMetricsOverride", size).await;
    }

    pub async fn use_theme(&self, theme: &str) {
        self.devtools(
            "Emulation.setEmulatedMedia",
            json!({"features": [{"name": "prefers-color-scheme", "value": theme}]}),
        )
        .await;
    }

    /// What axe-core finds wrong with the page.
    pub async fn accessibility_faults(&self) -> Value {
        let path = crate::web_tools().join("axe-core/axe.min.js");
        if self.evaluate("window.axe === undefined").await == true {
            self.call("/execute/sync", json!({"script": std::fs::read_to_string(path).expect("axe-core"), "args": []}))
                .await;
        }
        self.evaluate("axe.run().then((all) => all.violations.map((it) => [it.id, it.nodes[0].html, it.nodes[0].failureSummary]))").await
    }

    /// With `BATON_TEST_PICTURES` set to a directory, it saves a picture of the page there, for a person to look at.
    pub async fn picture(&self, name: &str) {
        let Some(directory) = std::env::var_os("BATON_TEST_PICTURES") else { return };
        let size = "({x: 0, y: 0, scale: 1, width: innerWidth, height: Math.min(document.documentElement.scrollHeight, 2400)})";
        let wanted = json!({"captureBeyondViewport": true, "clip": self.evaluate(size).await});
        let picture = self.devtools("Page.captureScreenshot", wanted).await;
        let bytes = STANDARD.decode(picture["data"].as_str().expect("a picture")).expect("base64");
        std::fs::write(Path::new(&directory).join(format!("{name}.png")), bytes).expect("a file");
    }

    /// Waits until the expression is true.
    pub async fn finds(&self, expression: &str) {
        eventually(expression, async || {
            self.try_call("/execute/sync", json!({"script": format!("return Boolean({expression})"), "args": []})).await
                == Ok(json!(true))
        })
        .await;
    }

    /// It goes to whatever has the focus.
    pub async fn press(&self, key: &str) {
        let key = key.replace('\n', "\u{e007}");
        let actions = ["keyDown", "keyUp"].map(|kind| json!({"type": kind, "value": key}));
        self.call("/actions", json!({"actions": [{"type": "key", "id": "keys", "actions": actions}]})).await;
    }

    /// The second click comes once `between` has, at the same place on the screen.
    pub async fn double_click(&self, selector: &str, between: impl Future) {
        let place = format!(
            "(({{x, y}}) => ({{x: x + 9, y: y + 9}}))(document.querySelector({}).getBoundingClientRect())",
            json!(selector)
        );
        let place = self.evaluate(&place).await;
        let click = async |count: u32| {
            for kind in ["mousePressed", "mouseReleased"] {
                let event =
                    json!({"type": kind, "x": place["x"], "y": place["y"], "button": "left", "clickCount": count});
                self.devtools("Input.dispatchMouseEvent", event).await;
            }
        };
        click(1).await;
        between.await;
        click(2).await;
    }

    pub async fn evaluate(&self, expression: &str) -> Value {
        self.call("/execute/sync", json!({"script": format!("return {expression}"), "args": []})).await
    }

    /// Waits until the page's visible text has this in it, and gives all of it.
    pub async fn shows(&self, part: &str) -> String {
        eventually(&format!("the page shows `{part}`"), async || {
            let read = self.try_call("/execute/sync", json!({"script": "return document.body.innerText", "args": []}));
            let text = read.await?.as_str().unwrap_or_default().to_owned();
            if text.contains(part) { Ok(text) } else { Err(text) }
        })
        .await
    }

    /// The page can replace an element between finding it and using it.
    async fn on_element(&self, selector: &str, verb: &str, body: Value) {
        eventually(&format!("{selector} takes a {verb}"), async || {
            let found = self.try_call("/element", json!({"using": "css selector", "value": selector})).await?;
            let id = found.as_object().and_then(|found| found.values().next()?.as_str()).expect("an element");
            self.try_call(&format!("/element/{id}/{verb}"), body.clone()).await
        })
        .await;
    }

    pub async fn click(&self, selector: &str) {
        self.on_element(selector, "click", json!({})).await;
    }

    /// Waits until the page asks a question, and gives its text.
    pub async fn question(&self) -> String {
        eventually("the page asks a question", async || {
            let reply = self.api.get(&format!("{}/alert/text", self.session)).await;
            reply.json["value"].as_str().map(str::to_owned).ok_or(reply.text)
        })
        .await
    }

    pub async fn answer(&self, yes: bool) {
        self.question().await;
        self.call(if yes { "/alert/accept" } else { "/alert/dismiss" }, json!({})).await;
    }

    pub async fn replace_in(&self, selector: &str, keys: &str) {
        self.on_element(selector, "clear", json!({})).await;
        self.type_in(selector, keys).await;
    }

    /// A line break is the Enter key.
    pub async fn type_in(&self, selector: &str, keys: &str) {
        self.on_element(selector, "value", json!({"text": keys.replace('\n', "\u{e007}")})).await;
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = Pid::from_raw(self.driver.pid() as i32).map(|group| kill_process_group(group, Signal::KILL));
    }
}
