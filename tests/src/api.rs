//! The HTTP API as any client sees it: status codes and plain JSON.

use reqwest::{Method, header::HeaderMap};
use serde_json::{Value, json};

use crate::{PATIENCE, assert_contains, eventually};

#[derive(Debug, Clone)]
pub struct Api {
    /// `http://127.0.0.1:PORT`.
    pub url: String,
    token: Option<String>,
    http: reqwest::Client,
}

#[must_use]
pub struct Request(reqwest::RequestBuilder);

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
}

impl Api {
    pub fn new(address: &str) -> Self {
        baton_shared::install_tls();
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(2 * PATIENCE);
        // A kept connection would fail the first request after a manager's restart.
        let http = http.pool_max_idle_per_host(0).redirect(reqwest::redirect::Policy::none());
        Self { url: format!("http://{address}"), token: None, http: http.build().expect("an HTTP client") }
    }

    #[must_use]
    pub fn with_token(&self, token: Option<&str>) -> Self {
        Self { token: token.map(str::to_owned), ..self.clone() }
    }

    pub fn request(&self, method: &str, path: &str) -> Request {
        let method = Method::from_bytes(method.as_bytes()).expect("an HTTP method");
        let request = self.http.request(method, format!("{}{path}", self.url));
        Request(self.token.iter().fold(request, |request, token| request.bearer_auth(token)))
    }

    pub async fn get(&self, path: &str) -> Reply {
        self.request("GET", path).send().await
    }

    pub async fn post(&self, path: &str, body: Value) -> Reply {
        self.request("POST", path).json(body).send().await
    }

    pub async fn put(&self, path: &str, body: Value) -> Reply {
        self.request("PUT", path).json(body).send().await
    }

    pub async fn patch(&self, path: &str, body: Value) -> Reply {
        self.request("PATCH", path).json(body).send().await
    }

    pub async fn delete(&self, path: &str) -> Reply {
        self.request("DELETE", path).send().await
    }

    pub async fn is_ready(&self) -> bool {
        self.request("GET", "/readyz").try_send().await.is_ok_and(|reply| reply.text == "ready\n")
    }

    /// Creates a task, and returns its id.
    pub async fn submit(&self, task: Value) -> String {
        self.post("/v1/tasks", task).await.expect(201)["id"].as_str().expect("an id").to_owned()
    }

    /// Creates tasks in one request, and returns their ids.
    pub async fn submit_all(&self, tasks: impl IntoIterator<Item = Value>) -> Vec<String> {
        let mut reply = self.post("/v1/tasks", tasks.into_iter().collect()).await.expect(201);
        serde_json::from_value(reply["ids"].take()).expect("a list of ids")
    }

    /// Creates a task, and returns it when it is done.
    pub async fn run(&self, task: Value) -> Value {
        self.done(&self.submit(task).await).await
    }

    /// `cancel`, `pause`, `resume`, `retry` or `reset`.
    pub async fn act(&self, id: &str, action: &str) -> Reply {
        self.request("POST", &format!("/v1/tasks/{id}/{action}")).send().await
    }

    pub async fn task(&self, id: &str) -> Value {
        self.get(&format!("/v1/tasks/{id}")).await.expect(200)
    }

    /// Waits until the task exists and `holds`, and returns it.
    pub async fn until(&self, id: &str, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("task {id} {what}"), async || {
            let reply = self.get(&format!("/v1/tasks/{id}")).await;
            if reply.status == 200 && holds(&reply.json) { Ok(reply.json) } else { Err(reply.text) }
        })
        .await
    }

    pub async fn reaches(&self, id: &str, status: &str) -> Value {
        self.until(id, &format!("is {status}"), |task| task["status"] == status).await
    }

    pub async fn done(&self, id: &str) -> Value {
        self.until(id, "is done", |task| task["done"] == true).await
    }

    /// Waits until the task is done, and asserts that it finished.
    pub async fn finished(&self, id: &str) -> Value {
        let task = self.done(id).await;
        assert_eq!(task["status"], "FINISHED", "{:.4000}", task.to_string());
        task
    }

    /// Waits until the manager has run a task that was due at this UNIX millisecond, and so has looked at all that was
    /// due before. It is how a test knows that something did not happen. It leaves one finished task behind.
    pub async fn gets_past(&self, millis: i64) {
        let timer = json!({"method": "_TIMER_", "params": {"timer": 0}});
        let witness = json!({"app_name": "markers", "next_run": millis as f64 / 1000.0, "commands": [timer]});
        self.finished(&self.submit(witness).await).await;
    }

    /// The list under `key` in the reply to a GET.
    pub async fn list(&self, path: &str, key: &str) -> Vec<Value> {
        serde_json::from_value(self.get(path).await.expect(200)[key].take()).expect("a list")
    }

    pub async fn history(&self, id: &str) -> Vec<Value> {
        self.list(&format!("/v1/tasks/{id}/history"), "history").await
    }

    /// The statuses in a task's history, oldest first.
    pub async fn statuses(&self, id: &str) -> Vec<String> {
        self.history(id).await.iter().map(|entry| entry["status"].as_str().expect("a status").to_owned()).collect()
    }

    pub async fn executors(&self) -> Vec<Value> {
        self.list("/v1/executors", "executors").await
    }

    pub async fn has_executor(&self, id: &str) -> bool {
        self.executors().await.iter().any(|executor| executor["id"] == id)
    }

    /// How many tasks have this status, by `/v1/stats`.
    pub async fn count(&self, status: &str) -> u64 {
        self.get("/v1/stats").await.expect(200)["tasks"][status].as_u64().unwrap_or(0)
    }

    /// Waits until exactly `count` tasks have this status.
    pub async fn counts(&self, status: &str, count: u64) {
        eventually(&format!("{count} tasks are {status}"), async || {
            let stats = self.get("/v1/stats").await;
            if stats.status == 200 && stats.json["tasks"][status].as_u64().unwrap_or(0) == count {
                Ok(())
            } else {
                Err(stats.text)
            }
        })
        .await;
    }
}

impl Request {
    pub fn header(self, name: &str, value: &str) -> Self {
        Self(self.0.header(name, value))
    }

    /// A `Value`, or text that is sent as it is.
    pub fn json(self, body: impl ToString) -> Self {
        self.header("content-type", "application/json").body(body.to_string())
    }

    pub fn body(self, body: impl Into<reqwest::Body>) -> Self {
        Self(self.0.body(body))
    }

    pub async fn send(self) -> Reply {
        self.try_send().await.unwrap_or_else(|error| panic!("no reply: {error:?}"))
    }

    /// For a manager that may be down.
    pub async fn try_send(self) -> reqwest::Result<Reply> {
        let response = self.open().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await?;
        Ok(Reply { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text })
    }

    /// For a body that is read as it comes.
    pub async fn open(self) -> reqwest::Result<reqwest::Response> {
        self.0.send().await
    }
}

impl Reply {
    /// Asserts the status, and returns the body.
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{:.4000}", self.text);
        self.json
    }

    /// Asserts that it is a problem document with this status, whose `detail` has each of `parts`.
    #[track_caller]
    pub fn problem(self, status: u16, parts: &[&str]) {
        assert_eq!((self.status, &self.json["status"]), (status, &status.into()), "{:.4000}", self.text);
        assert_eq!(self.header("content-type"), "application/problem+json");
        assert!(self.json["type"].is_string() && self.json["title"].is_string(), "{}", self.text);
        let detail = self.json["detail"].as_str().expect("a detail");
        parts.iter().for_each(|part| assert_contains(detail, part));
    }

    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default()
    }
}
