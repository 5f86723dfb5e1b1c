//! Serves what the API asks. Replies wait for the commit.

use std::time::Duration;

use baton_shared::{AppName, Label, TaskId, json};

use super::{Caller, Reply, Request, Scheduler, Submission, kind, submit, sweep};
use crate::{
    lifecycle::{
        Context, Refusal, Ruling, Task, board,
        control::{self, Command},
    },
    store::{Ledger, Lookup, Result},
};

/// Requests of other managers that one cycle serves.
const REMOTE_BATCH: usize = 256;

/// A task is shown as the cycle leaves it, so its reply is made last.
pub enum Answer {
    Ready(Reply),
    Task(TaskId, bool),
}

impl<L: Ledger> Scheduler<L> {
    pub(super) async fn serve_other_managers(&mut self) -> Result<()> {
        if !std::mem::take(&mut self.requests_waiting) {
            return Ok(());
        }
        let requests = self.ledger.requests(REMOTE_BATCH).await?;
        if requests.len() == REMOTE_BATCH {
            self.requests_waiting = true;
            self.resume_in(Duration::ZERO);
        }
        for (id, body) in requests {
            match json::parse(&body) {
                Ok(request) => self.serve(Caller::Remote(id), request).await?,
                Err(error) => {
                    let refusal = Refusal::Unavailable(format!(
                        "the leading manager, of another version, cannot read the request: {error}"
                    ));
                    self.answers.push((Caller::Remote(id), Err(refusal)));
                }
            }
        }
        Ok(())
    }

    pub(super) async fn serve(&mut self, caller: Caller, request: Request) -> Result<()> {
        // So that the request sees the whole outcome of the reports before it.
        self.carry_out_effects().await?;
        self.load(request.subject().cloned()).await?;
        let answer = match request {
            Request::Submit(submission) => {
                self.submit_one(*submission).await?.map(|(id, is_new)| Answer::Task(id, is_new))
            }
            Request::SubmitAll(batch) => {
                let submitted = self.submit(batch, |index| format!("[{index}]")).await?;
                submitted.map(|(ids, is_new)| Answer::Ready(Reply::Ids(ids, is_new)))
            }
            Request::Command(id, command) => self.command(&id, command).await?.map(|()| Answer::Task(id, false)),
            Request::CommandAll(ids, command) => {
                self.load(ids.clone()).await?;
                let mut count = 0;
                for id in ids {
                    count += u64::from(self.command(&id, command.clone()).await?.is_ok());
                }
                Ok(Answer::Ready(Reply::Count(count)))
            }
            Request::Delete(id) => self.delete(&id).await?.map(done),
            Request::Purge(mut ids, age) => {
                self.load(ids.clone()).await?;
                let ended_before = self.cx.now.millis() - age.get().as_millis() as i64;
                ids.retain(|id| {
                    self.desk.get(id).and_then(|task| task.finished_at).is_some_and(|at| at <= ended_before)
                });
                Ok(Answer::Ready(Reply::Count(self.dispose(ids).await?)))
            }
            Request::Review(ids) => {
                self.load(ids.clone()).await?;
                ids.iter().for_each(|id| self.review(id));
                Ok(done(()))
            }
            Request::PutType(name, spec) => {
                self.commit.registry.insert((kind::TYPE, name.to_string()), Some(json::to_text(&spec)));
                self.types.insert(name, *spec);
                Ok(done(()))
            }
            Request::DeleteType(name) => self.delete_type(&name).await?.map(done),
            Request::PutApp(name, limits) => {
                let app = self.desk.app(&name);
                let binds = app.stored.limits != limits && limits != Default::default();
                (app.stored.limits, app.is_dirty) = (limits, true);
                self.recall(
                    &name,
                    if binds { usize::MAX } else { 0 },
                    Duration::ZERO,
                    "its application's limits changed",
                );
                self.settle_now();
                Ok(done(()))
            }
            Request::Mark(name, value) => {
                self.commit.registry.insert((kind::MARK, name), Some(value));
                Ok(done(()))
            }
            Request::PostJob(board, job) => {
                let submission = Submission::new(board::spec(&board, job), || self.cx.new_id());
                self.submit_one(submission).await?.and_then(|(id, is_new)| self.show_job(&id, is_new))
            }
            Request::Claim(board, id, claim) => self.on_job(&board, &id, |task, cx| board::claim(task, cx, claim)),
            Request::OwnerCall(board, id, verb, call) => {
                self.on_job(&board, &id, |task, cx| board::call(task, cx, verb, call))
            }
            Request::Overview => Ok(Answer::Ready(Reply::Overview(Box::new(self.overview())))),
        };
        self.answers.push((caller, answer));
        Ok(())
    }

    async fn submit(&mut self, batch: Vec<Submission>, place: submit::Place) -> Result<Ruling<(Vec<TaskId>, bool)>> {
        Ok(self.vet(batch, place).await?.map(|vetted| {
            let is_new = !vetted.drafts.is_empty();
            vetted.drafts.into_iter().for_each(|draft| self.create(draft));
            (vetted.ids, is_new)
        }))
    }

