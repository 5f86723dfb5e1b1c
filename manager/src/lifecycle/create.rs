//! New tasks, and new runs of old ones.

use baton_shared::{
    Failure, Invalid, Json, Status, TaskId, TaskSpec, Timestamp, json, task::QueueTimeout, text::digest,
};

use super::{Cleanup, Context, Permit, Phase, Refusal, Task, debounce, steps, stop};

pub fn start(task: &mut Task, cx: &mut Context) -> Result<(), Refusal> {
    task.seq = cx.next_seq();
    task.job_id = cx.new_label();
    task.times.created = cx.now;
    task.due = first_due(&task.spec, cx.now);
    task.due = debounce::due(task, cx.now);
    task.blocked_on = (0..task.spec.depends_on().len() as u32).collect();
    task.unsaved.definition = true;
    task.unsaved.results = true;
    task.set_status(cx.now, Status::Idle, None);
    Ok(())
}

/// Keeps what could not be read as a task, so that its sender can find out why.
pub fn reject(task: &mut Task, cx: &mut Context, cause: impl std::fmt::Display) -> Result<(), Refusal> {
    let app_name = task.spec.app_name.take();
    let group = task.spec.group.take();
    (task.spec, task.permit) = (TaskSpec::default(), Permit::None);
    (task.spec.app_name, task.spec.group) = (app_name, group);
    start(task, cx)?;
    task.begin_ending(Status::Failed, Some(Failure::new(Failure::INVALID_TASK, cause)));
    Ok(())
}

/// For a row that was inserted while `holder` had its unique key. Its id cannot be made to stand for the other.
pub fn cancel_duplicate(task: &mut Task, cx: &mut Context, holder: &TaskId) -> Result<(), Refusal> {
    (task.spec.on_failure, task.spec.notify) = (None, None);
    start(task, cx)?;
    let cause =
        if task.spec.debounce.is_some() { "debounce key, and runs in its place" } else { "unique_key and is not done" };
    let failure = Failure::new(Failure::DUPLICATE, format!("the task `{holder}` has the same {cause}"));
    task.begin_ending(Status::Cancelled, Some(failure.details(json::Entries(vec![("id", holder)]))));
    Ok(())
}

pub(super) fn first_due(spec: &TaskSpec, now: Timestamp) -> Timestamp {
    match (spec.next_run, spec.delay) {
        (Some(time), _) => time.resolve(&spec.zone().unwrap_or_default()),
        (None, Some(delay)) => now + delay.get(),
        (None, None) => next_by_cron(spec, now).unwrap_or(now),
    }
}

pub fn next_by_cron(spec: &TaskSpec, after: Timestamp) -> Option<Timestamp> {
    spec.cron.as_ref().and_then(|_| spec.schedule().ok()??.next_after(after))
}

/// Starts over at `due`. The last run's results and error are still shown until the new one begins.
pub(super) fn new_run(task: &mut Task, cx: &mut Context, due: Timestamp, reason: &'static str) {
    stop::stop_attempt(task, cx);
    task.renew_job(cx.new_label());
    (task.stage, task.stages_begun, task.retries, task.restarts) = (0, 0, 0, 0);
    (task.phase, task.retry_pending, task.pause_requested) = (Phase::Active, false, false);
    (task.cleanup, task.times.keep_until) = (Cleanup::NotStarted, None);
    (task.stage_retries, task.times.scheduled, task.is_discarded) = (None, None, false);
    steps::end_run(task);
    task.skipped.clear();
    task.due = due;
    task.set_status(cx.now, Status::Idle, Some(reason.into()));
}

/// Brings a task in step with its new entry in the config or in code. Only a change of stages interrupts a run.
pub fn redefine(task: &mut Task, cx: &mut Context, spec: TaskSpec, fingerprint: String) -> Result<(), Refusal> {
    let was_between_runs = awaits_next_run(task, cx.now);
    let old = std::mem::replace(&mut task.spec, spec);
    (task.spec.id, task.origin.next_spec) = (None, None);
    task.turn.take_if(|_| old.order_key != task.spec.order_key);
    task.spec.app_name = task.spec.app_name.take().or(old.app_name.filter(|_| old.commands == task.spec.commands));
    task.origin.fingerprint = Some(fingerprint);
    task.unsaved.definition = true;
    let due = first_due(&task.spec, cx.now);
    if old.commands != task.spec.commands || old.depends_on != task.spec.depends_on {
        new_run(task, cx, due, "changed in the config");
        task.blocked_on = (0..task.spec.depends_on().len() as u32).collect();
    } else if was_between_runs || awaits_next_run(task, cx.now) {
        task.due = due;
    }
    Ok(())
}

