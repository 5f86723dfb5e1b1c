//! The routes under `/v1/boards`.

use std::{cmp::Reverse, convert::Infallible, sync::Arc, time::Duration};

use axum::{http::header, response::IntoResponse};
use baton_shared::{
    AppName, Invalid, Label, Span, Stage, Status, TaskId,
    api::{ClaimCall, ClaimRequest, Claimed, Job, Jobs, NewJob},
    json,
};
use futures_util::{StreamExt, stream};
use tokio::time::{Instant, timeout_at};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::{Body, Params},
    problem::{Outcome, Problem, created, ok},
};
use crate::{
    lifecycle::{
        Refusal, Task,
        board::{DEFAULT_EXPIRY, OwnerAction},
    },
    runtime::Subscription,
    scheduler::{Reply, Request},
    store::{Detail, Filter, PageSize},
};

/// The end of a `reclaim_delay` changes no status, so a waiter also looks this often.
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// A held claim's connection is written to this often, which is how a dead peer is noticed.
const BEAT: Duration = Duration::from_secs(1);

impl Api {
    /// Gives the job, whether it is new, and its claim.
    async fn job_call(&self, request: Request) -> Outcome<(Job, bool, Option<Label>)> {
        match self.node.call(request).await? {
            Reply::Job(job, is_new, claim) => Ok((*job, is_new, claim)),
            other => Err(Problem::unexpected(other)),
        }
    }

    /// The jobs that have not ended, by priority and then age.
    pub async fn jobs(&self, board: &AppName, only_unclaimed: bool, limit: usize) -> Outcome<Vec<Job>> {
        let mut reader = self.node.reader().await?;
        let mut tasks = reader.open_jobs(board, limit, Detail::Whole).await?;
        if !only_unclaimed {
            let apps = Some(vec![Label::unchecked(&AppName::of_board(board))]);
            let filter = Filter {
                statuses: vec![Status::Executed, Status::Suspended, Status::Paused],
                apps,
                ..Filter::default()
            };
            tasks.splice(..0, reader.page(&filter, None, PageSize::of(limit, Detail::Whole)).await?.tasks);
        }
        tasks.sort_by_key(|task| (Reverse(task.spec.priority()), task.seq));
        tasks.dedup_by_key(|task| task.seq);
        Ok(tasks.iter().filter_map(Task::job).take(limit).collect())
    }
}

pub async fn post(api: State, params: Params, body: Body) -> Outcome {
    let job: NewJob = body.fields()?;
    if Stage::new(job.name.clone(), None).is_wait() {
        return Err(Invalid::at("name", format!("`{}` is reserved for a stage of Baton's own", job.name)).into());
    }
    let (job, is_new, _) = api.job_call(Request::PostJob(params.path("board")?, job)).await?;
    created(is_new, &job)
}

pub async fn list(api: State, caller: Caller, params: Params) -> Outcome {
    let (board, only_unclaimed) = (params.path("board")?, params.get("unclaimed")?.unwrap_or(false));
    let (deadline, app) = (Instant::now() + params.wait()?, AppName::of_board(&board));
    loop {
        let mut changes = api.node.events.subscribe();
        let jobs = api.jobs(&board, only_unclaimed, params.limit()?).await?;
        if !jobs.is_empty() || Instant::now() >= deadline {
            return ok(&Jobs { jobs });
        }
        let arrived = changes.until(|change| change.app_name.as_deref() == Some(&app));
        tokio::select! {
            _ = timeout_at(deadline.min(Instant::now() + LOOK_EVERY), arrived) => {}
            () = api.closing(&caller) => return ok(&Jobs { jobs }),
        }
    }
}

pub async fn get(api: State, params: Params) -> Outcome {
    let (board, id): (AppName, TaskId) = (params.path("board")?, params.path("id")?);
    let job = api.node.reader().await?.task(&id).await?.and_then(|task| task.job()).filter(|job| job.board == *board);
    ok(&job.ok_or_else(|| Refusal::no_job(&board, &id))?)
}

