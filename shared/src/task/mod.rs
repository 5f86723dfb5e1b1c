//! A task as its user writes it.

mod batch;
mod cause;
mod check;
mod size;
mod stage;
mod timing;

use std::{sync::Arc, time::Duration};

pub use batch::Batch;
pub use cause::Cause;
pub use check::{check_stages, split_batch};
use serde::{Deserialize, Deserializer, Serialize, de::Error};
pub use size::BatchSize;
pub use stage::{MapParams, Revert, RevertCall, Stage, TimerParams};
pub use timing::{Debounce, Expiry, QueueTimeout};
use utoipa::ToSchema;

use crate::{AppName, Invalid, Json, Label, Span, TaskId, TimeInput, api::RateLimit, cron, json, limits};

/// Declares an enum that is written as one word and read in any letter case.
macro_rules! keyword {
    ($(#[$doc:meta])* $name:ident { $($(#[$meta:meta])* $variant:ident = $word:tt),+ $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, ToSchema)]
        pub enum $name {
            $($(#[$meta])* #[serde(rename = $word)] $variant),+
        }

        impl $name {
            pub fn as_str(self) -> &'static str {
                match self { $(Self::$variant => $word),+ }
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                json::with_scalar(input, "a word", |text| {
                    let found = [$(Self::$variant),+].into_iter().find(|word| word.as_str().eq_ignore_ascii_case(text.trim()));
                    found.ok_or_else(|| D::Error::custom(Invalid::unknown("value", text, &[$($word),+])))
                })
            }
        }
    };
}
pub(crate) use keyword;

keyword!(
    /// Where a retry starts.
    RestartPolicy { #[default] Current = "CURRENT", First = "FIRST" }
);
keyword!(
    /// What happens to a stage that was interrupted.
    OnResume { #[default] Rerun = "rerun", Revert = "revert" }
);
keyword!(
    /// Whether a stage is being run or undone.
    Action { #[default] Run = "run", Revert = "revert" }
);

/// Declares `TaskSpec`, whose fields are all optional and left out of its JSON when not given.
macro_rules! task_spec {
    ($($(#[$meta:meta])* $field:ident: [$($kind:tt)+]),+ $(,)?) => {
        /// A field that is not given takes its value from the task's type, or else from the method of the same name.
        #[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, ToSchema)]
        #[serde(deny_unknown_fields)]
        #[non_exhaustive]
        pub struct TaskSpec {
            /// The stages, in order.
            #[serde(default, skip_serializing_if = "<[Stage]>::is_empty")]
            #[schema(value_type = Vec<Stage>)]
            pub commands: Arc<[Stage]>,
            $($(#[$meta])* #[serde(default, skip_serializing_if = "Option::is_none")] pub $field: Option<$($kind)+>),+
        }

        impl TaskSpec {
            /// Takes from `defaults` each field that is not given, and each missing key of `kws`.
            pub fn fill_from(&mut self, defaults: &Self) {
                if let (Some(own), Some(default)) = (&self.kws, &defaults.kws) {
                    self.kws = Some(default.merged(own));
                }
                if self.commands.is_empty() {
                    self.commands = defaults.commands.clone();
                }
                // These two say the same thing, so either one overrides both.
                let start = (self.next_run, self.delay);
                $(if self.$field.is_none() { self.$field.clone_from(&defaults.$field); })+
                if start != (None, None) {
                    (self.next_run, self.delay) = start;
                }
            }
        }
    };
}

task_spec! {
    id: [TaskId],
    app_name: [AppName],
    kws: [Json],
    enabled: [bool],
    next_run: [TimeInput],
    delay: [Span],
    cron: [String],
    timezone: [String],
    #[serde(deserialize_with = "crate::time::short")]
    max_exec_timeout: [Span],
    /// It is `max_exec_timeout`, if it is not given.
    queue_timeout: [QueueTimeout],
    max_retries: [u32],
    #[serde(deserialize_with = "crate::time::short")]
    retry_delay: [Span],
    restart_policy: [RestartPolicy],
    max_restarts: [u32],
    #[serde(deserialize_with = "crate::time::short")]
    reclaim_delay: [Span],
    priority: [i32],
    notify: [bool],
    user_id: [Label],
    retention: [Span],
    failure_retention: [Span],
    system: [bool],
    description: [String],
    meta: [Json],
    group: [Label],
    next_task: [TaskId],
    depends_on: [Vec<TaskId>],
    #[schema(no_recursion)]
    on_success: [Box<TaskSpec>],
    #[schema(no_recursion)]
    on_failure: [Box<TaskSpec>],
    is_result: [bool],
    on_resume: [OnResume],
    #[serde(rename = "type")]
    kind: [Label],
    unique_key: [Label],
    concurrency_key: [Label],
    concurrency_limit: [u32],
    /// Tasks with one key run one at a time, in the order of submission.
    order_key: [Label],
    batch: [Batch],
    cause: [Cause],
    expires: [Expiry],
    debounce: [Debounce],
    /// How long a function that waits also stays in its process.
    #[serde(deserialize_with = "crate::time::short")]
    linger: [Span],
    /// How long a cancelled function has to tidy up.
    #[serde(deserialize_with = "crate::time::short")]
    cleanup: [Span],
    /// The first method, if it is not given.
    rate_key: [Label],
    rate_limit: [RateLimit],
    /// A W3C trace context, which every stage is given.
    traceparent: [Label],
}

impl TaskSpec {
    pub fn new(commands: impl IntoIterator<Item = Stage>) -> Self {
        Self { commands: commands.into_iter().collect(), ..Self::default() }
    }

    /// Reads one task from JSON and checks it.
    pub fn parse(text: &str) -> Result<Self, Invalid> {
        let spec = Self::parse_unchecked(text)?;
        spec.check().map(|()| spec)
    }

    /// Reads the fields and applies the size limits, but does not check that they make a whole task.
    pub fn parse_unchecked(text: &str) -> Result<Self, Invalid> {
        if text.len() > limits::TASK_BYTES {
            return Err(Invalid::too_large("the task", limits::TASK_BYTES));
        }
        json::check_depth(text)?;
        if text.trim_start().starts_with('[') {
            return Err(Invalid::new("expected a task, which is an object with `commands`, and found a list"));
        }
        json::parse(text)
    }

    pub fn enabled(&self) -> bool {
        self.enabled.unwrap_or(true)
    }

    pub fn max_exec_timeout(&self) -> Span {
        self.max_exec_timeout.unwrap_or(Span::seconds(300))
    }

    /// None if it waits for as long as it takes.
    pub fn queue_timeout(&self) -> Option<Span> {
        match self.queue_timeout {
            Some(QueueTimeout::Never) => None,
            Some(QueueTimeout::After(span)) => Some(span),
            None => Some(self.max_exec_timeout()),
        }
    }

    pub fn max_retries(&self) -> u32 {
        self.max_retries.unwrap_or(0)
    }

    pub fn retry_delay(&self) -> Duration {
        self.retry_delay.map_or(Duration::from_secs(1), Span::get)
    }

    pub fn max_restarts(&self) -> u32 {
        self.max_restarts.unwrap_or(3)
    }

    pub fn priority(&self) -> i32 {
        self.priority.unwrap_or(0)
    }

    pub fn concurrency_limit(&self) -> u32 {
        self.concurrency_limit.unwrap_or(1)
    }

    pub fn depends_on(&self) -> &[TaskId] {
        self.depends_on.as_deref().unwrap_or_default()
    }

    pub fn zone(&self) -> Result<crate::zones::Zone, Invalid> {
        cron::zone(self.timezone.as_deref()).map_err(|error| error.within("timezone"))
    }

    pub fn schedule(&self) -> Result<Option<cron::Schedule>, Invalid> {
        let zone = self.zone()?;
        self.cron.as_deref().map(|text| cron::Schedule::parse(text, zone)).transpose().map_err(|e| e.within("cron"))
    }
}
