//! Checks new tasks against those that exist, and creates them.

use std::collections::HashMap;

use baton_shared::{AppName, Invalid, Json, Label, TaskId, TaskSpec};

use super::{Scheduler, Submission};
use crate::{
    lifecycle::{Origin, Refusal, Ruling, Standing, Task, create, subtasks},
    store::{Ledger, Result},
};

/// The id that stands for each submission, and the drafts of those that are new.
#[derive(Default)]
pub struct Vetted {
    pub ids: Vec<TaskId>,
    #[expect(clippy::vec_box, reason = "each box moves to the desk as it is")]
    pub drafts: Vec<Box<Task>>,
}

/// What to put before an error's place, to say which of several tasks it is in.
pub type Place = fn(usize) -> String;

pub fn alone(_: usize) -> String {
    String::new()
}

impl<L: Ledger> Scheduler<L> {
    pub(super) fn create(&mut self, draft: Box<Task>) {
        let id = draft.id.clone();
        self.desk.put(draft, None);
        let _ = self.update(&id, create::start);
    }

    /// For a task whose sender cannot be told of a refusal: it is kept as a failed task instead.
    pub(super) async fn submit_unanswered(&mut self, submission: Submission, near: Option<AppName>) -> Result<()> {
        let id = submission.id.clone();
        match self.vet(vec![submission], alone).await? {
            Ok(vetted) => vetted.drafts.into_iter().for_each(|draft| self.create(self.placed(draft, near.as_ref()))),
            Err(refusal) => self.keep_rejected(id, &refusal.to_string()).await?,
        }
        Ok(())
    }

    pub(super) async fn keep_rejected(&mut self, id: TaskId, cause: &(impl std::fmt::Display + Sync)) -> Result<()> {
        tracing::warn!(task_id = %id, %cause, "refused a task");
        self.load([id.clone()]).await?;
        if self.desk.get(&id).is_none() {
            self.desk.put(create::draft(id.clone(), TaskSpec::default(), Origin::default()), None);
            let _ = self.update(&id, |task, cx| create::reject(task, cx, cause));
        }
        Ok(())
    }

    fn placed(&self, mut draft: Box<Task>, near: Option<&AppName>) -> Box<Task> {
        if draft.spec.app_name.is_none() {
            draft.spec.app_name = self.cx.routing.route(&draft.spec, near);
        }
        draft
    }

    /// For a task that the config or an application's code lists. It must have been loaded, if it exists.
    pub(super) async fn create_or_redefine(&mut self, task: Submission) -> Result<()> {
        let Some(stored) = self.desk.get(&task.id) else { return self.submit_unanswered(task, None).await };
        let Submission { id, fingerprint, mut spec } = task;
        if stored.origin.fingerprint != fingerprint {
            match self.apply_defaults(&mut spec) {
                Ok(()) => {
                    drop(self.update(&id, |task, cx| create::redefine(task, cx, spec, fingerprint.unwrap_or_default())))
                }
                Err(error) => {
                    tracing::error!(task_id = %id, %error, "kept a task as it was, since its new definition is not valid")
                }
            }
        }
        Ok(())
    }

    /// Fills in what the task leaves out: from its method's definition in code, and then from its type.
    pub(super) fn apply_defaults(&self, spec: &mut TaskSpec) -> std::result::Result<(), Invalid> {
        if let Some(defaults) = self.defaults_in_code(spec) {
            spec.fill_from(defaults);
        }
        self.apply_type(spec)
    }

    fn apply_type(&self, spec: &mut TaskSpec) -> std::result::Result<(), Invalid> {
        for (place, callback) in [("on_success", &spec.on_success), ("on_failure", &spec.on_failure)] {
            // Only to check it: a callback takes its defaults when it is made.
            callback
                .iter()
                .try_for_each(|callback| self.apply_type(&mut callback.clone()))
                .map_err(|error| error.within(place))?;
        }
        let Some(name) = &spec.kind else { return Ok(()) };
        let known = || self.types.keys().map(Label::as_str).take(50).collect::<Vec<_>>();
        let defaults = self.types.get(name).ok_or_else(|| Invalid::unknown("type", name, &known()).within("type"))?;
        spec.fill_from(defaults);
        if spec.commands.is_empty() {
            return Err(Invalid::at("commands", "neither the task nor its type has any stages"));
        }
        spec.check()
    }

    /// Changes nothing, so that a batch is all or nothing.
    pub(super) async fn vet(&mut self, mut batch: Vec<Submission>, place: Place) -> Result<Ruling<Vetted>> {
        for (index, submission) in batch.iter_mut().enumerate() {
            if let Err(error) = self.apply_defaults(&mut submission.spec) {
                return Ok(Err(error.within(place(index)).into()));
            }
        }
        self.load_for(batch.iter().collect()).await?;
        Ok(self.sort_out(batch, place))
    }

