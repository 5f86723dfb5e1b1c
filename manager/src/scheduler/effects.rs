//! Carries out what rules ask of other tasks, within the same commit. An effect on a task that the cycle has no room to
//! load is stored with the task that asked, as paged work.

use baton_shared::{Json, Status, TaskId};

use super::{
    Submission, events, submit,
    tasks::{PAGE, Tasks},
};
use crate::{
    lifecycle::{self, Effect, Event, PagedWork, Task, dependencies, subtasks},
    store::{Result, Storage},
};

/// Effects have effects, but only towards parents and callbacks, whose depth is bounded.
pub async fn carry_out(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    while !tasks.context().effects.is_empty() {
        let effects = std::mem::take(&mut tasks.context().effects);
        let (mut needed, mut event_ids, mut looking) = (Vec::new(), Vec::new(), Vec::new());
        for effect in &effects {
            match effect {
                Effect::Tell { to, .. } => needed.push(to.clone()),
                Effect::Publish(event, _) => event_ids.extend(event.id.clone()),
                Effect::Link(id) if needed.len() < 10 * PAGE => {
                    needed.extend(next_dependencies(tasks, id, 0).into_iter().map(|(_, id)| id))
                }
                _ => {}
            }
        }
        tasks.try_load(needed).await?;
        tasks.load_event_ids(event_ids).await?;
        for effect in effects {
            match effect {
                Effect::Spawn(draft) => tasks.create(draft),
                Effect::Submit(mut spec, near) => {
                    // The callback of an earlier run may have its id.
                    tasks.try_load(spec.id.clone()).await?;
                    spec.id.take_if(|id| tasks.exists(id));
                    tasks.defaults().forget_deleted_types(&mut spec);
                    let submission = Submission::new(*spec, || tasks.context().new_id());
                    submit::without_reply(tasks, submission, near).await?;
                }
                Effect::SubmitSubtask { spec, parent, is_first } => {
                    if is_first {
                        let _ = tasks.update(&parent.id, |task, cx| subtasks::note_first(task, cx, parent.group));
                    }
                    submit::subtask_of_step(tasks, spec, parent).await?
                }
                Effect::Tell { from, to, event } => {
                    let is_to_it = |work: &PagedWork| matches!(work, PagedWork::Tell { task, .. } if *task == to);
                    let must_wait = |task: &Task| tasks.left_out(&to).is_some() || task.paged_work.iter().any(is_to_it);
                    match tasks.get(&from).is_some_and(must_wait) {
                        true => postpone(tasks, &from, PagedWork::Tell { task: to, event }),
                        false => tell(tasks, &to, event).await?,
                    }
                }
                Effect::Link(id) => {
                    let rest = if tasks.budget().is_spent() { Some(0) } else { link(tasks, &id, 0).await? };
                    rest.into_iter().for_each(|from| postpone(tasks, &id, PagedWork::LinkDependencies { from }));
                }
                Effect::Notify(notification, has_earlier) => tasks.notify(*notification, has_earlier),
                Effect::Publish(event, seq) => drop(events::publish(tasks, *event, seq).await?),
                Effect::LookForEvents(id) => looking.push(id),
            }
        }
        events::look_for(tasks, looking).await?;
    }
    Ok(())
}

fn postpone(tasks: &mut Tasks<impl Storage>, id: &TaskId, work: PagedWork) {
    let _ = tasks.update(id, |task, _| {
        // Other work can be held up, as by a pause, and whoever is to be told must not wait for that.
        let told = task.paged_work.iter().take_while(|work| matches!(work, PagedWork::Tell { .. })).count();
        let place = if matches!(work, PagedWork::Tell { .. }) { told } else { task.paged_work.len() };
        task.paged_work.insert(place, work);
        Ok(())
    });
}

pub async fn tell(tasks: &mut Tasks<impl Storage>, id: &TaskId, event: Event) -> Result<()> {
    tasks.load([id.clone()]).await?;
    let _ = match event {
        Event::Follow => tasks.revive(id, |task, cx| lifecycle::receive(task, cx, event)).await?,
        Event::Subtask { .. } => tasks.update(id, |task, cx| lifecycle::receive(task, cx, event)),
    };
    Ok(())
}

fn next_dependencies(tasks: &Tasks<impl Storage>, id: &TaskId, from: u32) -> Vec<(u32, TaskId)> {
    tasks.get(id).map(|task| dependencies::outstanding(task, from).take(PAGE).collect()).unwrap_or_default()
}

/// Takes the results of a page of a task's dependencies, and has those that are not done tell it when they are. Gives
/// the index in `depends_on` to go on from, if there may be more.
pub async fn link(tasks: &mut Tasks<impl Storage>, id: &TaskId, from: u32) -> Result<Option<u32>> {
    let (page, seq) = (next_dependencies(tasks, id, from), tasks.get(id).map_or(0, |task| task.seq));
    let rest = page.get(PAGE - 1).map(|(index, _)| index + 1);
    tasks.try_load(page.iter().map(|(_, id)| id.clone()).collect::<Vec<_>>()).await?;
    tasks.load(page.first().map(|(_, id)| id.clone())).await?;
    for (index, dependency) in page {
        let (status, result) = match tasks.get(&dependency) {
            Some(task) if task.is_done() => (Some(task.status), task.last_result()),
            Some(task) => {
                if !task.has_dependents {
                    let _ = tasks.update(&dependency, |task, _| {
                        task.has_dependents = true;
                        Ok(())
                    });
                }
                tasks.set_link(dependency, seq, Some(id.clone()));
                continue;
            }
            None if tasks.left_out(&dependency).is_some() => return Ok(Some(index)),
            None => (None, Json::null()),
        };
        let _ = tasks.update(id, |task, _| dependencies::ended(task, &dependency, status, &result));
        if status.is_some_and(|status| status != Status::Finished) {
            tasks.set_link(dependency, seq, Some(id.clone()));
        }
    }
    Ok(rest)
}
