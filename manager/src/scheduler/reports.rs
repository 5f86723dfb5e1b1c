//! Messages from the manager's streams.

use baton_shared::{
    ExecutorId, Failure, TaskId,
    wire::{Message, StopTask, WriteStage},
};

use super::{
    Scheduler,
    fleet::{Arrival, Member},
};
use crate::{
    lifecycle::{
        self, Context, Ruling, Task,
        dispatch::{self, Departure},
        report, subtasks,
    },
    store::{Ledger, Result},
};

impl<L: Ledger> Scheduler<L> {
    /// Every task in flight is in memory, so a report on any other is out of date and needs no look at SQL.
    pub(super) async fn read_entry(&mut self, messages: Vec<Message>) -> Result<()> {
        let mut arrival = Arrival::InOrder;
        for message in messages {
            self.unfenced |= !matches!(message, Message::Tick(_) | Message::Ping(_) | Message::Standby(_));
            match message {
                Message::Sequence(sequence) => arrival = self.fleet.arrival(&sequence),
                _ if arrival == Arrival::Repeat => break,
                Message::ExecuteStage(begun) => {
                    if self
                        .report(&begun.task_id, &begun.executor_id, |task, cx| report::execute_stage(task, cx, &begun))
                        .is_err()
                    {
                        self.stop_if_unwanted(&begun.executor_id, begun.task_id, begun.attempt);
                    }
                }
                Message::WriteStage(written) => self.write_stage(*written).await?,
                Message::Progress(progress) => {
                    let (id, executor) = (progress.task_id.clone(), progress.executor_id.clone());
                    let _ = self.report(&id, &executor, |task, _| report::progress(task, progress));
                }
                Message::ReleaseTask(released) => {
                    drop(self.update(&released.task_id, |task, cx| report::release(task, cx, &released)))
                }
                // It vouches for the entries before it, so it counts only when they have all come.
                Message::Synced(synced) => {
                    if let Some(member) =
                        self.fleet.members.get_mut(&synced.executor_id).filter(|_| arrival == Arrival::InOrder)
                    {
                        member.synced = member.synced.max(synced.round.min(self.audits.round));
                    }
                }
                Message::Ping(ping) => {
                    self.follow_definitions(&ping).await?;
                    self.hear_ping(*ping);
                }
                Message::SuspendExecutor(leaving) => self.dismiss(&leaving.executor_id, Departure::Left),
                Message::Tick(tick) if tick.epoch == self.epoch => {
                    if self.hearing.tick_returned(tick.sent) {
                        self.suspect_loss();
                    }
                    self.judge();
                }
                Message::Tick(_) => {}
                Message::Standby(standby) => {
                    self.requests_waiting = true;
                    self.output.standbys.push(standby.inbox.as_str().into());
                }
                other => {
                    tracing::warn!(method = other.method(), "dropped a message that is not for a manager");
                    self.output.dropped += 1;
                }
            }
        }
        Ok(())
    }

    fn report<T>(
        &mut self,
        id: &TaskId,
        executor: &ExecutorId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Ruling<T>,
    ) -> Ruling<T> {
        let outcome = self.desk.update(id, &mut self.cx, true, |task, cx| lifecycle::apply(task, cx, rule))?;
        if !self.fleet.members.contains_key(executor)
            && let Some(flight) = self.desk.get(id).and_then(|task| task.flight.clone())
        {
            self.expect(executor, &flight.app);
        }
        Ok(outcome)
    }

    async fn write_stage(&mut self, mut written: WriteStage) -> Result<()> {
        let (id, executor) = (written.task_id.clone(), written.executor_id.clone());
        if self.is_for_another_executor(&written) {
            let _ = self.update(&id, |task, cx| report::pass_on(task, cx, &written));
            return Ok(());
        }
        let is_current =
            |task: &Task| report::may_report(task, written.attempt, &executor) && task.stage == written.stage;
        let mut spawned = Vec::new();
        if !written.subtasks.is_empty() && written.error.is_none() && self.desk.get(&id).is_some_and(is_current) {
            match self.vet_subtasks(&id, &written.subtasks).await? {
                Ok(drafts) => spawned = drafts,
                Err(refusal) => written.error = Some(Failure::new(Failure::INVALID_TASK, refusal).permanent()),
            }
        }
        let count = spawned.len() as u32;
        if self.report(&id, &executor, |task, cx| report::write_stage(task, cx, written, count)) == Ok(true)
            && count > 0
        {
            let parent = self.desk.get(&id).and_then(subtasks::as_parent);
            for mut draft in spawned {
                draft.origin.parent.clone_from(&parent);
                self.create(draft);
            }
        }
        Ok(())
    }

    /// Whether the stage failed only because it reached an executor that lacks its method, while another has it.
    fn is_for_another_executor(&self, written: &WriteStage) -> bool {
        let lacking = written.error.as_ref().filter(|error| error.kind == Failure::METHOD_NOT_FOUND);
        let task = lacking.and_then(|_| self.desk.get(&written.task_id));
        let stage = task
            .filter(|task| task.is_running() && task.undo.is_none())
            .and_then(|task| task.spec.commands.get(written.stage as usize));
        stage.zip(self.fleet.members.get(&written.executor_id)).is_some_and(|(stage, member)| {
            let has_it = |member: &Member| member.profile.methods.contains(&stage.method);
            let mut others = self.fleet.of(&member.profile.app_name);
            !has_it(member) && others.any(|(_, other)| other.profile.slots > 0 && has_it(other))
        })
    }

    /// Answers an executor that says it is running an attempt.
    pub(super) fn stop_if_unwanted(&mut self, executor: &ExecutorId, task_id: TaskId, attempt: u32) {
        let after_stage = match self.desk.get(&task_id).filter(|task| report::may_report(task, attempt, executor)) {
            Some(task) => dispatch::wants_stop(task),
            None => Some(false),
        };
        if let Some(after_stage) = after_stage {
            self.send_stop(executor, task_id, attempt, after_stage);
        }
    }

    pub(super) fn send_stop(&mut self, executor: &ExecutorId, task_id: TaskId, attempt: u32, after_stage: bool) {
        let stop = StopTask { task_id, attempt, reply_to: self.settings.reply_to.clone(), after_stage };
        self.tell_executor(executor, &Message::StopTask(stop));
    }
}
