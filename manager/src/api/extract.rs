//! Reads the parts of a request, within limits and with errors that name the field.

use std::{collections::BTreeMap, str::FromStr, sync::Arc, time::Duration};

use axum::{
    extract::{FromRequest, FromRequestParts, RawPathParams, Request},
    http::{StatusCode, header, request::Parts},
};
use baton_shared::{
    Invalid, Json, Span,
    api::{Range, TaskQuery},
    document, json, limits,
};
use futures_util::StreamExt;
use serde::de::DeserializeOwned;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};

use super::{
    Api,
    problem::{Outcome, Problem},
};

/// A request takes several times its size on its way to the database, so there is room for only one of the largest.
const ROOM_BYTES: usize = limits::REQUEST_BYTES;
/// Bodies of up to this size have room of their own, so that they never wait behind a large one.
const SMALL_BODY: usize = 256 * 1024;
const SMALL_ROOM_BYTES: usize = 128 * SMALL_BODY;
/// How long a body may take to arrive, or wait for room.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
const FORM_BYTES: usize = 64 * 1024;
const LONGEST_WAIT: Duration = Duration::from_secs(300);
const LARGEST_PAGE: usize = 1_000;

/// The bytes of request bodies that may be in memory at once.
pub struct Room {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
}

impl Default for Room {
    fn default() -> Self {
        Self { small: Arc::new(Semaphore::new(SMALL_ROOM_BYTES)), large: Arc::new(Semaphore::new(ROOM_BYTES)) }
    }
}

impl Room {
    async fn take(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let room = if bytes <= SMALL_BODY { &self.small } else { &self.large };
        room.clone().acquire_many_owned(bytes as u32).await.ok()
    }
}

/// A request's body as text, whatever type it says it has. It holds its share of the room until it is dropped.
pub struct Body {
    pub text: String,
    pub room: Option<OwnedSemaphorePermit>,
}

impl Body {
    /// For any body but a batch of tasks.
    pub fn parse<T: DeserializeOwned>(&self) -> Outcome<T> {
        if self.text.len() > limits::TASK_BYTES + 4096 {
            return Err(Invalid::too_large("the body", limits::TASK_BYTES).into());
        }
        json::check_depth(&self.text)?;
        Ok(json::parse(&self.text)?)
    }

    /// As `parse`, for a body of named fields: serde would also read a list as their values in order.
    pub fn fields<T: DeserializeOwned>(&self) -> Outcome<T> {
        match self.text.trim_start().chars().next() {
            None => Ok(json::parse("{}")?),
            Some('[') => Err(Invalid::new("expected an object, found a list").into()),
            Some(_) => self.parse(),
        }
    }
}

impl FromRequest<Arc<Api>> for Body {
    type Rejection = Problem;

    async fn from_request(request: Request, api: &Arc<Api>) -> Outcome<Self> {
        let too_large = || Problem::from(Invalid::too_large("the request", limits::REQUEST_BYTES));
        let declared = request
            .headers()
            .get(header::CONTENT_LENGTH)
            .and_then(|length| length.to_str().ok()?.parse::<usize>().ok());
        let is_chunked = request.headers().contains_key(header::TRANSFER_ENCODING);
        // A body of unknown length is taken to be small until it proves to be larger.
        let mut length = if is_chunked { SMALL_BODY } else { declared.unwrap_or(0) };
        let read = async {
            let mut chunks = request.into_body().into_data_stream();
            if length > limits::REQUEST_BYTES {
                // Most clients read no reply until they have sent everything, so the rest is read and thrown away.
                tokio::spawn(timeout(
                    Duration::from_secs(5),
                    chunks.take_while(|chunk| std::future::ready(chunk.is_ok())).count(),
                ));
                return Err(too_large());
            }
            let mut room = api.room.take(length).await;
            let mut bytes = Vec::with_capacity(declared.unwrap_or(0).min(length));
            while let Some(chunk) = chunks.next().await {
                let chunk = chunk.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the body was cut short"))?;
                if bytes.len() + chunk.len() > limits::REQUEST_BYTES {
                    return Err(too_large());
                }
                if bytes.len() + chunk.len() > length {
                    (room, length) = (api.room.take(ROOM_BYTES).await, ROOM_BYTES);
                }
                bytes.extend_from_slice(&chunk);
            }
            let unused = length - bytes.len().min(length);
            let room = room.map(|mut room| {
                drop(room.split(unused));
                room
            });
            let text = document::decode(bytes)
                .map_err(|error| Problem::new(StatusCode::BAD_REQUEST, format!("the body: {error}")))?;
            Ok(Self { text, room })
        };
        timeout(BODY_TIMEOUT, read)
            .await
            .map_err(|_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body did not arrive in time"))?
    }
}

/// The variable parts of the path, and the query.
pub struct Params {
    path: BTreeMap<String, String>,
    query: Vec<(String, String)>,
}

impl<S: Send + Sync> FromRequestParts<S> for Params {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Outcome<Self> {
        let path = RawPathParams::from_request_parts(parts, state).await;
        let path = path.map_err(|_| Problem::new(StatusCode::NOT_FOUND, "the path is not UTF-8"))?;
        Ok(Self {
            path: path.iter().map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            query: url::form_urlencoded::parse(parts.uri.query().unwrap_or_default().as_bytes()).into_owned().collect(),
        })
    }
}

/// The fields of a posted form.
pub struct Form(pub Params);

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = Problem;

