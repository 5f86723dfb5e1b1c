//! Tokens for one task, which can be given to a browser, and the web origins that may call their routes.

use axum::{
    extract::Request,
    http::{HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use baton_shared::{
    Invalid, TaskId,
    api::{Scope, TaskScope, TaskTokenRequest, Token},
};
use serde::{Deserialize, Serialize};

use super::{
    Api, State,
    access::{Access, Caller, Need},
    extract::{Body, Params},
    problem::{Outcome, Problem, created},
    tokens,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct TaskGrant {
    id: TaskId,
    /// So that it is no good for a later task with the same id.
    seq: i64,
    scopes: Vec<TaskScope>,
}

/// The only routes that such a token is for. `path` is a real one, or as the table has it.
fn scope_of(method: &Method, path: &str) -> Option<TaskScope> {
    let rest = path.strip_prefix("/v1/tasks/")?;
    match (method, rest.split_once('/').map(|(_, rest)| rest)) {
        (&Method::GET, None | Some("stream" | "state")) => Some(TaskScope::Read),
        (&Method::POST, Some("message")) => Some(TaskScope::Message),
        _ => None,
    }
}

impl TaskGrant {
    pub async fn check(&self, api: &Api, method: &Method, path: &str, params: &Params) -> Outcome<()> {
        let refuse = |why| Err(Problem::new(StatusCode::FORBIDDEN, format!("Authorization: the token is {why}")));
        if !scope_of(method, path).is_some_and(|scope| self.scopes.contains(&scope)) {
            refuse("for one task, and not for this route")
        } else if params.path::<TaskId>("id")? != self.id || api.brief_task(&self.id).await?.seq != self.seq {
            refuse("for another task")
        } else {
            Ok(())
        }
    }
}

pub async fn create(api: State, caller: Caller, params: Params, body: Body) -> Outcome {
    let TaskTokenRequest { scopes, ttl } = body.fields()?;
    let mut scopes = scopes.unwrap_or_else(|| vec![TaskScope::Read]);
    scopes.sort_by_key(|scope| *scope as u8);
    scopes.dedup();
    if scopes.is_empty() {
        return Err(Invalid::at("scopes", "give at least one of read and message").into());
    }
    // It can do no more than its maker, and for no longer.
    if scopes.contains(&TaskScope::Message) {
        caller.meets(Need::AnyOf(&[Scope::Submit, Scope::Message]))?;
    }
    let asked = tokens::expiry(&api, ttl)?;
    let expires_at = caller.expires_at.map_or(asked, |own| own.min(asked));
    let task = api.brief_task(&params.path("id")?).await?;
    let task = Some(TaskGrant { id: task.id.clone(), seq: task.seq, scopes });
    let (scopes, credential) = (Some(Vec::new()), caller.credential.clone());
    let token = api
        .sign(tokens::TOKEN, &Access { scopes, expires_at: Some(expires_at), task, credential, ..Access::default() });
    // So that the same code works under `baton dev`, which needs no token.
    created(true, &Token { token: token.unwrap_or_else(|| "not-needed".to_owned()), expires_at })
}

/// Lets the pages of `cors_origins` call those routes, and no others.
pub async fn allow_origins(api: State, mut request: Request, next: Next) -> Response {
    let asked =
        request.headers().get(header::ACCESS_CONTROL_REQUEST_METHOD).filter(|_| request.method() == Method::OPTIONS);
    let asked = asked.and_then(|method| Method::from_bytes(method.as_bytes()).ok());
    let is_for_pages = scope_of(asked.as_ref().unwrap_or(request.method()), request.uri().path()).is_some();
    let is_listed =
        |origin: &HeaderValue| is_for_pages && api.settings.cors_origins.iter().any(|listed| origin == listed);
    let Some(origin) = request.headers().get(header::ORIGIN).cloned().filter(is_listed) else {
        return next.run(request).await;
    };
    // With no token set, the guard would refuse it as foreign.
    request.headers_mut().remove(header::ORIGIN);
    let mut reply = match asked {
        Some(_) => {
            let allowed = "authorization, content-type, idempotency-key, last-event-id";
            let headers = [(header::ACCESS_CONTROL_ALLOW_HEADERS, allowed), (header::ACCESS_CONTROL_MAX_AGE, "600")];
            (StatusCode::NO_CONTENT, headers).into_response()
        }
        None => next.run(request).await,
    };
    reply.headers_mut().insert(header::ACCESS_CONTROL_ALLOW_ORIGIN, origin);
    reply.headers_mut().append(header::VARY, HeaderValue::from_static("origin"));
    reply
}
