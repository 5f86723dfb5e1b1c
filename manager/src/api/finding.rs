//! Lists of tasks, and their failures in groups.

use std::time::Duration;

use axum::http::StatusCode;
use baton_shared::{
    Invalid, Status,
    api::{ErrorGroup, Errors, TaskPage, TaskQuery, TokenScope},
};
use tokio::time::Instant;

use super::{
    Api, State,
    access::{Access, Caller},
    extract::Params,
    problem::{Outcome, Problem, ok},
};
use crate::{
    lifecycle::Task,
    store::{Conditions, Detail, Filter, PageSize},
};

/// How long one request counts failures.
const COUNTING_TIME: Duration = Duration::from_millis(400);
const MOST_GROUPS: usize = 1_000;

impl Api {
    /// The tasks that the query asks for, among those that the caller may see.
    pub fn filter(&self, query: TaskQuery, access: &Access) -> Outcome<Filter> {
        let [after, before] = [query.after, query.before].map(|time| time.map(|time| time.resolve(self.now())));
        let TaskQuery { status, app_name, group, parent_id, method, error_type, user_id, kind, executor_id, q, .. } =
            query;
        let conditions = Conditions { method, error_type, user_id, kind, executor_id, text: q, after, before };
        // A count of what matches would tell the values, bit by bit.
        if conditions.needs_scan() && !access.has(TokenScope::Read) {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "filter: the token also needs the scope \"read\" to match values",
            ));
        }
        Ok(Filter { statuses: status, apps: access.narrow(app_name)?, group, parent: parent_id, conditions })
    }

    /// Counts from the cursor `before` for about `time`. The failed runs of cron tasks come with the first part.
    pub async fn errors(&self, mut filter: Filter, mut before: Option<i64>, time: Duration) -> Outcome<Errors> {
        let (mut errors, deadline) = (Errors::default(), Instant::now() + time);
        if filter.statuses.is_empty() {
            filter.statuses = vec![Status::Failed];
        }
        if before.is_none() && filter.statuses.contains(&Status::Failed) {
            errors.add(self.failed_runs(&filter).await?);
        }
        loop {
            let found = self.node.find(&filter, before, PageSize::of(1_000, Detail::Brief)).await?;
            errors.add(found.tasks.iter().filter_map(group_of));
            before = found.next;
            if before.is_none() || Instant::now() >= deadline || errors.errors.len() >= MOST_GROUPS {
                let oldest = found.looked_back_to.or(found.tasks.last().map(|task| task.times.created));
                (errors.next, errors.looked_back_to) = (before.map(|seq| seq.to_string()), before.and(oldest));
                return Ok(errors);
            }
        }
    }

    async fn failed_runs(&self, filter: &Filter) -> Outcome<Vec<ErrorGroup>> {
        let Conditions { method, error_type, after, before, .. } = filter.conditions.clone();
        let others = Conditions { method: None, error_type: None, ..filter.conditions.clone() };
        if others.needs_scan() || filter.group.is_some() || filter.parent.is_some() {
            return Ok(Vec::new());
        }
        let times = [after.map_or(0, |time| time.millis()), before.map_or(i64::MAX, |time| time.millis())];
        let runs = self.node.reader().await?.failed_runs(filter.apps.as_deref(), times).await?;
        let groups = runs.into_iter().filter_map(|(id, app, run)| {
            let error =
                run.error.as_ref().filter(|error| error_type.as_ref().is_none_or(|kind| error.kind == **kind))?;
            let group = ErrorGroup::of(&app, run.method.as_deref().unwrap_or_default(), id, error, run.finished_at);
            (method.is_none() || method == run.method).then_some(ErrorGroup { cron_runs: 1, ..group })
        });
        Ok(groups.collect())
    }
}

fn group_of(task: &Task) -> Option<ErrorGroup> {
    // The last run of a cron task is counted with the others.
    let error =
        task.error.as_ref().filter(|_| task.records.runs == 0 || task.status != Status::Failed || !task.is_done())?;
    let (method, at) = (task.failed_method().map_or("", |method| method), task.history.back()?.at);
    Some(ErrorGroup::of(
        task.app(),
        method,
        task.id.clone(),
        error,
        task.times.finished.filter(|_| task.is_done()).unwrap_or(at),
    ))
}

pub fn detail(params: &Params) -> Outcome<Detail> {
    match (params.get::<String>("view")?.as_deref(), params.get("brief")?) {
        (Some("summary"), _) | (None, Some(true)) => Ok(Detail::Brief),
        (None | Some("full"), _) => Ok(Detail::Whole),
        (Some(other), _) => Err(Invalid::unknown("value", other, &["summary", "full"]).within("view").into()),
    }
}

pub async fn list(api: State, caller: Caller, params: Params) -> Outcome {
    let (filter, size) = (api.filter(params.query()?, &caller)?, PageSize::of(params.limit()?, detail(&params)?));
    let found = api.node.find(&filter, params.get("cursor")?, size).await?;
    let (tasks, next) = (found.tasks.iter().map(Task::view).collect(), found.next.map(|seq| seq.to_string()));
    ok(&TaskPage { tasks, next, looked_back_to: found.looked_back_to })
}

pub async fn errors(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.errors(api.filter(params.query()?, &caller)?, params.get("cursor")?, COUNTING_TIME).await?)
}
