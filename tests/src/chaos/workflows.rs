//! What each kind of task promises beyond its own results.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::{
    calls::Calls,
    check::{Verdict, require},
    functions,
    outcome::{Outcome, text},
    workload::{self, Kind, SUBTASKS, TIMER},
};

/// A manager's clock follows the database's only to within this many milliseconds.
const CLOCK_SLACK: i64 = 50;

/// By the id of the task that each belongs to.
struct Owned<'a>(HashMap<&'a str, Vec<&'a Value>>);

impl<'a> Owned<'a> {
    fn by(owner: &str, values: impl IntoIterator<Item = &'a Value>) -> Self {
        let mut owned = HashMap::<_, Vec<_>>::new();
        for value in values {
            value.pointer(owner).into_iter().for_each(|id| owned.entry(text(id)).or_default().push(value));
        }
        Self(owned)
    }

    fn exactly(&self, count: usize, what: &str, task: &Value) -> Verdict<&[&'a Value]> {
        let found = self.0.get(text(&task["id"])).map_or(&[][..], Vec::as_slice);
        require(found.len() == count, || format!("it has {} {what}, and not {count}", found.len())).map(|()| found)
    }
}

pub struct Workflows<'a> {
    outcome: &'a Outcome,
    calls: &'a Calls<'a>,
    subtasks: Owned<'a>,
    callbacks: Owned<'a>,
    notifications: Owned<'a>,
}

impl<'a> Workflows<'a> {
    pub fn new(outcome: &'a Outcome, calls: &'a Calls<'a>) -> Self {
        Self {
            outcome,
            calls,
            subtasks: Owned::by("/parent_id", outcome.tasks.values()),
            callbacks: Owned::by("/kws/parent/id", outcome.tasks.values()),
            notifications: Owned::by("/task_id", &outcome.notifications),
        }
    }

    pub fn check(&self, task: &'a Value, kind: Kind) -> Verdict {
        let tells = usize::from(matches!(kind, Kind::Succeeds | Kind::RollsBack));
        for notification in self.notifications.exactly(tells, "notifications", task)? {
            require(notification["status"] == task["status"], || format!("its notification is {notification}"))?;
        }
        for callback in self.callbacks.exactly(tells, "callbacks", task)? {
            self.callback(task, callback)?;
        }
        let has_subtasks = matches!(kind, Kind::Spawns | Kind::Maps | Kind::Function);
        let subtasks = self.subtasks.exactly(if has_subtasks { SUBTASKS } else { 0 }, "subtasks", task)?;
        match kind {
            Kind::RollsBack => self.reverts(task),
            Kind::Spawns => self.family(task, subtasks).map(drop),
            Kind::Maps => {
                let results = json!(self.family(task, subtasks)?);
                require(task["result"][1] == results, || format!("_MAP_ gave {} for {results}", task["result"][1]))
            }
            Kind::Function => {
                let (results, gathered) =
                    (json!(self.family(task, subtasks)?), &task["result"][1][functions::GATHERED]);
                require(*gathered == results, || format!("gather gave {gathered} for {results}"))?;
                functions::check(task, self.calls)
            }
            Kind::Racer => functions::check_racer(task, self.calls),
            Kind::Tidier => functions::check_tidier(task, self.calls),
            Kind::Timer => self.begins_after(task, 2, self.ended(task, 0)? + TIMER.as_millis() as i64 - CLOCK_SLACK),
            Kind::Depends(other) => self.dependency(task, &workload::id(other)),
            Kind::Plain | Kind::Edited | Kind::Succeeds | Kind::Keyed(_) => Ok(()),
        }
    }

    fn ended(&self, task: &'a Value, stage: u32) -> Verdict<i64> {
        let ended = self.calls.recorded(task, stage).map(|(_, at)| at);
        ended.ok_or_else(|| format!("stage {stage} of {} has no result", task["id"]))
    }

    fn given(&self, task: &'a Value) -> &Value {
        self.calls.recorded(task, 0).map_or(&Value::Null, |(call, _)| call.given())
    }

    fn begins_after(&self, task: &'a Value, stage: u32, time: i64) -> Verdict {
        let early = self.calls.of(text(&task["id"]), stage, "run").iter().find(|call| call.begin.at < time);
        early.map_or(Ok(()), |call| Err(format!("stage {stage} began {} ms too soon", time - call.begin.at)))
    }

    fn callback(&self, task: &Value, callback: &'a Value) -> Verdict {
        let wanted = if task["status"] == "FINISHED" { "on_success" } else { "on_failure" };
        require(callback["description"] == wanted, || format!("its callback is not {wanted}"))?;
        let parent = self.given(callback);
        let is_told = ["id", "status", "result"].iter().all(|field| parent[field] == task[field]);
        require(is_told, || format!("its callback was given {parent}"))
    }

    /// Each subtask finished before the parent went on. Gives their results, in the order of their items.
    fn family(&self, task: &'a Value, subtasks: &[&'a Value]) -> Verdict<Vec<&'a Value>> {
        let result = |item: usize| {
            let subtask = subtasks.iter().find(|subtask| *self.given(subtask) == item);
            let subtask = *subtask.ok_or_else(|| format!("no subtask finished with item {item}"))?;
            self.begins_after(task, 2, self.ended(subtask, 0)?).map(|()| &subtask["result"][0])
        };
        (0..SUBTASKS).map(result).collect()
    }

    fn reverts(&self, task: &'a Value) -> Verdict {
        require(task["reverted"] == true, || format!("it is not reverted: {}", task["revert_error"]))?;
        let mut not_before = 0;
        for stage in (0..3).rev() {
            let calls = self.calls.of(text(&task["id"]), stage, "revert");
            for call in calls {
                require(call.begin.at >= not_before, || format!("stage {stage} was reverted before the one after it"))?;
                let result = &call.begin.params["result"];
                require(*result == task["result"][stage as usize], || format!("revert {stage} was given {result}"))?;
            }
            let ended = calls.iter().filter_map(|call| Some(call.returned()?.0)).min();
            not_before = ended.ok_or_else(|| format!("no revert of stage {stage} ran to its end"))?;
        }
        Ok(())
    }

    fn dependency(&self, task: &'a Value, other: &str) -> Verdict {
        let Some(other) = self.outcome.tasks.get(other).filter(|other| other["status"] == "FINISHED") else {
            let calls = self.calls.of(text(&task["id"]), 0, "run");
            return require(calls.is_empty(), || format!("it ran, though {other} did not finish"));
        };
        require(*self.given(task) == other["result"][2], || format!("[deps.0] was {}", self.given(task)))?;
        self.begins_after(task, 0, self.ended(other, 2)?)
    }
}
