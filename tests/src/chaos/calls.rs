//! The handlers' record, as calls with a beginning and an end.

use std::collections::{BTreeMap, HashMap};

use serde_json::{Value, json};

use crate::probe::{Event, Record};

pub struct Call<'a> {
    pub begin: &'a Record,
    /// None if its executor died first.
    pub end: Option<&'a Record>,
}

impl Call<'_> {
    /// When it ended, and the value that it returned, which no other call does.
    pub fn returned(&self) -> Option<(i64, Value)> {
        let end = self.end.filter(|end| end.event == Event::End)?;
        Some((end.at, json!({"task": end.task, "stage": end.stage, "attempt": end.attempt, "pid": end.pid})))
    }

    pub fn given(&self) -> &Value {
        &self.begin.params["given"]
    }
}

/// By task, stage and action, in the order in which they began.
pub struct Calls<'a>(pub BTreeMap<(&'a str, u32, &'a str), Vec<Call<'a>>>);

impl<'a> Calls<'a> {
    pub fn new(records: &'a [Record]) -> Self {
        let name = |record: &'a Record| (&record.task, record.stage, &record.action, record.attempt, record.pid);
        let (begins, ends): (Vec<_>, Vec<_>) = records.iter().partition(|record| record.event == Event::Begin);
        let ends: HashMap<_, _> = ends.into_iter().map(|end| (name(end), end)).collect();
        let mut calls = BTreeMap::<_, Vec<_>>::new();
        for begin in begins {
            let call = Call { begin, end: ends.get(&name(begin)).copied() };
            calls.entry((&*begin.task, begin.stage, &*begin.action)).or_default().push(call);
        }
        Self(calls)
    }

    pub fn of(&self, task: &'a str, stage: u32, action: &'a str) -> &[Call<'a>] {
        self.0.get(&(task, stage, action)).map_or(&[], Vec::as_slice)
    }

    /// The call that returned what the task has as this stage's result, and when it did.
    pub fn recorded(&self, task: &'a Value, stage: u32) -> Option<(&Call<'a>, i64)> {
        self.of(task["id"].as_str()?, stage, "run").iter().find_map(|call| {
            call.returned().filter(|(_, value)| *value == task["result"][stage as usize]).map(|(at, _)| (call, at))
        })
    }
}
