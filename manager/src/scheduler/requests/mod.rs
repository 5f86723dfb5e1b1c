//! Serves what the API asks, of this manager or of another that has forwarded it. Replies wait for the commit.

mod overview;
mod recount;

use std::time::Duration;

use baton_shared::{AppName, Label, TaskId, api::AppSettings, json};

use super::{
    Caller, Output, Reply, Request, Submission, UNREADABLE, deletion, dispatch, effects, events,
    executors::Executors,
    kind, reports, schedules, submit,
    tasks::{Cost, Tasks},
    timeouts,
};
use crate::{
    lifecycle::{
        Context, Refusal, SubtaskState, Task, board,
        control::{self, Command},
        dispatch::recall,
        rewind::rewind,
    },
    store::{AuditRow, Lookup, Result, Storage},
};

/// How many forwarded requests one cycle serves.
const FORWARDED_BATCH: usize = 256;
/// How long a request waits to learn whether its task has begun.
const HOLD_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Requests {
    answers: Vec<(Caller, Result<Answer, Refusal>)>,
    /// Those that something stands in the way of, each with when it is given up. Their callers are waiting,
    /// which bounds them.
    held: Vec<(Caller, Request, Duration)>,
    /// Another manager may have left a request in SQL.
    may_have_forwarded: bool,
    /// See `Miscounts::after`.
    pub last_mending: String,
}

enum Answer {
    Ready(Reply),
    /// A task is shown as the cycle leaves it, so this reply is made last. It says whether the task is new.
    Task(TaskId, bool),
}

const DONE: Answer = Answer::Ready(Reply::Done);

impl Requests {
    pub async fn serve(
        &mut self,
        tasks: &mut Tasks<impl Storage>,
        executors: &mut Executors,
        caller: Caller,
        request: Request,
    ) -> Result<()> {
        let deadline = tasks.now().steady + HOLD_FOR;
        self.serve_by(tasks, executors, caller, request, deadline).await
    }

    /// It must come between the reports of a cycle and its dispatch, which would send their tasks out again.
    pub async fn serve_held(&mut self, tasks: &mut Tasks<impl Storage>, executors: &mut Executors) -> Result<()> {
        for (caller, request, deadline) in std::mem::take(&mut self.held) {
            self.serve_by(tasks, executors, caller, request, deadline).await?;
        }
        Ok(())
    }

    async fn serve_by(
        &mut self,
        tasks: &mut Tasks<impl Storage>,
        executors: &mut Executors,
        caller: Caller,
        request: Request,
        deadline: Duration,
    ) -> Result<()> {
        // So that the request sees the whole outcome of the reports before it.
        effects::carry_out(tasks).await?;
        tasks.load(request.subject().cloned()).await?;
        if let Some(cause) = obstacle(tasks, &request).await? {
            if tasks.now().steady < deadline {
                self.held.push((caller, request, deadline));
            } else {
                self.answers.push((caller, Err(Refusal::Unavailable(format!("nothing was changed, since {cause}")))));
            }
            return Ok(());
        }
        let (entry, request) = match request {
            Request::Audited(entry, request) => (Some(*entry), *request),
            request => (None, request),
        };
        let counts_tasks = entry.is_some() && is_for_many(&request);
        tasks.context().actor =
            entry.as_ref().map(|entry| entry.actor.clone()).filter(|actor| actor.as_str() != AuditRow::ANONYMOUS);
        let answer = answer(tasks, executors, &mut self.last_mending, request).await?;
        tasks.context().actor = None;
        let count = match &answer {
            Ok(Answer::Ready(Reply::Count(count))) if counts_tasks => *count,
            other => other.is_ok().into(),
        };
        if let Some(entry) = entry.filter(|_| count > 0) {
            tasks.add_to_audit_log(AuditRow { at: tasks.now().wall, count, ..entry });
        }
        if let (Caller::Remote(_), Ok(Answer::Task(id, _))) = (&caller, &answer) {
            let size = tasks.get(id).map_or(0, Task::size);
            tasks.budget().spend(Cost::Writes, size);
        }
        self.answers.push((caller, answer));
        Ok(())
    }

