use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use crate::{
    AppName, Failure, Json, Label, Span,
    budget::Budget,
    condition::Condition,
    template::{self, Path, Scope},
};

/// One call of a method, or one wait, in a task.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Stage {
    pub method: Label,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub params: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_timeout: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub condition: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub app_name: Option<AppName>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub revert: Option<Revert>,
    /// With `false`, nothing in its params is a reference.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub templates: Option<bool>,
    /// In place of the task's. Its retries are counted apart from those of other stages.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_retries: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none", deserialize_with = "crate::time::short")]
    pub retry_delay: Option<Span>,
}

/// How to undo a stage: `true` for its own method and params, or another call.
#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum Revert {
    Same(bool),
    Call(RevertCall),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct RevertCall {
    pub method: Label,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub params: Option<Json>,
}

// By hand, because serde's untagged enums buffer their input, which loses the text of numbers.
impl<'de> Deserialize<'de> for Revert {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        if value.is_object() {
            return value.decode().map(Self::Call).map_err(D::Error::custom);
        }
        value.decode().map(Self::Same).map_err(|_| D::Error::custom("expected true, false or {method, params}"))
    }
}

/// The params of `_TIMER_`; `timer` may be a template.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TimerParams {
    pub timer: Json,
}

/// The params of `_MAP_`; `items` and `concurrency` may be templates.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct MapParams {
    pub items: Json,
    pub commands: Arc<[Stage]>,
    #[serde(default)]
    pub concurrency: Option<Json>,
}

impl Stage {
    pub const TIMER: &str = "_TIMER_";
    pub const MESSAGE: &str = "_MESSAGE_";
    pub const MAP: &str = "_MAP_";
    pub const PUBLISH: &str = "_PUBLISH_";

    pub fn new(method: Label, params: Option<Json>) -> Self {
        Self {
            method,
            params,
            max_timeout: None,
            condition: None,
            app_name: None,
            revert: None,
            templates: None,
            max_retries: None,
            retry_delay: None,
        }
    }

    /// Whether the manager runs it, with no executor.
    pub fn is_wait(&self) -> bool {
        is_wait(&self.method)
    }

    /// Its params; an empty object if it has none.
    pub fn params(&self) -> Json {
        self.params.clone().unwrap_or_else(|| Json::of(&crate::json::Entries::<u8, u8>::default()))
    }

    pub fn has_templates(&self) -> bool {
        self.templates != Some(false)
    }

    /// Fills in the templates of `value`, which is its params or a part of them.
    pub fn render(&self, value: &Json, scope: &Scope) -> Result<Json, Failure> {
        if self.has_templates() { template::render(value, scope) } else { Ok(value.clone()) }
    }

    /// What `value`, which is its params or a part of them, refers to.
    pub fn references<'a>(&self, value: &'a Json) -> impl Iterator<Item = Path> + use<'a> {
        self.has_templates().then(|| template::references(value.raw())).into_iter().flatten()
    }

    /// The same stages with only the fields that every executor knows. Plain params are escaped in place of `templates`.
    pub fn for_executors(stages: &Arc<[Self]>) -> Arc<[Self]> {
        if stages
            .iter()
            .all(|stage| stage.templates.is_none() && stage.max_retries.is_none() && stage.retry_delay.is_none())
        {
            return stages.clone();
        }
        let escaped = |stage: &Self| {
            let escape = if stage.has_templates() { Json::clone } else { template::escape };
            Self {
                params: stage.params.as_ref().map(escape),
                templates: None,
                max_retries: None,
                retry_delay: None,
                ..stage.clone()
            }
        };
        stages.iter().map(escaped).collect()
    }

    /// The call that undoes it.
    pub fn revert_call(&self) -> Option<RevertCall> {
        match self.revert.as_ref()? {
            Revert::Same(false) => None,
            Revert::Same(true) => Some(RevertCall { method: self.method.clone(), params: self.params.clone() }),
            Revert::Call(call) => Some(call.clone()),
        }
    }

    /// Whether its condition, if it has one, lets it run.
    pub fn applies(&self, scope: &Scope) -> Result<bool, Failure> {
        let Some(condition) = &self.condition else { return Ok(true) };
        let budget = Budget::default();
        Condition::of_stage(condition, &budget)?.holds_within(scope, &budget)
    }
}

pub(super) fn is_wait(method: &str) -> bool {
    matches!(method, Stage::TIMER | Stage::MESSAGE | Stage::MAP | Stage::PUBLISH)
}
