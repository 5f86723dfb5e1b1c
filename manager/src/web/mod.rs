//! The dashboard. Its pages are made here and work with no script; `live.js` only keeps them up to date.

mod actions;
mod catalogue;
mod chart;
mod overview;
mod page;
mod session;
mod task;
mod tasks;
mod timeline;
mod tree;
mod why;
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
        .route("/executors", get(catalogue::executors))
        .route("/schedules", get(catalogue::schedules))
        .route("/boards", get(catalogue::boards))
        .route("/types", get(catalogue::types))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::admit))
        .route("/sign-in", post(session::sign_in))
        .route("/sign-out", post(session::sign_out))
        .route_layer(middleware::from_fn(session::refuse_other_origins))
}
