//! Hands each input of a cycle, and each message from the manager's streams, to the part that deals with it.

use std::{collections::VecDeque, time::Duration};

use baton_shared::wire::Message;

use super::{Caller, Input, Request, Scheduler, executors::Arrival, reports, submit};
use crate::{
    lifecycle::{
        depends_on_order,
        dispatch::{self, Departure},
    },
    store::{Result, Storage},
};

impl<S: Storage> Scheduler<S> {
    /// Takes inputs in order until the budget is spent, and always at least one.
    pub(super) async fn apply_inputs(&mut self, inputs: &mut VecDeque<Input>) -> Result<()> {
        self.tasks.budget().renew();
        if self.tasks.poll_inserted_rows().await? {
            self.requests.look_for_forwarded();
        }
        self.tasks.budget().renew();
        self.load_subjects(inputs).await?;
        self.tasks.budget().renew();
        while !self.tasks.budget().is_spent()
            && let Some(input) = inputs.pop_front()
        {
            let tasks = &mut self.tasks;
            match input {
                Input::Request(ticket, request) => {
                    self.requests.serve(tasks, &mut self.executors, Caller::Local(ticket), request).await?
                }
                Input::Create(submission) => {
                    if depends_on_order(&submission.spec) {
                        tasks.take_up_inserted().await?;
                    }
                    submit::without_reply(tasks, *submission, None).await?;
                }
                Input::Reject(id, cause) => submit::keep_rejected(tasks, id, &cause).await?,
                Input::Entry(receipt, messages) => {
                    self.unacknowledged.push(receipt);
                    tasks.flush_soon();
                    self.read_entry(messages).await?;
                }
                Input::StreamChecked(findings) => self.lost_tasks.take_findings(tasks, &mut self.liveness, findings),
                Input::Oversized((id, attempt), cause) => {
                    let _ = tasks.update(&id, |task, cx| dispatch::fail_oversized(task, cx, attempt, cause));
                }
                Input::Inserted => tasks.hear_of_insert().await?,
                Input::Outage => self.after_outage(),
            }
        }
        if !inputs.is_empty() {
            self.tasks.continue_in(Duration::ZERO);
        }
        self.tasks.budget().renew();
        self.requests.serve_forwarded(&mut self.tasks, &mut self.executors).await
    }

    /// One query for the whole cycle, in place of one for each request.
    async fn load_subjects(&mut self, inputs: &VecDeque<Input>) -> Result<()> {
        let (mut subjects, mut submissions, mut event_ids) = (Vec::new(), Vec::new(), Vec::new());
        for input in inputs {
            match input {
                Input::Create(submission) | Input::Request(_, Request::Submit(submission)) => {
                    submissions.push(&**submission)
                }
                Input::Request(_, Request::Publish(event)) => event_ids.extend(event.id.clone()),
                Input::Request(_, request) => subjects.extend(request.subject().cloned()),
                _ => {}
            }
        }
        self.tasks.try_load(subjects).await?;
        self.tasks.load_event_ids(event_ids).await?;
        submit::load_related(&mut self.tasks, submissions).await
    }

    async fn read_entry(&mut self, messages: Vec<Message>) -> Result<()> {
        let mut arrival = Arrival::InOrder;
        for message in messages {
            let (tasks, executors) = (&mut self.tasks, &mut self.executors);
            if !matches!(message, Message::Tick(_) | Message::Ping(_) | Message::Standby(_)) {
                tasks.check_lease_at_next_flush();
            }
            match message {
                Message::Sequence(sequence) => arrival = executors.arrival(&sequence),
                _ if arrival == Arrival::Repeat => break,
                Message::ExecuteStage(begun) => reports::stage_begun(tasks, executors, begun),
                Message::WriteStage(written) => reports::stage_ended(tasks, executors, *written).await?,
                Message::WriteStep(written) => reports::step_ended(tasks, executors, *written),
                Message::WriteWaits(written) => reports::waits_changed(tasks, &written).await?,
                Message::WriteLog(log) => reports::logged(tasks, *log),
                Message::WriteOutput(written) => reports::emitted(tasks, *written),
                Message::Progress(progress) => reports::progress(tasks, executors, progress),
                Message::ReleaseTask(released) => reports::released(tasks, &released),
                // It vouches for the entries before it, so it counts only when they have all come.
                Message::Synced(synced) if arrival == Arrival::InOrder => {
                    executors.note_synced(&synced.executor_id, synced.round.min(self.lost_tasks.round()))
                }
                Message::Synced(_) => {}
                Message::Ping(mut ping) => {
                    self.definitions.follow(tasks, &ping).await?;
                    let (id, running) = (ping.executor_id.clone(), std::mem::take(&mut ping.tasks));
                    executors.take_ping(tasks, *ping);
                    for (task_id, attempt) in running {
                        reports::stop_if_unwanted(tasks, executors, &id, task_id, attempt);
                    }
                }
                Message::SuspendExecutor(leaving) => executors.remove(tasks, &leaving.executor_id, Departure::Left),
                Message::Tick(tick) => {
                    if self.liveness.tick_returned(&tick) {
                        self.after_outage();
                    }
                }
                Message::Standby(standby) => {
                    self.requests.look_for_forwarded();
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

    /// Redis may have lost anything, and executors have had no way to be heard.
    pub(super) fn after_outage(&mut self) {
        self.liveness.give_grace(self.tasks.now().steady);
        self.tasks.context().liveness_is_trusted = false;
        self.lost_tasks.check_everything(&self.tasks, &self.executors);
        reports::repeat_arrivals(&mut self.tasks);
    }
}
