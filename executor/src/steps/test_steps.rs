//! The steps of a [`TestStage`](crate::testing::TestStage), which are kept in memory.

use std::sync::Mutex;

use baton_shared::{
    Failure, Json, Label, lock,
    wire::{RecordedStep, StepWait, Won},
};

use super::{Names, invalid_step};

#[derive(Default)]
pub struct TestSteps {
    steps: Mutex<Vec<RecordedStep>>,
    names: Mutex<Names>,
}

impl TestSteps {
    pub fn add(&self, step: RecordedStep) {
        lock(&self.steps).push(step);
    }

    pub fn all(&self) -> Vec<RecordedStep> {
        lock(&self.steps).clone()
    }

    pub fn find(&self, name: &str) -> Option<Result<Json, Failure>> {
        let step = lock(&self.steps).iter().find(|step| step.name.as_str() == name).cloned()?;
        Some(step.error.map_or(Ok(step.result), Err))
    }

    pub fn take_name(&self, given: &str) -> Result<Label, Failure> {
        lock(&self.names).take(given)
    }

    /// The handler is called again.
    pub fn start_over(&self) {
        *lock(&self.names) = Names::default();
    }

    /// Time passes at once, and nothing else happens.
    pub fn wait(&self, wait: &StepWait) -> Result<Json, Failure> {
        let name = &wait.name;
        if let Some(outcome) = self.find(name) {
            return outcome;
        }
        let timer = wait.sides().filter_map(|(side, wait)| Some((wait.sleep?, side))).min_by_key(|(time, _)| *time);
        let (result, error) = match (timer, wait.timeout) {
            (Some((_, side)), _) => (Won::result(side, Json::null()), None),
            (_, Some(_)) => {
                (Json::null(), Some(Failure::new(Failure::TIMEOUT, format!("no message `{name}` came in time"))))
            }
            _ => return Err(invalid_step(format!("give the test stage a result for `{name}`, with .step(...)"))),
        };
        self.add(RecordedStep { name: name.clone(), result: result.clone(), error: error.clone() });
        error.map_or(Ok(result), Err)
    }
}

impl std::fmt::Debug for TestSteps {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.all().fmt(f)
    }
}
