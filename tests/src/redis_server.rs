//! A Redis server of a test's own.

use std::{collections::HashMap, net::TcpStream};

use redis::{FromRedisValue, RedisResult};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::{PATIENCE, Port, Process, eventually, program};

/// It keeps nothing on disk unless its arguments say so, and so restarts empty.
pub struct RedisServer {
    pub process: Process,
    pub port: Port,
    /// What daemons are given and [`query`](Self::query) uses. Change it if the server needs a password.
    pub url: String,
    _directory: TempDir,
}

impl RedisServer {
    /// `args` are as `redis-server` takes them, such as `["--maxmemory", "2mb"]` or `["--sentinel"]`.
    pub async fn start(args: &[&str]) -> Self {
        let (directory, port) = (TempDir::new().expect("a directory"), Port::reserve());
        // A sentinel needs a file that it can rewrite.
        let config = directory.path().join("redis.conf");
        std::fs::write(&config, format!("bind 127.0.0.1\nport {port}\n")).expect("a config file");
        let mut command = program("redis-server");
        command.current_dir(&directory).arg(config).args(["--loglevel", "warning"]);
        if !args.contains(&"--sentinel") {
            command.args(["--save", ""]);
        }
        command.args(args);
        let url = format!("redis://{}", port.address());
        let mut server = Self { process: Process::spawn("redis", command), port, url, _directory: directory };
        server.listening().await;
        server
    }

    pub fn kill(&mut self) {
        self.process.kill();
    }

    /// Kills it if it runs, and starts it on the same port.
    pub async fn restart(&mut self) {
        self.process.respawn();
        self.listening().await;
    }

    pub fn flush(&self) {
        self.query::<()>(&["FLUSHALL"]);
    }

    pub fn connect(&self) -> RedisResult<redis::Connection> {
        let connection = redis::Client::open(self.url.as_str())?.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE)).map(|()| connection)
    }

    pub fn try_query<T: FromRedisValue>(&self, command: &[&str]) -> RedisResult<T> {
        redis::cmd(command[0]).arg(&command[1..]).query(&mut self.connect()?)
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &[&str]) -> T {
        self.try_query(command).unwrap_or_else(|error| panic!("Redis refused {}: {error}", command[0]))
    }

    /// Adds an entry with one JSON-RPC notification.
    pub fn send(&self, stream: &str, method: &str, params: Value) {
        self.send_text(stream, &json!({"jsonrpc": "2.0", "method": method, "params": params}).to_string());
    }

    /// Adds an entry whose `rpc` field is `text`.
    pub fn send_text(&self, stream: &str, text: &str) {
        self.query::<String>(&["XADD", stream, "*", "rpc", text]);
    }

    /// The notifications that are on a stream now, oldest first.
    pub fn messages(&self, stream: &str) -> Vec<Value> {
        let entries: Vec<Entry> = self.query(&["XRANGE", stream, "-", "+"]);
        entries.iter().flat_map(notifications).collect()
    }

    async fn listening(&mut self) {
        eventually("Redis listens", async || {
            self.process.assert_running();
            TcpStream::connect(self.port.address())
        })
        .await;
    }
}

/// An id, and fields.
pub(crate) type Entry = (String, HashMap<String, String>);

pub(crate) fn notifications((_, fields): &Entry) -> Vec<Value> {
    assert_eq!(Vec::from_iter(fields.keys()), ["rpc"], "an entry has one field");
    match serde_json::from_str(&fields["rpc"]).expect("an entry holds JSON") {
        Value::Array(several) => several,
        one => vec![one],
    }
}