    async fn submit_one(&mut self, submission: Submission) -> Result<Ruling<(TaskId, bool)>> {
        let submitted = self.submit(vec![submission], submit::alone).await?;
        Ok(submitted.and_then(|(mut ids, is_new)| Ok((ids.pop().ok_or(Refusal::Stale)?, is_new))))
    }

    async fn command(&mut self, id: &TaskId, command: Command) -> Result<Ruling> {
        match command.revives() {
            true => self.revive(id, |task, cx| control::obey(task, cx, command)).await,
            false => Ok(self.update(id, |task, cx| control::obey(task, cx, command))),
        }
    }

    /// Applies a rule that can make a task live again, unless another has taken its unique key meanwhile.
    pub(super) async fn revive(
        &mut self,
        id: &TaskId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Ruling,
    ) -> Result<Ruling> {
        if let Some(key) = self.desk.get(id).filter(|task| task.done).and_then(|task| task.spec.unique_key.clone()) {
            self.load_keys(vec![key.clone()]).await?;
            if let Some(holder) = self.desk.unique.get(&key) {
                let cause = format!("unique_key: the task `{holder}` has the same key and is not done");
                return Ok(Err(Refusal::Conflict(cause)));
            }
        }
        Ok(self.update(id, rule))
    }

    async fn delete(&mut self, id: &TaskId) -> Result<Ruling> {
        let removable = self.desk.get(id).ok_or_else(|| Refusal::no_task(id)).and_then(control::check_removable);
        let parent = self.desk.get(id).and_then(|task| task.origin.parent.clone());
        self.load(parent.iter().map(|parent| parent.id.clone()).collect::<Vec<_>>()).await?;
        let awaited = parent.filter(|parent| {
            self.desk
                .get(&parent.id)
                .is_some_and(|task| !task.done && task.family.as_ref().is_some_and(|own| own.id == parent.family))
        });
        Ok(removable.and_then(|()| match awaited {
            Some(parent) => {
                Err(Refusal::Conflict(format!("its parent `{}` is waiting for it; cancel that first", parent.id)))
            }
            None => self.discard(id),
        }))
    }

    pub(super) fn discard(&mut self, id: &TaskId) -> Ruling {
        self.update(id, control::abandon).map(|()| self.desk.delete(id))
    }

    async fn delete_type(&mut self, name: &Label) -> Result<Ruling> {
        if !self.types.contains_key(name) {
            return Ok(Err(Refusal::no_type(name)));
        }
        let stored = self.fetch(Lookup::Type(name)).await?.pop();
        let resident = || self.desk.entries.values().find(|entry| entry.task.spec.kind.as_ref() == Some(name));
        if let Some(user) = stored.or_else(|| resident().map(|entry| entry.task.id.clone())) {
            return Ok(Err(Refusal::Conflict(format!("the type `{name}` is in use, by the task `{user}` for one"))));
        }
        self.types.remove(name);
        self.commit.registry.insert((kind::TYPE, name.to_string()), None);
        Ok(Ok(()))
    }

    fn on_job(
        &mut self,
        board: &AppName,
        id: &TaskId,
        rule: impl FnOnce(&mut Task, &mut Context) -> Ruling,
    ) -> Ruling<Answer> {
        if self.desk.get(id).is_none_or(|task| task.spec.app_name != Some(AppName::of_board(board))) {
            return Err(Refusal::no_job(board, id));
        }
        // The sweep may not have come round to it yet, and a lapsed claim can do nothing.
        if self.desk.entries.get(id).is_some_and(|entry| self.has_lapsed(entry)) {
            self.update(id, sweep::lapse)?;
        }
        self.update(id, rule).and_then(|()| self.show_job(id, false))
    }

    fn show_job(&self, id: &TaskId, is_new: bool) -> Ruling<Answer> {
        let (task, job) =
            self.desk.get(id).and_then(|task| Some((task, task.job()?))).ok_or_else(|| Refusal::no_task(id))?;
        Ok(Answer::Ready(Reply::Job(Box::new(job), is_new, task.claim().map(|claim| claim.token.clone()))))
    }

    /// Hands out the answers: those for other managers go into the commit, with the changes that they tell of.
    pub(super) fn reply(&mut self) {
        for (caller, answer) in std::mem::take(&mut self.answers) {
            let reply = answer.and_then(|answer| match answer {
                Answer::Ready(reply) => Ok(reply),
                Answer::Task(id, is_new) => {
                    let entry = self.desk.entries.get(&id).ok_or_else(|| Refusal::no_task(&id))?;
                    Ok(Reply::Task(Box::new(entry.task.view()), is_new))
                }
            });
            match caller {
                Caller::Local(ticket) => self.output.replies.push((ticket, reply)),
                Caller::Remote(id) => self.commit.replies.push((id, json::to_text(&reply))),
            }
        }
    }
}

fn done((): ()) -> Answer {
    Answer::Ready(Reply::Done)
}

impl Request {
    /// The one existing task that it is about.
    pub(super) fn subject(&self) -> Option<&TaskId> {
        match self {
            Self::Command(id, _) | Self::Delete(id) | Self::Claim(_, id, _) | Self::OwnerCall(_, id, ..) => Some(id),
            _ => None,
        }
    }
}
