//! The JSON-RPC lines that pass between the executor and a worker, as `docs/reference/workers.md` describes them.

use std::{collections::BTreeSet, time::Duration};

use baton_shared::{
    Failure, Invalid, Json, Label, Span, Timestamp,
    api::{EntryKind, LogLevel},
    config::Count,
    json,
    task::{Action, Cause},
    wire::{Definitions, Forget, RecordedStep, StepWait},
};
use serde::{
    Deserialize, Deserializer, Serialize,
    de::{DeserializeOwned, IgnoredAny},
};
use serde_json::value::RawValue;

use crate::{
    Context, Item,
    methods::Outcome,
    steps::{Activity, Notice, Suspension, invalid_step},
};

pub const PING: &str = "{\"jsonrpc\":\"2.0\",\"method\":\"ping\"}\n";

/// Those that a worker can send.
const METHODS: [&str; 21] = [
    "ready",
    "cannot_start",
    "pong",
    "retire",
    "progress",
    "spawn",
    "child",
    "warning",
    "log",
    "step",
    "suspend",
    "wait",
    "drop",
    "settled",
    "continue",
    "forget",
    "limit",
    "item",
    "emit",
    "state",
    "checked",
];

pub fn cancel(id: u64) -> String {
    format!("{{\"jsonrpc\":\"2.0\",\"method\":\"cancel\",\"params\":{{\"id\":{id}}}}}\n")
}

pub fn request(id: u64, method: &str, params: &Json, context: &Context, ready: &Ready) -> String {
    #[derive(Serialize)]
    struct Request<'a> {
        jsonrpc: &'a str,
        id: u64,
        method: &'a str,
        params: Call<'a>,
    }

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
        retries: u32,
        last_try: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        traceparent: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        reverts: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        result: Option<&'a Json>,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        failures: &'a [Failure],
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        steps: &'a [RecordedStep],
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        logs: bool,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        waits: bool,
        #[serde(skip_serializing_if = "<[_]>::is_empty")]
        open: &'a [Label],
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        cleanup: bool,
        #[serde(skip_serializing_if = "Option::is_none")]
        items: Option<Vec<Item>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        cause: Option<&'a Cause>,
        #[serde(skip_serializing_if = "Option::is_none")]
        parent: Option<&'a Json>,
        #[serde(skip_serializing_if = "Option::is_none")]
        scheduled_at: Option<Timestamp>,
        #[serde(skip_serializing_if = "Option::is_none")]
        stream_room: Option<u64>,
    }

    let call = Call {
        method,
        params,
        task_id: context.task_id().as_str(),
        job_id: context.job_id(),
        stage: context.stage(),
        attempt: context.attempt(),
        action: context.action(),
        idempotency_key: context.idempotency_key(),
        retries: context.retries(),
        last_try: context.last_try(),
        traceparent: context.traceparent(),
        reverts: context.reverts(),
        result: context.result(),
        failures: context.failures(),
        steps: &context.step_log().earlier,
        logs: ready.logs && context.log_buffer().is_some(),
        waits: ready.waits && context.step_log().open.is_some(),
        open: context.step_log().open.as_deref().unwrap_or_default(),
        cleanup: context.has_cleanup(),
        items: ready.batches.contains(method).then(|| context.items()),
        cause: context.cause(),
        parent: context.parent(),
        scheduled_at: context.scheduled_at(),
        stream_room: ready.emits.then(|| context.output().room()),
    };
    let request = Request { jsonrpc: "2.0", id, method: "call", params: call };
    on_one_line(json::to_text_of_about(384 + params.text().len(), &request)) + "\n"
}

