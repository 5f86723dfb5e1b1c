//! Carries out what rules ask of other tasks, within the same commit.

use baton_shared::{Json, TaskId};

use super::{Submission, submit, tasks::Tasks};
use crate::{
    lifecycle::{self, Effect, Event, dependencies},
    store::{Result, Storage},
};

/// Effects have effects, but only towards parents and callbacks, whose depth is bounded.
pub async fn carry_out(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    while !tasks.context().effects.is_empty() {
        let effects = std::mem::take(&mut tasks.context().effects);
        let mut needed = Vec::new();
        for effect in &effects {
            match effect {
                Effect::Tell(id, _) => needed.push(id.clone()),
                Effect::Link(id) => needed.extend(tasks.get(id).map(dependencies::outstanding).unwrap_or_default()),
                _ => {}
            }
        }
        tasks.load(needed).await?;
        for effect in effects {
            match effect {
                Effect::Spawn(draft) => tasks.create(draft),
                Effect::Submit(mut spec, near) => {
                    // The callback of an earlier run may have its id.
                    tasks.load(spec.id.clone()).await?;
                    spec.id.take_if(|id| tasks.get(id).is_some());
                    let submission = Submission::new(*spec, || tasks.context().new_id());
                    submit::without_reply(tasks, submission, near).await?;
                }
                Effect::Tell(id, event @ Event::Follow) => {
                    drop(tasks.revive(&id, |task, cx| lifecycle::receive(task, cx, event)).await?);
                }
                Effect::Tell(id, event) => drop(tasks.update(&id, |task, cx| lifecycle::receive(task, cx, event))),
                Effect::Link(id) => link_to_dependencies(tasks, &id),
                Effect::Notify(notification) => tasks.notify(*notification),
            }
        }
    }
    Ok(())
}

fn link_to_dependencies(tasks: &mut Tasks<impl Storage>, id: &TaskId) {
    let Some((seq, outstanding)) = tasks.get(id).map(|task| (task.seq, dependencies::outstanding(task))) else {
        return;
    };
    for dependency in outstanding {
        let (status, result) = match tasks.get(&dependency) {
            Some(task) if task.is_done() => (Some(task.status), task.last_result()),
            Some(_) => {
                let _ = tasks.update(&dependency, |task, _| {
                    task.has_dependents = true;
                    Ok(())
                });
                tasks.set_link(dependency, seq, Some(id.clone()));
                continue;
            }
            None => (None, Json::null()),
        };
        let _ = tasks.update(id, |task, _| dependencies::ended(task, &dependency, status, &result));
    }
}
