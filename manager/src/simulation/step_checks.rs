//! The guarantees of durable functions: a recorded step stays as it is and never runs again, and a message is taken once.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{Label, Status, TaskId, api::Step, json, wire::CANCELLED_STEP};

use super::{
    executor::Run,
    functions::{CLEANUP, HAD},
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
    /// The job, stage and wait that has taken each.
    taken_by: BTreeMap<usize, (Label, u32, Label)>,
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
        self.check_takers(task, &steps);

        // With `on_resume: revert`, an interrupted stage is undone and begins anew.
        let is_undone = before.is_some_and(|before| matches!(before.phase, Phase::RevertingInterrupted(_)));
        self.undone.extend(is_undone.then(|| (task.job_id.clone(), task.stage)));
        let is_same_run =
            |own: &&Task| (own.job_id == task.job_id || has_continued(before, task)) && !own.steps.are_of_last_run;
        let goes_on = before.filter(is_same_run).filter(|_| !users.restarted.contains(id) && !is_undone);
        if let Some(before) = goes_on {
            // The failure that a call has ended with is forgotten.
            let is_kept = |step: &&Step| !(step.name.starts_with("flaky") && step.error.is_some());
            let is_kept = |step: &&Step| is_kept(step) && (before.job_id == task.job_id || step.stage < before.stage);
            let is_same = earlier
                .iter()
                .filter(is_kept)
                .zip(steps.iter().filter(is_kept).map(Some).chain([None]))
                .all(|(a, b)| Some(a) == b);
            assert!(is_same, "a recorded step of {id} has changed");
            let lost = messages_in(before, &earlier).into_iter().find(|number| !distinct.contains(number));
            assert_eq!(lost, None, "{id} has lost a message");
        }
        for step in steps.iter().filter(|_| !task.steps.are_of_last_run) {
            let caught = step
                .error
                .as_ref()
                .and_then(|error| error.details.as_ref())
                .filter(|_| step.name.starts_with("caught"));
            if let Ok(run) = json::parse::<Run>(caught.unwrap_or(&step.result).text())
                && run.task == *id
                && (run.job == task.job_id || !task.origin.has_continued)
            {
                let place = (&run.job, run.stage, run.step.as_ref());
                assert_eq!(place, (&task.job_id, step.stage, Some(&step.name)), "a step of {id} is in the wrong place");
                self.recorded_in.insert((run.job, run.stage, step.name.clone()), run.attempt);
            }
        }
    }

    /// A message goes to one wait, and never to one that has lost its race.
    fn check_takers(&mut self, task: &Task, steps: &[Step]) {
        let is_new = |step: &&Step| !task.steps.are_of_last_run && step.stage == task.stage;
        for (number, step) in steps.iter().filter(is_new).filter_map(|step| Some((number_of(&step.result)?, step))) {
            let taker = (task.job_id.clone(), step.stage, step.name.clone());
            assert_eq!(
                *self.taken_by.entry(number).or_insert(taker.clone()),
                taker,
                "message {number} was taken twice"
            );
        }
        let back = task.mailbox.messages.iter().filter_map(number_of).find(|number| self.taken_by.contains_key(number));
        assert_eq!(back, None, "{} has a message again that it has taken", task.id);
        let mut races = BTreeSet::new();
        for step in steps.iter().filter(|step| step.name.starts_with("race")) {
            assert!(
                races.insert((step.stage, step.name.trim_end_matches(['a', 'b']))),
                "a race of {} has two winners: {steps:?}",
                task.id
            );
        }
    }

    /// A function with `cleanup` that was cancelled midway has tidied up, or says why not. No other has begun to.
    pub fn check_cleanup(db: &Tables, task: &Task, users: &Users) {
        let steps: Vec<_> = db.steps_of(&task.id).into_iter().filter(|step| step.stage == task.stage).collect();
        let has = |name: &str| steps.iter().any(|step| step.name.starts_with(name));
        // One that had failed, and was being reverted, was no longer midway.
        let mut before = task.history.iter().take_while(|record| record.status != Status::Cancelled);
        let is_midway = !steps.is_empty() && !before.any(|record| record.reason.as_deref() == Some("revert"));
        let is_owed = task.status == Status::Cancelled && task.spec.cleanup.is_some() && is_midway;
        if !users.restarted.contains(&task.id) && !task.steps.are_of_last_run {
            assert_eq!(has(CANCELLED_STEP), is_owed, "the cleanup of {}: {task:?}", task.id);
            let has_ended = CLEANUP.into_iter().all(has) || task.rollback.error().is_some();
            assert!(has_ended || !is_owed, "{} has left its cleanup unfinished in silence: {task:?}", task.id);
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

pub fn has_continued(before: Option<&Task>, task: &Task) -> bool {
    before.is_some_and(|before| before.job_id != task.job_id && before.spec.commands != task.spec.commands)
}

/// Those that it has yet to take, and those that this run has taken.
fn messages_in(task: &Task, steps: &[Step]) -> Vec<usize> {
    let steps = steps.iter().filter(|_| !task.steps.are_of_last_run).map(|step| &step.result);
    let taken = task.results.iter().take(task.stage as usize).chain(steps);
    let params = task.spec.commands.iter().filter_map(|stage| stage.params().decode::<Vec<String>>().ok()).flatten();
    let carried = params.filter_map(|action| action.strip_prefix(HAD)?.parse().ok());
    task.mailbox.messages.iter().chain(taken).filter_map(number_of).chain(carried).collect()
}
