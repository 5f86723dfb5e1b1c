//! Checks new tasks against those that exist, and creates them.

use std::collections::HashMap;

use baton_shared::{AppName, Invalid, Json, Label, TaskId, TaskSpec};

use super::{
    Submission,
    tasks::{Tasks, find_cycle},
};
use crate::{
    lifecycle::{Origin, Refusal, SubtaskState, Task, create, subtasks},
    store::{Result, Storage},
};

/// The id that stands for each submission, and the drafts of those that are new.
#[derive(Default)]
struct Checked {
    ids: Vec<TaskId>,
    #[expect(clippy::vec_box, reason = "each box moves to the working set as it is")]
    drafts: Vec<Box<Task>>,
}

/// What to put before an error's place, to say which of several tasks it is in.
type Place = fn(usize) -> String;

const ONLY_TASK: Place = |_| String::new();

/// Gives the id that stands for the task, and whether it is new.
pub async fn one(tasks: &mut Tasks<impl Storage>, submission: Submission) -> Result<Result<(TaskId, bool), Refusal>> {
    let submitted = check_and_create(tasks, vec![submission], ONLY_TASK).await?;
    Ok(submitted.and_then(|(mut ids, is_new)| Ok((ids.pop().ok_or(Refusal::Stale)?, is_new))))
}

/// Creates all or none. Gives the id that stands for each, and whether any is new.
pub async fn batch(
    tasks: &mut Tasks<impl Storage>,
    batch: Vec<Submission>,
) -> Result<Result<(Vec<TaskId>, bool), Refusal>> {
    check_and_create(tasks, batch, |index| format!("[{index}]")).await
}

/// For a task whose sender cannot be told of a refusal: it is kept as a failed task instead.
pub async fn without_reply(
    tasks: &mut Tasks<impl Storage>,
    submission: Submission,
    near: Option<AppName>,
) -> Result<()> {
    let id = submission.id.clone();
    match check(tasks, vec![submission], ONLY_TASK).await? {
        Ok(checked) => {
            checked.drafts.into_iter().for_each(|draft| tasks.create(with_application(tasks, draft, near.as_ref())))
        }
        Err(refusal) => keep_rejected(tasks, id, &refusal.to_string()).await?,
    }
    Ok(())
}

pub async fn keep_rejected(
    tasks: &mut Tasks<impl Storage>,
    id: TaskId,
    cause: &(impl std::fmt::Display + Sync),
) -> Result<()> {
    tracing::warn!(task_id = %id, %cause, "refused a task");
    tasks.load([id.clone()]).await?;
    if tasks.get(&id).is_none() {
        tasks.create_rejected(id, cause);
    }
    Ok(())
}

/// For a task that the config or an application's code lists. It must have been loaded, if it exists.
pub async fn create_or_redefine(tasks: &mut Tasks<impl Storage>, task: Submission) -> Result<()> {
    let Some(stored) = tasks.get(&task.id) else { return without_reply(tasks, task, None).await };
    let Submission { id, fingerprint, mut spec } = task;
    if stored.origin.fingerprint != fingerprint {
        match tasks.apply_defaults(&mut spec) {
            Ok(()) => {
                drop(tasks.update(&id, |task, cx| create::redefine(task, cx, spec, fingerprint.unwrap_or_default())))
            }
            Err(error) => {
                tracing::error!(task_id = %id, %error, "kept a task as it was, since its new definition is not valid")
            }
        }
    }
    Ok(())
}

/// Loads the tasks that these might repeat or depend on.
pub async fn load_related(tasks: &mut Tasks<impl Storage>, batch: Vec<&Submission>) -> Result<()> {
    let (mut ids, mut keys) = (Vec::new(), Vec::new());
    for Submission { id, fingerprint, spec } in batch {
        ids.extend(fingerprint.as_ref().map(|_| id).into_iter().chain(spec.depends_on()).cloned());
        keys.extend(spec.unique_key.clone());
    }
    tasks.load(ids).await?;
    tasks.load_unique_keys(keys).await
}

async fn check_and_create(
    tasks: &mut Tasks<impl Storage>,
    batch: Vec<Submission>,
    place: Place,
) -> Result<Result<(Vec<TaskId>, bool), Refusal>> {
    Ok(check(tasks, batch, place).await?.map(|checked| {
        let is_new = !checked.drafts.is_empty();
        checked.drafts.into_iter().for_each(|draft| tasks.create(draft));
        (checked.ids, is_new)
    }))
}

