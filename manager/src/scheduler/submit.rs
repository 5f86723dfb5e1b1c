//! Checks new tasks against those that exist, and creates them.

use baton_shared::{AppName, Invalid, Json, Label, Stage, Status, TaskId, TaskSpec, json, task::BatchSize};
use foldhash::{HashMap, HashMapExt};

use super::{
    Submission, deletion,
    tasks::{Cost, Tasks, add_order_edges, find_cycle},
};
use crate::{
    lifecycle::{
        Context, Origin, Parent, Refusal, SubtaskState, Task, control, create, debounce, subtasks, unique_key_of,
    },
    store::{Result, Storage},
};

/// The id that stands for each submission, and the drafts of those that are new.
#[derive(Default)]
pub struct Checked {
    ids: Vec<TaskId>,
    #[expect(clippy::vec_box, reason = "each box moves to the working set as it is")]
    pub drafts: Vec<Box<Task>>,
    /// Tasks that wait under a debounce key, each with the submission whose values it is to take.
    replaced: Vec<(TaskId, TaskSpec)>,
}

impl Checked {
    /// Gives the ids, and whether any task is new. If nothing else gives a task an application, it goes to `near`.
    fn create(self, tasks: &mut Tasks<impl Storage>, near: Option<&AppName>) -> (Vec<TaskId>, bool) {
        let is_new = !self.drafts.is_empty();
        for (id, newer) in self.replaced {
            tasks.budget().spend(Cost::Writes, newer.size());
            let _ = tasks.update(&id, |task, cx| debounce::replace(task, cx, &newer));
        }
        self.drafts.into_iter().for_each(|draft| tasks.create(with_application(tasks, draft, near)));
        (self.ids, is_new)
    }
}

/// What to put before an error's place, to say which of several tasks it is in.
type Place = fn(usize) -> String;

const ONLY_TASK: Place = |_| String::new();

/// Gives the id that stands for the task, and whether it is new.
pub async fn one(tasks: &mut Tasks<impl Storage>, submission: Submission) -> Result<Result<(TaskId, bool), Refusal>> {
    let submitted = check_and_create(tasks, vec![submission], ONLY_TASK).await?;
    // The reply shows the task that stands for it.
    tasks
        .load(submitted.iter().filter(|(_, is_new)| !is_new).flat_map(|(ids, _)| ids.clone()).collect::<Vec<_>>())
        .await?;
    Ok(submitted.and_then(|(mut ids, is_new)| Ok((ids.pop().ok_or(Refusal::Stale)?, is_new))))
}

/// Creates all or none. Gives the id that stands for each, and whether any is new.
pub async fn batch(
    tasks: &mut Tasks<impl Storage>,
    batch: Vec<Submission>,
) -> Result<Result<(Vec<TaskId>, bool), Refusal>> {
    check_and_create(tasks, batch, |index| format!("[{index}]")).await
}

/// For a task whose sender cannot be told of a refusal: it is kept as a failed task instead. Gives the id that stands
/// for it.
pub async fn without_reply(
    tasks: &mut Tasks<impl Storage>,
    submission: Submission,
    near: Option<AppName>,
) -> Result<TaskId> {
    let id = submission.id.clone();
    match check(tasks, vec![submission], ONLY_TASK).await? {
        Ok(checked) => Ok(checked.create(tasks, near.as_ref()).0.pop().unwrap_or(id)),
        Err(refusal) => keep_rejected(tasks, id.clone(), &refusal.to_string()).await.map(|()| id),
    }
}

pub async fn keep_rejected(
    tasks: &mut Tasks<impl Storage>,
    id: TaskId,
    cause: &(impl std::fmt::Display + Sync),
) -> Result<()> {
    tracing::warn!(task_id = %id, %cause, "refused a task");
    tasks.try_load([id.clone()]).await?;
    if !tasks.exists(&id) {
        tasks.create_rejected(Task::draft(id, TaskSpec::default(), Origin::default()), cause);
    }
    Ok(())
}

