//! A task as the columns of its row.

use baton_shared::{
    AppName, Invalid, Json, Label, Status, TaskId, TaskSpec, Timestamp, json, limits, wire::is_default,
};
use serde::{Deserialize, Serialize};

use super::{
    IN_FLIGHT, STOPPING,
    shared_values::{self, Reference, Slot, Value},
    state::{self, StoredOrigin},
};
use crate::lifecycle::{Origin, Permit, Task, create};

/// The columns that change as a task runs.
#[derive(Debug, Clone)]
pub struct TaskRow {
    pub id: TaskId,
    /// In an update, none leaves those columns as they are.
    pub definition: Option<Box<Definition>>,
    pub place: Place,
    /// If not, an update leaves the columns of `place` as they are.
    pub has_moved: bool,
    pub status: Status,
    pub exit_code: Option<i64>,
    pub error: Option<String>,
    /// In an update, none leaves it as it is.
    pub result: Option<String>,
    /// How many more results are stored beside the row, in `baton_results`.
    pub spilled: i64,
    /// About the bytes of its rows in `baton_steps`.
    pub steps_size: usize,
    /// Empty in a row that an application has just inserted.
    pub state: String,
    /// References to values that are stored once. See `shared_values.rs`.
    pub shared: Option<String>,
}

/// The columns that change and are indexed. They cost more to write than all the rest.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Place {
    pub app_name: Option<AppName>,
    pub shelf: i64,
    pub due: i64,
    pub queue: Option<String>,
    pub wake_at: Option<i64>,
    /// What its permit is counted under.
    pub permit: Option<Label>,
    pub unique_key: Option<Label>,
    pub next_task: Option<TaskId>,
}

/// Stands for a null `shelf`.
pub const NO_SHELF: i64 = -1;

/// The column `shelf`: the status that a task is indexed under. One in flight is already indexed as `FINISHED`, so that
/// its last write changes no index.
pub fn shelf(status: Status) -> i64 {
    if IN_FLIGHT.contains(&status) { Status::Finished as i64 } else { status as i64 }
}

/// The columns that are written once, or seldom.
#[derive(Debug, Clone, Default)]
pub struct Definition {
    pub seq: i64,
    pub commands: String,
    pub kws: Option<String>,
    pub cron: Option<String>,
    pub priority: i64,
    pub max_retries: i64,
    pub options: Option<String>,
    pub group: Option<Label>,
    pub parent_id: Option<TaskId>,
    pub kind: Option<Label>,
}

#[derive(Debug, Clone)]
pub struct StoredRow {
    pub row: TaskRow,
    /// As an application gave it.
    pub next_run: Option<String>,
    /// The results that follow those in the row, with commas between them.
    pub spilled: Option<String>,
    /// The column `task`, as an application gave it.
    pub whole: Option<String>,
    /// The bytes of all its values and steps, whether or not they have been read. Shared values do not count.
    pub size: usize,
    pub extent: Extent,
}

/// How much of a row has been read.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Extent {
    Whole,
    /// All but results and `kws` that are large.
    Brief,
    /// Only its id, status, `seq` and place can be trusted.
    Outline,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Options {
    #[serde(skip_serializing_if = "is_default")]
    spec: TaskSpec,
    #[serde(skip_serializing_if = "is_default")]
    origin: StoredOrigin,
}

impl TaskRow {
    /// `stored` is the place that its row has, if that is known.
    pub fn of(task: &Task, stored: Option<&Place>, with_result: bool, inline: usize) -> Self {
        let stopping = task.open_attempt.is_some() && (!task.is_running() || task.is_cleaning_up());
        let place = Place {
            app_name: task.spec.app_name.clone(),
            shelf: shelf(task.status),
            due: task.due.millis(),
            queue: if stopping { Some(STOPPING.to_owned()) } else { task.queue.as_ref().map(ToString::to_string) },
            wake_at: task.wake_at.map(Timestamp::millis),
            permit: task.permit_name(),
            unique_key: task.unique_key(),
            next_task: task.next_task().cloned(),
        };
        Self {
            id: task.id.clone(),
            definition: task.unsaved.definition.then(|| Box::new(Definition::of(task))),
            has_moved: task.unsaved.definition || stored != Some(&place),
            place,
            status: task.status,
            exit_code: task.exit_code.map(i64::from),
            error: task.error.as_ref().map(json::to_text),
            result: with_result.then(|| json::to_text(&task.results)),
            spilled: (task.results.len() - inline) as i64,
            steps_size: task.steps.all.cost(),
            state: state::write(task),
            shared: None,
        }
    }
}

impl Definition {
    fn of(task: &Task) -> Self {
        let mut options = Options { spec: task.spec.clone(), origin: task.origin.clone().into() };
        let stages = std::mem::take(&mut options.spec.commands);
        let commands = json::to_text_of_about(stages.iter().map(|stage| 64 + stage.size()).sum(), &stages);
        let kws = options.spec.kws.take().map(|kws| kws.text().to_owned());
        options.spec.app_name = None;
        Self {
            seq: task.seq,
            commands,
            kws,
            cron: task.spec.cron.clone(),
            priority: task.spec.priority().into(),
            max_retries: task.spec.max_retries().into(),
            options: (!is_default(&options.spec) || !is_default(&options.origin)).then(|| json::to_text(&options)),
            group: task.spec.group.clone(),
            parent_id: task.origin.parent.as_ref().map(|parent| parent.id.clone()),
            kind: task.spec.kind.clone(),
        }
    }
}

/// What a row turned out to hold.
pub struct Loaded {
    pub task: Box<Task>,
    pub kind: RowKind,
}