fn check_expiry(expiry: Option<Span>) -> Outcome<()> {
    if expiry.is_some_and(|expiry| expiry.get().is_zero()) {
        Err(Invalid::at("expiry", "must be more than 0").into())
    } else {
        Ok(())
    }
}

pub async fn claim(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    let (board, id, request): (AppName, TaskId, ClaimRequest) =
        (params.path("board")?, params.path("id")?, body.fields()?);
    check_expiry(request.expiry)?;
    let (holds, expiry) = (request.hold, request.expiry.unwrap_or(DEFAULT_EXPIRY).get());
    let owner_extends = request.owner_extends;
    let (job, _, claim) = api.job_call(Request::Claim(board.clone(), id.clone(), request)).await?;
    let claimed = Claimed { claim: claim.ok_or(Refusal::Stale)?.to_string(), job };
    if !holds {
        return ok(&claimed);
    }
    let (changes, claim, renew_at) = (api.node.events.subscribe(), claimed.claim.clone(), Instant::now() + expiry / 3);
    let hold = Hold { api: api.0, access: caller.0, board, id, claim, expiry, owner_extends, renew_at, changes };
    let beats = stream::unfold(hold, async |mut hold| hold.beat().await.then(|| ("\n".to_owned(), hold)));
    let lines = stream::iter([json::to_text(&claimed) + "\n"]).chain(beats).map(Ok::<_, Infallible>);
    Ok(([(header::CONTENT_TYPE, "application/json")], axum::body::Body::from_stream(lines)).into_response())
}

/// A claim that lasts as long as its response, which is dropped with the connection.
struct Hold {
    api: Arc<Api>,
    access: Access,
    board: AppName,
    id: TaskId,
    claim: String,
    expiry: Duration,
    owner_extends: bool,
    renew_at: Instant,
    changes: Subscription,
}

impl Hold {
    fn request(&self, action: OwnerAction) -> Request {
        Request::OwnerCall(
            self.board.clone(),
            self.id.clone(),
            action,
            ClaimCall { claim: Some(self.claim.clone()), ..ClaimCall::default() },
        )
    }

    /// Waits a moment, and gives whether the claim still holds.
    async fn beat(&mut self) -> bool {
        let changed = self.changes.until(|change| change.task_id == self.id);
        if self.owner_extends {
            self.renew_at = Instant::now() + 2 * BEAT;
        }
        let has_changed = tokio::select! {
            changed = timeout_at(self.renew_at.min(Instant::now() + BEAT), changed) => changed.is_ok(),
            () = self.api.closing(&self.access) => return false,
        };
        if !has_changed && Instant::now() < self.renew_at {
            return true;
        }
        self.renew_at = Instant::now() + (self.expiry / 3).max(Duration::from_millis(10));
        matches!(self.api.node.call(self.request(OwnerAction::Extend)).await, Ok(_) | Err(Refusal::Unavailable(_)))
    }
}

impl Drop for Hold {
    /// When it is the manager that leaves, the claim stays until its expiry, and its owner can extend it.
    fn drop(&mut self) {
        if !self.api.node.shutdown.stop.is_cancelled() {
            let (node, lapse) = (self.api.node.clone(), self.request(OwnerAction::Lapse));
            tokio::spawn(async move { node.call(lapse).await });
        }
    }
}

async fn owner_call(api: &Api, params: &Params, body: &Body, action: OwnerAction) -> Outcome {
    let call: ClaimCall = body.fields()?;
    check_expiry(call.expiry)?;
    ok(&api.job_call(Request::OwnerCall(params.path("board")?, params.path("id")?, action, call)).await?.0)
}

macro_rules! verbs {
    ($($name:ident => $action:ident),+) => {
        $(pub async fn $name(api: State, params: Params, body: Body) -> Outcome {
            owner_call(&api, &params, &body, OwnerAction::$action).await
        })+
    };
}

verbs!(extend => Extend, logbook => Logbook, consume => Consume, abandon => Abandon, trash => Trash);