/// For a task that the config or an application's code lists. It must have been loaded, if it exists.
pub async fn create_or_redefine(tasks: &mut Tasks<impl Storage>, task: Submission) -> Result<()> {
    let Some(stored) = tasks.get(&task.id) else { return without_reply(tasks, task, None).await.map(drop) };
    let Submission { id, fingerprint, mut spec } = task;
    let filled_in = tasks.apply_defaults(&mut spec);
    if stored.origin.fingerprint != fingerprint || stored.spec.queue_timeout != spec.queue_timeout {
        let checked = match filled_in {
            Ok(()) => tasks.check_key_is_free(&id, spec.unique_key.clone()).await?,
            Err(error) => Err(error.into()),
        };
        let redefine =
            |task: &mut Task, cx: &mut Context| create::redefine(task, cx, spec, fingerprint.unwrap_or_default());
        if let Err(error) = checked.and_then(|()| tasks.update(&id, redefine)) {
            tracing::error!(task_id = %id, %error, "kept a task as it was, since its new definition is not valid");
        }
    }
    Ok(())
}

/// Loads the tasks that these might repeat or depend on.
pub async fn load_related(tasks: &mut Tasks<impl Storage>, batch: Vec<&Submission>) -> Result<()> {
    let (mut ids, mut keys) = (Vec::new(), Vec::new());
    for Submission { id, fingerprint, spec } in batch {
        let may_exist = match fingerprint.as_deref() {
            Some(create::GENERATED) => !tasks.is_unused(id).await?,
            other => other.is_some(),
        };
        ids.extend(may_exist.then_some(id).into_iter().chain(spec.depends_on()).cloned());
        keys.extend(unique_key_of(spec));
    }
    tasks.try_load(ids).await?;
    tasks.load_unique_keys(keys).await
}

async fn check_and_create(
    tasks: &mut Tasks<impl Storage>,
    batch: Vec<Submission>,
    place: Place,
) -> Result<Result<(Vec<TaskId>, bool), Refusal>> {
    let schedules: Vec<_> = batch.iter().filter(|task| task.spec.cron.is_some()).map(|task| task.id.clone()).collect();
    let created = check(tasks, batch, place).await?.map(|checked| checked.create(tasks, None));
    // Whoever submits a schedule again wants it to run.
    for id in schedules.into_iter().filter(|_| created.is_ok()) {
        tasks.load([id.clone()]).await?;
        if tasks.get(&id).is_some_and(|task| task.is_done() && task.status == Status::Cancelled) {
            let _ = tasks.revive(&id, control::reset).await?;
        }
    }
    Ok(created)
}

/// Changes nothing, so that a batch is all or nothing.
async fn check(
    tasks: &mut Tasks<impl Storage>,
    mut batch: Vec<Submission>,
    place: Place,
) -> Result<Result<Checked, Refusal>> {
    let (mut size, is_one) = (BatchSize::default(), batch.len() == 1);
    for (index, Submission { spec, .. }) in batch.iter_mut().enumerate() {
        // A callback comes alone, and has all the results of the task before it.
        if let Err(error) = tasks.apply_defaults(spec).and_then(|()| if is_one { Ok(()) } else { size.add(spec) }) {
            return Ok(Err(error.within(place(index)).into()));
        }
    }
    load_related(tasks, batch.iter().collect()).await?;
    if let [Submission { spec, .. }] = &batch[..]
        && spec.debounce.is_some()
    {
        tasks.load(unique_key_of(spec).and_then(|key| tasks.holder_of(&key).cloned())).await?;
    }
    // A task that was too large to load is compared here, so that the first that differs ends the reading.
    for (index, Submission { id, fingerprint, spec }) in batch.iter().enumerate() {
        let Some(fingerprint) = fingerprint else { continue };
        match tasks.left_out(id).map(|outline| outline.is_inserted) {
            Some(true) => tasks.load([id.clone()]).await?,
            Some(false) if tasks.peek(id).await?.is_some_and(|task| !create::is_repeat(&task, fingerprint, spec)) => {
                return Ok(Err(id_is_taken(id, place(index))));
            }
            _ => {}
        }
    }
    Ok(find_new(tasks, batch, place))
}

fn id_is_taken(id: &TaskId, place: String) -> Refusal {
    Refusal::Conflict(
        Invalid::at("id", format!("a different task already has the id `{id}`")).within(place).to_string(),
    )
}

