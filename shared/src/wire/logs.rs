//! What handlers log, on its way to the manager.

use serde::{Deserialize, Serialize};

use crate::{ExecutorId, TaskId, api::LogLevel};

/// When it was logged, in milliseconds since 1970; its level; and its text.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LogLine(pub i64, pub LogLevel, pub String);

impl LogLine {
    /// What it counts for, towards the limits on logs.
    pub fn size(&self) -> usize {
        32 + self.2.len()
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WriteLog {
    pub task_id: TaskId,
    pub attempt: u32,
    pub stage: u32,
    pub executor_id: ExecutorId,
    /// Counts from 0 in each attempt, so that a repeat is known.
    pub number: u32,
    pub lines: Vec<LogLine>,
}
