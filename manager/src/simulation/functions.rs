//! The durable function that simulated executors run. Its params list what it does, and each item names its own step.

use std::num::NonZero;

use baton_shared::{
    Failure, Json, Label, Span,
    wire::{CANCELLED_STEP, RecordedStep, RunTask, StepWait},
};

use super::{patterns::topic, users::number_of};

pub const MAP_ITEMS: usize = 3;
pub const MAP_CONCURRENCY: usize = 2;
pub const MESSAGE_NAME: &str = "m";
/// Before the number of a message that it had taken when it continued as new.
pub const HAD: &str = "had ";
/// What it does when it is cancelled.
pub const CLEANUP: [&str; 2] = ["tidy", "rest"];

pub enum Next {
    /// It awaits a step, or some waits, or both.
    Await {
        step: Option<Label>,
        waits: Vec<StepWait>,
    },
    /// By this record, if any.
    Fail(Failure, Option<Label>),
    Continue(Json),
    Return,
}

pub fn can_fail(step: &str) -> bool {
    step.starts_with("flaky") || step.starts_with("caught")
}

/// The first thing that it does which has not been recorded.
pub fn next(task: &RunTask) -> Next {
    let Some(recorded) = &task.steps else {
        return Next::Fail(Failure::new("simulated", "it does not know steps"), None);
    };
    let find = |name: &str| recorded.iter().find(|step| step.name.as_str() == name);
    let cancellation = find(CANCELLED_STEP).and_then(|step| step.error.clone());
    let actions: Vec<String> = match cancellation {
        Some(_) => CLEANUP.map(Into::into).into(),
        None => task.commands[task.stage as usize].params().decode().unwrap(),
    };
    for (index, action) in actions.iter().enumerate() {
        if action == "again" {
            return Next::Continue(continued(&actions[index + 1..], recorded));
        }
        let (mut step, mut waits) = parts(action, &format!("{action}{index}"));
        let names = step.iter().chain(waits.iter().map(|wait| &wait.name));
        let ended: Vec<_> = names.filter_map(|name| find(name)).collect();
        if let Some((failed, error)) = ended.iter().find_map(|step| Some((step, step.error.clone()?)))
            && !matches!(action.as_str(), "maybe" | "caught" | "contest" | "eventually")
        {
            return Next::Fail(if step.is_some() { error } else { error.permanent() }, Some(failed.name.clone()));
        }
        step.take_if(|name| find(name).is_some());
        waits.retain(|wait| find(&wait.name).is_none() && (action != "race" || ended.is_empty()));
        if step.is_some() || !waits.is_empty() {
            return Next::Await { step, waits };
        }
    }
    cancellation.map_or(Next::Return, |error| Next::Fail(error.permanent(), None))
}

fn parts(action: &str, name: &str) -> (Option<Label>, Vec<StepWait>) {
    let subtask: Json = r#"{"commands":[{"method":"flaky"}],"max_retries":1,"retry_delay":0}"#.parse().unwrap();
    let wait = |suffix: &str, describe: &dyn Fn(&mut StepWait)| {
        let mut wait = StepWait::new(Label::unchecked(&format!("{name}{suffix}")));
        describe(&mut wait);
        wait
    };
    let span = |text: &str| text.parse::<Span>().ok();
    let sleep = |wait: &mut StepWait| wait.sleep = span("300ms");
    let message = |wait: &mut StepWait| wait.message = Some(Label::unchecked(MESSAGE_NAME));
    let call = |wait: &mut StepWait| wait.task = Some(subtask.clone());
    let waits = match action {
        "step" | "flaky" | "caught" | "tidy" => return (Some(Label::unchecked(name)), Vec::new()),
        "beside" => return (Some(Label::unchecked(name)), vec![wait("a", &message), wait("b", &sleep)]),
        "sleep" | "rest" => vec![wait("", &sleep)],
        "message" => vec![wait("", &message)],
        "maybe" | "hurry" => vec![wait("", &|wait| {
            message(wait);
            wait.timeout = span("400ms");
        })],
        "event" | "news" => vec![wait("", &|wait| wait.event = Some(topic(action == "event")))],
        "eventually" => vec![wait("", &|wait| (wait.event, wait.timeout) = (Some(topic(true)), span("300ms")))],
        "call" => vec![wait("", &call)],
        "gather" => vec![wait("", &|wait| {
            wait.tasks = Some(Json::of(&vec![&subtask; MAP_ITEMS]));
            wait.concurrency = NonZero::new(MAP_CONCURRENCY as u32);
        })],
        "race" => vec![wait("a", &message), wait("b", &sleep)],
        "first" => vec![wait("", &|own| own.first = Some(vec![wait("a", &message), wait("b", &sleep)]))],
        "contest" => vec![wait("", &|own| own.first = Some(vec![wait("a", &call), wait("b", &sleep)]))],
        "both" => vec![wait("a", &call), wait("b", &call), wait("c", &message)],
        _ if action.starts_with(HAD) => Vec::new(),
        other => panic!("no function does `{other}`"),
    };
    (None, waits)
}

fn continued(actions: &[String], recorded: &[RecordedStep]) -> Json {
    let had = recorded.iter().filter_map(|step| number_of(&step.result)).map(|number| format!("{HAD}{number}"));
    let params = Json::of(&actions.iter().cloned().chain(had).collect::<Vec<_>>());
    format!(r#"{{"commands":[{{"method":"function","params":{}}}]}}"#, params.text()).parse().unwrap()
}
