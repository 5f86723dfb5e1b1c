//! An executor played by the test itself, from `docs/reference/protocol.md` alone.

use serde_json::{Value, json};

use crate::{
    Api, MANAGER_STREAM, RedisServer, With, eventually,
    redis_server::{Entry, notifications},
};

/// It sends only what it is told to, so it can be late, wrong or silent. It numbers no entries.
///
/// It answers no `sync`, so while it lives no task of its application is taken for lost, however slow the test is.
pub struct ScriptedExecutor<'a> {
    pub id: String,
    app: String,
    redis: &'a RedisServer,
}

impl<'a> ScriptedExecutor<'a> {
    /// It promises its next ping in an hour, so it stays until [`ping`](Self::ping) promises less.
    pub async fn join(redis: &'a RedisServer, manager: &Api, app: &str, id: &str) -> Self {
        let executor = Self { id: id.to_owned(), app: app.to_owned(), redis };
        executor.ping(3600.0);
        eventually("the scripted executor has joined", async || manager.has_executor(id).await).await;
        executor
    }

    pub fn ping(&self, interval: f64) {
        let ping = json!({"app_name": self.app, "slots": 4, "methods": ["echo"], "version": "0", "interval": interval});
        self.send("ping", ping.with(json!({"inbox": format!("dev.{}.executor.{}", self.app, self.id)})));
    }

    /// Waits for a `run_task`, takes it off the stream, and returns its params.
    pub async fn take(&self) -> Value {
        let (stream, group) = (&format!("dev.{}.executor", self.app), &self.app);
        let entry = eventually("a task is on the stream", async || {
            // An error says that the group is there already.
            let _ = self.redis.try_query::<()>(&["XGROUP", "CREATE", stream, group, "0", "MKSTREAM"]);
            let read = ["XREADGROUP", "GROUP", group, &self.id, "COUNT", "1", "NOACK", "STREAMS", stream, ">"];
            self.redis.query::<Option<Vec<(String, Vec<Entry>)>>>(&read)?.pop()?.1.pop()
        })
        .await;
        self.redis.query::<u32>(&["XDEL", stream, &entry.0]);
        let [message] = &notifications(&entry)[..] else { panic!("an entry holds one task") };
        assert_eq!(message["method"], "run_task");
        message["params"].clone()
    }

    pub fn begin(&self, run: &Value, stage: u32) {
        self.report("execute_stage", run, stage, json!({}));
    }

    /// Sends `execute_stage` and `write_stage`.
    pub fn complete(&self, run: &Value, stage: u32, result: Value) {
        self.begin(run, stage);
        self.report("write_stage", run, stage, json!({"result": result}));
    }

    /// Sends a report on the attempt that `run` began.
    pub fn report(&self, method: &str, run: &Value, stage: u32, more: Value) {
        self.send(method, json!({"task_id": run["task_id"], "attempt": run["attempt"], "stage": stage}).with(more));
    }

    pub fn send(&self, method: &str, params: Value) {
        self.redis.send(MANAGER_STREAM, method, json!({"executor_id": self.id}).with(params));
    }
}

impl RedisServer {
    /// Waits until the manager has committed all that is on its stream now. It leaves one disabled task behind.
    pub async fn heard_by(&self, manager: &Api) {
        let id = format!("marker-{:016x}", fastrand::u64(..));
        let marker = json!({"id": id, "app_name": "markers", "enabled": false, "commands": [{"method": "echo"}]});
        self.send(MANAGER_STREAM, "create_task", marker);
        manager.until(&id, "exists", |_| true).await;
    }
}