/// `recorded`, `outcome` or `suspend`.
pub fn notice(id: u64, notice: Notice, context: &Context) -> String {
    #[derive(Serialize)]
    struct Reply {
        id: u64,
        name: String,
        #[serde(skip_serializing_if = "Option::is_none")]
        result: Option<Json>,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<Failure>,
        #[serde(skip_serializing_if = "Option::is_none")]
        attempt: Option<u32>,
        retries: u32,
        last_try: bool,
        #[serde(skip_serializing_if = "std::ops::Not::not")]
        stopping: bool,
    }

    let (retries, last_try) = (context.retries(), context.last_try());
    let reply =
        |name, stopping| Reply { id, name, result: None, error: None, attempt: None, retries, last_try, stopping };
    let (method, params) = match notice {
        Notice::Suspend => ("suspend", format!("{{\"id\":{id}}}")),
        Notice::Refused(name, failure) => {
            ("recorded", json::to_text(&Reply { error: Some(failure), ..reply(name, false) }))
        }
        Notice::Recorded { step, is_wait: false, stopping } => {
            ("recorded", json::to_text(&reply(step.name.to_string(), stopping)))
        }
        Notice::Recorded { step: RecordedStep { name, result, error }, stopping, .. } => {
            let (result, attempt) = (error.is_none().then_some(result), Some(context.attempt()));
            ("outcome", json::to_text(&Reply { result, error, attempt, ..reply(name.to_string(), stopping) }))
        }
    };
    format!("{{\"jsonrpc\":\"2.0\",\"method\":\"{method}\",\"params\":{}}}\n", on_one_line(params))
}

/// Some line readers, Node's among them, also split at these two, which JSON allows in a string.
pub(super) fn on_one_line(json: String) -> String {
    if json.is_ascii() { json } else { json.replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029") }
}

pub enum WorkerMessage {
    Ready(Box<Ready>),
    CannotStart(String),
    /// Something about the call with this id.
    About(u64, CallEvent),
    Answer(u64, Outcome),
    /// With the id of the call that keeps its other calls from going on, if one does.
    Pong(Option<u64>),
    /// It wants no more calls.
    Retire,
    /// A line that was not meant for the executor, such as a logger's.
    Other,
}

pub enum CallEvent {
    Progress {
        fraction: f64,
        message: String,
    },
    Spawn(Json),
    /// With the step that it is from.
    Output(EntryKind, Option<Label>, Json),
    /// The outcome of the item in this place of its batch.
    Item(usize, Outcome),
    /// The call has started this process.
    Child(i32),
    Warning(String),
    Log(LogLevel, String),
    Step {
        name: String,
        result: Json,
        error: Option<Failure>,
        duration: Duration,
    },
    Wait(Result<StepWait, Failure>),
    Drop(Label),
    Settled {
        seen: u32,
        activity: Activity,
    },
    Forget(Forget),
    /// The call will have ended within this time, or with none that no longer holds.
    Limit(Option<Span>),
    Suspend(Suspension),
    /// In `baton check`: the steps that it would have begun, and the records that it has not asked for.
    Checked {
        held: Vec<String>,
        unasked: Vec<String>,
    },
}

/// What a worker says that it can do.
#[derive(Debug, Clone, Default)]
pub struct Ready {
    pub methods: BTreeSet<String>,
    /// Those of them whose params are a list of items.
    pub batches: BTreeSet<String>,
    pub concurrency: Option<Count>,
    pub cancel: bool,
    pub ping: bool,
    pub steps: bool,
    pub waits: bool,
    pub logs: bool,
    pub emits: bool,
    pub checks: bool,
    pub shutdown_grace: Option<Span>,
    pub definitions: Definitions,
}

/// Fields that a worker may leave out are read as any JSON, so that a bad one costs only itself.
#[derive(Deserialize)]
struct Line {
    id: Option<u64>,
    method: Option<String>,
    params: Option<Json>,
    #[serde(default, deserialize_with = "even_null")]
    result: Option<Json>,
    error: Option<Json>,
}

fn even_null<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Json>, D::Error> {
    Json::deserialize(input).map(Some)
}

/// The members of an object. Anything else has none.
struct Fields<'a>(Vec<(String, &'a RawValue)>);

impl<'a> Fields<'a> {
    fn of(value: Option<&'a RawValue>) -> Self {
        Self(value.and_then(json::members).unwrap_or_default())
    }