    /// A sign-in comes from anybody, so it gets neither much memory nor a share of the room.
    async fn from_request(request: Request, _: &S) -> Outcome<Self> {
        let body = timeout(BODY_TIMEOUT, axum::body::to_bytes(request.into_body(), FORM_BYTES)).await;
        let body =
            body.ok().and_then(Result::ok).ok_or_else(|| Invalid::new("the form is too large, or was cut short"))?;
        Ok(Self(Params { path: BTreeMap::new(), query: url::form_urlencoded::parse(&body).into_owned().collect() }))
    }
}

impl Params {
    pub fn query(&self) -> Outcome<TaskQuery> {
        let mut query = TaskQuery::default();
        (query.status, query.app_name, query.group) = (self.all("status")?, self.get("app_name")?, self.get("group")?);
        (query.parent_id, query.method, query.kind) = (self.get("parent_id")?, self.get("method")?, self.get("type")?);
        (query.error_type, query.user_id) = (self.get("error_type")?, self.get("user_id")?);
        (query.executor_id, query.q) = (self.get("executor_id")?, self.get("q")?);
        (query.after, query.before) = (self.get("after")?, self.get("before")?);
        query.failed_after = self.get("failed_after")?;
        Ok(query)
    }

    pub fn path<T: FromStr<Err = Invalid>>(&self, name: &str) -> Outcome<T> {
        Ok(self.path.get(name).map_or("", String::as_str).parse().map_err(|error: Invalid| error.within(name))?)
    }

    /// Refuses any other parameter.
    pub fn only(&self, known: &[&str]) -> Outcome<&Self> {
        match self.query.iter().find(|(name, _)| !known.contains(&name.as_str())) {
            Some((name, _)) => Err(Invalid::unknown("parameter", name, known).into()),
            None => Ok(self),
        }
    }

    /// Every value given for `name`, whether repeated or with commas between them.
    pub fn all<T: FromStr<Err = Invalid>>(&self, name: &str) -> Outcome<Vec<T>> {
        let values = self.values(name).flat_map(|value| value.split(','));
        Ok(values
            .map(|value| value.trim().parse())
            .collect::<Result<_, Invalid>>()
            .map_err(|error| error.within(name))?)
    }

    /// An empty value is as none, which is what a form sends.
    pub fn get<T: FromStr<Err: std::fmt::Display>>(&self, name: &str) -> Outcome<Option<T>> {
        Ok(self.values(name).last().map(str::parse).transpose().map_err(|error| Invalid::at(name, error))?)
    }

    pub fn values<'a>(&'a self, name: &'a str) -> impl Iterator<Item = &'a str> {
        self.query.iter().filter(move |(key, value)| key == name && !value.is_empty()).map(|(_, value)| value.as_str())
    }

    /// Even with an empty value.
    pub fn has(&self, name: &str) -> bool {
        self.query.iter().any(|(key, _)| key == name)
    }

    /// One of a few words, read as it would be in JSON.
    pub fn keyword<T: DeserializeOwned>(&self, name: &str) -> Outcome<Option<T>> {
        let given = self.values(name).last().map(|text| Json::string(text).decode());
        Ok(given.transpose().map_err(|error| error.within(name))?)
    }

    pub fn range(&self) -> Outcome<Range> {
        Ok(self.keyword("range")?.unwrap_or_default())
    }

    pub fn wait(&self) -> Outcome<Duration> {
        Ok(self.get::<Span>("wait")?.map_or(Duration::ZERO, |wait| wait.get().min(LONGEST_WAIT)))
    }

    pub fn limit(&self) -> Outcome<usize> {
        let limit = self.get("limit")?.unwrap_or(100);
        if (1..=LARGEST_PAGE).contains(&limit) {
            Ok(limit)
        } else {
            Err(Invalid::at("limit", format!("must be from 1 to {LARGEST_PAGE}")).into())
        }
    }
}
