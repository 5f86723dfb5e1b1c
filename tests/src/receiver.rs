//! A web server that records what it is sent, and answers as a test tells it to.

use std::sync::{Arc, Mutex};

use axum::{
    Router,
    extract::State,
    http::{HeaderMap, StatusCode, Uri},
    response::{IntoResponse, Response},
};
use serde_json::Value;
use tokio::{net::TcpListener, task::JoinSet};

use crate::{Port, eventually};

#[derive(Debug, Clone)]
pub struct Received {
    pub path: String,
    pub headers: HeaderMap,
    pub text: String,
    /// Null if the body is not JSON.
    pub json: Value,
    /// What it was answered; 0 for nothing.
    pub status: u16,
}

#[derive(Clone, Default)]
struct Book {
    answer: (u16, Vec<(&'static str, &'static str)>, String),
    received: Vec<Received>,
}

/// It refuses connections until it is first told how to answer.
pub struct Receiver {
    port: Port,
    book: Arc<Mutex<Book>>,
    server: JoinSet<()>,
}

impl Receiver {
    pub fn down() -> Self {
        Self { port: Port::reserve(), book: Arc::default(), server: JoinSet::new() }
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.port.address())
    }

    /// With the status 0, it never answers.
    pub async fn answer(&mut self, status: u16, headers: &[(&'static str, &'static str)], body: &str) {
        self.book.lock().unwrap().answer = (status, headers.to_vec(), body.to_owned());
        if self.server.is_empty() {
            let listener = TcpListener::bind(self.port.address()).await.expect("the reserved port");
            let routes = Router::new().fallback(receive).with_state(self.book.clone());
            self.server.spawn(async { drop(axum::serve(listener, routes).await) });
        }
    }

    pub fn received(&self) -> Vec<Received> {
        self.book.lock().unwrap().received.clone()
    }

    /// Waits until it has answered so many requests with this status, and gives them.
    pub async fn answered(&self, status: u16, count: usize) -> Vec<Received> {
        eventually(&format!("{count} requests have been answered with {status}"), async || {
            let found = Vec::from_iter(self.received().into_iter().filter(|request| request.status == status));
            (found.len() >= count).then_some(found)
        })
        .await
    }
}

async fn receive(State(book): State<Arc<Mutex<Book>>>, uri: Uri, headers: HeaderMap, text: String) -> Response {
    let (status, extra, body) = {
        let mut book = book.lock().unwrap();
        let (json, status) = (serde_json::from_str(&text).unwrap_or_default(), book.answer.0);
        book.received.push(Received { path: uri.path().to_owned(), headers, text, json, status });
        book.answer.clone()
    };
    let Ok(status) = StatusCode::from_u16(status) else { return std::future::pending().await };
    let headers =
        HeaderMap::from_iter(extra.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())));
    (status, headers, body).into_response()
}
