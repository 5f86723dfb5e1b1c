//! The dashboard. Its pages are made here and work with no script; `live.js` only keeps them up to date.

mod actions;
mod activity;
mod chart;
mod edit;
mod errors;
mod filters;
mod graph;
mod lists;
mod matching;
mod overview;
mod page;
mod records;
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
        .route("/tasks", get(tasks::show).post(actions::on_tasks))
        .route("/errors", get(errors::show))
        .route("/activity", get(activity::show))
        .route("/tasks/{id}", get(task::show))
        .route("/executors", get(lists::executors).post(actions::on_executor))
        .route("/schedules", get(lists::schedules))
        .route("/boards", get(lists::boards))
        .route("/types", get(lists::types))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::admit))
        .route("/sign-in", post(session::sign_in))
        .route("/sign-out", post(session::sign_out))
        .route_layer(middleware::from_fn_with_state(api.clone(), session::refuse_other_origins))
}
