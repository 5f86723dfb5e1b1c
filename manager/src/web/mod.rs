//! The dashboard. Its pages are made here and work with no script; `live.js` only keeps them up to date.

mod action_names;
mod actions;
mod chart;
mod lists;
mod matching;
mod overview;
mod page;
mod session;
mod steps;
mod task;
mod tasks;
mod timeline;
mod tree;
mod wait_reason;
mod widgets;

use std::sync::Arc;

use axum::{
    Router, middleware,
    routing::{get, post},
};

use crate::api::Api;

pub fn router(api: &Arc<Api>) -> Router<Arc<Api>> {
    Router::new()
        .route("/", get(overview::show))
        .route("/tasks", get(tasks::show).post(actions::act))
        .route("/tasks/{id}", get(task::show))
        .route("/executors", get(lists::executors))
        .route("/schedules", get(lists::schedules))
        .route("/boards", get(lists::boards))
        .route("/types", get(lists::types))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::admit))
        .route("/sign-in", post(session::sign_in))
        .route("/sign-out", post(session::sign_out))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::refuse_other_origins))
}
