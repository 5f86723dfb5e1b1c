//! Lists of tasks.

use axum::http::StatusCode;
use baton_shared::{
    Invalid,
    api::{Scope, TaskPage, TaskQuery},
};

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

impl Api {
    /// The tasks that the query asks for, among those that the caller may see.
    pub fn filter(&self, query: TaskQuery, access: &Access) -> Outcome<Filter> {
        let [after, before, failed_after] =
            [query.after, query.before, query.failed_after].map(|time| time.map(|time| time.resolve(self.now())));
        let TaskQuery { status, app_name, group, parent_id, method, error_type, user_id, kind, executor_id, q, .. } =
            query;
        let conditions =
            Conditions { method, error_type, user_id, kind, executor_id, text: q, after, before, failed_after };
        // A count of what matches would tell the values, bit by bit.
        if conditions.needs_scan() && !access.has(Scope::Read) {
            return Err(Problem::new(
                StatusCode::FORBIDDEN,
                "filter: the token also needs the scope \"read\" to match values",
            ));
        }
        Ok(Filter { statuses: status, apps: access.narrow(app_name)?, group, parent: parent_id, conditions })
    }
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
