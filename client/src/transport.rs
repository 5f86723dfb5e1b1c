//! Where requests go, and how replies become values or errors.

use std::{fmt, time::Duration};

use baton_shared::{Span, json, limits};
use reqwest::{
    Method, RequestBuilder, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue},
};
use serde::{Serialize, de::DeserializeOwned};
use url::Url;

use crate::{Error, Result};

/// For a reply, beyond any time that the manager was asked to wait.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

/// A connection to one manager. Clones share their pool of sockets.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: Url,
    authorization: Option<HeaderValue>,
}

impl Client {
    /// `url` may have a path, for a manager behind a reverse proxy. Nothing is sent until the first call.
    pub fn new(url: &str) -> Result<Self> {
        let base = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let mut base = base.ok_or_else(|| {
            Error::Setup("the manager's URL must be like http://127.0.0.1:7420 or https://baton.example.com".into())
        })?;
        base.set_query(None);
        base.set_fragment(None);

        let http = baton_shared::http::client(&base)
            .map_err(|error| Error::Setup(format!("cannot set up HTTP: {}", root_cause(&error))))?;
        Ok(Self { http, base, authorization: None })
    }

    /// Sends `token` with every request.
    pub fn with_token(mut self, token: &str) -> Result<Self> {
        let mut value = HeaderValue::from_str(&format!("Bearer {token}"))
            .map_err(|_| Error::Setup("the token cannot hold control characters".into()))?;
        value.set_sensitive(true);
        self.authorization = Some(value);
        Ok(self)
    }

    /// The manager's URL, less any user and password.
    pub fn url(&self) -> String {
        format!("{}{}", self.base.origin().ascii_serialization(), self.base.path().trim_end_matches('/'))
    }

    pub(crate) fn call(&self, method: Method, path: &[&str]) -> Call<'_> {
        let mut url = self.base.clone();
        if let Ok(mut segments) = url.path_segments_mut() {
            segments.pop_if_empty().extend(path);
        }
        let mut request = self.http.request(method, url);
        if let Some(authorization) = &self.authorization {
            request = request.headers([(AUTHORIZATION, authorization.clone())].into_iter().collect());
        }
        Call { client: self, request, wait: Duration::ZERO }
    }

    pub(crate) fn unreachable(&self, error: reqwest::Error) -> Error {
        Error::Unreachable { url: self.url(), cause: root_cause(&error.without_url()) }
    }

    pub(crate) fn unexpected(&self, status: u16, cause: impl fmt::Display) -> Error {
        Error::Unexpected { url: self.url(), status, cause: cause.to_string() }
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("url", &self.url()).finish_non_exhaustive()
    }
}

/// One request in the making.
pub(crate) struct Call<'a> {
    client: &'a Client,
    request: RequestBuilder,
    wait: Duration,
}

impl Call<'_> {
    /// Adds a query parameter, if it has a value.
    pub fn query(mut self, name: &str, value: Option<impl fmt::Display>) -> Self {
        if let Some(value) = value {
            self.request = self.request.query(&[(name, value.to_string())]);
        }
        self
    }

    /// Adds a header, if it has a value.
    pub fn header(mut self, name: &'static str, value: Option<&str>) -> Result<Self> {
        if let Some(value) = value {
            let refuse = |_| Error::Setup(format!("the {name} cannot hold control characters"));
            self.request = self.request.header(name, HeaderValue::from_bytes(value.as_bytes()).map_err(refuse)?);
        }
        Ok(self)
    }

    pub fn wait(self, wait: Duration) -> Self {
        let wait = Span::from(wait).get();
        self.allow(wait).query("wait", Some(wait.as_secs_f64()))
    }

    /// Gives the reply this much longer.
    pub fn allow(self, wait: Duration) -> Self {
        Self { wait, ..self }
    }

    pub fn body(self, body: &impl Serialize) -> Self {
        Self { request: self.request.header(CONTENT_TYPE, "application/json").body(json::to_text(body)), ..self }
    }

    /// Reads the reply straight from its text, so that `Json` values keep every byte.
    pub async fn read<T: DeserializeOwned>(self) -> Result<T> {
        let client = self.client;
        let response = self.with_deadline().open().await?;
        let status = response.status().as_u16();
        let body = response.bytes().await.map_err(|error| client.unreachable(error))?;
        serde_json::from_slice(&body).map_err(|error| client.unexpected(status, error))
    }

    /// Reads a reply that stays open after its first line.
    pub async fn first_line<T: DeserializeOwned>(self) -> Result<(T, Response)> {
        let (client, mut line) = (self.client, Vec::new());
        let mut response = self.open().await?;
        while line.len() < limits::REQUEST_BYTES
            && let Some(chunk) = response.chunk().await.map_err(|error| client.unreachable(error))?
        {
            line.extend_from_slice(&chunk);
            if chunk.contains(&b'\n') {
                break;
            }
        }
        let value =
            serde_json::from_slice(&line).map_err(|error| client.unexpected(response.status().as_u16(), error))?;
        Ok((value, response))
    }

    /// For a call whose reply says nothing beyond its status.
    pub async fn send(self) -> Result<()> {
        self.with_deadline().open().await.map(drop)
    }

    /// The start of a successful reply, whose body may go on for ever.
    pub async fn open(self) -> Result<Response> {
        let Self { client, request, .. } = self;
        let response = request.send().await.map_err(|error| client.unreachable(error))?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        let body = response.bytes().await.map_err(|error| client.unreachable(error))?;
        Err(serde_json::from_slice(&body).map_or_else(|_| client.unexpected(status.as_u16(), status), Error::Refused))
    }

    fn with_deadline(self) -> Self {
        Self { request: self.request.timeout(self.wait + REPLY_TIMEOUT), ..self }
    }
}

fn root_cause(error: &dyn std::error::Error) -> String {
    std::iter::successors(error.source(), |cause| cause.source()).last().unwrap_or(error).to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn target(base: &str, id: &str) -> String {
        let client = Client::new(base).unwrap();
        let call = client.call(Method::GET, &["v1", "tasks", id]).wait(Duration::from_millis(1500));
        call.request.build().unwrap().url().to_string()
    }

    #[test]
    fn an_id_is_one_segment_under_the_base_path() {
        assert_eq!(target("http://localhost:1", "a"), "http://localhost:1/v1/tasks/a?wait=1.5");
        assert_eq!(
            target("http://localhost:1/baton/", "../a b?#%2F\\é"),
            "http://localhost:1/baton/v1/tasks/..%2Fa%20b%3F%23%252F%5C%C3%A9?wait=1.5"
        );
    }

    #[test]
    fn secrets_are_not_shown() {
        let client = Client::new("http://me:hunter2@localhost:1/x/?key=hunter2").unwrap();
        assert_eq!(client.url(), "http://localhost:1/x");
        assert!(!format!("{:?}", client.clone().with_token("hunter2").unwrap()).contains("hunter2"));
        assert!(!client.with_token("hunter2\n").unwrap_err().to_string().contains("hunter2"));
        assert!(!Client::new("me:hunter2@localhost").unwrap_err().to_string().contains("hunter2"));
    }
}
