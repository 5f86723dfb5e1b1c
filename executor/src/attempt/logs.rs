//! Reports what a call logs, while it runs and at its end.

use std::{
    sync::atomic::{AtomicU32, Ordering},
    time::Duration,
};

use baton_shared::wire::{Message, StageRef, WriteLog};

use crate::{Context, state::Reporter};

/// Lines wait this long for others, so that a short call has one report.
const PAUSE: Duration = Duration::from_millis(250);

pub struct LogReports<'a> {
    pub context: &'a Context,
    pub reporter: &'a Reporter,
    pub stage: &'a (dyn Fn() -> StageRef + Sync),
    /// How many the attempt has sent.
    pub count: &'a AtomicU32,
}

impl LogReports<'_> {
    /// Never returns.
    pub async fn forward<T>(&self) -> T {
        let Some(buffer) = self.context.log_buffer() else { return std::future::pending().await };
        loop {
            buffer.added().await;
            tokio::time::sleep(PAUSE).await;
            self.reporter.room().await;
            self.send();
        }
    }

    /// Lines are dropped when the outbox is full, or it would grow without limit while the manager is down.
    pub fn send(&self) {
        for lines in self.context.log_buffer().into_iter().flat_map(|buffer| buffer.take()) {
            let (StageRef { task_id, attempt, stage, executor_id }, number) =
                ((self.stage)(), self.count.fetch_add(1, Ordering::Relaxed));
            if self.reporter.has_room() {
                let report = WriteLog { task_id, attempt, stage, executor_id, number, lines };
                self.reporter.send(&Message::WriteLog(Box::new(report)));
            }
        }
    }
}
