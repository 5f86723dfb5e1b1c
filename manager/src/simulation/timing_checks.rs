//! The guarantees of `debounce`, `expires` and rate keys, by the executors' own record.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{ExecutorId, Failure, Label, Status, TaskId, Timestamp};

use super::{
    executor::{Executor, Run},
    users::{DEBOUNCE_MILLIS, DEBOUNCED_EXPIRY_MILLIS, EXPIRY_MILLIS, KEY_RATE, MAX_WAIT_MILLIS, Users},
};
use crate::lifecycle::{Permit, Task};

/// The time at which a run begins.
pub const EPOCH_MILLIS: i64 = 1_900_000_000_000;

fn millis(time: Timestamp) -> u64 {
    (time.millis() - EPOCH_MILLIS) as u64
}

/// A submission that was acknowledged has run, or a later one with its key has in its place, and only after the quiet.
pub fn check_debounce(tasks: &BTreeMap<TaskId, Task>, users: &Users, record: &[Run]) {
    for (number, submission) in users.debounced.iter().enumerate() {
        let Some(id) = &submission.taken_by else { continue };
        let task = tasks.get(id).unwrap_or_else(|| panic!("the debounced task {id} is lost"));
        let last: usize = task.spec.commands[0].params().decode().unwrap();
        assert!(last >= number && users.debounced[last].key == submission.key, "{id} has lost submission {number}");
        if task.error.as_ref().is_some_and(|error| error.kind == Failure::EXPIRED) {
            let deadline = users.debounced[last].at + DEBOUNCED_EXPIRY_MILLIS;
            assert!(task.times.finished.is_some_and(|at| millis(at) >= deadline), "submission {last} expired early");
            continue;
        }
        assert_eq!(task.status, Status::Finished, "the debounced task {id} did not finish");
        let due = (users.debounced[last].at + DEBOUNCE_MILLIS).min(millis(task.times.created) + MAX_WAIT_MILLIS);
        let runs: Vec<_> = record.iter().filter(|run| run.task == *id).collect();
        assert!(!runs.is_empty(), "{id} never ran");
        assert!(runs.iter().all(|run| run.number == Some(last)), "{id} was changed after it had been sent: {runs:?}");
        assert!(runs.iter().all(|run| run.at >= due), "{id} ran before its quiet was over, at {due}: {runs:?}");
    }
}

/// For the tasks that have only `expires`, and that nobody meddles with.
pub fn check_expiry(tasks: &BTreeMap<TaskId, Task>, record: &[Run], is_calm: bool) {
    for task in tasks.values().filter(|task| task.id.starts_with('e')) {
        let (id, deadline) = (&task.id, millis(task.times.created) + EXPIRY_MILLIS);
        let unbegun = || task.history.iter().take_while(|record| record.status != Status::Executed);
        let is_late = unbegun().any(|record| record.status == Status::Queued && millis(record.at) >= deadline);
        assert!(!is_late, "{id} was sent to an executor after it had expired");
        let sent = task.history.iter().rfind(|record| record.status == Status::Queued);
        let was_late = sent.is_some_and(|record| millis(record.at) >= deadline);
        assert!(!is_calm || !was_late, "{id} was handed back, and sent again after it had expired");
        if task.status == Status::Finished {
            continue;
        }
        assert_eq!(task.error.as_ref().map(|error| error.kind.as_str()), Some(Failure::EXPIRED), "{id} did not finish");
        assert!(task.times.finished.is_some_and(|at| millis(at) >= deadline), "{id} expired early");
        assert_eq!((task.status, task.stage), (Status::Cancelled, 0), "{id} expired after it had begun");
        assert!(!is_calm || record.iter().all(|run| run.task != *id), "{id} expired, and yet ran with no fault");
    }
}

/// An executor that wakes with an attempt that was taken from it runs that until it is told, so only owners count.
pub fn check_rates(keys: &BTreeMap<Label, Label>, owners: &BTreeMap<(TaskId, u32), ExecutorId>, record: &[Run]) {
    let (mut attempts, mut starts) = (BTreeSet::new(), BTreeMap::<_, Vec<_>>::new());
    let is_owned = |run: &&Run| owners.get(&(run.task.clone(), run.attempt)) == Some(&run.executor);
    for run in record.iter().filter(is_owned).filter(|run| attempts.insert((&run.task, run.attempt))) {
        keys.get(&run.job).into_iter().for_each(|key| starts.entry(key).or_default().push(run));
    }
    for (key, starts) in starts {
        let broken = starts.windows(KEY_RATE + 1).find(|runs| runs[KEY_RATE].at - runs[0].at < 1_000);
        assert!(broken.is_none(), "the rate of the key {key} is exceeded: {broken:?}");
    }
}

/// With no fault, a task that could start does. It looks at the application `a`, which has no limits of its own.
#[derive(Default)]
pub struct StartChecks {
    /// For each ready task, since when nothing has stood in its way.
    free_since: BTreeMap<TaskId, u64>,
    /// For each rate key, when one of its tasks was last in flight.
    last_used: BTreeMap<Label, u64>,
}

impl StartChecks {
    const RATE_PERIOD: u64 = 1_100;
    const SLACK: u64 = 700;

    pub fn check(&mut self, tasks: &BTreeMap<TaskId, Task>, executors: &[Executor], now: u64) {
        let in_flight = || tasks.values().filter(|task| task.open_attempt.is_some());
        self.last_used.extend(in_flight().filter_map(|task| Some((task.spec.rate_key.clone()?, now))));
        let is_of_a = |task: &Task| task.app_of(task.next_stage()).is_some_and(|app| app.as_str() == "a");
        let slots: usize = executors.iter().filter(|it| it.app.as_str() == "a").map(|it| it.slots).sum();
        let has_slot = in_flight().filter(|task| is_of_a(task)).count() < slots;
        let is_free = |task: &&Task| {
            let key = task.spec.concurrency_key.as_ref();
            let holds_it = |other: &Task| other.permit == Permit::Held && other.spec.concurrency_key.as_ref() == key;
            let used = task.spec.rate_key.as_ref().and_then(|key| self.last_used.get(key));
            has_slot
                && task.queue.is_some()
                && is_of_a(task)
                && (key.is_none() || !tasks.values().any(holds_it))
                && used.is_none_or(|at| now > at + Self::RATE_PERIOD)
        };
        let since = |task: &Task| (task.id.clone(), self.free_since.get(&task.id).copied().unwrap_or(now));
        self.free_since = tasks.values().filter(is_free).map(since).collect();
        let late = self.free_since.iter().find(|(_, since)| now > *since + Self::SLACK);
        assert!(late.is_none(), "a task could start, and does not: {:?}", late.map(|(id, _)| &tasks[id]));
    }
}
