//! Delivers notifications to a webhook, at least once. Each receiver has a task of its own, apart from the loop.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use base64::{Engine, engine::general_purpose::STANDARD};
use baton_shared::{
    Invalid, Timestamp,
    api::Notification,
    config::{Config, Secret, WebhookSettings},
    http, json,
    outage::Outage,
};
use futures_util::future::join_all;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::StatusCode;
use serde::Serialize;
use sha2::{Digest, Sha256};
use tokio::time::{sleep, timeout};
use url::Url;

use super::Node;
use crate::store::{self, Delivery};

const AT_ONCE: usize = 16;
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// About a week, at the longest pause.
const MOST_TRIES: i64 = 20_000;
/// A longer `Retry-After` counts as this, so that one mistaken answer does not silence a webhook for a day.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// These speak of the receiver's load, and so hold back all deliveries to it.
const OVERLOADED: [StatusCode; 4] = [
    StatusCode::TOO_MANY_REQUESTS,
    StatusCode::BAD_GATEWAY,
    StatusCode::SERVICE_UNAVAILABLE,
    StatusCode::GATEWAY_TIMEOUT,
];

#[derive(Clone)]
pub struct Webhook {
    /// What its deliveries are stored under: not the URL, which may hold a secret.
    pub key: String,
    url: Secret,
    signer: Hmac<Sha256>,
    /// It has answered 410. This outlasts a term as leader, but not the process.
    is_gone: Arc<AtomicBool>,
}

/// Why a delivery failed.
struct Miss {
    cause: String,
    status: Option<StatusCode>,
    retry_after: Option<Duration>,
}

impl Miss {
    fn unanswered(cause: String) -> Self {
        Self { cause, status: None, retry_after: None }
    }

    /// How long to send the receiver nothing at all.
    fn rest(&self) -> Option<Duration> {
        self.status.filter(|status| OVERLOADED.contains(status)).map(|_| self.retry_after.unwrap_or(FIRST_PAUSE))
    }
}

/// The payload that Standard Webhooks recommends.
#[derive(Serialize)]
struct Payload<'a> {
    #[serde(rename = "type")]
    kind: String,
    timestamp: Timestamp,
    data: &'a Notification,
}

impl Webhook {
    pub fn all(config: &Config) -> Result<Vec<Self>, Invalid> {
        let mut all: Vec<Self> = Vec::new();
        for (index, settings) in config.notifications.iter().flat_map(|service| &service.webhooks).enumerate() {
            let place = format!("NotificationService.webhooks[{index}]");
            let webhook = Self::new(settings).map_err(|error| error.within(&place))?;
            if all.iter().any(|other| other.key == webhook.key) {
                return Err(Invalid::at(place, "its url is listed twice"));
            }
            all.push(webhook);
        }
        Ok(all)
    }

    fn new(settings: &WebhookSettings) -> Result<Self, Invalid> {
        settings.url.check_http().map_err(|error| error.within("url"))?;
        let secret = settings.secret.expose();
        let key = STANDARD.decode(secret.strip_prefix("whsec_").unwrap_or(secret)).ok().filter(|key| !key.is_empty());
        let signer = key.and_then(|key| Hmac::new_from_slice(&key).ok());
        let signer = signer.ok_or_else(|| {
            Invalid::at("secret", "expected `whsec_` and a key in base64, as from `openssl rand -base64 32`")
        })?;
        Ok(Self {
            key: STANDARD.encode(&Sha256::digest(settings.url.expose())[..12]),
            url: settings.url.clone(),
            signer,
            is_gone: Arc::default(),
        })
    }

    async fn send(&self, client: &reqwest::Client, delivery: &Delivery) -> Result<(), Miss> {
        let data: Notification = json::parse(&delivery.body).map_err(|error| Miss::unanswered(error.to_string()))?;
        let kind = format!("task.{}", data.status.as_str().to_lowercase());
        let body = json::to_text(&Payload { kind, timestamp: data.created_at, data: &data });
        let (id, time) = (format!("msg_{}_{}", data.job_id, data.id), Timestamp::now().millis() / 1000);
        let signature =
            self.signer.clone().chain_update(format!("{id}.{time}.")).chain_update(&body).finalize().into_bytes();
        let request =
            client.post(self.url.expose()).header("content-type", "application/json").header("webhook-id", id);
        let request = request
            .header("webhook-timestamp", time)
            .header("webhook-signature", format!("v1,{}", STANDARD.encode(signature)));
        match request.timeout(REPLY_TIMEOUT).body(body).send().await {
            Ok(reply) if reply.status().is_success() => Ok(()),
            Ok(reply) => Err(Miss {
                cause: format!("{} answered {}", self.url.origin(), reply.status()),
                status: Some(reply.status()),
                retry_after: http::retry_after(reply.headers()).map(|wait| wait.min(LONGEST_WAIT)),
            }),
            Err(error) => Err(Miss::unanswered(format!("{}: {}", self.url.origin(), http::describe(error)))),
        }
    }

