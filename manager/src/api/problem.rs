//! Replies: JSON, and errors as RFC 9457 problem documents.

use axum::{
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use baton_shared::{Invalid, api, json};
use serde::Serialize;

use crate::{lifecycle::Refusal, scheduler::Reply, store::StoreError};

#[derive(Debug)]
pub struct Problem {
    pub status: StatusCode,
    pub detail: String,
}

pub type Outcome<T = Response> = Result<T, Problem>;

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        Self { status, detail: detail.into() }
    }

    /// The leader answered with the wrong kind of reply, which only a manager of another version could.
    pub fn unexpected(_: Reply) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, "the leading manager gave a reply that this one does not understand")
    }
}

pub fn reply(status: StatusCode, body: &impl Serialize) -> Response {
    with_json(status, json::to_text(body).into())
}

pub fn with_json(status: StatusCode, text: axum::body::Bytes) -> Response {
    (status, [(header::CONTENT_TYPE, HeaderValue::from_static("application/json"))], text).into_response()
}

pub fn ok(body: &impl Serialize) -> Outcome {
    Ok(reply(StatusCode::OK, body))
}

/// 201 for what is new, and 200 for what was there already.
pub fn created(is_new: bool, body: &impl Serialize) -> Outcome {
    Ok(reply(if is_new { StatusCode::CREATED } else { StatusCode::OK }, body))
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let title = self.status.canonical_reason().unwrap_or_default().to_owned();
        let body =
            api::Problem { kind: "about:blank".to_owned(), title, status: self.status.as_u16(), detail: self.detail };
        let mut response = reply(self.status, &body);
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/problem+json"));
        match self.status {
            StatusCode::UNAUTHORIZED => headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => headers.insert(header::RETRY_AFTER, HeaderValue::from_static("1")),
            _ => None,
        };
        response
    }
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Self {
        let status = match &refusal {
            Refusal::Invalid(cause) if cause.starts_with("not valid JSON") => StatusCode::BAD_REQUEST,
            Refusal::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Refusal::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Refusal::NotFound(_) => StatusCode::NOT_FOUND,
            Refusal::Conflict(_) | Refusal::Stale => StatusCode::CONFLICT,
            Refusal::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, refusal.to_string())
    }
}

impl From<Invalid> for Problem {
    fn from(error: Invalid) -> Self {
        Refusal::from(error).into()
    }
}

impl From<StoreError> for Problem {
    fn from(error: StoreError) -> Self {
        Refusal::from(error).into()
    }
}
