//! Events, which start their subscribers and end the waits for them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Invalid, Json, Label, TaskId, Timestamp, limits, task::Cause, text};

/// An event to publish. It is also the params of a `_PUBLISH_` stage.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct NewEvent {
    /// Its name.
    pub event: Label,
    /// What it is about, such as the id of an order.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Label>,
    #[serde(default)]
    pub data: Json,
    /// The same id again does nothing, for as long as the event is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub id: Option<Label>,
    /// For the tasks that it starts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Label>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<Label>,
}

impl NewEvent {
    pub fn new(event: Label, data: Json) -> Self {
        Self { event, key: None, data, id: None, group: None, cause: None, traceparent: None }
    }

    #[must_use]
    pub fn with_key(self, key: Label) -> Self {
        Self { key: Some(key), ..self }
    }

    pub fn check(&self) -> Result<(), Invalid> {
        self.data.check("an event's data", limits::EVENT_BYTES).map_err(|error| error.within("data"))
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Published {
    pub id: Label,
    /// One task for each subscription.
    pub started: Vec<TaskId>,
}

/// An event that has been published.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct Event {
    pub id: Label,
    pub event: Label,
    pub key: Option<Label>,
    pub data: Json,
    pub group: Option<Label>,
    pub published_at: Timestamp,
    pub started: Vec<TaskId>,
    /// The first hundred of the functions that have been given it.
    pub woken: Vec<TaskId>,
    pub has_more_woken: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct EventPage {
    /// Newest first.
    pub events: Vec<Event>,
    /// The `cursor` for the next page, if there may be one.
    pub next: Option<String>,
}

/// The events that a wait is for: those of one name, with one key or with any.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, ToSchema)]
pub struct Topic {
    pub name: Label,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key: Option<Label>,
}

impl Topic {
    /// A task is given such an event as a message of this name.
    pub fn message_name(&self) -> Label {
        let digest = text::digest(&format!("{}\n{}", self.name, self.key.as_deref().unwrap_or_default()));
        Label::unchecked(&format!("{} (event {digest})", &self.name[..self.name.floor_char_boundary(200)]))
    }
}

impl std::fmt::Display for Topic {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "`{}`", self.name)?;
        self.key.iter().try_for_each(|key| write!(f, " with the key `{key}`"))
    }
}
