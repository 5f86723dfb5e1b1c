//! Tells people of trouble, in a few messages for each incident. It runs on the leader, apart from the loop.

mod incident;
mod message;
mod trouble;

use std::{collections::HashMap, sync::Arc, time::Duration};

use baton_shared::{
    config::{AlertSettings, Config, Trouble},
    http, json,
    outage::Outage,
    text::digest,
};
use tokio::time::sleep;

use self::{incident::State, trouble::Counts};
use super::Node;
use crate::{
    lifecycle::Refusal,
    scheduler::{Request, kind},
};

const USUAL_SPAN: Duration = Duration::from_secs(300);
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub struct Alert {
    /// What its state is stored under: not the URL, which is a secret.
    key: String,
    settings: AlertSettings,
    /// The manager's name and `env`.
    manager: String,
    /// Where its dashboard is, if it has one.
    site: Option<String>,
}

impl Alert {
    pub fn all(config: &Config, site: Option<String>) -> Vec<Self> {
        let alert = |settings: &AlertSettings| {
            let AlertSettings { when, apps, url, after, .. } = settings;
            let key = format!("alert {}", digest(&json::to_text(&(when, apps, url.expose(), after))));
            Self {
                key,
                settings: settings.clone(),
                manager: format!("{} ({})", config.name, config.env),
                site: site.clone(),
            }
        };
        config.notifications.iter().flat_map(|service| &service.alerts).map(alert).collect()
    }

    fn after(&self) -> Duration {
        self.settings.after.map_or(USUAL_SPAN, |span| span.get())
    }

    fn over_after(&self) -> Duration {
        self.settings.over_after.map_or(USUAL_SPAN, |span| span.get())
    }

    /// Called before a new leader's first cycle, which would start the schedules that were missed while none led.
    pub async fn prepare(self, node: &Arc<Node>) -> impl Future<Output = ()> + use<> {
        let first = match self.settings.when {
            Trouble::Stuck => None,
            _ => trouble::look(&self, node).await.ok(),
        };
        self.watch(node.clone(), first)
    }

    async fn watch(self, node: Arc<Node>, mut first: Option<Counts>) {
        let (mut outage, mut state) = (Outage::new("send an alert"), None);
        let pause = match self.settings.when {
            Trouble::Failed => (self.over_after() / 4).min(Duration::from_secs(5)),
            _ => (self.after().min(self.over_after()) / 4).min(Duration::from_secs(30)),
        };
        loop {
            let pause = match self.step(&node, &mut state, first.take()).await {
                Ok(()) => {
                    outage.succeeded();
                    pause
                }
                Err(cause) => outage.failed(&cause).max(pause),
            };
            sleep(pause).await;
        }
    }

    /// The state is stored after its message has gone, so a crash can repeat a message but not lose one.
    async fn step(&self, node: &Node, known: &mut Option<State>, seen: Option<Counts>) -> Result<(), String> {
        let described = |refusal: Refusal| refusal.to_string();
        let counts = match seen {
            Some(counts) => counts,
            None => trouble::look(self, node).await.map_err(described)?,
        };
        let before = match known.take() {
            Some(state) => Some(state),
            None => self.stored(node).await.map_err(described)?,
        };
        let state = known.insert(before.clone().unwrap_or_else(|| State::first(self.settings.when, &counts)));
        let now = node.clocks.read().wall;
        state.observe(self.settings.when, counts, now);
        let mut sent = Ok(());
        if let Some(news) = state.news(now, self.over_after()) {
            sent = self.send(message::body(self, &news)).await.map(|()| state.told(&news, now));
        }
        if before.as_ref().is_none_or(|before| state.is_worth_storing(before)) {
            node.call(Request::Mark(self.key.clone(), json::to_text(state))).await.map_err(described)?;
        }
        sent
    }

    async fn stored(&self, node: &Node) -> Result<Option<State>, Refusal> {
        let marks: HashMap<_, _> = node.reader().await?.registry(kind::MARK).await?.into_iter().collect();
        let mut state: Option<State> = marks.get(&self.key).and_then(|text| json::parse(text).ok());
        state.iter_mut().for_each(|state| state.go_on(node.clocks.read().wall));
        Ok(state)
    }

    async fn send(&self, body: String) -> Result<(), String> {
        let url = &self.settings.url;
        let failed = |error| format!("{}: {}", url.origin(), http::describe(error));
        let client = http::client(&url.expose().parse().map_err(|_| url.origin())?).map_err(failed)?;
        let request = client.post(url.expose()).header("content-type", "application/json").timeout(REPLY_TIMEOUT);
        let status = request.body(body).send().await.map_err(failed)?.status();
        if status.is_success() { Ok(()) } else { Err(format!("{} answered {status}", url.origin())) }
    }
}
