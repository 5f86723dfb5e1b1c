//! The tasks that share one call, and what has come of each.

use std::{
    collections::BTreeMap,
    sync::{Mutex, OnceLock},
};

use baton_shared::{Failure, Invalid, Json, Label, TaskId, limits, lock};
use serde::Serialize;

use super::Context;

type Outcome = Result<Json, Failure>;

/// One of the tasks of a batch.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Item {
    pub task_id: TaskId,
    pub job_id: Label,
    pub attempt: u32,
    /// The same whenever this item is tried again, whichever others are with it.
    pub idempotency_key: String,
    pub retries: u32,
    pub last_try: bool,
}

#[derive(Default)]
pub(super) struct Items {
    /// Empty unless the manager has sent a batch.
    pub tasks: Vec<Item>,
    kept: OnceLock<Vec<usize>>,
    /// Those that the handler has given apart from its answer, and the bytes of their results.
    outcomes: Mutex<(BTreeMap<usize, Outcome>, usize)>,
}

impl Items {
    pub fn new(tasks: Vec<Item>) -> Self {
        Self { tasks, ..Self::default() }
    }
}

impl Context {
    /// The tasks of a batch, in the order of their params. Any other call has just its own.
    pub fn items(&self) -> Vec<Item> {
        match (self.0.items.kept.get(), &self.0.items.tasks) {
            (_, tasks) if tasks.is_empty() => vec![self.as_item()],
            (Some(places), tasks) => places.iter().filter_map(|place| tasks.get(*place).cloned()).collect(),
            (None, tasks) => tasks.clone(),
        }
    }

    /// The handler is given only the items in these places.
    pub(crate) fn keep_items(&self, places: &[usize]) {
        let _ = self.0.items.kept.set(places.to_vec());
    }

    pub(crate) fn wrong_count(count: usize, given: &str) -> Failure {
        let message = format!("a batch of {count} needs one result for each item, and its handler gave {given}");
        Failure::new(Failure::INVALID_RESULT, message).permanent()
    }

    pub(crate) fn is_batch(&self) -> bool {
        !self.0.items.tasks.is_empty()
    }

    fn as_item(&self) -> Item {
        let (task_id, job_id) = (self.task_id().clone(), self.0.task.job_id.clone());
        let (attempt, retries, last_try) = (self.attempt(), self.retries(), self.last_try());
        Item { task_id, job_id, attempt, idempotency_key: self.idempotency_key(), retries, last_try }
    }

    /// It replaces what the call's answer has in that place.
    pub(crate) fn settle_item(&self, index: usize, outcome: Result<Json, Failure>) {
        let (outcomes, bytes) = &mut *lock(&self.0.items.outcomes);
        let outcome = outcome.map_err(Failure::bounded).and_then(|result| {
            *bytes += result.text().len();
            let too_large = Invalid::too_large("the sum of a batch's results", limits::ALL_RESULTS_BYTES);
            let fits = *bytes <= limits::ALL_RESULTS_BYTES;
            fits.then_some(result).ok_or_else(|| Failure::new(Failure::RESULT_TOO_LARGE, too_large).permanent())
        });
        outcomes.extend((index < self.0.items.tasks.len().max(1)).then_some((index, outcome)));
    }

    /// The outcome of each item, given the call's answer.
    pub(crate) fn share_out(&self, answer: Result<Json, Failure>) -> Vec<Result<Json, Failure>> {
        let (count, mut own) = (self.0.items.tasks.len().max(1), std::mem::take(&mut lock(&self.0.items.outcomes).0));
        let results = answer.and_then(|answer| match answer.decode::<Vec<Json>>() {
            // A command that prints nothing has the empty text as its result.
            _ if matches!(answer.text(), "null" | "\"\"") => Ok(vec![Json::null(); count]),
            Ok(results) if results.len() == count => Ok(results),
            Ok(results) => Err(Self::wrong_count(count, &format!("{} results", results.len()))),
            Err(_) => Err(Self::wrong_count(count, "something that is not a list")),
        });
        let of_all = |index: usize| results.as_ref().map(|results| results[index].clone()).map_err(Failure::clone);
        (0..count).map(|index| own.remove(&index).unwrap_or_else(|| of_all(index))).collect()
    }
}
