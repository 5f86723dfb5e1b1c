//! The guarantees of `debounce`, `expires` and rate keys, by the executors' own record.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{ExecutorId, Failure, Label, Status, TaskId, Timestamp};

use super::{
    executor::Run,
    users::{DEBOUNCE_MILLIS, EXPIRY_MILLIS, KEY_RATE, MAX_WAIT_MILLIS, Users},
};
use crate::lifecycle::Task;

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
