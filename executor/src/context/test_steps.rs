//! The steps of a [`TestStage`](crate::testing::TestStage), which are kept in memory.

use std::sync::Mutex;

use baton_shared::{
    Failure, Json, lock,
    wire::{RecordedStep, StepWait},
};

use super::step_log::invalid_step;

#[derive(Debug, Default)]
pub struct TestSteps(Mutex<Vec<RecordedStep>>);

impl TestSteps {
    pub fn add(&self, step: RecordedStep) {
        lock(&self.0).push(step);
    }

    pub fn all(&self) -> Vec<RecordedStep> {
        lock(&self.0).clone()
    }

    pub fn find(&self, name: &str) -> Option<RecordedStep> {
        lock(&self.0).iter().find(|step| step.name.as_str() == name).cloned()
    }

    /// Time passes at once, and nothing else happens.
    pub fn wait(&self, wait: &StepWait) -> Result<RecordedStep, Failure> {
        let name = wait.name.clone();
        if wait.sleep.or(wait.timeout).is_none() {
            return Err(invalid_step(format!("give the test stage a result for `{name}`, with .step(...)")));
        }
        let error = wait.timeout.map(|_| Failure::new(Failure::TIMEOUT, format!("no message `{name}` came in time")));
        let step = RecordedStep { name, result: Json::null(), error };
        self.add(step.clone());
        Ok(step)
    }
}
