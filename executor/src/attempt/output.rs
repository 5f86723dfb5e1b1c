//! Reports what a call emits: to readers at once, and to be stored in bulk.

use std::time::Duration;

use baton_shared::{
    limits::LIVE_BYTES,
    wire::{LiveOutput, Message, StageRef, WriteOutput},
};
use tokio::time::{Instant, sleep, timeout_at};

use crate::{Context, state::Reporter};

/// Entries that follow this closely on others are sent together.
const PAUSE: Duration = Duration::from_millis(3);
/// They are stored with the next step, or else after this long. A reader who joins meanwhile has to wait for that.
const STORE_AFTER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy)]
pub struct OutputReports<'a> {
    pub context: &'a Context,
    pub reporter: &'a Reporter,
    pub stage: &'a (dyn Fn() -> StageRef + Sync),
}

impl OutputReports<'_> {
    /// Never returns.
    pub async fn forward<T>(&self) -> T {
        let output = self.context.output();
        loop {
            output.added().await;
            // Boxed, so that a call that emits nothing holds no room for it.
            Box::pin(async {
                let store_at = Instant::now() + STORE_AFTER;
                while Instant::now() < store_at {
                    self.show();
                    sleep(PAUSE).await;
                    let _ = timeout_at(store_at, output.added()).await;
                }
                self.reporter.room().await;
                self.store(self.context.step_log().count_sent());
            })
            .await;
        }
    }

    fn show(&self) {
        let chunk = self.context.output().take_live();
        if let Some(chunk) = chunk.filter(|chunk| chunk.size() <= LIVE_BYTES && self.reporter.has_room()) {
            self.reporter.send(&Message::LiveOutput(Box::new(LiveOutput { task_id: (self.stage)().task_id, chunk })));
        }
    }

    /// `steps` is how many of the stage's have been reported.
    pub fn store(&self, steps: u32) {
        for (chunk, place) in self.context.output().take_unsent(self.context.attempt()) {
            let StageRef { task_id, attempt, executor_id, .. } = (self.stage)();
            let report = WriteOutput { task_id, attempt, executor_id, steps, chunk, place };
            self.reporter.send(&Message::WriteOutput(Box::new(report)));
        }
    }
}
