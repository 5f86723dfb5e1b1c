//! Builds the scheduler from SQL, when a manager becomes the leader.

use std::{collections::HashSet, sync::Arc};

use baton_shared::{AppName, ExecutorId, Label, TaskId, json};

use super::{
    Clock, Scheduler, Settings, Submission, deletion, executors::Executors, kind, liveness_clock::LivenessClock,
    lost_tasks::LostTasks, submit, tasks::Tasks,
};
use crate::{
    lifecycle::control,
    store::{Miscounts, Result, Storage},
};

impl<S: Storage> Scheduler<S> {
    /// `epoch` is that of the lease, and `seed` is for ids and jitter.
    pub async fn recover(settings: Settings, mut storage: S, epoch: i64, seed: u64, clock: Clock) -> Result<Self> {
        let (settings, summary) = (Arc::new(settings), storage.summary().await?);
        let mut scheduler = Self {
            tasks: Tasks::new(settings.clone(), storage, epoch, seed, &summary),
            executors: Executors::new(settings.clone()),
            liveness: LivenessClock::new(epoch),
            lost_tasks: LostTasks::new(settings.clone(), epoch),
            definitions: Default::default(),
            requests: Default::default(),
            unacknowledged: Vec::new(),
            output: Default::default(),
            settings,
        };
        scheduler.begin_cycle(clock);
        let configured = scheduler.read_registry(summary.registry);
        for (owner, app) in scheduler.tasks.load_in_flight().await? {
            scheduler.executors.add_placeholder(&mut scheduler.tasks, &owner, &app);
        }
        follow_config(&mut scheduler.tasks, configured).await?;
        scheduler.requests.look_for_forwarded();
        scheduler.after_outage();
        Ok(scheduler)
    }

    /// Gives the ids of the tasks that the config listed last time.
    fn read_registry(&mut self, registry: Vec<(String, String, String)>) -> Vec<TaskId> {
        let (tasks, mut configured) = (&mut self.tasks, Vec::new());
        for (kind, name, body) in registry {
            let outcome = match kind.as_str() {
                kind::APP => json::parse(&body).map(|stored| tasks.app(&AppName::unchecked(&name)).restore(stored)),
                kind::TYPE => json::parse(&body).map(|spec| tasks.defaults().put_type(Label::unchecked(&name), spec)),
                kind::EXECUTOR => {
                    json::parse(&body).map(|profile| self.executors.add(tasks, ExecutorId::unchecked(&name), profile))
                }
                kind::DEFINITIONS => {
                    json::parse(&body).map(|stored| self.definitions.set(tasks, AppName::unchecked(&name), stored))
                }
                kind::RATE => {
                    json::parse(&body).map(|stored| tasks.rate_keys().restore(&Label::unchecked(&name), stored))
                }
                kind::WAKING => json::parse(&body).map(|after| tasks.links().restore(TaskId::unchecked(&name), after)),
                kind::DELETED => json::parse(&body).map(|last| tasks.remember_deleted(TaskId::unchecked(&name), last)),
                kind::MARK if name == Miscounts::MARK => {
                    self.requests.last_mending = body;
                    Ok(())
                }
                kind::CONFIGURED => {
                    configured.push(TaskId::unchecked(&name));
                    Ok(())
                }
                _ => Ok(()),
            };
            if let Err(error) = outcome {
                tracing::error!(kind, name, %error, "ignored an entry of the registry that cannot be read");
            }
        }
        configured
    }
}

/// Creates, changes and deletes tasks to match the config's `tasks`. They are `system`, so they are never purged.
async fn follow_config(tasks: &mut Tasks<impl Storage>, before: Vec<TaskId>) -> Result<()> {
    let listed = tasks.settings().manager.tasks.clone().into_iter().map(|mut spec| {
        spec.system = Some(true);
        Submission::new(spec, || tasks.context().new_id())
    });
    let listed: Vec<_> = listed.collect();
    tasks.load(listed.iter().map(|task| task.id.clone()).chain(before.clone()).collect::<Vec<_>>()).await?;
    for id in before.iter().filter(|id| listed.iter().all(|task| task.id != **id)) {
        let _ = tasks.update(id, |task, cx| control::cancel(task, cx, "removed from the config"));
        // One that has subtasks to stop or stages to revert is deleted by a later start.
        if tasks.get(id).is_none_or(|task| control::check_removable(task).is_ok()) {
            let _ = deletion::discard(tasks, id);
            tasks.set_registry(kind::CONFIGURED, id, None);
        }
    }
    for task in dependencies_first(listed) {
        if !before.contains(&task.id) {
            tasks.set_registry(kind::CONFIGURED, &task.id, Some(String::new()));
        }
        submit::create_or_redefine(tasks, task).await?;
    }
    Ok(())
}

/// So that the order in which they are listed does not matter. Those on a cycle come last, and are refused.
fn dependencies_first(mut listed: Vec<Submission>) -> Vec<Submission> {
    let mut ordered = Vec::new();
    while !listed.is_empty() {
        let ids: HashSet<_> = listed.iter().map(|task| task.id.clone()).collect();
        ordered.extend(listed.extract_if(.., |task| !task.spec.depends_on().iter().any(|id| ids.contains(id))));
        if listed.len() == ids.len() {
            ordered.append(&mut listed);
        }
    }
    ordered
}
