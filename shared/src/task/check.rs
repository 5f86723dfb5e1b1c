//! What makes a task valid, beyond the types of its fields.

use std::{fmt, num::NonZeroU32};

use serde::{
    Deserializer,
    de::{Error, SeqAccess, Visitor},
};
use serde_json::value::RawValue;

use super::{Expiry, MapParams, Revert, Stage, TaskSpec, TimerParams, stage::is_wait};
use crate::{
    Invalid, Json, Span,
    api::NewEvent,
    budget::Budget,
    condition::Condition,
    json, limits,
    template::{self, Path},
};

fn require(holds: bool, place: &str, cause: &str) -> Result<(), Invalid> {
    if holds { Ok(()) } else { Err(Invalid::at(place, cause)) }
}

impl TaskSpec {
    /// A task with a `type` may leave its stages to it, and is checked again once they are filled in.
    pub fn check(&self) -> Result<(), Invalid> {
        self.check_within(&Budget::default())
    }

    /// Checks the fields that are given, as for a type.
    pub fn check_fields(&self) -> Result<(), Invalid> {
        self.check_fields_within(&Budget::default())
    }

    /// As `check`, for tasks that share one budget.
    pub fn check_within(&self, budget: &Budget) -> Result<(), Invalid> {
        require(!self.commands.is_empty() || self.kind.is_some(), "commands", "a task needs at least one stage")?;
        self.check_fields_within(budget)
    }

    /// For a task that has taken all its defaults, which may not go with its own fields.
    pub fn check_filled_in(&self) -> Result<(), Invalid> {
        require(self.rate_key.is_none() || self.rate_limit.is_some(), "rate_key", "needs a `rate_limit`")?;
        let is_one_call = matches!(&self.commands[..], [stage] if !stage.is_wait());
        require(self.batch.is_none() || is_one_call, "batch", "is for a task with one stage, which calls a method")?;
        self.check_timing()
    }

    fn check_timing(&self) -> Result<(), Invalid> {
        let has_rate = self.rate_limit.is_none_or(|rate| rate.count > 0 && !rate.per.get().is_zero());
        require(has_rate, "rate_limit", "`count` and `per` must be more than 0")?;
        let is_once = matches!(self.expires, Some(Expiry::At(_)));
        require(self.cron.is_none() || !is_once, "expires", "with `cron` it must be a duration")?;
        let is_free = self.cron.is_none() && self.unique_key.is_none() && self.depends_on().is_empty();
        require(self.debounce.is_none() || is_free, "debounce", "cannot go with `cron`, `unique_key` or `depends_on`")
    }

    /// All of a task's conditions share the budget, since each pattern is compiled to check it.
    fn check_fields_within(&self, budget: &Budget) -> Result<(), Invalid> {
        check_each(&self.commands, budget).map_err(|error| error.within("commands"))?;
        self.schedule()?;
        require(self.kws.as_ref().is_none_or(Json::is_object), "kws", "expected an object")?;
        require(self.next_run.is_none() || self.delay.is_none(), "delay", "give `next_run` or `delay`, not both")?;
        require(!self.max_exec_timeout().get().is_zero(), "max_exec_timeout", "must be more than 0")?;
        require(i32::try_from(self.max_retries()).is_ok(), "max_retries", "must be less than 2147483648")?;
        require(self.concurrency_limit() > 0, "concurrency_limit", "must be at least 1")?;
        self.check_timing()?;
        if self.batch.as_ref().is_some_and(|batch| !(1..=limits::BATCH_ITEMS).contains(&batch.size)) {
            return Err(Invalid::at("batch.size", format!("must be from 1 to {}", limits::BATCH_ITEMS)));
        }
        if self.depends_on().len() > limits::DEPENDENCIES {
            return Err(Invalid::at("depends_on", format!("more than the limit of {} ids", limits::DEPENDENCIES)));
        }
        for (place, callback) in [("on_success", &self.on_success), ("on_failure", &self.on_failure)] {
            if let Some(callback) = callback {
                let free = require(callback.depends_on.is_none(), "depends_on", "a callback cannot have dependencies");
                free.and_then(|()| callback.check_within(budget)).map_err(|error| error.within(place))?;
            }
        }
        Ok(())
    }
}

pub fn check_stages(stages: &[Stage]) -> Result<(), Invalid> {
    check_each(stages, &Budget::default())
}

fn check_each(stages: &[Stage], budget: &Budget) -> Result<(), Invalid> {
    if stages.len() > limits::STAGES {
        return Err(Invalid::new(format!("more than the limit of {} stages", limits::STAGES)));
    }
    stages
        .iter()
        .enumerate()
        .try_for_each(|(i, stage)| check_stage(stage, i, budget).map_err(|e| e.within(format!("[{i}]"))))
}

fn check_stage(stage: &Stage, index: usize, budget: &Budget) -> Result<(), Invalid> {
    require(stage.max_timeout.is_none_or(|span| !span.get().is_zero()), "max_timeout", "must be more than 0")?;
    check_params(stage, index, budget).map_err(|error| error.within("params"))?;
    if let Some(condition) = &stage.condition {
        let checked =
            Condition::parse_within(condition, budget).and_then(|condition| only_before(index, condition.references()));
        checked.map_err(|error| error.within("condition"))?;
    }
    if let Some(call) = stage.revert_call() {
        require(!is_wait(&call.method), "revert", "needs a method that an executor runs")?;
    }
    if let Some(Revert::Call(call)) = &stage.revert
        && let Some(params) = &call.params
    {
        only_before(index + 1, template::references(params.raw())).map_err(|error| error.within("revert.params"))?;
    }
    Ok(())
}

