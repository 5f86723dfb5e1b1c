//! The probe executor's method `function`: a durable function whose params list what it does.

use std::num::NonZeroU32;

use baton_shared::{Span, TaskSpec};
use serde::Deserialize;

use crate::probe::Script;

/// It has one of the first seven fields. The function's result is the list of what each part gives.
#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Part {
    /// It is in the record with the action `step NAME`.
    pub step: Option<String>,
    pub sleep: Option<String>,
    pub receive: Option<String>,
    pub call: Option<String>,
    pub gather: Option<String>,
    /// Gives the type of its error, if it fails.
    pub catch: Option<Box<Part>>,
    /// Lists that run side by side.
    pub together: Vec<Vec<Part>>,

    pub script: Script,
    pub time: Span,
    pub timeout: Option<Span>,
    pub task: TaskSpec,
    pub tasks: Vec<TaskSpec>,
    pub concurrency: Option<NonZeroU32>,
}
