//! The JSON-RPC lines that pass between the executor and a worker.

use std::collections::BTreeSet;

use baton_shared::{Failure, Invalid, Json, Span, json, task::Action};
use serde::{Deserialize, Deserializer, Serialize};

use crate::{Context, methods::Outcome};

pub fn request(id: u64, method: &str, params: &Json, context: &Context) -> String {
    #[derive(Serialize)]
    struct Call<'a> {
        method: &'a str,
        params: &'a Json,
        task_id: &'a str,
        job_id: &'a str,
        stage: u32,
        attempt: u32,
        action: Action,
        idempotency_key: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        traceparent: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reverts: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        result: Option<&'a Json>,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        failures: &'a [Failure],
    }

    let call = json::to_text(&Call {
        method,
        params,
        task_id: context.task_id().as_str(),
        job_id: context.job_id(),
        stage: context.stage(),
        attempt: context.attempt(),
        action: context.action(),
        idempotency_key: context.idempotency_key(),
        traceparent: context.traceparent(),
        reverts: context.reverts(),
        result: context.result(),
        failures: context.failures(),
    });
    // Some line readers, Node's among them, also split at these two, which JSON allows in a string.
    let call = if call.is_ascii() { call } else { call.replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029") };
    format!("{{\"jsonrpc\":\"2.0\",\"id\":{id},\"method\":\"call\",\"params\":{call}}}\n")
}

pub enum Said {
    Ready(BTreeSet<String>),
    Progress { id: u64, fraction: f64, message: String },
    Spawn { id: u64, task: Json },
    Answer { id: u64, outcome: Outcome },
}

#[derive(Deserialize)]
struct Line {
    id: Option<u64>,
    method: Option<String>,
    #[serde(default)]
    params: Params,
    #[serde(default, deserialize_with = "even_null")]
    result: Option<Json>,
    error: Option<Error>,
}

#[derive(Default, Deserialize)]
struct Params {
    methods: Option<BTreeSet<String>>,
    id: Option<u64>,
    fraction: Option<f64>,
    message: Option<String>,
    task: Option<Json>,
}

#[derive(Deserialize)]
struct Error {
    message: String,
    data: Option<ErrorData>,
}

#[derive(Default, Deserialize)]
struct ErrorData {
    #[serde(rename = "type")]
    kind: Option<String>,
    details: Option<Json>,
    permanent: Option<bool>,
    retry_after: Option<Span>,
}

fn even_null<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Json>, D::Error> {
    Json::deserialize(input).map(Some)
}

impl Said {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        // Serde would also read a list as a struct.
        if !text.trim_start().starts_with('{') {
            return Err(Invalid::new("expected a JSON object"));
        }
        let Line { id, method, params, result, error } = json::parse(text)?;
        let missing = |field| Invalid::at(field, "is missing");
        let call = || params.id.ok_or_else(|| missing("params.id"));
        Ok(match method.as_deref() {
            Some("ready") => Self::Ready(params.methods.ok_or_else(|| missing("params.methods"))?),
            Some("progress") => Self::Progress {
                id: call()?,
                fraction: params.fraction.ok_or_else(|| missing("params.fraction"))?,
                message: params.message.unwrap_or_default(),
            },
            Some("spawn") => Self::Spawn { id: call()?, task: params.task.ok_or_else(|| missing("params.task"))? },
            Some(other) => return Err(Invalid::unknown("method", other, &["ready", "progress", "spawn"])),
            None => Self::Answer {
                id: id.ok_or_else(|| missing("id"))?,
                outcome: match error {
                    Some(error) => Err(error.into_failure()),
                    None => Ok(result.ok_or_else(|| missing("result"))?),
                },
            },
        })
    }
}

impl Error {
    fn into_failure(self) -> Failure {
        let ErrorData { kind, details, permanent, retry_after } = self.data.unwrap_or_default();
        let mut failure = Failure::new(kind.as_deref().unwrap_or(Failure::ERROR), self.message);
        (failure.details, failure.permanent, failure.retry_after) = (details, permanent == Some(true), retry_after);
        failure
    }
}
