//! What a task knows of its steps. The steps themselves stay in SQL, and are read only to be sent or shown.

use baton_shared::{ExecutorId, Label, Timestamp};

use super::Wait;

/// About what a step's row costs apart from its result.
const STEP_ROW_BYTES: usize = 512;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Steps {
    pub all: StepCount,
    /// Those of the stages before the present one.
    pub before_stage: StepCount,
    /// They are only still shown, until the new run begins.
    pub are_of_last_run: bool,
    /// The function has used more than steps that succeed and one wait at a time.
    pub needs_waits: bool,
    /// Records of the present stage that no longer count. They are removed when it is next sent out.
    pub forgotten: Vec<Label>,
    /// The waits by whose errors the last call failed. A user's retry forgets them.
    pub failed_by: Vec<Label>,
    /// If the last record is a wait's: its name, and the type of error that it could lead to. It is for workers that do
    /// not say what they failed by.
    pub last_wait: Option<(Label, String)>,
    /// The last few whose subtasks did not all finish, so that a retry can keep those that did.
    pub failed_waits: Vec<Wait>,
    pub lingering: Option<Box<Lingering>>,
}

/// So many steps, from the first of the run. It also names the place after them.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct StepCount {
    pub count: u32,
    pub bytes: usize,
}

/// An executor still has the call of the last attempt.
#[derive(Debug, Clone, PartialEq)]
pub struct Lingering {
    pub executor: ExecutorId,
    pub until: Timestamp,
    /// Those that the call has.
    pub steps: StepCount,
}

impl Steps {
    /// How many the present stage has.
    pub fn in_stage(&self) -> u32 {
        if self.are_of_last_run { 0 } else { self.all.count.saturating_sub(self.before_stage.count) }
    }

    /// The steps before this place need not be sent with the next attempt.
    pub fn sent_from(&self) -> StepCount {
        self.lingering.as_ref().map_or(self.before_stage, |lingering| lingering.steps)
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
