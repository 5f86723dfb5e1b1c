//! The guarantees, as checks on what is committed and on the executors' own record.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{ExecutorId, Json, Label, Status, TaskId, json};

use super::{
    executor::{Executor, Run, SPAWNED},
    functions::{MAP_CONCURRENCY, MAP_ITEMS},
    patterns,
    step_checks::{StepChecks, has_continued},
    storage::Tables,
    timing_checks,
    users::{Users, key_limit},
};
use crate::{
    lifecycle::{PagedWork, Permit, Rollback, SubtaskGroup, SubtaskState, Task},
    store::{Counted, GroupError, RowKind, Tally, shared_values::Reference},
};

/// Of the application `b`: at most this many at once, and this many starts in a second.
pub const MAX_CONCURRENCY: usize = 2;
pub const RATE: usize = 5;

#[derive(Default)]
pub struct Checks {
    /// As last committed.
    pub tasks: BTreeMap<TaskId, Task>,
    owners: BTreeMap<(TaskId, u32), ExecutorId>,
    results: BTreeMap<(Label, u32), Json>,
    steps: StepChecks,
    /// By job.
    rate_keys: BTreeMap<Label, Label>,
}

impl Checks {
    pub fn after_commit(&mut self, db: &mut Tables, users: &Users) {
        let written = std::mem::take(&mut db.written);
        for id in &written {
            let Some(loaded) = db.tasks.get(id).map(|row| db.load(row)) else {
                assert!(db.output.keys().all(|(of, _)| of != id), "the stream of {id} has outlasted it");
                self.tasks.remove(id);
                continue;
            };
            assert!(matches!(loaded.kind, RowKind::Task { .. }), "the row of {id} cannot be read back");
            let before = self.tasks.remove(id).filter(|before| before.seq == loaded.task.seq);
            self.check_change(before.as_ref(), &loaded.task, users.rewound.contains(id));
            self.steps.check_change(db, before.as_ref(), &loaded.task, users);
            super::output::check(db, &loaded.task);
            let mut actors = loaded.task.history.iter().filter_map(|record| record.actor.as_ref());
            assert!(actors.all(|actor| db.actors.contains(actor)), "{id} was changed with no entry in the audit log");
            self.tasks.insert(id.clone(), *loaded.task);
        }
        if !written.is_empty() {
            self.check_limits();
            self.check_counts(db);
            patterns::check_lists(&self.tasks, db, users);
        }
    }

    fn check_change(&mut self, before: Option<&Task>, task: &Task, is_rewound: bool) {
        let id = &task.id;
        self.rate_keys.extend(task.spec.rate_key.clone().map(|key| (task.job_id.clone(), key)));
        assert!(before.is_none_or(|before| before.attempt <= task.attempt), "the attempt of {id} went down");
        let began = task.history.iter().filter(|record| record.status == Status::Executed);
        let owners = began.filter_map(|record| Some((record.attempt, record.executor.as_ref()?)));
        for (attempt, executor) in owners.chain(task.owner().map(|owner| (task.attempt, owner))) {
            let owner = self.owners.entry((id.clone(), attempt)).or_insert_with(|| executor.clone());
            assert_eq!(owner, executor, "attempt {attempt} of {id} has two owners");
        }
        for (stage, result) in (0..task.stage).zip(&task.results) {
            // A function that continues as new has a new job, and keeps the results of the stages before it.
            let of_old_job = before.and_then(|before| self.results.get(&(before.job_id.clone(), stage)));
            let is_kept = task.origin.has_continued && (of_old_job == Some(result) || has_continued(before, task));
            if let Some(recorded) = self.results.insert((task.job_id.clone(), stage), result.clone()) {
                assert!(recorded == *result || is_rewound, "the result of stage {stage} of {id} has changed");
            } else if !is_kept && let Ok(run) = json::parse::<Run>(result.text()) {
                assert_eq!(
                    (&run.task, &run.job, run.stage),
                    (id, &task.job_id, stage),
                    "a result is in the wrong place"
                );
                let was_current =
                    before.is_none_or(|before| (run.attempt, true) > (before.attempt, before.open_attempt.is_none()));
                let owner = self.owners.get(&(id.clone(), run.attempt));
                assert!(
                    was_current && owner.is_none_or(|owner| *owner == run.executor),
                    "{id} took a late result: {run:?}"
                );
            }
        }
    }

    fn groups(&self) -> impl Iterator<Item = (&Task, &SubtaskGroup)> {
        self.tasks.values().flat_map(|task| task.groups.iter().map(move |group| (task, group)))
    }

    fn members(&self, parent: &Task, group: &SubtaskGroup) -> impl Iterator<Item = &Task> {
        let is_of_group = |task: &Task| task.origin.parent.as_ref().is_some_and(|of| of.group == group.id);
        self.tasks.values().filter(move |task| is_child(task, parent) && is_of_group(task))
    }

