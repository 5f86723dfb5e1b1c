//! The dashboard. Its pages are made here and work with no script; `script/` keeps them up to date.

mod actions;
mod activity;
mod chart;
mod edit;
mod errors;
mod events;
mod failure;
mod filters;
mod graph;
mod lists;
mod matching;
mod messages;
mod output;
mod overview;
mod page;
mod questions;
mod records;
mod schedules;
mod session;
mod steps;
mod task;
mod tasks;
mod timeline;
mod times;
mod tree;
mod wait_reason;
mod widgets;

use std::sync::Arc;

use axum::{
    Router,
    body::to_bytes,
    extract::Request,
    http::{StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Redirect, Response},
    routing::{get, post},
};
use baton_shared::{api, json};
use maud::html;

use self::page::{Mishap, Page};
use crate::api::{Api, Caller, Problem, State};

pub fn router(api: &Arc<Api>) -> Router<Arc<Api>> {
    Router::new()
        .route("/", get(overview::show))
        .route("/tasks", get(tasks::show).post(actions::on_tasks))
        .route("/errors", get(errors::show))
        .route("/activity", get(activity::show))
        .route("/tasks/{id}", get(task::show))
        .route("/executors", get(lists::executors).post(actions::on_executor))
        .route("/schedules", get(schedules::show).post(schedules::act))
        .route("/events", get(events::show))
        .route("/boards", get(lists::boards))
        .route("/types", get(lists::types))
        .route("/pulse", get(async |api: State, caller: Caller| Page::live(&api, &caller, "", html! {})))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::admit))
        .route("/tasks/", get(async || Redirect::to("/tasks")))
        .route("/sign-in", get(session::show).post(session::sign_in))
        .route("/sign-out", post(session::sign_out).get(async || Redirect::to("/")))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::refuse_other_origins))
}

/// A browser gets a page at every address but the API's.
pub fn with_problems_as_pages(api: &Arc<Api>, all: Router) -> Router {
    all.layer(middleware::from_fn_with_state(api.clone(), as_page))
}

async fn as_page(api: State, request: Request, next: Next) -> Response {
    let accepted = request.headers().get(header::ACCEPT).and_then(|value| value.to_str().ok());
    if request.uri().path().starts_with("/v1/") || !accepted.is_some_and(|types| types.contains("text/html")) {
        return next.run(request).await;
    }
    let is_signed_in = session::identify(&api, request.headers()).is_ok();
    let reply = next.run(request).await;
    if reply.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/problem+json") {
        return reply;
    }
    let status = reply.status();
    let text = to_bytes(reply.into_body(), 1 << 16).await.unwrap_or_default();
    let detail = json::parse::<api::Problem>(&String::from_utf8_lossy(&text)).map(|problem| problem.detail);
    match status {
        StatusCode::UNAUTHORIZED if !is_signed_in => session::ask("/", None),
        // The API does not look at the cookie, and so tells nothing of its routes.
        StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND => {
            Mishap::from(Problem::new(StatusCode::NOT_FOUND, "There is no page at this address.")).into_response()
        }
        _ => Mishap::from(Problem::new(status, detail.unwrap_or_default())).into_response(),
    }
}
