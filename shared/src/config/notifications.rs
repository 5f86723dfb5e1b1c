//! The settings of `NotificationService`.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use super::{Secret, settings::at_least};
use crate::{AppName, Invalid, Span, json, task::keyword};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NotificationSettings {
    pub webhooks: Vec<WebhookSettings>,
    pub alerts: Vec<AlertSettings>,
}

impl NotificationSettings {
    pub(super) fn checked(self) -> Result<Self, Invalid> {
        for (index, alert) in self.alerts.iter().enumerate() {
            alert.check().map_err(|error| error.within(format!("alerts[{index}]")))?;
        }
        Ok(self)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct WebhookSettings {
    pub url: Secret,
    /// `whsec_` and a key in base64.
    pub secret: Secret,
}

keyword!(
    /// What an alert is about.
    Trouble { #[default] Failed = "failed", Stuck = "stuck", ScheduleMissed = "schedule_missed" }
);
keyword!(
    /// The form of an alert's messages.
    AlertFormat { #[default] Json = "json", Slack = "slack" }
);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct AlertSettings {
    pub when: Trouble,
    /// All of them if not given.
    pub apps: Option<Vec<AppName>>,
    pub url: Secret,
    /// With none, it is `slack` for Slack's own addresses, and otherwise `json`.
    pub format: Option<AlertFormat>,
    /// How late a task or a schedule must be.
    pub after: Option<Span>,
    /// How long there must have been no trouble, for an incident to be over.
    pub over_after: Option<Span>,
}

impl AlertSettings {
    fn check(&self) -> Result<(), Invalid> {
        self.url.check_http().map_err(|error| error.within("url"))?;
        if self.apps.as_ref().is_some_and(Vec::is_empty) {
            return Err(Invalid::at("apps", "give at least one, or leave it out for all"));
        } else if self.when == Trouble::Failed && self.after.is_some() {
            return Err(Invalid::at("after", "is for `stuck` and `schedule_missed`; did you mean `over_after`?"));
        }
        let spans = [("after", self.after), ("over_after", self.over_after)];
        spans
            .into_iter()
            .try_for_each(|(name, span)| span.map_or(Ok(()), |span| at_least(name, span, Duration::from_secs(1))))
    }
}
