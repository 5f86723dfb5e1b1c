//! The durable function that simulated executors run. Its params list what it does, and each item names its own step.

use std::num::NonZero;

use baton_shared::{
    Failure, Json, Label, Span,
    wire::{RunTask, StepWait},
};

pub const MAP_ITEMS: usize = 3;
pub const MAP_CONCURRENCY: usize = 2;
pub const MESSAGE_NAME: &str = "m";

pub enum Next {
    Step { name: Label, can_fail: bool },
    Wait(Box<StepWait>),
    Fail(Failure),
    Return,
}

/// The first thing that it does which has not been recorded.
pub fn next(task: &RunTask) -> Next {
    let Some(recorded) = &task.steps else { return Next::Fail(Failure::new("simulated", "it does not know steps")) };
    let actions: Vec<String> = task.commands[task.stage as usize].params().decode().unwrap();
    for (index, action) in actions.iter().enumerate() {
        let name = Label::unchecked(&format!("{action}{index}"));
        match recorded.iter().find(|step| step.name == name).map(|step| &step.error) {
            Some(Some(error)) if action != "maybe" => return Next::Fail(error.clone().permanent()),
            Some(_) => continue,
            None => {}
        }
        let span = |text: &str| text.parse::<Span>().ok();
        let subtask: Json = r#"{"commands":[{"method":"flaky"}],"max_retries":1,"retry_delay":0}"#.parse().unwrap();
        let (mut wait, message) = (Box::new(StepWait::new(name.clone())), Some(Label::unchecked(MESSAGE_NAME)));
        match action.as_str() {
            "step" | "flaky" => return Next::Step { name, can_fail: action == "flaky" },
            "sleep" => wait.sleep = span("300ms"),
            "message" => wait.message = message,
            "maybe" | "hurry" => (wait.message, wait.timeout) = (message, span("400ms")),
            "call" => wait.task = Some(subtask),
            "gather" => {
                (wait.tasks, wait.concurrency) =
                    (Some(Json::of(&vec![subtask; MAP_ITEMS])), NonZero::new(MAP_CONCURRENCY as u32));
            }
            other => panic!("no function does `{other}`"),
        }
        return Next::Wait(wait);
    }
    Next::Return
}