/// Tells the new tasks from repeats and from those whose unique key is taken, and checks their dependencies.
fn find_new(tasks: &Tasks<impl Storage>, batch: Vec<Submission>, place: Place) -> Result<Checked, Refusal> {
    let mut checked = Checked::default();
    // Among the drafts, by id and by unique key; and where each draft was in the batch.
    let (mut by_id, mut by_key, mut places) = (HashMap::new(), HashMap::<Label, usize>::new(), Vec::new());
    let mut holders = HashMap::new();
    for (index, Submission { id, fingerprint, spec }) in batch.into_iter().enumerate() {
        let existing = || tasks.get(&id).or_else(|| by_id.get(&id).map(|at: &usize| &*checked.drafts[*at]));
        let key = unique_key_of(&spec);
        if let Some((existing, fingerprint)) = fingerprint.as_ref().and_then(|it| Some((existing()?, it))) {
            if !create::is_repeat(existing, fingerprint, &spec) {
                return Err(id_is_taken(&id, place(index)));
            }
            checked.ids.push(id);
        } else if tasks.left_out(&id).is_some() {
            checked.ids.push(id);
        } else if let Some(holder) = tasks.holder_for(&spec) {
            checked.ids.push(holder.clone());
            holders.insert(id, holder.clone());
            if let Some(waiting) = tasks.get(holder).filter(|_| spec.debounce.is_some()) {
                debounce::check_replacement(&waiting.spec, &spec)?;
                checked.replaced.push((holder.clone(), spec));
            }
        } else if let Some(holder) = key.as_ref().and_then(|key| Some(&mut checked.drafts[*by_key.get(key)?])) {
            checked.ids.push(holder.id.clone());
            holders.insert(id, holder.id.clone());
            if spec.debounce.is_some() {
                debounce::check_replacement(&holder.spec, &spec)?;
                debounce::take_values(&mut holder.spec, &spec);
            }
        } else {
            by_id.extend(fingerprint.is_some().then(|| (id.clone(), checked.drafts.len())));
            by_key.extend(key.map(|key| (key, checked.drafts.len())));
            places.push(index);
            checked.ids.push(id.clone());
            checked.drafts.push(Task::draft(id, spec, Origin { fingerprint, ..Origin::default() }));
        }
    }
    let fault = |draft: usize, cause: String| Invalid::at("depends_on", cause).within(place(places[draft]));
    let mut edges = Vec::new();
    for (at, draft) in checked.drafts.iter_mut().enumerate() {
        for dependency in draft.spec.depends_on.iter_mut().flatten() {
            *dependency = holders.get(dependency).unwrap_or(dependency).clone();
            match by_id.get(dependency) {
                Some(other) => edges.push((at, *other)),
                None if tasks.exists(dependency) => {}
                None => return Err(fault(at, format!("there is no task with the id `{dependency}`")).into()),
            }
        }
    }
    add_order_edges(checked.drafts.iter().map(|draft| &draft.spec), &mut edges);
    match find_cycle(checked.drafts.len(), &edges) {
        Some(at) => Err(fault(
            at,
            format!("`{}` depends on itself, through a cycle of dependencies or order keys", checked.drafts[at].id),
        )
        .into()),
        None => Ok(checked),
    }
}

/// Creates a subtask that a step waits for. Its parent has counted it, so one is created whatever has changed since
/// it was checked. If another task has its id or unique key, this one only waits for that and passes on its result.
pub async fn subtask_of_step(tasks: &mut Tasks<impl Storage>, spec: Json, parent: Parent) -> Result<()> {
    let mut checked = check_subtasks(tasks, &parent.id, &[spec]).await?;
    if let Some(Checked { ids, .. }) = checked.as_ref().ok().filter(|checked| checked.drafts.is_empty()) {
        let mut proxy = TaskSpec::new([Stage::new(Label::unchecked("echo"), Some(Json::string("[deps.0]")))]);
        proxy.depends_on = Some(ids.clone());
        proxy.app_name = tasks.get(&parent.id).and_then(|parent| parent.app_of(parent.stage).cloned());
        checked = check_subtasks(tasks, &parent.id, &[Json::of(&proxy)]).await?;
    }
    match checked.and_then(|mut checked| checked.drafts.pop().ok_or(Refusal::Stale)) {
        Ok(mut draft) => {
            draft.origin.parent = Some(parent);
            tasks.create(draft);
        }
        Err(refusal) => {
            let (id, origin) = (tasks.context().new_id(), Origin { parent: Some(parent), ..Origin::default() });
            tasks.create_rejected(Task::draft(id, TaskSpec::default(), origin), refusal);
        }
    }
    Ok(())
}