    pub async fn deliver(self, node: Arc<Node>) {
        let client = match Url::parse(self.url.expose())
            .map_err(|error| error.to_string())
            .and_then(|url| http::client(&url).map_err(http::describe))
        {
            Ok(client) => client,
            Err(error) => {
                return tracing::error!(%error, "cannot make an HTTP client, so notifications wait in the database");
            }
        };
        let (mut receiver, mut database) = (Outage::new("deliver to a webhook"), Outage::new("read deliveries"));
        loop {
            let notified = node.notified.notified();
            match self.deliver_batch(&node, &client, &mut receiver).await {
                Ok(0) => drop(timeout(FIRST_PAUSE, notified).await),
                Ok(_) => database.succeeded(),
                Err(error) => sleep(database.failed(&error)).await,
            }
        }
    }

    async fn deliver_batch(&self, node: &Node, client: &reqwest::Client, outage: &mut Outage) -> store::Result<usize> {
        let due = node.reader().await?.due_deliveries(&self.key, node.clocks.read().wall, AT_ONCE).await?;
        if due.is_empty() {
            return Ok(0);
        }
        if self.is_gone.load(Ordering::Relaxed) {
            node.reader().await?.remove_deliveries(&self.key, due.iter().map(|delivery| delivery.id).collect()).await?;
            return Ok(due.len());
        }
        let outcomes = join_all(due.iter().map(|delivery| self.send(client, delivery))).await;
        let misses: Vec<_> = outcomes.iter().filter_map(|outcome| outcome.as_ref().err()).collect();
        if let Some(miss) = misses.iter().find(|miss| miss.status == Some(StatusCode::GONE)) {
            self.is_gone.store(true, Ordering::Relaxed);
            tracing::error!("{}, so this manager sends it no more notifications until it is restarted", miss.cause);
            return Ok(due.len());
        }
        self.record(node, &due, &outcomes).await?;
        // A receiver that takes nothing is not hammered with the rest of its backlog.
        let pause = match misses.first() {
            Some(miss) if misses.len() == due.len() => Some(outage.failed(&miss.cause)),
            _ => {
                outage.succeeded();
                None
            }
        };
        if let Some(rest) = misses.iter().filter_map(|miss| miss.rest()).chain(pause).max() {
            sleep(rest).await;
        }
        Ok(due.len())
    }

    async fn record(&self, node: &Node, due: &[Delivery], outcomes: &[Result<(), Miss>]) -> store::Result<()> {
        let (mut session, mut over) = (node.reader().await?, Vec::new());
        for (delivery, outcome) in due.iter().zip(outcomes) {
            match outcome {
                Ok(()) => over.push(delivery.id),
                Err(miss) if delivery.tries >= MOST_TRIES => {
                    let error = &miss.cause;
                    tracing::error!(notification = delivery.id, %error, "gave up delivering a notification");
                    over.push(delivery.id);
                }
                Err(miss) => {
                    let pause = (FIRST_PAUSE * (1 << delivery.tries.clamp(0, 8))).min(LONGEST_PAUSE);
                    // So that deliveries which failed together do not return together.
                    let pause = pause.mul_f64(1.0 - fastrand::f64() / 4.0).max(miss.retry_after.unwrap_or_default());
                    // A long wait counts as the tries that it takes the place of.
                    let tries = (pause.as_secs() / LONGEST_PAUSE.as_secs()).max(1) as i64;
                    session.postpone_delivery(&self.key, delivery.id, tries, node.clocks.read().wall + pause).await?;
                }
            }
        }
        session.remove_deliveries(&self.key, over).await
    }
}
