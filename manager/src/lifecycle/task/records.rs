//! How many log reports and ended runs a task has had. They are rows beside it, and it has a fixed number of each.

use baton_shared::{api::Run, wire::LogLine};

/// The first rows of a log are kept, and the others are used in turn.
const FIRST_LOG_ROWS: u64 = 1_024;
pub const LOG_ROWS: u64 = 4_096;
/// A larger report has empty rows before it, one for each further so many bytes. So the rows bound the bytes too.
pub const LOG_ROW_BYTES: usize = 1_024;
pub const RUN_ROWS: u64 = 100;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Records {
    pub logs: u64,
    /// The attempt that logged last, and the number of its next report.
    pub next_log: (u32, u32),
    pub runs: u64,
}

#[derive(Debug, Clone)]
pub struct LogReport {
    /// How many the task had before it.
    pub position: u64,
    pub stage: u32,
    pub attempt: u32,
    pub lines: Vec<LogLine>,
}

/// With how many the task had before it.
pub type EndedRun = (u64, Run);

impl Records {
    pub fn log_rows(&self) -> u32 {
        self.logs.min(LOG_ROWS) as u32
    }

    pub fn run_rows(&self) -> u32 {
        self.runs.min(RUN_ROWS) as u32
    }
}

impl LogReport {
    pub fn row(&self) -> u64 {
        let later = self.position.checked_sub(FIRST_LOG_ROWS);
        later.map_or(self.position, |later| FIRST_LOG_ROWS + later % (LOG_ROWS - FIRST_LOG_ROWS))
    }
}