/// No run of it is due or under way, so a change of its schedule can lose none.
pub fn awaits_next_run(task: &Task, now: Timestamp) -> bool {
    let is_held = task.pause_requested || !task.spec.enabled();
    let is_waiting = matches!(task.status, Status::Idle | Status::Paused) && task.stage == 0 && !task.retry_pending;
    is_waiting && (is_held || task.due > now)
}

/// Lets the run that is due or under way be its last.
pub fn end_schedule(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    (task.spec.cron, task.origin.fingerprint, task.unsaved.definition) = (None, None, true);
    Ok(())
}

/// In place of the fingerprint of a task whose id a library has generated, and so will give to no other.
pub const GENERATED: &str = "";

/// Whether a submission under the id of `stored` is that task again.
pub fn is_repeat(stored: &Task, fingerprint: &str, spec: &TaskSpec) -> bool {
    match stored.origin.fingerprint.as_deref() {
        Some(own) if stored.origin.has_continued => own == fingerprint || own == GENERATED || fingerprint == GENERATED,
        // A later submission may have replaced its stages.
        Some(GENERATED) if fingerprint == GENERATED && stored.spec.debounce.is_some() => true,
        Some(own) if own == GENERATED || fingerprint == GENERATED => stored.spec.commands == spec.commands,
        own => own == Some(fingerprint),
    }
}

/// Tells a repeat of a submission from another task under the same id.
pub fn fingerprint(spec: &TaskSpec) -> String {
    let mut spec = spec.clone();
    (spec.id, spec.traceparent, spec.cause) = (None, None, None);
    // Libraries add this to each task, and earlier ones did not. It is the same task with either.
    spec.queue_timeout.take_if(|timeout| *timeout == QueueTimeout::Never);
    digest(&Json::of(&spec).canonical())
}

/// The columns that an application may fill with `INSERT`.
#[derive(Debug, Default)]
pub struct Inserted<'a> {
    /// A whole task, to which any other column that is given adds.
    pub whole: Option<&'a str>,
    pub app_name: Option<&'a str>,
    pub commands: &'a str,
    pub kws: Option<&'a str>,
    pub next_run: Option<&'a str>,
    pub cron: Option<&'a str>,
    pub priority: i64,
    pub max_retries: i64,
}

impl Inserted<'_> {
    pub fn read(&self, id: &str) -> Result<TaskSpec, Invalid> {
        let parsed = |place, text: &str| text.parse::<Json>().map_err(|error| error.within(place));
        let fields = [
            ("id", Some(Json::string(id))),
            ("app_name", self.app_name.map(Json::string)),
            ("commands", Some(parsed("commands", self.commands)?).filter(|stages| stages.text() != "[]")),
            ("kws", self.kws.map(|kws| parsed("kws", kws)).transpose()?),
            ("next_run", self.next_run.map(Json::string)),
            ("cron", self.cron.map(Json::string)),
            ("priority", (self.priority != 0).then(|| Json::of(&self.priority))),
            ("max_retries", (self.max_retries != 0).then(|| Json::of(&self.max_retries))),
        ];
        let columns = Json::of(&json::Entries(fields.into_iter().filter(|(_, value)| value.is_some()).collect()));
        let Some(whole) = self.whole else { return TaskSpec::parse(columns.text()) };
        let own_id = TaskSpec::parse_unchecked(whole).map_err(|error| error.within("task"))?.id;
        if own_id.is_some_and(|own| own.as_str() != id) {
            return Err(Invalid::at("task.id", "differs from the row's; give the id in the column `id`"));
        }
        TaskSpec::parse(parsed("task", whole)?.merged(&columns).text())
    }
}
