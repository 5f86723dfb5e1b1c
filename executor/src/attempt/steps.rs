//! Reports a call's steps and waits, tells its handler when Redis has them, and decides what becomes of a call that can
//! go no further: it is suspended, it lingers, or it is handed back. No library has any part in that choice.

use std::sync::atomic::{AtomicU32, Ordering};

use baton_shared::{
    Label,
    task::Action,
    wire::{Message, RecordedStep, StageRef, WriteStep, WriteWaits},
};

use super::{call::Ending, output::OutputReports};
use crate::{
    Context,
    state::{Reporter, StopSignal},
    steps::{Activity, NewStep, Notice, OLD_MANAGER, Report, StepLog, Suspension},
};

/// `earlier` is absent if the manager keeps no steps.
pub fn open_log(
    action: Action,
    earlier: Option<Vec<RecordedStep>>,
    open: Option<Vec<Label>>,
    result_bytes: usize,
) -> StepLog {
    let unavailable = match (action, &earlier) {
        (Action::Revert, _) => Some("a revert cannot have steps or waits"),
        (_, None) => Some(OLD_MANAGER),
        _ => None,
    };
    let mut log = StepLog::new(earlier.unwrap_or_default(), open, result_bytes);
    log.unavailable = unavailable;
    log
}

pub struct StepReports<'a> {
    pub context: &'a Context,
    pub reporter: &'a Reporter,
    pub signal: &'a StopSignal,
    pub stage: &'a (dyn Fn() -> StageRef + Sync),
    /// How many `write_waits` the attempt has sent.
    pub wait_reports: &'a AtomicU32,
}

impl StepReports<'_> {
    /// It returns only if the call is to linger.
    pub async fn serve(&self, is_stopping: impl Fn() -> bool, may_linger: impl Fn() -> bool) -> Ending {
        let (log, inbox) = (self.context.step_log(), &self.signal.inbox);
        loop {
            let activity = log.answer(inbox, !is_stopping()).unwrap_or_else(|failure| {
                log.suspend(Suspension::Invalid(failure));
                None
            });
            match activity {
                Some(Activity::Blocked) if !is_stopping() && may_linger() => return Ending::Lingers,
                Some(Activity::Blocked) => log.suspend(Suspension::Blocked),
                Some(Activity::Held) => log.suspend(Suspension::Held),
                Some(Activity::Running | Activity::Busy) | None => {}
            }
            if log.has_unsent() {
                self.record(&is_stopping).await;
                continue;
            }
            tokio::select! {
                biased;
                () = log.changed() => {}
                () = inbox.changed() => {}
            }
        }
    }

    async fn record(&self, is_stopping: impl Fn() -> bool) {
        // The time that Baton takes is not the handler's.
        let _held = self.context.clock().hold();
        self.reporter.room().await;
        let (steps, seq) = self.send();
        if steps.is_empty() {
            return;
        }
        self.reporter.accepted(seq).await;
        self.context.clock().note_step();
        let stopping = is_stopping();
        for (step, is_wait) in steps {
            self.context.step_log().tell(Notice::Recorded { step, is_wait, stopping });
        }
    }

    /// Queues the reports that have not been sent. Gives their steps, and the entry that has the last report.
    pub fn send(&self) -> (Vec<(RecordedStep, bool)>, u64) {
        let (mut steps, mut seq) = (Vec::new(), 0);
        let (log, output) = (self.context.step_log(), self.context.output());
        let (sent, reports) = (log.count_sent(), log.take_unsent());
        // After the steps were taken, so that all that they have emitted goes before them.
        if !reports.is_empty() {
            output.keep_tail();
            OutputReports { context: self.context, reporter: self.reporter, stage: self.stage }.store(sent);
        }
        for report in reports {
            let StageRef { task_id, attempt, stage, executor_id } = (self.stage)();
            seq = self.reporter.send(&match report {
                Report::Step(NewStep { number, step, duration, is_wait, message }) => {
                    output.note_record(&step);
                    steps.push((step.clone(), is_wait));
                    let (RecordedStep { name, result, error }, duration) = (step, duration.into());
                    let wait_reports = self.wait_reports.load(Ordering::Relaxed);
                    Message::WriteStep(Box::new(WriteStep {
                        task_id,
                        attempt,
                        stage,
                        executor_id,
                        number,
                        name,
                        result,
                        duration,
                        error,
                        is_wait,
                        message,
                        wait_reports,
                        output: output.last_reported(),
                    }))
                }
                Report::Waits { steps, drop, open } => {
                    let number = self.wait_reports.fetch_add(1, Ordering::Relaxed);
                    Message::WriteWaits(Box::new(WriteWaits {
                        task_id,
                        attempt,
                        stage,
                        executor_id,
                        number,
                        steps,
                        drop,
                        open,
                    }))
                }
            });
        }
        (steps, seq)
    }
}
