//! The messages on streams, as `docs/reference/protocol.md` describes them.

mod decode;
mod definitions;
mod logs;
mod output;
mod steps;
mod waits;

use std::sync::Arc;

pub use decode::decode;
pub use definitions::{Definitions, Subscriber};
pub use logs::{LogLine, WriteLog};
pub use output::{Chunk, Emitted, IDS_OF_AN_ATTEMPT, LiveOutput, OutputPlace, WriteOutput};
use serde::{
    Deserialize, Serialize, Serializer,
    de::{Error, MapAccess},
    ser::SerializeStruct,
};
use serde_json::value::RawValue;
pub use steps::{CANCELLED_STEP, Forget, HIDDEN, RecordedStep, WriteStep, check_step, is_progress};
pub use waits::{Arrival, Arrivals, Blocked, GoesOn, Settled, StepWait, Won, WriteWaits, check_open_waits};

use crate::{
    AppName, ExecutorId, Failure, Invalid, Json, Label, Span, Stage, TaskId, Timestamp,
    api::{Change, Progress},
    json,
    task::{Action, Cause, RestartPolicy},
    template::Inputs,
};

/// The name of a stream.
pub type StreamName = Arc<str>;

/// The name of the consumer that reads a manager's streams. Only the leader reads, so all managers are one consumer,
/// and each finds what the last left pending.
pub const LEADER: &str = "leader";

pub fn stream_name(env: &str, app: &str, topic: &str) -> StreamName {
    format!("{env}.{app}.{topic}").into()
}