    pub fn look_for_forwarded(&mut self) {
        self.may_have_forwarded = true;
    }

    pub async fn serve_forwarded(&mut self, tasks: &mut Tasks<impl Storage>, executors: &mut Executors) -> Result<()> {
        if !std::mem::take(&mut self.may_have_forwarded) {
            return Ok(());
        }
        let mut requests = tasks.storage().requests(FORWARDED_BATCH).await?;
        let is_held = |id: &String| self.held.iter().any(|(held, ..)| matches!(held, Caller::Remote(it) if it == id));
        requests.retain(|(id, _)| !is_held(id));
        // There may be more than there was room to read, or than there is room to serve.
        if !requests.is_empty() {
            self.may_have_forwarded = true;
            tasks.forget_last_poll();
            tasks.continue_in(Duration::ZERO);
        }
        for (id, body) in requests {
            if tasks.budget().is_spent() {
                break;
            }
            match json::parse(&body) {
                Ok(request) => self.serve(tasks, executors, Caller::Remote(id), request).await?,
                Err(error) => {
                    let refusal = Refusal::Unavailable(format!("{UNREADABLE}: {error}"));
                    self.answers.push((Caller::Remote(id), Err(refusal)));
                }
            }
        }
        Ok(())
    }

    /// Hands out the answers. Those for other managers go into the commit, with the changes that they tell of.
    pub fn reply(&mut self, tasks: &mut Tasks<impl Storage>, output: &mut Output) {
        for (caller, answer) in self.answers.drain(..) {
            let reply = answer.and_then(|answer| match answer {
                Answer::Ready(reply) => Ok(reply),
                Answer::Task(id, is_new) => {
                    let task = tasks.memory().get_even_if_deleted(&id).ok_or_else(|| Refusal::no_task(&id))?;
                    Ok(Reply::Task(Box::new(task.view()), is_new))
                }
            });
            match caller {
                Caller::Local(ticket) => output.replies.push((ticket, reply)),
                Caller::Remote(id) => tasks.reply_to_forwarded(id, json::to_text(&reply)),
            }
        }
    }
}

fn is_for_many(request: &Request) -> bool {
    matches!(request, Request::CommandAll(..) | Request::DeleteAll(_) | Request::DiscardAll(_) | Request::Purge(..))
}

/// Why a request must wait, if it must.
async fn obstacle(tasks: &mut Tasks<impl Storage>, request: &Request) -> Result<Option<&'static str>> {
    if let Some(id) = request.replaces_work_of().filter(|id| tasks.get(id).is_some_and(Task::may_have_begun)) {
        let _ = tasks.update(id, |task, cx| recall(task, cx, "taken back, for a user to change it"));
        return Ok(Some("an executor that may have begun the task does not answer"));
    }
    if request.depends_on_order() {
        let has_all = tasks.take_up_inserted().await?;
        effects::carry_out(tasks).await?;
        return Ok((!has_all).then_some("many tasks that were inserted by SQL must be taken up first"));
    }
    Ok(None)
}