    fn sort_out(&self, batch: Vec<Submission>, place: Place) -> Ruling<Vetted> {
        let mut vetted = Vetted::default();
        // Among the drafts, by id and by unique key; and where each draft was in the batch.
        let (mut by_id, mut by_key, mut places) = (HashMap::new(), HashMap::<Label, TaskId>::new(), Vec::new());
        let mut aliases = HashMap::new();
        for (index, Submission { id, fingerprint, spec }) in batch.into_iter().enumerate() {
            let twin = || self.desk.get(&id).or_else(|| by_id.get(&id).map(|at: &usize| &*vetted.drafts[*at]));
            let holder = |key| self.desk.unique.get(key).or_else(|| by_key.get(key));
            if let Some(twin) = fingerprint.as_ref().and_then(|_| twin()) {
                if twin.origin.fingerprint != fingerprint {
                    let error = Invalid::at("id", format!("a different task already has the id `{id}`"));
                    return Err(Refusal::Conflict(error.within(place(index)).to_string()));
                }
                vetted.ids.push(id);
            } else if let Some(holder) = spec.unique_key.as_ref().and_then(holder) {
                vetted.ids.push(holder.clone());
                aliases.insert(id, holder.clone());
            } else {
                by_id.extend(fingerprint.is_some().then(|| (id.clone(), vetted.drafts.len())));
                by_key.extend(spec.unique_key.clone().map(|key| (key, id.clone())));
                places.push(index);
                vetted.ids.push(id.clone());
                vetted.drafts.push(create::draft(id, spec, Origin { fingerprint, ..Origin::default() }));
            }
        }
        let fault = |draft: usize, cause: String| Invalid::at("depends_on", cause).within(place(places[draft]));
        let mut edges = Vec::new();
        for (at, draft) in vetted.drafts.iter_mut().enumerate() {
            for dependency in draft.spec.depends_on.iter_mut().flatten() {
                *dependency = aliases.get(dependency).unwrap_or(dependency).clone();
                match by_id.get(dependency) {
                    Some(other) => edges.push((at, *other)),
                    None if self.desk.get(dependency).is_some() => {}
                    None => return Err(fault(at, format!("there is no task with the id `{dependency}`")).into()),
                }
            }
        }
        match in_cycle(vetted.drafts.len(), &edges) {
            Some(at) => Err(fault(at, format!("`{}` depends on itself, through a cycle", vetted.drafts[at].id)).into()),
            None => Ok(vetted),
        }
    }

    pub(super) async fn vet_subtasks(
        &mut self,
        parent_id: &TaskId,
        subtasks: &[Json],
    ) -> Result<Ruling<Vec<Box<Task>>>> {
        let place: Place = |index| format!("subtasks[{index}]");
        let Some(parent) = self.desk.get(parent_id) else { return Ok(Err(Refusal::Stale)) };
        let (inherited, near) = (parent.spec.clone(), parent.app_of(parent.stage).cloned());
        let read = |(index, text): (usize, &Json)| {
            let spec = TaskSpec::parse(text.text()).map_err(|error| error.within(place(index)))?;
            Ok(Submission::new(spec, || self.cx.new_id()))
        };
        let batch =
            subtasks::check_room(parent, subtasks.len()).and_then(|()| subtasks.iter().enumerate().map(read).collect());
        let drafts = match batch {
            Ok(batch) => self.vet(batch, place).await?.and_then(|vetted| {
                // One that exists is not made again, and the parent must not pass for finished if it has failed.
                let mut existing = vetted.ids.iter().filter_map(|id| self.desk.get(id));
                match existing.find(|task| task.standing() == Standing::Unfinished) {
                    Some(Task { id, status, .. }) => Err(Refusal::Conflict(format!(
                        "the subtask `{id}` exists already, and is {status}; retry or delete it"
                    ))),
                    None => Ok(vetted.drafts),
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
            Ok(self.placed(draft, near.as_ref()))
        };
        Ok(drafts.and_then(|drafts| drafts.into_iter().map(adopt).collect()))
    }
}

/// A node on a cycle of `edges`, each of which runs from a task to its dependency.
pub(super) fn in_cycle(nodes: usize, edges: &[(usize, usize)]) -> Option<usize> {
    edges.first()?;
    let (mut blocked, mut dependents) = (vec![0usize; nodes], vec![Vec::new(); nodes]);
    for (task, dependency) in edges {
        blocked[*task] += 1;
        dependents[*dependency].push(*task);
    }
    let mut free: Vec<_> = (0..nodes).filter(|node| blocked[*node] == 0).collect();
    while let Some(node) = free.pop() {
        for dependent in &dependents[node] {
            blocked[*dependent] -= 1;
            free.extend((blocked[*dependent] == 0).then_some(*dependent));
        }
    }
    // What is left is on a cycle or behind one; following its edges for long enough ends on the cycle.
    let next: HashMap<_, _> = edges.iter().copied().filter(|(_, dependency)| blocked[*dependency] > 0).collect();
    (0..nodes).try_fold(blocked.iter().position(|count| *count > 0)?, |node, _| next.get(&node).copied())
}

#[cfg(test)]
mod tests {
    use super::in_cycle;

    #[test]
    fn only_a_task_on_the_cycle_is_named() {
        assert_eq!(in_cycle(3, &[(0, 1), (0, 2), (1, 2)]), None);
        assert_eq!(in_cycle(2, &[(0, 1), (1, 1)]), Some(1));
        assert!(matches!(in_cycle(4, &[(0, 1), (1, 2), (2, 1), (2, 3)]), Some(1 | 2)));
    }
}
