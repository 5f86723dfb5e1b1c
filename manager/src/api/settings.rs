//! Types, and the limits of applications.

use std::collections::BTreeMap;

use axum::http::StatusCode;
use baton_shared::{
    AppName, Invalid, Label, TaskSpec,
    api::{AppSettings, Demand, Types},
    json,
};

use super::{
    Api, State,
    extract::{Body, Params},
    problem::{Outcome, Problem, ok},
};
use crate::{
    lifecycle::Refusal,
    scheduler::{Reply, Request, kind},
};

impl Api {
    pub async fn types(&self) -> Outcome<BTreeMap<String, TaskSpec>> {
        let types = self.node.reader().await?.registry(kind::TYPE).await?;
        Ok(types.into_iter().filter_map(|(name, body)| Some((name, json::parse(&body).ok()?))).collect())
    }
}

pub async fn types(api: State) -> Outcome {
    ok(&Types { types: api.types().await? })
}

pub async fn get_type(api: State, params: Params) -> Outcome {
    let name: Label = params.path("name")?;
    ok(&api.types().await?.remove(name.as_str()).ok_or_else(|| Refusal::no_type(&name))?)
}

pub async fn put_type(api: State, params: Params, body: Body) -> Outcome {
    let spec = TaskSpec::parse_unchecked(&body.text)?;
    spec.check_fields()?;
    let own_fields =
        [("id", spec.id.is_some()), ("type", spec.kind.is_some()), ("depends_on", spec.depends_on.is_some())];
    if let Some((field, _)) = own_fields.into_iter().find(|(_, is_given)| *is_given) {
        return Err(Invalid::at(field, "belongs to a task, and cannot be a default").into());
    }
    if has_typed_callback(&spec) {
        return Err(Invalid::new("a type's callback cannot have a `type`, since that chain might never end").into());
    }
    api.node.call(Request::PutType(params.path("name")?, Box::new(spec.clone()))).await?;
    ok(&spec)
}

fn has_typed_callback(spec: &TaskSpec) -> bool {
    [&spec.on_success, &spec.on_failure]
        .into_iter()
        .flatten()
        .any(|callback| callback.kind.is_some() || has_typed_callback(callback))
}

pub async fn delete_type(api: State, params: Params) -> Outcome<StatusCode> {
    api.node.call(Request::DeleteType(params.path("name")?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub async fn get_app(api: State, params: Params) -> Outcome {
    let name: AppName = params.path("name")?;
    ok(&api.overview().await?.stats.apps.remove(name.as_str()).unwrap_or_default().settings())
}

pub async fn demand(api: State, params: Params) -> Outcome {
    match api.node.call(Request::Demand(params.path("name")?)).await? {
        Reply::Count(tasks) => ok(&Demand { tasks }),
        other => Err(Problem::unexpected(other)),
    }
}

pub async fn put_app(api: State, params: Params, body: Body) -> Outcome {
    let limits: AppSettings = body.fields()?;
    if limits.max_concurrency == Some(0) {
        return Err(Invalid::at("max_concurrency", "must be at least 1; to run nothing, set `paused`").into());
    } else if limits.group_concurrency == Some(0) {
        return Err(Invalid::at("group_concurrency", "must be at least 1").into());
    } else if limits.rate_limit.is_some_and(|rate| rate.count == 0 || rate.per.get().is_zero()) {
        return Err(Invalid::at("rate_limit", "`count` and `per` must be more than 0").into());
    }
    api.node.call(Request::PutApp(params.path("name")?, limits.clone())).await?;
    ok(&limits)
}