/// As `check_subtasks`. A function that asks again for a subtask of its own that did not finish, by an id that it chose,
/// wants that to run again. So the old one is deleted.
pub async fn check_subtasks_of_step(
    tasks: &mut Tasks<impl Storage>,
    parent_id: &TaskId,
    subtasks: &[Json],
) -> Result<Result<Checked, Refusal>> {
    let id_of = |subtask: &Json| json::parse::<TaskId>(json::child(subtask.raw(), "id")?.get()).ok();
    let ids: Vec<_> = subtasks.iter().filter_map(id_of).collect();
    tasks.try_load(ids.clone()).await?;
    for id in ids {
        if tasks.left_out(&id).is_some_and(|row| matches!(row.status, Status::Failed | Status::Cancelled)) {
            tasks.load([id.clone()]).await?;
        }
        let is_spent = |task: &Task| {
            let is_awaited =
                |group| tasks.get(parent_id).and_then(|own| own.group(group)).is_some_and(|it| it.is_awaited);
            task.origin.parent.as_ref().is_some_and(|parent| parent.id == *parent_id && !is_awaited(parent.group))
                && task.subtask_state() == SubtaskState::Unfinished
                && control::check_removable(task).is_ok()
        };
        if tasks.get(&id).is_some_and(is_spent) {
            let _ = deletion::discard(tasks, &id);
        }
    }
    check_subtasks(tasks, parent_id, subtasks).await
}

/// Checks subtasks of a task that is in memory, and fills them in.
pub async fn check_subtasks(
    tasks: &mut Tasks<impl Storage>,
    parent_id: &TaskId,
    subtasks: &[Json],
) -> Result<Result<Checked, Refusal>> {
    let place: Place = |index| format!("subtasks[{index}]");
    let Some(parent) = tasks.get(parent_id) else { return Ok(Err(Refusal::Stale)) };
    let (inherited, near) = (parent.spec.clone(), parent.app_of(parent.stage).cloned());
    let (room, held_keys) = (subtasks::check_room(parent, subtasks.len()), subtasks::order_keys_above(parent));
    let mut size = BatchSize::default();
    let read = |(index, text): (usize, &Json)| {
        let spec = TaskSpec::parse(text.text()).and_then(|spec| size.add(&spec).map(|()| spec));
        let spec = spec.map_err(|error| error.within(place(index)))?;
        Ok(Submission::new(spec, || tasks.context().new_id()))
    };
    let batch = room.and_then(|()| subtasks.iter().enumerate().map(read).collect());
    let checked = match batch {
        Ok(batch) => check(tasks, batch, place).await?.and_then(|checked| {
            // One that exists is not made again, and the parent must not pass for finished if it has failed.
            let unfinished = |id: &TaskId| {
                let stored = tasks
                    .left_out(id)
                    .map(|row| row.status)
                    .filter(|status| matches!(status, Status::Failed | Status::Cancelled));
                tasks
                    .get(id)
                    .filter(|task| task.subtask_state() == SubtaskState::Unfinished)
                    .map(|task| task.status)
                    .or(stored)
            };
            match checked.ids.iter().find_map(|id| Some((id, unfinished(id)?))) {
                Some((id, status)) => Err(Refusal::Conflict(format!(
                    "the subtask `{id}` exists already, and is {status}; retry or delete it"
                ))),
                None => Ok(checked),
            }
        }),
        Err(error) => Err(error.into()),
    };
    let refuse_debounce = || Refusal::Invalid("a subtask cannot have `debounce`".into());
    let adopt = |mut draft: Box<Task>| {
        if draft.spec.cron.is_some() || draft.spec.depends_on().contains(parent_id) {
            return Err(Refusal::Invalid(
                "a subtask cannot have `cron` or depend on its parent, who would wait for ever".into(),
            ));
        }
        if draft.spec.debounce.is_some() {
            return Err(refuse_debounce());
        }
        if let Some(key) = draft.spec.order_key.as_ref().filter(|key| held_keys.contains(key)) {
            let cause =
                format!("order_key: a task that waits for this subtask has `{key}`, so both would wait for ever");
            return Err(Refusal::Invalid(cause));
        }
        subtasks::inherit(&mut draft.spec, &inherited);
        Ok(with_application(tasks, draft, near.as_ref()))
    };
    Ok(checked.and_then(|Checked { ids, drafts, replaced }| {
        if !replaced.is_empty() {
            return Err(refuse_debounce());
        }
        Ok(Checked { ids, drafts: drafts.into_iter().map(adopt).collect::<Result<_, _>>()?, replaced })
    }))
}

/// If nothing else gives it an application, it goes to `near`.
fn with_application(tasks: &Tasks<impl Storage>, mut draft: Box<Task>, near: Option<&AppName>) -> Box<Task> {
    if draft.spec.app_name.is_none() {
        draft.spec.app_name = tasks.routing().route(&draft.spec, near);
    }
    draft
}