fn check_params(stage: &Stage, index: usize, budget: &Budget) -> Result<(), Invalid> {
    // A template's value is not known yet, so only its place in the order of stages can be checked.
    let literal = |value: &Json, place: &str, check: fn(&Json) -> Result<(), Invalid>| {
        let is_template = json::string(value.raw()).is_some() && stage.references(value).next().is_some();
        let checked = only_before(index, stage.references(value));
        checked.and_then(|()| if is_template { Ok(()) } else { check(value) }).map_err(|error| error.within(place))
    };
    match stage.method.as_str() {
        Stage::TIMER => {
            literal(&stage.params().decode::<TimerParams>()?.timer, "timer", |t| t.decode::<Span>().map(drop))
        }
        Stage::PUBLISH if stage.references(&stage.params()).next().is_none() => {
            stage.params().decode::<NewEvent>()?.check()
        }
        Stage::MAP => {
            let map: MapParams = stage.params().decode()?;
            literal(&map.items, "items", |items| MapParams::read_items(items).map(drop))?;
            if let Some(concurrency) = &map.concurrency {
                literal(concurrency, "concurrency", |limit| limit.decode::<NonZeroU32>().map(drop))?;
            }
            require(!map.commands.is_empty(), "commands", "a subtask needs at least one stage")?;
            check_each(&map.commands, budget).map_err(|error| error.within("commands"))
        }
        _ => stage.params.iter().try_for_each(|params| only_before(index, stage.references(params))),
    }
}

fn only_before(end: usize, paths: impl IntoIterator<Item = Path>) -> Result<(), Invalid> {
    match paths.into_iter().find(|path| path.stage().is_some_and(|stage| stage >= end)) {
        None => Ok(()),
        Some(path) => Err(Invalid::new(format!(
            "[{path:.200}] names a stage that has not run by then; stages count from 0, and backticks make it plain text"
        ))),
    }
}

impl MapParams {
    pub fn read_items(items: &Json) -> Result<Vec<&RawValue>, Invalid> {
        bounded_list(items.text(), limits::SUBTASKS, "subtasks")
    }
}

/// The tasks of a JSON list, each still as text.
pub fn split_batch(text: &str) -> Result<Vec<&RawValue>, Invalid> {
    bounded_list(text, limits::REQUEST_TASKS, "tasks in a request")
}

/// Stops reading at the first item too many.
fn bounded_list<'a>(text: &'a str, most: usize, what: &str) -> Result<Vec<&'a RawValue>, Invalid> {
    struct Bounded<'a>(usize, &'a str);

    impl<'de> Visitor<'de> for Bounded<'_> {
        type Value = Vec<&'de RawValue>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("a list")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Self::Value, A::Error> {
            let items = std::iter::from_fn(|| list.next_element().transpose()).take(self.0 + 1);
            let items: Self::Value = items.collect::<Result<_, _>>()?;
            if items.len() > self.0 {
                return Err(A::Error::custom(format!("more than the limit of {} {}", self.0, self.1)));
            }
            Ok(items)
        }
    }

    let mut input = serde_json::Deserializer::from_str(text);
    let items = input.deserialize_seq(Bounded(most, what)).and_then(|items| input.end().map(|()| items));
    items.map_err(|error| {
        let message = format!("{:.300}", error.to_string());
        match message.rsplit_once(" at line ") {
            Some((cause, _)) if error.is_data() => Invalid::new(cause),
            _ => Invalid::new(format!("not valid JSON: {message}")),
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_task_is_refused_with_its_place_and_cause() {
        let echo = r#""commands":[{"method":"echo"}]"#;
        for (task, expected) in [
            ("{}".to_owned(), "commands: a task needs at least one stage"),
            (
                format!(r#"{{{echo},"max_retry":1}}"#),
                "max_retry: unknown field `max_retry`; did you mean `max_retries`?",
            ),
            (format!(r#"{{{echo},"delay":"soon"}}"#), "delay: `soon` is not a duration"),
            (format!(r#"{{{echo},"cron":"0 0 31 2 *"}}"#), "cron: `0 0 31 2 *` can never fire"),
            (format!(r#"{{{echo},"timezone":"Mars"}}"#), "timezone: unknown time zone"),
            (format!(r#"{{{echo},"on_failure":{{}}}}"#), "on_failure.commands: a task needs"),
            (
                r#"{"commands":[{"method":"a"},{"method":"b","params":["[1]"]}]}"#.into(),
                "commands[1].params: [1] names a",
            ),
            (r#"{"commands":[{"method":"_TIMER_","params":{"timer":"x"}}]}"#.into(), "commands[0].params.timer: `x`"),
            (
                r#"{"commands":[{"method":"_MAP_","params":{"items":[],"commands":[{"method":"a","params":"[0]"}]}}]}"#
                    .into(),
                "commands[0].params.commands[0].params: [0] names a",
            ),
            ("{".to_owned(), "not valid JSON"),
        ] {
            let error = TaskSpec::parse(&task).unwrap_err().to_string();
            assert!(error.starts_with(expected), "{task}: {error}");
        }
    }

    #[test]
    fn a_type_fills_in_only_what_is_not_given() {
        let mut task = TaskSpec::parse(r#"{"type":"t","priority":0,"kws":{"a":1},"next_run":5}"#).unwrap();
        let defaults = r#"{"commands":[{"method":"a"}],"priority":9,"max_retries":2,"kws":{"a":0,"b":2},"delay":1}"#;
        task.fill_from(&TaskSpec::parse(defaults).unwrap());
        assert_eq!((task.priority(), task.max_retries(), task.delay, task.commands.len()), (0, 2, None, 1));
        assert_eq!(task.kws.unwrap().text(), r#"{"b":2,"a":1}"#);
    }
}
