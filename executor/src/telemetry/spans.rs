//! A span for each stage, sent to a collector as OTLP/HTTP JSON.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, SystemTime},
};

use anyhow::Context;
use baton_shared::{VERSION, config::Secret, http, lock, wire::RunTask};
use reqwest::{Client, Url, header::CONTENT_TYPE};
use serde_json::{Value, json};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::StageOutcome;
use crate::warning_limit::WarningLimit;

/// Past this, spans are dropped: a collector that is slow or away must not hold up stages.
const MOST_QUEUED: usize = 8192;
const BATCH: usize = 512;
/// How long a batch has to fill.
const GATHER: Duration = Duration::from_millis(200);
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
const KIND_CONSUMER: u8 = 5;
const STATUS_ERROR: u8 = 2;

pub struct Exporter {
    client: Client,
    url: Url,
    origin: String,
    /// Encoded, which makes them small.
    queue: Mutex<Vec<String>>,
    batch_is_full: Notify,
    pub dropped: AtomicU64,
    /// Asks for the last spans to be sent.
    pub closing: CancellationToken,
}

/// A span that has begun.
pub struct Open {
    trace: u128,
    id: u64,
    parent: Option<u64>,
    began: SystemTime,
}

impl Open {
    /// None if whoever began the trace chose not to record it.
    pub fn begin(task: &RunTask) -> Option<Self> {
        let (trace, parent) = match task.traceparent.as_deref().and_then(parse) {
            Some((_, _, false)) => return None,
            Some((trace, parent, true)) => (trace, Some(parent)),
            // So that the stages of one run share a trace, whichever executors run them.
            None => (Uuid::parse_str(&task.job_id).unwrap_or_else(|_| Uuid::new_v4()).as_u128(), None),
        };
        Some(Self { trace, id: fastrand::u64(1..), parent, began: SystemTime::now() })
    }

    pub fn traceparent(&self) -> String {
        format!("00-{:032x}-{:016x}-01", self.trace, self.id)
    }
}

/// A W3C `traceparent`'s trace, span, and whether it is sampled.
fn parse(text: &str) -> Option<(u128, u64, bool)> {
    let mut fields = text.split('-');
    let mut hex = |digits| {
        let field = fields.next().filter(|field| field.len() == digits && !field.starts_with('+'))?;
        u128::from_str_radix(field, 16).ok()
    };
    let (version, trace, span, flags) = (hex(2)?, hex(32)?, hex(16)?, hex(2)?);
    (version != 0xff && trace != 0 && span != 0).then_some((trace, span as u64, flags & 1 == 1))
}

fn text(key: &str, value: &str) -> Value {
    json!({"key": key, "value": {"stringValue": value}})
}

fn number(key: &str, value: u32) -> Value {
    json!({"key": key, "value": {"intValue": value.to_string()}})
}

impl Exporter {
    /// `endpoint` is the collector's base URL, or its whole URL for traces.
    pub fn new(endpoint: &Secret) -> anyhow::Result<Self> {
        let mut url: Url = endpoint.expose().parse().context("TaskExecutor: otlp_endpoint")?;
        let base = url.path().trim_end_matches('/').trim_end_matches("/v1/traces");
        url.set_path(&format!("{base}/v1/traces"));
        Ok(Self {
            client: http::client(&url).context("cannot set up an HTTP client")?,
            url,
            origin: endpoint.origin(),
            queue: Mutex::default(),
            batch_is_full: Notify::new(),
            dropped: AtomicU64::new(0),
            closing: CancellationToken::new(),
        })
    }

    pub fn end(&self, open: Open, task: &RunTask, stage: u32, method: &str, ended: StageOutcome) {
        let mut queue = lock(&self.queue);
        if queue.len() >= MOST_QUEUED {
            self.dropped.fetch_add(1, Ordering::Relaxed);
            return;
        }
        let nanos = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_nanos();
        let mut attributes = vec![
            text("baton.task_id", &task.task_id),
            text("baton.job_id", &task.job_id),
            number("baton.attempt", task.attempt),
            number("baton.stage", stage),
            text("baton.action", task.action.as_str()),
            text("baton.outcome", ended.as_str()),
        ];
        let mut status = json!({});
        if let StageOutcome::Failed(failure) = ended {
            attributes.push(text("error.type", &format!("{:.255}", failure.kind)));
            status = json!({"code": STATUS_ERROR, "message": format!("{:.300}", failure.message)});
        }
        let span = json!({
            "traceId": format!("{:032x}", open.trace),
            "spanId": format!("{:016x}", open.id),
            "parentSpanId": open.parent.map(|parent| format!("{parent:016x}")).unwrap_or_default(),
            "name": method,
            "kind": KIND_CONSUMER,
            "startTimeUnixNano": nanos(open.began).to_string(),
            "endTimeUnixNano": nanos(SystemTime::now().max(open.began)).to_string(),
            "attributes": attributes,
            "status": status,
        });
        queue.push(span.to_string());
        if queue.len() == BATCH {
            self.batch_is_full.notify_one();
        }
    }

    pub async fn run(&self, app_name: &str, executor_id: &str) {
        let resource =
            json!({"attributes": [text("service.name", app_name), text("service.instance.id", executor_id)]});
        let scope = json!({"name": "baton-executor", "version": VERSION});
        let mut warnings = WarningLimit::default();
        loop {
            let gathered = tokio::time::timeout(GATHER, self.batch_is_full.notified());
            let is_last = self.closing.run_until_cancelled(gathered).await.is_none();
            let spans = std::mem::take(&mut *lock(&self.queue));
            for batch in spans.chunks(BATCH) {
                let spans = format!(r#"{{"scope":{scope},"spans":[{}]}}"#, batch.join(","));
                let body = format!(r#"{{"resourceSpans":[{{"resource":{resource},"scopeSpans":[{spans}]}}]}}"#);
                if let Err(error) = self.send(body).await {
                    self.dropped.fetch_add(batch.len() as u64, Ordering::Relaxed);
                    warnings.warn(format_args!("dropped spans that {} did not take: {error}", self.origin));
                }
            }
            if is_last {
                return;
            }
        }
    }

    async fn send(&self, body: String) -> Result<(), String> {
        let request = self.client.post(self.url.clone()).header(CONTENT_TYPE, "application/json");
        let status = request.timeout(ANSWER_WITHIN).body(body).send().await.map_err(http::describe)?.status();
        if status.is_success() { Ok(()) } else { Err(format!("it answered {status}")) }
    }
}