    /// What is kept as a count agrees with the rows, after every commit.
    fn check_counts(&self, db: &Tables) {
        let rows = self
            .tasks
            .values()
            .map(|task| (Counted { app: Label::unchecked(task.app()), status: task.status, seq: task.seq }, 1));
        assert_eq!(Tally::read(&db.tallies).differences(rows), [], "the tally is wrong");
        for (parent, group) in self.groups() {
            let members = || self.members(parent, group);
            let has_told =
                members().all(|task| !task.paged_work.iter().any(|work| matches!(work, PagedWork::Tell { .. })));
            let states = [SubtaskState::Open, SubtaskState::Finished, SubtaskState::Unfinished];
            let rows = states.map(|state| members().filter(|task| task.subtask_state() == state).count() as i64);
            let error = GroupError::of(&parent.id, group, rows).filter(|_| has_told);
            assert!(error.is_none(), "subtasks are miscounted: {error:?}");
        }
        for task in self.tasks.values().filter(|task| task.permit == Permit::Held) {
            let has_begun = task.stage > 0 || task.status == Status::Suspended;
            assert!(task.open_attempt.is_some() || has_begun, "{} holds a key and has not started", task.id);
        }
    }

    fn check_limits(&self) {
        let in_flight = self.tasks.values().filter(|task| task.open_attempt.is_some());
        check_concurrency(in_flight.map(|task| (task, task.open_attempt.as_ref().unwrap().app.as_str())));
        let open = || self.tasks.values().filter(|task| !task.is_done());
        assert!(
            open().filter(|task| task.spec.unique_key.is_some()).count() <= 1,
            "two live tasks have one unique key"
        );
        for (parent, group) in self.groups().filter(|(parent, group)| !parent.is_done() && group.concurrency.is_some())
        {
            let open = self.members(parent, group).filter(|task| !task.is_done()).count();
            assert!(open <= MAP_CONCURRENCY, "{} has too many open", parent.id);
        }
    }

    /// With no faults the limits hold for what really runs, and not only in the manager's own counts.
    pub fn check_running(&self, executors: &[Executor]) {
        let running =
            executors.iter().flat_map(|executor| executor.attempts.iter().map(move |attempt| (attempt, executor)));
        check_concurrency(
            running.filter_map(|(attempt, executor)| {
                Some((self.tasks.get(&attempt.task.task_id)?, executor.app.as_str()))
            }),
        );
    }

    pub fn check_failures(&self, users: &Users) {
        let mut stored = BTreeMap::new();
        for task in self.tasks.values().filter(|task| task.status == Status::Failed) {
            if let Some((method, error, _)) = task.counted_failure() {
                *stored.entry((task.app(), method, error.kind.as_str())).or_default() += 1;
            }
        }
        let groups = users.failures.iter().flat_map(|counts| &counts.groups);
        let counted = groups.map(|it| ((it.app_name.as_str(), it.method.as_str(), it.error_type.as_str()), it.count));
        assert_eq!(counted.collect::<BTreeMap<_, u64>>(), stored, "failures are miscounted");
    }

    pub fn at_the_end(&self, db: &Tables, users: &Users, record: &[Run]) {
        let is_logged = |number| db.actors.contains(format!("sender {number}").as_str());
        assert!(users.delivered.keys().all(is_logged), "a message is not in the audit log");
        let mut kept = users.acknowledged.difference(&users.deleted);
        assert_eq!(kept.find(|id| !self.tasks.contains_key(*id)), None, "an acknowledged task is lost");
        self.steps.at_the_end(db, users, record);
        patterns::at_the_end(&self.tasks, db, users);
        // An attempt that no manager heard of was taken back as one that had not begun.
        patterns::check_schedules(
            record.iter().filter(|run| self.owners.contains_key(&(run.task.clone(), run.attempt))),
        );
        timing_checks::check_debounce(&self.tasks, users, record);
        timing_checks::check_expiry(&self.tasks, record, !users.meddle);
        timing_checks::check_rates(&self.rate_keys, &self.owners, record);
        let mut counts = BTreeMap::<_, i64>::new();
        for task in self.tasks.values() {
            *counts.entry((task.app().to_owned(), task.status)).or_default() += 1;
            assert!(
                task.status != Status::Finished || task.results.len() as u32 == task.stages(),
                "{} lacks results",
                task.id
            );
            assert!(
                task.queue.is_none() && task.wake_at.is_none() && task.permit == Permit::None,
                "{} is done but still holds something",
                task.id
            );
            check_reverts(task, record);
            StepChecks::check_cleanup(db, task, users);
            if task.spec.notify == Some(true) && !users.deleted.contains(&task.id) {
                self.check_workflow(task, db);
            }
        }
        let tally = Tally::read(&db.tallies);
        let tallied =
            tally.pairs().map(|(app, status)| ((app.to_string(), status), tally.counts[app].tasks[status as usize]));
        assert_eq!(tallied.collect::<BTreeMap<_, _>>(), counts, "the tally is wrong");
        let references =
            |row| db.stored(row).references().into_iter().map(|Reference(_, digest, _)| (digest, db.stored(row).seq()));
        assert_eq!(db.tasks.values().flat_map(references).collect::<BTreeSet<_>>(), db.value_users);
        assert!(
            db.values.keys().all(|digest| db.value_users.iter().any(|(used, _)| used == digest)),
            "a value has no user"
        );
        assert!(db.extra_results.is_empty(), "results are left beside their rows");
    }