async fn answer(
    tasks: &mut Tasks<impl Storage>,
    executors: &mut Executors,
    last_mending: &mut String,
    request: Request,
) -> Result<Result<Answer, Refusal>> {
    Ok(match request {
        Request::Audited(..) => Err(Refusal::Invalid("a request has at most one entry in the audit log".to_owned())),
        Request::Submit(task) => submit::one(tasks, *task).await?.map(|(id, is_new)| Answer::Task(id, is_new)),
        Request::SubmitAll(batch) => {
            submit::batch(tasks, batch).await?.map(|(ids, is_new)| Answer::Ready(Reply::Ids(ids, is_new)))
        }
        Request::Command(id, command) => apply_command(tasks, &id, command).await?.map(|()| Answer::Task(id, false)),
        Request::CommandAll(mut ids, command) => {
            tasks.load(ids.clone()).await?;
            // A task comes after those that it depends on, and can be retried only once they have been.
            ids.sort_by_key(|id| tasks.get(id).map(|task| task.seq));
            let mut count = 0;
            for id in ids {
                count += u64::from(apply_command(tasks, &id, command.clone()).await?.is_ok());
            }
            Ok(Answer::Ready(Reply::Count(count)))
        }
        Request::Rewind(id, from) => {
            let steps = tasks.steps_of_run(&id).await?;
            let rewound = tasks.revive(&id, |task, cx| rewind(task, cx, &from, &steps)).await?;
            if rewound.is_ok() {
                reports::rewind_output(tasks, &id).await?;
            }
            rewound.map(|()| Answer::Task(id, false))
        }
        Request::Delete(id) => deletion::delete(tasks, &id).await?.map(|()| DONE),
        Request::DeleteAll(ids) => {
            tasks.load(ids.clone()).await?;
            let mut count = 0;
            for id in ids {
                count += u64::from(deletion::delete(tasks, &id).await?.is_ok());
            }
            Ok(Answer::Ready(Reply::Count(count)))
        }
        Request::DiscardAll(ids) => Ok(Answer::Ready(Reply::Count(deletion::discard_with_group(tasks, ids).await?))),
        Request::Publish(event) => {
            let seq = tasks.context().next_seq();
            let (published, is_new) = events::publish(tasks, *event, seq).await?;
            Ok(Answer::Ready(Reply::Published(published, is_new)))
        }
        Request::PutSchedule(id, spec) => {
            schedules::put(tasks, &id, *spec).map(|is_new| Answer::Ready(Reply::Count(is_new.into())))
        }
        Request::Schedule(id, action) => {
            schedules::act(tasks, &id, action).await?.map(|run| run.map_or(DONE, |id| Answer::Task(id, true)))
        }
        Request::Drain(id, draining) => executors.drain(tasks, &id, draining).map(|()| DONE),
        Request::Purge(mut ids, age) => {
            tasks.load(ids.clone()).await?;
            let ended_before = tasks.now().wall.millis() - age.get().as_millis() as i64;
            let ended = |id: &TaskId| tasks.get(id).and_then(|task| task.times.finished);
            ids.retain(|id| ended(id).is_some_and(|at| at.millis() <= ended_before));
            Ok(Answer::Ready(Reply::Count(deletion::purge(tasks, ids).await?)))
        }
        Request::Review(ids) => {
            tasks.load(ids.clone()).await?;
            ids.iter().for_each(|id| tasks.review(id));
            Ok(DONE)
        }
        Request::PutType(name, spec) => {
            tasks.set_registry(kind::TYPE, &name, Some(json::to_text(&spec)));
            tasks.defaults().put_type(name, *spec);
            Ok(DONE)
        }
        Request::DeleteType(name) => delete_type(tasks, &name).await?.map(|()| DONE),
        Request::PutApp(name, limits) => {
            set_limits(tasks, &name, limits);
            Ok(DONE)
        }
        Request::Mark(name, value) => {
            tasks.set_registry(kind::MARK, &name, Some(value));
            Ok(DONE)
        }
        Request::PostJob(board, job) => {
            let submission = Submission::new(board::spec(&board, job), || tasks.context().new_id());
            submit::one(tasks, submission).await?.and_then(|(id, is_new)| show_job(tasks, &id, is_new))
        }
        Request::Claim(board, id, claim) => update_job(tasks, &board, &id, |task, cx| board::claim(task, cx, claim)),
        Request::OwnerCall(board, id, action, call) => {
            update_job(tasks, &board, &id, |task, cx| board::call(task, cx, action, call))
        }
        Request::Recount(miscounts) => {
            recount::recount(tasks, last_mending, miscounts).await?.map(|names| Answer::Ready(Reply::Recounted(names)))
        }
        Request::Flush => {
            tasks.flush_now();
            Ok(Answer::Ready(Reply::Flushed(tasks.now().wall)))
        }
        Request::CountFailures(limit) => Ok(Answer::Ready(Reply::Count(tasks.count_failures(limit).await?.into()))),
        Request::Failures(query) => Ok(Answer::Ready(Reply::Failures(tasks.failures().counts(&query)))),
        Request::Demand(app) => Ok(Answer::Ready(Reply::Count(overview::demand(tasks, &app) as u64))),
        Request::Overview => Ok(Answer::Ready(Reply::Overview(Box::new(overview::overview(tasks, executors))))),
    })
}

