//! What a reply shows of a task to a token that lacks the scope `read`. It has the same fields, so any client can read it.

use axum::{http::StatusCode, response::Response};
use baton_shared::{TaskSpec, api};

use super::problem::{Outcome, Problem, ok};
use crate::lifecycle::{Origin, Task};

/// How far it has got, and none of its values. A field that is not named here is as in a task with nothing set.
pub fn of_other(task: &api::Task) -> api::Task {
    with_state(task, TaskSpec::default())
}

/// Also what the caller has just sent, and how that has turned out; but nothing that came from its type.
pub fn of_own(task: &api::Task, sent: TaskSpec) -> api::Task {
    api::Task {
        result: task.result.clone(),
        error: task.error.clone(),
        revert_error: task.revert_error.clone(),
        progress: task.progress.clone(),
        waiting_for: task.waiting_for.clone(),
        ..with_state(task, sent)
    }
}

fn with_state(task: &api::Task, spec: TaskSpec) -> api::Task {
    api::Task {
        app_name: task.app_name.clone(),
        status: task.status,
        done: task.done,
        enabled: task.enabled,
        stage: task.stage,
        stages: task.stages,
        exit_code: task.exit_code,
        retries: task.retries,
        restarts: task.restarts,
        attempt: task.attempt,
        job_id: task.job_id.clone(),
        reverted: task.reverted,
        created_at: task.created_at,
        queued_at: task.queued_at,
        finished_at: task.finished_at,
        next_run: task.next_run,
        ..Task::draft(task.id.clone(), spec, Origin::default()).view()
    }
}

/// For the routes that act on one task. A reply that is not a task is refused, so that a new route cannot show too much.
pub async fn of_reply(reply: Response) -> Outcome {
    if reply.status() != StatusCode::OK {
        return Ok(reply);
    }
    let body = axum::body::to_bytes(reply.into_body(), usize::MAX).await.ok();
    let task = body.and_then(|body| serde_json::from_slice(&body).ok());
    ok(&of_other(&task.ok_or_else(|| Problem::new(StatusCode::INTERNAL_SERVER_ERROR, "the reply is not a task"))?))
}