/// Changes nothing, so that a batch is all or nothing.
async fn check(
    tasks: &mut Tasks<impl Storage>,
    mut batch: Vec<Submission>,
    place: Place,
) -> Result<Result<Checked, Refusal>> {
    for (index, submission) in batch.iter_mut().enumerate() {
        if let Err(error) = tasks.apply_defaults(&mut submission.spec) {
            return Ok(Err(error.within(place(index)).into()));
        }
    }
    load_related(tasks, batch.iter().collect()).await?;
    Ok(find_new(tasks, batch, place))
}

/// Tells the new tasks from repeats and from those whose unique key is taken, and checks their dependencies.
fn find_new(tasks: &Tasks<impl Storage>, batch: Vec<Submission>, place: Place) -> Result<Checked, Refusal> {
    let mut checked = Checked::default();
    // Among the drafts, by id and by unique key; and where each draft was in the batch.
    let (mut by_id, mut by_key, mut places) = (HashMap::new(), HashMap::<Label, TaskId>::new(), Vec::new());
    let mut holders = HashMap::new();
    for (index, Submission { id, fingerprint, spec }) in batch.into_iter().enumerate() {
        let existing = || tasks.get(&id).or_else(|| by_id.get(&id).map(|at: &usize| &*checked.drafts[*at]));
        let holder = |key| tasks.memory().holder_of(key).or_else(|| by_key.get(key));
        if let Some(existing) = fingerprint.as_ref().and_then(|_| existing()) {
            if existing.origin.fingerprint != fingerprint {
                let error = Invalid::at("id", format!("a different task already has the id `{id}`"));
                return Err(Refusal::Conflict(error.within(place(index)).to_string()));
            }
            checked.ids.push(id);
        } else if let Some(holder) = spec.unique_key.as_ref().and_then(holder) {
            checked.ids.push(holder.clone());
            holders.insert(id, holder.clone());
        } else {
            by_id.extend(fingerprint.is_some().then(|| (id.clone(), checked.drafts.len())));
            by_key.extend(spec.unique_key.clone().map(|key| (key, id.clone())));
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
                None if tasks.get(dependency).is_some() => {}
                None => return Err(fault(at, format!("there is no task with the id `{dependency}`")).into()),
            }
        }
    }
    match find_cycle(checked.drafts.len(), &edges) {
        Some(at) => Err(fault(at, format!("`{}` depends on itself, through a cycle", checked.drafts[at].id)).into()),
        None => Ok(checked),
    }
}

/// Gives the drafts of the subtasks that a stage has spawned.
pub async fn check_subtasks(
    tasks: &mut Tasks<impl Storage>,
    parent_id: &TaskId,
    subtasks: &[Json],
) -> Result<Result<Vec<Box<Task>>, Refusal>> {
    let place: Place = |index| format!("subtasks[{index}]");
    let Some(parent) = tasks.get(parent_id) else { return Ok(Err(Refusal::Stale)) };
    let (inherited, near) = (parent.spec.clone(), parent.app_of(parent.stage).cloned());
    let room = subtasks::check_room(parent, subtasks.len());
    let read = |(index, text): (usize, &Json)| {
        let spec = TaskSpec::parse(text.text()).map_err(|error| error.within(place(index)))?;
        Ok(Submission::new(spec, || tasks.context().new_id()))
    };
    let batch = room.and_then(|()| subtasks.iter().enumerate().map(read).collect());
    let drafts = match batch {
        Ok(batch) => check(tasks, batch, place).await?.and_then(|checked| {
            // One that exists is not made again, and the parent must not pass for finished if it has failed.
            let mut existing = checked.ids.iter().filter_map(|id| tasks.get(id));
            match existing.find(|task| task.subtask_state() == SubtaskState::Unfinished) {
                Some(Task { id, status, .. }) => Err(Refusal::Conflict(format!(
                    "the subtask `{id}` exists already, and is {status}; retry or delete it"
                ))),
                None => Ok(checked.drafts),
            }
        }),
        Err(error) => Err(error.into()),
    };
    let adopt = |mut draft: Box<Task>| {
        if draft.spec.cron.is_some() || draft.spec.depends_on().contains(parent_id) {
            return Err(Refusal::Invalid(
                "a subtask cannot have `cron` or depend on its parent, who would wait for ever".into(),
            ));
        }
        subtasks::inherit(&mut draft.spec, &inherited);
        Ok(with_application(tasks, draft, near.as_ref()))
    };
    Ok(drafts.and_then(|drafts| drafts.into_iter().map(adopt).collect()))
}

/// If nothing else gives it an application, it goes to `near`.
fn with_application(tasks: &Tasks<impl Storage>, mut draft: Box<Task>, near: Option<&AppName>) -> Box<Task> {
    if draft.spec.app_name.is_none() {
        draft.spec.app_name = tasks.routing().route(&draft.spec, near);
    }
    draft
}