macro_rules! messages {
    ($($(#[$doc:meta])* $method:literal => $variant:ident($params:ty)),+ $(,)?) => {
        /// A JSON-RPC notification.
        #[derive(Debug, Clone, PartialEq)]
        #[non_exhaustive]
        pub enum Message {
            $($(#[$doc])* $variant($params)),+
        }

        impl Message {
            pub fn method(&self) -> &'static str {
                match self { $(Self::$variant(_) => $method),+ }
            }

            fn read(method: &str, params: &RawValue) -> Result<Self, Invalid> {
                match method {
                    $($method => json::parse(params.get()).map(Self::$variant).map_err(|error| error.within(method)),)+
                    _ => Err(Invalid::new(format!("unknown method `{method:.64}`"))),
                }
            }

            /// As `read`, for params that are next in a map.
            fn read_next<'de, A: MapAccess<'de>>(method: &str, call: &mut A) -> Result<Self, A::Error> {
                match method {
                    $($method => call.next_value().map(Self::$variant),)+
                    _ => Err(A::Error::custom("unknown method")),
                }
            }
        }

        impl Serialize for Message {
            fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
                let mut call = output.serialize_struct("Message", 3)?;
                call.serialize_field("jsonrpc", "2.0")?;
                call.serialize_field("method", self.method())?;
                match self { $(Self::$variant(params) => call.serialize_field("params", params)?),+ }
                call.end()
            }
        }
    };
}

messages! {
    "run_task" => RunTask(Box<RunTask>),
    /// The same for a stage that has steps. An executor that does not know steps drops it, and so cannot repeat them.
    "resume_task" => ResumeTask(Box<RunTask>),
    /// The same for one that only an executor with `takes_waits` can go on with.
    "resume_function" => ResumeFunction(Box<RunTask>),
    "arrivals" => Arrivals(Box<Arrivals>),
    "stop_task" => StopTask(StopTask),
    "confirm" => Confirm(Confirm),
    "sync" => Sync(Sync),
    "drain" => Drain(Drain),

    "execute_stage" => ExecuteStage(StageRef),
    "write_stage" => WriteStage(Box<WriteStage>),
    "write_step" => WriteStep(Box<WriteStep>),
    "write_waits" => WriteWaits(Box<WriteWaits>),
    "write_log" => WriteLog(Box<WriteLog>),
    "write_output" => WriteOutput(Box<WriteOutput>),
    "live_output" => LiveOutput(Box<LiveOutput>),
    "progress" => Progress(StageProgress),
    /// The executor has let go of an attempt, which would go on at `stage`.
    "release_task" => ReleaseTask(ReleaseTask),
    "sequence" => Sequence(Sequence),
    "synced" => Synced(Synced),
    "ping" => Ping(Box<Ping>),
    "suspend_executor" => SuspendExecutor(SuspendExecutor),
    /// A task, not yet checked.
    "create_task" => CreateTask(Json),

    "tick" => Tick(Tick),
    "standby" => Standby(Standby),
    "changes" => Changes(Changes),
    /// On the stream of `monitor_topic`.
    "status_changed" => StatusChanged(Change),
}

impl Message {
    pub fn encode(&self) -> String {
        let stages = if let Self::RunTask(run) = self { run.commands.iter().map(Stage::size).sum() } else { 0 };
        json::to_text_of_about(384 + stages, self)
    }
}

/// Run the stages from `stage` up to, not including, `until`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct RunTask {
    #[serde(deserialize_with = "decode::name")]
    pub task_id: TaskId,
    #[serde(deserialize_with = "decode::name")]
    pub job_id: Label,
    pub attempt: u32,
    pub stage: u32,
    pub until: u32,
    /// All of the task's stages, indexed by `stage`.
    pub commands: Arc<[Stage]>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub kws: Option<Json>,
    /// One for each completed stage.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub results: Vec<Json>,
    #[serde(default, skip_serializing_if = "Inputs::is_empty")]
    pub inputs: Inputs,
    /// How long this attempt may execute, from when the executor reads it.
    pub budget: Span,
    pub reply_to: StreamName,
    /// With `revert`, make the stage's revert call in place of its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub action: Action,
    /// Why the stage is being reverted.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub failures: Vec<Failure>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub traceparent: Option<Label>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub retries: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_retries: u32,
    /// Run the stage apart from the usual worker processes. The manager does not time this attempt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alone: bool,
    /// With `alone`: how many other such calls may share its process.
    #[serde(default, skip_serializing_if = "is_default")]
    pub neighbours: u32,
    /// It holds a concurrency key or an order key, so the attempt is not over until its handler has stopped.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holds_key: bool,
    /// The stage `stage` may begin before Redis has accepted its `execute_stage`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub at_once: bool,
    /// Those that the stage `stage` has recorded. It is absent if the manager does not keep steps, and in a revert.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub steps: Option<Vec<RecordedStep>>,
    /// The names of that stage's open waits. It is absent if the manager keeps only one wait at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub open: Option<Vec<Label>>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub arrivals: Vec<Arrival>,
    /// The function has used more than steps that succeed and one wait at a time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub needs_waits: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub linger: Option<Span>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub goes_on: Option<GoesOn>,
    /// The task has the field `cleanup`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub cleanup: bool,
    /// With `FIRST`, recording a step does not set `retries` back to 0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub restart_policy: RestartPolicy,
    /// The tasks of one entry that have the same value here share one call.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch: Option<Label>,
    /// For the tasks and events that its handler makes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// In a callback: the `id`, `status`, last `result` and `error` of the task that has ended.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<Json>,
    /// In a run of a schedule: when it was due.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scheduled_at: Option<Timestamp>,
    /// If it has emitted anything.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub output: Option<Box<OutputPlace>>,
}

impl RunTask {
    pub fn into_message(self) -> Message {
        let has_steps = self.steps.as_ref().is_some_and(|steps| !steps.is_empty());
        match (self.needs_waits, has_steps) {
            (true, _) => Message::ResumeFunction(Box::new(self)),
            (_, true) => Message::ResumeTask(Box::new(self)),
            _ => Message::RunTask(Box::new(self)),
        }
    }

    /// The same for every attempt at a stage within one run.
    pub fn idempotency_key(&self, stage: u32) -> String {
        let suffix = if self.action == Action::Revert { "-revert" } else { "" };
        format!("{}-{stage}{suffix}", self.job_id)
    }
}

/// For `skip_serializing_if`.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StopTask {
    pub task_id: TaskId,
    pub attempt: u32,
    pub reply_to: StreamName,
    /// Let the running stage end and report, and start no other.
    #[serde(default)]
    pub after_stage: bool,
}

/// Every entry up to `seq` is committed.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Confirm {
    pub reply_to: StreamName,
    pub seq: u64,
    /// The entry after `seq` never came: send all later ones again.
    #[serde(default)]
    pub resend: bool,
}

/// Take no more tasks; or with `draining` false, take them again.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Drain {
    pub reply_to: StreamName,
    pub draining: bool,
}

