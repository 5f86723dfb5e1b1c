//! The dashboard. Its pages are made here and work with no script; `script/` keeps them up to date.

mod actions;
mod activity;
mod admin;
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
mod oidc;
mod output;
mod overview;
mod page;
mod questions;
mod records;
mod schedules;
mod session;
mod sign_in;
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
    routing::{MethodRouter, get, post},
};
use baton_shared::{
    api::{self, Scope},
    json,
};
use maud::html;

use self::page::{Mishap, Page};
use crate::api::{Api, Caller, Problem, State};

type Handler = MethodRouter<Arc<Api>>;

/// Each page and form names the scopes of which it needs one. A form then checks the one for its button.
fn pages() -> Vec<(&'static str, &'static [Scope], Handler)> {
    use Scope::{Admin, Cancel, Delete, Edit, Message, Operate, Read, Retry};
    vec![
        ("/", &[Read], get(overview::show)),
        ("/tasks", &[Read], get(tasks::show)),
        ("/tasks", &[Retry, Cancel, Message, Edit, Delete], post(actions::on_tasks)),
        ("/errors", &[Read], get(errors::show)),
        ("/activity", &[Read], get(activity::show)),
        ("/tasks/{id}", &[Read], get(task::show)),
        ("/executors", &[Read], get(lists::executors)),
        ("/executors", &[Operate], post(actions::on_executor)),
        ("/schedules", &[Read], get(schedules::show)),
        ("/schedules", &[Operate], post(schedules::act)),
        ("/events", &[Read], get(events::show)),
        ("/boards", &[Read], get(lists::boards)),
        ("/types", &[Read], get(lists::types)),
        ("/access", &[Admin], get(admin::access)),
        ("/access", &[Admin], post(admin::act)),
        ("/audit", &[Admin], get(admin::audit)),
        ("/pulse", &[Read], get(async |api: State, caller: Caller| Page::live(&api, &caller, "", html! {}))),
    ]
}

pub fn router(api: &Arc<Api>) -> Router<Arc<Api>> {
    let guarded = pages().into_iter().fold(Router::new(), |router, (path, scopes, handler)| {
        let admit = move |api, request, next| session::admit(api, scopes, request, next);
        router.route(path, handler.route_layer(middleware::from_fn_with_state(api.clone(), admit)))
    });
    guarded
        .route("/tasks/", get(async || Redirect::to("/tasks")))
        .route("/sign-in", get(sign_in::show).post(sign_in::with_token))
        .route(sign_in::START, get(sign_in::start))
        .route(sign_in::CALLBACK, get(sign_in::finish))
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
    let headers = request.headers().clone();
    let reply = next.run(request).await;
    if reply.headers().get(header::CONTENT_TYPE).is_none_or(|kind| kind != "application/problem+json") {
        return reply;
    }
    let status = reply.status();
    let text = to_bytes(reply.into_body(), 1 << 16).await.unwrap_or_default();
    let detail = json::parse::<api::Problem>(&String::from_utf8_lossy(&text)).map(|problem| problem.detail);
    match status {
        StatusCode::UNAUTHORIZED if session::identify(&api, &headers).await.is_err() => sign_in::ask(&api, "/", None),
        // The API does not look at the cookie, and so tells nothing of its routes.
        StatusCode::UNAUTHORIZED | StatusCode::NOT_FOUND => {
            Mishap::from(Problem::new(StatusCode::NOT_FOUND, "There is no page at this address.")).into_response()
        }
        _ => Mishap::from(Problem::new(status, detail.unwrap_or_default())).into_response(),
    }
}
