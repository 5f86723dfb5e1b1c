//! Headless Chromium, driven through WebDriver.

use std::{os::unix::process::CommandExt, path::Path};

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

    pub async fn resize(&self, width: u32) {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        self.call("/goog/cdp/execute", json!({"cmd": "Emulation.setDeviceMetricsOverride", "params": size})).await;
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
