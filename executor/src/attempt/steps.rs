//! Reports a call's steps, and tells its handler when Redis has them.

use baton_shared::{
    task::Action,
    wire::{Message, RecordedStep, StageRef, WriteStep},
};

use crate::{
    context::{NewStep, Recorded, Reply, StepLog},
    state::Reporter,
};

/// `earlier` is absent if the manager keeps no steps.
pub fn open_log(action: Action, earlier: Option<Vec<RecordedStep>>, result_bytes: usize) -> StepLog {
    let unavailable = match (action, &earlier) {
        (Action::Revert, _) => Some("a revert cannot have steps or waits"),
        (_, None) => Some("the manager is too old for steps and waits; upgrade it first"),
        _ => None,
    };
    let mut log = StepLog::new(earlier.unwrap_or_default(), result_bytes);
    log.unavailable = unavailable;
    log
}

pub struct StepReports<'a> {
    pub log: &'a StepLog,
    pub reporter: &'a Reporter,
    pub stage: &'a (dyn Fn() -> StageRef + Sync),
}

impl StepReports<'_> {
    /// Never returns. `recorded` is called for each batch, and says whether the call is to stop.
    pub async fn forward<T>(&self, recorded: impl Fn() -> bool) -> T {
        loop {
            self.log.added().await;
            self.reporter.room().await;
            let (replies, seq) = self.send();
            self.reporter.accepted(seq).await;
            let stopping = recorded();
            replies.into_iter().for_each(|reply| reply.send(Ok(Recorded { stopping })));
        }
    }

    /// Queues those that have not been sent. Gives their replies, and the entry that has the last.
    pub fn send(&self) -> (Vec<Reply>, u64) {
        let (mut replies, mut seq) = (Vec::new(), 0);
        for NewStep { number, name, result, duration, reply } in self.log.take_unsent() {
            let (StageRef { task_id, attempt, stage, executor_id }, duration) = ((self.stage)(), duration.into());
            let step = WriteStep { task_id, attempt, stage, executor_id, number, name, result, duration };
            seq = self.reporter.send(&Message::WriteStep(Box::new(step)));
            replies.push(reply);
        }
        (replies, seq)
    }
}