    fn raw(&self, name: &str) -> Option<&'a RawValue> {
        self.0.iter().rfind(|(key, value)| key == name && value.get() != "null").map(|(_, value)| *value)
    }

    fn optional<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        json::parse(self.raw(name)?.get()).ok()
    }

    fn required<T: DeserializeOwned>(&self, name: &str) -> Result<T, Invalid> {
        let value = self.raw(name).ok_or_else(|| Invalid::new("is missing"));
        value.and_then(|value| json::parse(value.get())).map_err(|error| error.within(format!("params.{name}")))
    }

    /// What is not a string, or has half of a surrogate pair, is taken as it is written.
    fn text(&self, name: &str) -> Option<String> {
        self.raw(name).map(|value| json::string(value).unwrap_or_else(|| value.get().to_owned()))
    }
}

impl WorkerMessage {
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        #[derive(Deserialize)]
        struct Marks {
            jsonrpc: Option<IgnoredAny>,
        }

        // Serde would also read a list as a struct.
        if !text.trim_start().starts_with('{') {
            return Err(Invalid::new("expected a JSON object"));
        }
        Self::read(text).or_else(|error| match json::parse(text) {
            Ok(Marks { jsonrpc: None }) => Ok(Self::Other),
            _ => Err(error),
        })
    }

    fn read(text: &str) -> Result<Self, Invalid> {
        let Line { id, method, params, result, error } = json::parse(text)?;
        let missing = |field| Invalid::at(field, "is missing");
        let Some(method) = method else {
            let outcome = match error {
                Some(error) => Err(failure(&error)),
                None => Ok(result.ok_or_else(|| missing("result"))?),
            };
            return Ok(Self::Answer(id.ok_or_else(|| missing("id"))?, outcome));
        };
        let fields = Fields::of(params.as_ref().map(Json::raw));
        let message = || fields.text("message").unwrap_or_default();
        let wait = || {
            let name = || Fields::of(fields.raw("wait")).text("name").unwrap_or_default();
            let read = fields.raw("wait").map(|wait| json::parse::<StepWait>(wait.get())).transpose();
            read.map_err(|error| invalid_step(format!("the wait `{:.255}`: {}", name(), error.within("wait"))))
        };
        let note = match method.as_str() {
            "ready" => return ready(&fields, params.as_ref()).map(|ready| Self::Ready(Box::new(ready))),
            "cannot_start" => return Ok(Self::CannotStart(message())),
            "pong" => return Ok(Self::Pong(fields.optional("blocked_by"))),
            "retire" => return Ok(Self::Retire),
            "progress" => {
                CallEvent::Progress { fraction: fields.optional("fraction").unwrap_or(0.0), message: message() }
            }
            "spawn" => CallEvent::Spawn(fields.required("task")?),
            name @ ("emit" | "state") => {
                let kind = if name == "emit" { EntryKind::Data } else { EntryKind::State };
                let step = fields.raw("step").map(|_| fields.required("step")).transpose()?;
                CallEvent::Output(kind, step, fields.raw("value").map(Json::from).unwrap_or_default())
            }
            "item" => {
                let (result, error) = (fields.raw("result").map(Json::from), fields.raw("error").map(Json::from));
                let outcome = error.map_or_else(|| Ok(result.unwrap_or_default()), |error| Err(failure(&error)));
                CallEvent::Item(fields.required("index")?, outcome)
            }
            "child" => CallEvent::Child(fields.required("pid")?),
            "warning" => CallEvent::Warning(message()),
            "log" => CallEvent::Log(fields.optional("level").unwrap_or_default(), message()),
            "step" => CallEvent::Step {
                name: fields.text("name").unwrap_or_default(),
                result: fields.raw("result").map(Json::from).unwrap_or_default(),
                error: fields.raw("error").map(step_failure),
                duration: fields.optional::<Span>("duration").unwrap_or_default().get(),
            },
            "suspend" => {
                CallEvent::Suspend(wait().map_or_else(Suspension::Invalid, |wait| Suspension::Only(wait.map(Box::new))))
            }
            "wait" => {
                CallEvent::Wait(wait().and_then(|wait| wait.ok_or_else(|| invalid_step("params.wait: is missing"))))
            }
            "drop" => CallEvent::Drop(fields.required("name")?),
            "settled" => CallEvent::Settled { seen: fields.required("seen")?, activity: fields.required("state")? },
            "continue" => CallEvent::Suspend(Suspension::Continue(fields.required("task")?)),
            "checked" => CallEvent::Checked { held: fields.required("held")?, unasked: fields.required("unasked")? },
            "limit" => CallEvent::Limit(fields.optional("seconds")),
            "forget" => CallEvent::Forget(params.iter().find_map(|it| it.decode().ok()).unwrap_or_default()),
            other => return Err(Invalid::unknown("method", other, &METHODS)),
        };
        Ok(Self::About(fields.required("id")?, note))
    }
}

