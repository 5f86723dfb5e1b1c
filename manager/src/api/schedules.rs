//! The routes under `/v1/schedules`.

use axum::http::{HeaderMap, StatusCode};
use baton_shared::{
    Invalid, Label, TaskId,
    api::{NewSchedule, Schedule, SchedulePage, Scope},
    text,
};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::{Body, Params},
    outline,
    problem::{Outcome, Problem, created, ok},
    reach,
    tasks::idempotency_key,
};
use crate::{
    lifecycle::{Refusal, Task, schedule},
    scheduler::{Reply, Request, ScheduleAction, Submission},
    store::Detail,
};

impl Api {
    /// The schedules after the cursor, by `app_name` and `group`, and the cursor of the next page.
    pub async fn schedule_tasks(&self, access: &Access, params: &Params) -> Outcome<(Vec<Task>, Option<String>)> {
        let (apps, group) = (access.narrow(params.get("app_name")?)?, params.get::<Label>("group")?);
        let (after, limit) = (params.get("cursor")?.unwrap_or(0), params.limit()?);
        let (tasks, has_more) =
            self.node.reader().await?.with_cron(after, apps.as_deref(), group.as_ref(), limit).await?;
        let next = tasks.last().filter(|_| has_more).map(|last| last.seq.to_string());
        Ok((tasks.into_iter().filter(|task| !task.is_discarded).collect(), next))
    }

    async fn show_schedules(&self, tasks: &[Task]) -> Outcome<Vec<Schedule>> {
        let runs = self.node.reader().await?.last_runs(tasks).await?;
        let last_run = |task: &Task| runs.iter().find(|(id, _)| *id == task.id).map(|(_, run)| run.clone());
        Ok(tasks.iter().map(|task| schedule::view(task, self.now(), last_run(task))).collect())
    }

    /// The task with this id, if there is one. It must be in an application that the caller sees.
    async fn task_of_schedule(&self, access: &Access, id: &TaskId, detail: Detail) -> Outcome<Option<Task>> {
        let task = self.node.reader().await?.task_with(detail, id).await?;
        task.iter().try_for_each(|task| access.check(task.app()))?;
        Ok(task)
    }

    async fn schedule(&self, access: &Access, id: &TaskId) -> Outcome<Schedule> {
        let task = self.task_of_schedule(access, id, Detail::Whole).await?;
        let tasks = Vec::from_iter(task.filter(|task| schedule::is_schedule(task) && !task.is_discarded));
        let mut shown = self.show_schedules(&tasks).await?.pop().ok_or_else(|| Refusal::no_schedule(id))?;
        if !access.has(Scope::Read) {
            (shown.task, shown.last_run, shown.group) = Default::default();
        }
        Ok(shown)
    }

    pub async fn act_on_schedule(&self, access: &Access, id: &TaskId, action: ScheduleAction) -> Outcome<Reply> {
        if access.apps.is_some() {
            self.task_of_schedule(access, id, Detail::Brief).await?.ok_or_else(|| Refusal::no_schedule(id))?;
        }
        Ok(self.node.call(Request::Schedule(id.clone(), action)).await?)
    }
}

pub async fn list(api: State, caller: Caller, params: Params) -> Outcome {
    let (tasks, next) = api.schedule_tasks(&caller, &params).await?;
    ok(&SchedulePage { schedules: api.show_schedules(&tasks).await?, next })
}

pub async fn get(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.schedule(&caller, &params.path("id")?).await?)
}

pub async fn put(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    let id: TaskId = params.path("id")?;
    if caller.apps.is_some() {
        api.task_of_schedule(&caller, &id, Detail::Brief).await?;
    }
    let spec = body.fields::<NewSchedule>()?.into_task(&id)?;
    // Under an id that no task has, so that it is never taken for a repeat that changes nothing.
    let submission = Submission { id: TaskId::unchecked(""), fingerprint: None, spec };
    Box::pin(reach::check(&api, &caller, std::slice::from_ref(&submission))).await?;
    let reply = api.node.call(Request::PutSchedule(id.clone(), Box::new(submission.spec))).await?;
    created(matches!(reply, Reply::Count(1)), &api.schedule(&caller, &id).await?)
}

pub async fn delete(api: State, caller: Caller, params: Params) -> Outcome<StatusCode> {
    api.act_on_schedule(&caller, &params.path("id")?, ScheduleAction::Delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn pause(api: State, caller: Caller, params: Params) -> Outcome {
    api.act_on_schedule(&caller, &params.path("id")?, ScheduleAction::Pause).await?;
    get(api, caller, params).await
}

pub async fn resume(api: State, caller: Caller, params: Params) -> Outcome {
    api.act_on_schedule(&caller, &params.path("id")?, ScheduleAction::Resume).await?;
    get(api, caller, params).await
}

impl ScheduleAction {
    /// With the same `key` again, it starts no other run.
    pub fn trigger(schedule: &TaskId, key: Option<Label>) -> Result<Self, Invalid> {
        let run = key.map(|key| format!("run-{}", text::digest(&format!("{schedule}\n{key}"))));
        run.unwrap_or_else(|| uuid::Uuid::now_v7().to_string()).parse().map(Self::Trigger)
    }
}

pub async fn trigger(api: State, caller: Caller, params: Params, headers: HeaderMap) -> Outcome {
    let id = params.path("id")?;
    match api.act_on_schedule(&caller, &id, ScheduleAction::trigger(&id, idempotency_key(&headers)?)?).await? {
        Reply::Task(task, _) if caller.has(Scope::Read) => ok(&task),
        Reply::Task(task, _) => ok(&outline::of_other(&task)),
        other => Err(Problem::unexpected(other)),
    }
}