async fn apply_command(tasks: &mut Tasks<impl Storage>, id: &TaskId, command: Command) -> Result<Result<(), Refusal>> {
    if matches!(command, Command::Retry)
        && let Some(refusal) = lost_dependency(tasks, id).await?
    {
        return Ok(Err(refusal));
    }
    match tasks.get(id).is_some_and(|task| command.revives(task)) {
        true => tasks.revive(id, |task, cx| control::apply_command(task, cx, command)).await,
        false => Ok(tasks.update(id, |task, cx| control::apply_command(task, cx, command))),
    }
}

/// Why a retry would only cancel the task again, if it would.
async fn lost_dependency(tasks: &mut Tasks<impl Storage>, id: &TaskId) -> Result<Option<Refusal>> {
    let Some(task) = tasks.get(id).filter(|task| task.is_done()) else { return Ok(None) };
    let ids: Vec<_> = task.blockers().cloned().collect();
    tasks.try_load(ids.clone()).await?;
    Ok(ids.iter().find_map(|other| {
        let fate = match tasks.get(other) {
            Some(task) if task.subtask_state() == SubtaskState::Unfinished => {
                format!("is {}; retry that one with its dependents", task.status)
            }
            None if !tasks.exists(other) => "no longer exists".to_owned(),
            _ => return None,
        };
        Some(Refusal::Conflict(format!("depends_on: nothing would run, since `{other}` {fate}")))
    }))
}

fn set_limits(tasks: &mut Tasks<impl Storage>, name: &AppName, limits: AppSettings) {
    let must_recall = *tasks.app(name).limits() != limits && limits != AppSettings::default();
    tasks.app(name).set_limits(limits);
    if must_recall {
        dispatch::recall(tasks, name, usize::MAX, Duration::ZERO, "its application's limits changed");
    }
    tasks.flush_now();
}

async fn delete_type(tasks: &mut Tasks<impl Storage>, name: &Label) -> Result<Result<(), Refusal>> {
    if !tasks.defaults().has_type(name) {
        return Ok(Err(Refusal::no_type(name)));
    }
    let stored = tasks.storage().tasks(Lookup::Type(name)).await?.pop().map(|row| row.row.id);
    let in_memory = || tasks.memory().all().find(|task| task.spec.kind.as_ref() == Some(name));
    if let Some(user) = stored.or_else(|| in_memory().map(|task| task.id.clone())) {
        return Ok(Err(Refusal::Conflict(format!("the type `{name}` is in use, by the task `{user}` for one"))));
    }
    tasks.defaults().remove_type(name);
    tasks.set_registry(kind::TYPE, name, None);
    Ok(Ok(()))
}

fn update_job(
    tasks: &mut Tasks<impl Storage>,
    board: &AppName,
    id: &TaskId,
    rule: impl FnOnce(&mut Task, &mut Context) -> Result<(), Refusal>,
) -> Result<Answer, Refusal> {
    if tasks.get(id).is_none_or(|task| task.spec.app_name != Some(AppName::of_board(board))) {
        return Err(Refusal::no_job(board, id));
    }
    timeouts::end_claim_if_lapsed(tasks, id)?;
    tasks.update(id, rule).and_then(|()| show_job(tasks, id, false))
}

fn show_job(tasks: &Tasks<impl Storage>, id: &TaskId, is_new: bool) -> Result<Answer, Refusal> {
    let (task, job) = tasks.get(id).and_then(|task| Some((task, task.job()?))).ok_or_else(|| Refusal::no_task(id))?;
    Ok(Answer::Ready(Reply::Job(Box::new(job), is_new, task.claim().map(|claim| claim.token.clone()))))
}
