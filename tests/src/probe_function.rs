//! The probe executor's method `function`: a durable function whose params list what it does.

use std::num::NonZeroU32;

use baton_shared::{Json, Span, TaskSpec};
use serde::Deserialize;

use crate::probe::Script;

/// It has one of the fields before `script`. The function's result is the list of what each part gives.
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
    /// Gives the index and the results of the list that ends first.
    pub race: Vec<Vec<Part>>,
    /// Gives the message of this name, or null after `time`.
    pub first: Option<String>,
    /// Continues as new with a part that gives the results so far, and then with these.
    pub again: Option<Vec<Json>>,
    pub give: Option<Json>,

    pub script: Script,
    pub time: Span,
    pub timeout: Option<Span>,
    pub task: TaskSpec,
    pub tasks: Vec<TaskSpec>,
    pub concurrency: Option<NonZeroU32>,
}