    fn check_workflow(&self, task: &Task, db: &Tables) {
        let id = &task.id;
        assert_eq!(db.notifications.iter().filter(|note| note.task_id == *id).count(), 1, "notifications of {id}");
        let is_callback = |other: &&Task| {
            let parent = other.spec.kws.as_ref().and_then(|kws| json::child(json::child(kws.raw(), "parent")?, "id"));
            other.spec.description.is_some() && parent.and_then(json::string).as_deref() == Some(id)
        };
        assert_eq!(self.tasks.values().filter(is_callback).count(), 1, "callbacks of {id}");
        let sizes = task.spec.commands.iter().map(|stage| match stage.method.as_str() {
            "spawn" => SPAWNED,
            "_MAP_" => MAP_ITEMS,
            "function" if stage.params().text().contains("gather") => MAP_ITEMS,
            "function" if stage.params().text().contains("both") => 2,
            "function" if ["call", "contest"].iter().any(|action| stage.params().text().contains(action)) => 1,
            _ => 0,
        });
        let (expected, found) =
            (sizes.sum::<usize>(), self.tasks.values().filter(|other| is_child(other, task)).count());
        assert!(
            found == expected || (found < expected && task.status != Status::Finished),
            "{id} has {found} of {expected} subtasks"
        );
    }

    /// For a run in which nothing went wrong and nobody interfered.
    pub fn check_calm(&self, record: &[Run], is_of_b: impl Fn(&ExecutorId) -> bool) {
        let mut runs = BTreeMap::<_, u32>::new();
        for run in record.iter().filter(|run| !run.task.starts_with('s')) {
            let count = runs.entry((&run.job, run.stage, &run.step, run.reverts)).or_default();
            let method = self.tasks[&run.task].spec.commands[run.stage as usize].method.as_str();
            let may_repeat = match &run.step {
                Some(step) => step.starts_with("flaky"),
                None => !run.reverts && matches!(method, "flaky" | "fail" | "hang" | "function"),
            };
            *count += 1;
            assert!(*count == 1 || may_repeat, "a stage or step ran twice with no fault: {run:?}");
        }
        let mut attempts = BTreeSet::new();
        let starts: Vec<_> =
            record.iter().filter(|run| attempts.insert((&run.task, run.attempt)) && is_of_b(&run.executor)).collect();
        assert!(starts.windows(RATE + 1).all(|run| run[RATE].at - run[0].at >= 1_000), "the rate limit is broken");
    }
}

fn is_child(task: &Task, parent: &Task) -> bool {
    task.origin.parent.as_ref().is_some_and(|of| of.id == parent.id)
}

fn check_concurrency<'a>(running: impl Iterator<Item = (&'a Task, &'a str)>) {
    let (mut keys, mut of_b) = (BTreeMap::<_, usize>::new(), 0);
    let (mut groups, mut lines) = (BTreeSet::new(), BTreeSet::new());
    for (task, app) in running {
        of_b += usize::from(app == "b");
        let group = task.spec.group.as_ref().filter(|_| app == "b");
        assert!(group.is_none_or(|group| groups.insert(group)), "group_concurrency is broken");
        assert!(
            task.spec.order_key.as_ref().is_none_or(|key| lines.insert(key)),
            "two tasks of an order key run at once"
        );
        task.spec.concurrency_key.iter().for_each(|key| *keys.entry(key).or_default() += 1);
    }
    assert!(of_b <= MAX_CONCURRENCY, "max_concurrency is broken");
    assert!(keys.iter().all(|(key, count)| *count <= key_limit(key)), "a concurrency key is broken: {keys:?}");
}

/// Each completed stage that has a revert was reverted, unless a revert failed.
fn check_reverts(task: &Task, record: &[Run]) {
    if task.status == Status::Finished || task.rollback.error().is_some() {
        return;
    }
    for stage in (0..task.stage).filter(|stage| task.spec.commands[*stage as usize].revert.is_some()) {
        let is_undone = record.iter().any(|run| run.reverts && run.job == task.job_id && run.stage == stage);
        assert!(is_undone && task.rollback == Rollback::Complete, "stage {stage} of {} was not reverted", task.id);
    }
}
