//! The sizes past which input is refused.

pub const MIB: usize = 1 << 20;

pub const TASK_BYTES: usize = 4 * MIB;
pub const RESULT_BYTES: usize = 4 * MIB;
pub const ALL_RESULTS_BYTES: usize = 64 * MIB;
pub const REQUEST_BYTES: usize = 64 * MIB;
pub const REQUEST_TASKS: usize = 10_000;
/// Stages and `depends_on` ids, in all the tasks of a request. Each takes far more memory than its text.
pub const REQUEST_PARTS: usize = 500_000;
/// Levels of JSON or YAML.
pub const DEPTH: usize = 64;
/// Keys and values in a YAML file, with aliases expanded. Each costs some hundreds of bytes while the file is read.
pub const YAML_VALUES: usize = 2_000_000;
/// For one condition, or the templates of one value. `Budget` says what a unit is.
pub const EVALUATION_UNITS: usize = 10_000_000;
pub const STAGES: usize = 1_000;
/// For one run.
pub const STEPS: u32 = 10_000;
/// For one call of a function, and the things that one `first` can wait for.
pub const OPEN_WAITS: usize = 1_000;
/// Those that a task has not read. They may also total `TASK_BYTES`.
pub const MESSAGES: usize = 10_000;
/// For one stage.
pub const SUBTASKS: usize = 100_000;
pub const SUBTASK_DEPTH: u32 = 16;
pub const DEPENDENCIES: usize = 10_000;
/// An id, a name or a key.
pub const NAME_BYTES: usize = 255;
/// Entries of a task's history that are kept.
pub const HISTORY: usize = 100;
/// Notifications that are kept for one task, which may run for ever.
pub const NOTIFICATIONS: usize = 1_000;
/// Entries of a job's logbook, which may also total `TASK_BYTES`; and the idempotency keys of a task's messages.
pub const NOTES: usize = 1_000;
/// The message of an error or a progress report; a longer one is cut.
pub const MESSAGE_BYTES: usize = 16 * 1024;
/// One line of a task's log, and the lines of one report.
pub const LOG_LINE_BYTES: usize = 8 * 1024;
pub const LOG_REPORT_BYTES: usize = 16 * 1024;
/// The items of one batch, and about the bytes of all their values.
pub const BATCH_ITEMS: u32 = 1_000;
pub const BATCH_BYTES: usize = 4 * MIB;
/// An event's data.
pub const EVENT_BYTES: usize = 256 * 1024;
/// For one application: in all, and to one event.
pub const SUBSCRIPTIONS: usize = 1_000;
pub const SUBSCRIPTIONS_TO_ONE: usize = 100;
/// A failure handler may start work that fails too. Handlers run for only so many failures of such a chain.
pub const FAILURE_CHAIN: u32 = 3;
/// One entry of a task's stream, or its state.
pub const ENTRY_BYTES: usize = MIB;
/// What an entry counts for besides its value. A state counts only for this.
pub const ENTRY_COST: u64 = 64;
/// A task's stream, unless its executor's `max_stream_size` says otherwise.
pub const STREAM_BYTES: u64 = 16 << 20;
/// Entries that together are larger than this reach readers only once they are stored.
pub const LIVE_BYTES: usize = 32 * 1024;