/// Answer with `synced`, once every task read so far has been reported.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sync {
    pub reply_to: StreamName,
    pub round: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Synced {
    pub executor_id: ExecutorId,
    pub round: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StageRef {
    #[serde(deserialize_with = "decode::name")]
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    #[serde(deserialize_with = "decode::name")]
    pub executor_id: ExecutorId,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct ReleaseTask {
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    pub executor_id: ExecutorId,
    /// Its worker process died with several calls open, so the next attempt is to have `alone`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alone: bool,
    /// For the same field of that attempt.
    #[serde(default, skip_serializing_if = "is_default")]
    pub neighbours: u32,
    /// The stage was reported as begun, but its method was never called.
    #[serde(default, skip_serializing_if = "is_default")]
    pub uncalled: bool,
    /// As in [`WriteStage`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub steps: u32,
}

impl StageRef {
    /// A report of the stage's end, as yet with no outcome.
    pub fn end(self, steps: u32) -> WriteStage {
        let Self { task_id, attempt, stage, executor_id } = self;
        let (result, error, skipped, subtasks, wait, blocked, continue_as, forget, wait_reports) = Default::default();
        WriteStage {
            task_id,
            attempt,
            stage,
            executor_id,
            result,
            error,
            skipped,
            subtasks,
            wait,
            blocked,
            continue_as,
            forget,
            steps,
            wait_reports,
            output: 0,
        }
    }

    pub fn release(self, alone: bool, steps: u32) -> Message {
        Message::ReleaseTask(ReleaseTask { alone, ..self.hand_back(steps) })
    }

    /// A report that it is handed back, as yet with no cause.
    pub fn hand_back(self, steps: u32) -> ReleaseTask {
        let Self { task_id, attempt, stage, executor_id } = self;
        ReleaseTask { task_id, attempt, stage, executor_id, alone: false, neighbours: 0, uncalled: false, steps }
    }
}

/// A stage's call has ended: with `error`, `wait`, `blocked` or `continue_as`, as `skipped`, or else with `result`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WriteStage {
    #[serde(deserialize_with = "decode::name")]
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    #[serde(deserialize_with = "decode::name")]
    pub executor_id: ExecutorId,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub result: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<Failure>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub skipped: bool,
    /// Tasks, not yet checked. With any, the attempt ends here.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub subtasks: Vec<Json>,
    /// The attempt ends here, and the stage is called again when the wait is over.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wait: Option<Box<StepWait>>,
    /// The same, with the waits that `write_waits` has opened.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub blocked: Option<Blocked>,
    /// The attempt ends here, and the stage begins again as the one stage of this task, which is not yet checked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub continue_as: Option<Json>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub forget: Option<Box<Forget>>,
    /// The id of the last entry that the task has emitted. If the manager lacks that, this report has overtaken it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub output: u64,
    /// How many `write_waits` the attempt has sent.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wait_reports: u32,
    /// How many steps the stage has. If the manager has fewer, this report has overtaken some and must be sent again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub steps: u32,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct StageProgress {
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    pub executor_id: ExecutorId,
    pub progress: Progress,
}

/// First in an entry of reports: its number, so that the manager can tell when one is lost.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sequence {
    pub executor_id: ExecutorId,
    /// Counts from 1, for each manager.
    pub seq: u64,
    /// The highest number that the executor has had confirmed.
    pub confirmed: u64,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ping {
    pub executor_id: ExecutorId,
    pub app_name: AppName,
    /// 0 once it is leaving.
    pub slots: u32,
    pub methods: Vec<Label>,
    pub version: Label,
    pub interval: Span,
    /// Those that it reads tasks from.
    #[serde(default)]
    pub streams: Vec<StreamName>,
    /// Its consumer group.
    #[serde(default)]
    pub group: Option<Label>,
    /// The stream on which it takes `stop_task`, `confirm` and `sync`.
    #[serde(default)]
    pub inbox: Option<Label>,
    /// The id and attempt of each of this manager's tasks that it is running.
    #[serde(default)]
    pub tasks: Vec<(TaskId, u32)>,
    /// The highest `seq` that Redis had accepted before this ping was sent.
    #[serde(default)]
    pub sent: u64,
    #[serde(default)]
    pub confirmed: u64,
    /// [`Definitions`], which are read only when they have changed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub definitions: Option<Json>,
    /// It uses a task's values only in the attempt's templates and conditions, so `run_task` may leave out the rest.
    #[serde(default, skip_serializing_if = "is_default")]
    pub takes_trimmed: bool,
    /// It reads fewer entries when each holds a list of tasks.
    #[serde(default, skip_serializing_if = "is_default")]
    pub takes_lists: bool,
    /// It understands `resume_task`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub takes_steps: bool,
    /// It understands `resume_function` and `arrivals`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub takes_waits: bool,
    /// What this manager's last `drain` said. It is absent if the executor does not know that message.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub draining: Option<bool>,
    /// The name of its machine.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub host: Option<Label>,
    /// It sends no `definitions`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub canary: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SuspendExecutor {
    pub executor_id: ExecutorId,
}

/// From the manager to itself. When it comes back, all that was written before it has been heard.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tick {
    pub epoch: i64,
    /// The sender's steady clock, in milliseconds.
    pub sent: u64,
}

/// From a manager without the lease: send me the changes, and look for requests that I have left in SQL.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Standby {
    pub inbox: Label,
}

/// To a manager without the lease.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Changes {
    pub epoch: i64,
    /// How many changes came before these in this epoch.
    pub after: u64,
    pub changes: Vec<Change>,
}
