//! A harness for tests that drive Baton's real binaries against real servers.
//!
//! Each test has a [`World`]: its own Redis, database and directory. All that it starts is killed when dropped, and
//! prints its log if the test failed. `tests/run` builds the binaries and runs the tests.
//!
//! ```no_run
//! use baton_tests::prelude::*;
//!
//! on_both_databases!(a_task_outlives_its_executor);
//!
//! async fn a_task_outlives_its_executor(world: World) {
//!     let manager = world.manager().start().await;
//!     let mut first = world.executor("app").join(&manager).await;
//!     let id = manager.submit(task([probe(json!({"wait_for": "gate"}))])).await;
//!     world.began(&id, 0).await;
//!     first.kill();
//!     world.open("gate");
//!     let _second = world.executor("app").join(&manager).await;
//!     manager.finished(&id).await;
//! }
//! # fn main() {}
//! ```

mod api;
mod browser;
mod certificates;
pub mod chaos;
mod daemons;
mod database;
mod fake_clock;
mod nginx;
mod pgbouncer;
mod port;
mod postgres;
pub mod probe;
pub mod probe_function;
mod process;
mod proxy;
mod receiver;
mod redis_server;
mod scripted;
mod wait;
mod world;

pub use api::{Api, Reply, Request};
pub use browser::Browser;
pub use certificates::Certificates;
pub use daemons::{Executor, ExecutorSetup, Manager, ManagerSetup, Setup};
pub use database::{Backend, Database, Session};
pub use fake_clock::FakeClock;
pub use nginx::Nginx;
pub use pgbouncer::PgBouncer;
pub use port::Port;
pub use postgres::PostgresServer;
pub use process::{Process, binary, is_running, program, repository};
pub use proxy::{Proxy, Trap};
pub use receiver::{Received, Receiver};
pub use redis_server::RedisServer;
pub use scripted::ScriptedExecutor;
pub use wait::{PATIENCE, eventually, eventually_within};
pub use world::{APP, MANAGER, MANAGER_STREAM, World};

/// All that a test usually needs.
pub mod prelude {
    pub use std::time::Duration;

    pub use rustix::process::Signal;
    pub use serde_json::{Value, json};

    pub use crate::{
        probe::{Event, most_at_once},
        *,
    };
}

use baton_shared::Timestamp;
use serde_json::{Value, json};

/// Where `tests/run` has installed the packages from npm that tests of the dashboard need.
pub fn web_tools() -> std::path::PathBuf {
    std::env::var_os("BATON_TEST_WEB_TOOLS").expect("tests/run sets BATON_TEST_WEB_TOOLS").into()
}

/// A task of the application [`APP`]. Add fields with [`With::with`].
pub fn task(stages: impl IntoIterator<Item = Value>) -> Value {
    json!({"app_name": APP, "commands": Vec::from_iter(stages)})
}

pub fn stage(method: &str, params: Value) -> Value {
    json!({"method": method, "params": params})
}

pub fn echo(value: impl serde::Serialize) -> Value {
    stage("echo", json!(value))
}

/// A stage for the probe executor, whose params are a [`probe::Script`].
pub fn probe(script: Value) -> Value {
    stage("probe", script)
}

#[track_caller]
pub fn id_of(value: &Value) -> &str {
    value["id"].as_str().expect("an id")
}

/// One field of each object of a list.
#[track_caller]
pub fn column(list: &Value, field: &str) -> Value {
    list.as_array().expect("a list").iter().map(|item| item[field].clone()).collect()
}

/// UNIX milliseconds, as [`probe::Record::at`] has them.
pub fn now() -> i64 {
    Timestamp::now().millis()
}

/// A time from the API, which must be RFC 3339 in UTC, as UNIX milliseconds.
#[track_caller]
pub fn millis(time: &Value) -> i64 {
    assert!(time.as_str().is_some_and(|text| text.ends_with('Z')), "{time} is not a time in UTC");
    serde_json::from_str::<Timestamp>(&time.to_string()).expect("a time").millis()
}

pub trait With {
    /// Adds the fields of another object, or replaces them.
    #[must_use]
    fn with(self, fields: Value) -> Self;
}

impl With for Value {
    fn with(mut self, fields: Value) -> Self {
        let Value::Object(fields) = fields else { panic!("{fields} is not an object") };
        self.as_object_mut().expect("an object").extend(fields);
        self
    }
}

/// Asserts that an object has these fields, and maybe others. Objects inside it are compared in the same way.
#[track_caller]
pub fn assert_fields(actual: &Value, expected: Value) {
    fn has(actual: &Value, expected: &Value) -> bool {
        match (actual, expected) {
            (Value::Object(actual), Value::Object(fields)) if !fields.is_empty() => {
                fields.iter().all(|(key, value)| actual.get(key).is_some_and(|found| has(found, value)))
            }
            _ => actual == expected,
        }
    }
    assert!(has(actual, &expected), "expected {expected}\n      in {:.4000}", actual.to_string());
}

#[track_caller]
pub fn assert_contains(text: &str, part: &str) {
    assert!(text.contains(part), "expected `{part}` in: {text:.4000}");
}

/// Makes the tests `name::postgres` and `name::sqlite` from each `async fn name(world: World)`.
#[macro_export]
macro_rules! on_both_databases {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            #[tokio::test]
            async fn postgres() {
                super::$name($crate::World::new($crate::Backend::Postgres).await).await;
            }

            #[tokio::test]
            async fn sqlite() {
                super::$name($crate::World::new($crate::Backend::Sqlite).await).await;
            }
        }
    )+};
}
