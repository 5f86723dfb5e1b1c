//! Delivers notifications to a webhook, at least once. Each receiver has a task of its own, apart from the loop.

use std::{sync::Arc, time::Duration};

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

#[derive(Clone)]
pub struct Webhook {
    /// What its deliveries are stored under: not the URL, which may hold a secret.
    pub key: String,
    url: Secret,
    signer: Hmac<Sha256>,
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
        })
    }

    async fn send(&self, client: &reqwest::Client, delivery: &Delivery) -> Result<(), String> {
        let data: Notification = json::parse(&delivery.body).map_err(|error| error.to_string())?;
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
            Ok(reply) => Err(format!("{} answered {}", self.url.origin(), reply.status())),
            Err(error) => Err(format!("{}: {}", self.url.origin(), http::describe(error))),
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
        let outcomes = join_all(due.iter().map(|delivery| self.send(client, delivery))).await;
        let (mut session, mut over) = (node.reader().await?, Vec::new());
        for (delivery, outcome) in due.iter().zip(&outcomes) {
            match outcome {
                Ok(()) => over.push(delivery.id),
                Err(error) if delivery.tries >= MOST_TRIES => {
                    tracing::error!(notification = delivery.id, %error, "gave up delivering a notification");
                    over.push(delivery.id);
                }
                Err(_) => {
                    let pause = (FIRST_PAUSE * (1 << delivery.tries.clamp(0, 8))).min(LONGEST_PAUSE);
                    session.postpone_delivery(&self.key, delivery.id, node.clocks.read().wall + pause).await?;
                }
            }
        }
        session.remove_deliveries(&self.key, over).await?;
        drop(session);
        // A receiver that takes nothing is not hammered with the rest of its backlog.
        match &outcomes[0] {
            Err(error) if outcomes.iter().all(Result::is_err) => sleep(outage.failed(error)).await,
            _ => outage.succeeded(),
        }
        Ok(due.len())
    }
}