fn ready(fields: &Fields, params: Option<&Json>) -> Result<Ready, Invalid> {
    Ok(Ready {
        methods: fields.required("methods")?,
        batches: fields.raw("batches").map(|_| fields.required("batches")).transpose()?.unwrap_or_default(),
        concurrency: fields.optional("concurrency"),
        cancel: fields.optional("cancel") == Some(true),
        ping: fields.optional("ping") == Some(true),
        steps: fields.optional("steps") == Some(true),
        waits: fields.optional("waits") == Some(true),
        logs: fields.optional("logs") == Some(true),
        emits: fields.optional("emits") == Some(true),
        checks: fields.optional("checks") == Some(true),
        shutdown_grace: fields.optional("shutdown_grace"),
        definitions: params.map(Json::decode).transpose()?.unwrap_or_default(),
    })
}

fn step_failure(error: &RawValue) -> Failure {
    let fields = Fields::of(Some(error));
    let kind = fields.text("type").unwrap_or_else(|| Failure::ERROR.to_owned());
    let mut failure = Failure::new(kind, fields.text("message").unwrap_or_default());
    (failure.details, failure.permanent) =
        (fields.raw("details").map(Json::from), fields.optional("permanent") == Some(true));
    failure.bounded()
}

fn failure(error: &Json) -> Failure {
    let fields = Fields::of(Some(error.raw()));
    let data = Fields::of(fields.raw("data"));
    let message = fields.text("message").unwrap_or_else(|| error.to_string());
    let mut failure = Failure::new(data.optional("type").unwrap_or_else(|| Failure::ERROR.to_owned()), message);
    // A time that has passed already, as a subtraction of clocks can give.
    let passed = || data.optional::<f64>("retry_after").filter(|seconds| *seconds < 0.0).map(|_| Duration::ZERO.into());
    failure.retry_after = data.optional::<Span>("retry_after").or_else(passed);
    failure.details = data.raw("details").map(Json::from);
    failure.permanent = data.optional("permanent") == Some(true);
    failure
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_optional_field_costs_only_itself() {
        for (data, retry_after) in [
            (r#"{"type":"own","retry_after":-0.5}"#, Some(0)),
            (r#"{"type":"own","retry_after":"soon","permanent":"no"}"#, None),
            (r#"{"type":"own","retry_after":"2m","details":null}"#, Some(120)),
        ] {
            let line = format!(r#"{{"jsonrpc":"2.0","id":1,"error":{{"message":"half \ud800","data":{data}}}}}"#);
            let Ok(WorkerMessage::Answer(1, Err(failure))) = WorkerMessage::parse(&line) else { panic!("{line}") };
            assert_eq!((&*failure.kind, failure.retry_after.map(|span| span.get().as_secs())), ("own", retry_after));
            assert!(failure.message.contains("half") && !failure.permanent);
        }
        let progress = r#"{"jsonrpc":"2.0","method":"progress","params":{"id":1,"fraction":null,"message":7}}"#;
        assert!(matches!(WorkerMessage::parse(progress), Ok(WorkerMessage::About(1, CallEvent::Progress { .. }))));
    }

    #[test]
    fn a_loggers_json_is_not_for_the_executor_but_a_broken_message_is() {
        for line in [r#"{"level":30,"msg":"hello"}"#, r#"{"id":"a","method":"GET"}"#, r#"{"id":1,"method":"GET"}"#] {
            assert!(matches!(WorkerMessage::parse(line), Ok(WorkerMessage::Other)), "{line}");
        }
        assert!(WorkerMessage::parse(r#"{"jsonrpc":"2.0","id":1}"#).is_err());
    }
}