pub enum RowKind {
    /// How many of its results are in the row itself.
    Task { inline: usize },
    /// An application inserted it; the task is a draft.
    Inserted(Result<(), Invalid>),
    /// Something other than the manager has written to it.
    Damaged(Invalid),
}

impl StoredRow {
    pub fn seq(&self) -> i64 {
        self.row.definition.as_ref().map_or(0, |definition| definition.seq)
    }

    /// An application has inserted it, and the manager has not yet made a task of it.
    pub fn is_inserted(&self) -> bool {
        self.row.place.shelf == NO_SHELF
    }

    /// It is refused with no need to read it. The margin is for what a column's text has more than a task's JSON.
    pub fn is_too_large(&self) -> bool {
        self.is_inserted() && self.size > 2 * limits::TASK_BYTES
    }

    /// Whether it must be read again, with `Lookup::Whole`, before it is loaded.
    pub fn needs_reading(&self) -> bool {
        self.extent == Extent::Outline && !self.is_too_large()
    }

    /// The shared values that `load` is to be given.
    pub fn references(&self) -> Vec<Reference> {
        self.row.shared.as_deref().and_then(|text| json::parse(text).ok()).unwrap_or_default()
    }

    /// A value that is `None` is missing from the database.
    pub fn load(self, values: Vec<(Slot, Option<Value>)>) -> Loaded {
        if self.is_too_large() {
            let error = Invalid::too_large("the task", limits::TASK_BYTES);
            return inserted(self.seq(), self.row, Err(error));
        }
        let Self { mut row, next_run, spilled, whole, extent, .. } = self;
        let definition = row.definition.take().unwrap_or_default();
        if row.state.is_empty() {
            let spec = read_inserted(&row, &definition, next_run.as_deref(), whole.as_deref());
            return inserted(definition.seq, row, spec);
        }
        let (mut task, kind) = match read(&row, &definition, spilled, values, extent) {
            Ok((task, inline)) => (task, RowKind::Task { inline }),
            Err(error) => {
                let mut task = Box::<Task>::default();
                task.spec.concurrency_key = row.place.permit.clone();
                (task, RowKind::Damaged(error))
            }
        };
        (task.id, task.seq, task.status) = (row.id, definition.seq, row.status);
        task.spec.app_name = row.place.app_name.filter(|app| !app.is_empty());
        task.exit_code = row.exit_code.and_then(|code| code.try_into().ok());
        task.due = Timestamp::from_millis(row.place.due);
        task.queue = row.place.queue.and_then(|queue| queue.parse().ok());
        task.wake_at = row.place.wake_at.map(Timestamp::from_millis);
        task.permit = match &row.place.permit {
            Some(name) if task.spec.concurrency_key.as_ref() == Some(name) => Permit::Held,
            Some(_) => Permit::NextInLine,
            None => Permit::None,
        };
        Loaded { task, kind }
    }
}

fn read(
    row: &TaskRow,
    definition: &Definition,
    spilled: Option<String>,
    values: Vec<(Slot, Option<Value>)>,
    extent: Extent,
) -> Result<(Box<Task>, usize), Invalid> {
    fn column<T: serde::de::DeserializeOwned + Default>(name: &str, text: Option<&str>) -> Result<T, Invalid> {
        text.map_or_else(|| Ok(T::default()), |text| json::parse(text).map_err(|error| error.within(name)))
    }

    let mut task = state::read(&row.state).map_err(|error| error.within("state"))?;
    let options: Options = column("options", definition.options.as_deref())?;
    (task.spec, task.origin) = (options.spec, options.origin.into());
    task.spec.commands = column("commands", Some(&definition.commands))?;
    task.spec.kws = column("kws", definition.kws.as_deref())?;
    task.error = column("error", row.error.as_deref())?;
    task.results = column("result", row.result.as_deref())?;
    let inline = task.results.len();
    task.results.extend(column::<Vec<Json>>("result", spilled.map(|rest| format!("[{rest}]")).as_deref())?);
    for (slot, value) in values {
        shared_values::put_back(&mut task, slot, value.ok_or_else(|| Invalid::at("shared", "a value is missing"))?);
    }
    if extent == Extent::Brief {
        task.results.resize_with(task.results.len().max(task.stage.min(task.stages()) as usize), Json::null);
    } else if task.next_stage().max(task.stage) > task.stages() || task.results.len() < task.stage as usize {
        return Err(Invalid::at("state", "its stage does not fit its commands and results"));
    }
    Ok((task, inline))
}

fn read_inserted(
    row: &TaskRow,
    definition: &Definition,
    next_run: Option<&str>,
    whole: Option<&str>,
) -> Result<TaskSpec, Invalid> {
    let columns = create::Inserted {
        whole,
        app_name: row.place.app_name.as_deref(),
        commands: &definition.commands,
        kws: definition.kws.as_deref(),
        next_run,
        cron: definition.cron.as_deref(),
        priority: definition.priority,
        max_retries: definition.max_retries,
    };
    columns.read(&row.id)
}

fn inserted(seq: i64, row: TaskRow, spec: Result<TaskSpec, Invalid>) -> Loaded {
    let (spec, outcome) = match spec {
        Ok(spec) => (spec, Ok(())),
        Err(error) => {
            let mut spec = TaskSpec::default();
            spec.app_name = row.place.app_name.and_then(|app| app.parse().ok());
            (spec, Err(error))
        }
    };
    let origin = Origin { fingerprint: Some(create::fingerprint(&spec)), ..Origin::default() };
    let mut task = Task::draft(row.id, spec, origin);
    task.seq = seq;
    Loaded { task, kind: RowKind::Inserted(outcome) }
}
