//! What a task knows of its steps. The steps themselves stay in SQL, and are read only to be sent or shown.

use baton_shared::{Json, Label, Timestamp};

use super::SubtaskGroup;

/// About what a step's row costs apart from its result.
const STEP_ROW_BYTES: usize = 512;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Steps {
    pub all: StepCount,
    /// Those of the stages before the present one.
    pub before_stage: StepCount,
    /// They are only still shown, until the new run begins.
    pub are_of_last_run: bool,
    /// Set if the task's wait is a step's, and not a stage's.
    pub waiting: Option<Box<WaitingStep>>,
    /// Set while the last step is a wait that failed.
    pub failed_wait: Option<Box<FailedWait>>,
}

/// So many steps, from the first of the run. It also names the place after them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct StepCount {
    pub count: u32,
    pub bytes: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub struct WaitingStep {
    pub name: Label,
    pub began: Timestamp,
    /// The name of the message that it waits for.
    pub message: Option<Label>,
    /// Its list of subtasks, until all of them have been created.
    pub tasks: Json,
    /// Its result is that of its one subtask, and not a list.
    pub is_single: bool,
}

/// What it takes to wait again, if a user retries the task.
#[derive(Debug, Clone, PartialEq)]
pub struct FailedWait {
    pub step: WaitingStep,
    pub error_type: String,
    pub before: StepCount,
    pub group: Option<SubtaskGroup>,
}

impl Steps {
    /// How many the present stage has.
    pub fn in_stage(&self) -> u32 {
        if self.are_of_last_run { 0 } else { self.all.count.saturating_sub(self.before_stage.count) }
    }
}

impl StepCount {
    pub fn and(self, bytes: usize) -> Self {
        Self { count: self.count + 1, bytes: self.bytes + bytes }
    }

    /// What reading or deleting them takes from a cycle's budget.
    pub fn cost(self) -> usize {
        self.bytes + self.count as usize * STEP_ROW_BYTES
    }
}
