//! The guarantees of durable functions: a recorded step stays as it is and never runs again, and a message is taken once.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{Label, TaskId, api::Step, json};

use super::{
    executor::Run,
    storage::Tables,
    users::{Users, number_of},
};
use crate::lifecycle::{Phase, StepCount, Task};

#[derive(Default)]
pub struct StepChecks {
    /// As last committed.
    steps: BTreeMap<TaskId, Vec<Step>>,
    /// The attempt that last recorded each step, by its job, stage and name.
    recorded_in: BTreeMap<(Label, u32, Label), u32>,
    undone: BTreeSet<(Label, u32)>,
    messages_seen: BTreeSet<usize>,
}

impl StepChecks {
    pub fn check_change(&mut self, db: &Tables, before: Option<&Task>, task: &Task, users: &Users) {
        let (id, steps) = (&task.id, db.steps_of(&task.id));
        let count = steps.iter().fold(StepCount::default(), |sum, step| sum.and(step.size()));
        assert_eq!(count, task.steps.all, "the steps of {id} are miscounted");
        let names: BTreeSet<_> = steps.iter().map(|step| (step.stage, &step.name)).collect();
        assert_eq!(names.len(), steps.len(), "a step of {id} is recorded twice");

        let earlier = self.steps.insert(id.clone(), steps.clone()).unwrap_or_default();
        let messages = messages_in(task, &steps);
        let distinct: BTreeSet<_> = messages.iter().copied().collect();
        assert_eq!(distinct.len(), messages.len(), "{id} has a message twice: {messages:?}");
        self.messages_seen.extend(&distinct);

        // With `on_resume: revert`, an interrupted stage is undone and begins anew.
        let is_undone = before.is_some_and(|before| matches!(before.phase, Phase::RevertingInterrupted(_)));
        self.undone.extend(is_undone.then(|| (task.job_id.clone(), task.stage)));
        let is_same_run = |before: &&Task| before.job_id == task.job_id && !before.steps.are_of_last_run;
        let goes_on = before.filter(is_same_run).filter(|_| !users.restarted.contains(id) && !is_undone);
        if let Some(before) = goes_on {
            assert!(steps.starts_with(&earlier), "a recorded step of {id} has changed");
            let lost = messages_in(before, &earlier).into_iter().find(|number| !distinct.contains(number));
            assert_eq!(lost, None, "{id} has lost a message");
        }
        for step in steps.iter().filter(|_| !task.steps.are_of_last_run) {
            if let Ok(run) = json::parse::<Run>(step.result.text())
                && run.task == *id
            {
                let place = (&run.job, run.stage, run.step.as_ref());
                assert_eq!(place, (&task.job_id, step.stage, Some(&step.name)), "a step of {id} is in the wrong place");
                self.recorded_in.insert((run.job, run.stage, step.name.clone()), run.attempt);
            }
        }
    }

    pub fn at_the_end(&self, db: &Tables, users: &Users, record: &[Run]) {
        let may_repeat =
            |run: &Run| users.rewound.contains(&run.task) || self.undone.contains(&(run.job.clone(), run.stage));
        for run in record.iter().filter(|run| !may_repeat(run)) {
            let recorded_in =
                run.step.clone().and_then(|name| self.recorded_in.get(&(run.job.clone(), run.stage, name)));
            assert!(recorded_in.is_none_or(|attempt| run.attempt <= *attempt), "a recorded step ran again: {run:?}");
        }
        for (number, id) in users.delivered.iter().filter(|(_, id)| !users.restarted.contains(*id)) {
            assert!(self.messages_seen.contains(number), "message {number} was acknowledged, and {id} never had it");
        }
        assert!(db.steps.keys().all(|(id, _)| db.tasks.contains_key(id)), "steps are left of a task that has gone");
    }
}

/// Those that it has yet to take, and those that this run has taken.
fn messages_in(task: &Task, steps: &[Step]) -> Vec<usize> {
    let steps = steps.iter().filter(|_| !task.steps.are_of_last_run).map(|step| &step.result);
    let taken = task.results.iter().take(task.stage as usize).chain(steps);
    task.mailbox.messages.iter().chain(taken).filter_map(number_of).collect()
}
