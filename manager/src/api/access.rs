//! Who may call what: tokens and their scopes, and without a token the rules that keep web pages away from a local manager.

use std::net::IpAddr;

use axum::{
    extract::{FromRequestParts, Request},
    http::{HeaderMap, HeaderName, StatusCode, header},
    middleware::Next,
    response::Response,
};
use baton_shared::{AppName, Label, TaskId, Timestamp, api::TokenScope};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    Api,
    extract::Params,
    problem::{Outcome, Problem},
    tokens,
};

/// What a route asks of its caller.
#[derive(Debug, Clone, Copy)]
pub enum Need {
    Nothing,
    /// Any one of these, and the application that the path names or leads to.
    Scope(&'static [TokenScope]),
    /// This, for every application.
    Everywhere(TokenScope),
    MainToken,
}

/// What the caller may do. The default is everything.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Access {
    /// With none, it is the main token.
    pub scopes: Option<Vec<TokenScope>>,
    /// Applications and boards.
    pub apps: Option<Vec<AppName>>,
    pub expires_at: Option<Timestamp>,
}

/// How a handler is given the caller's access.
pub type Caller = axum::Extension<Access>;

fn forbidden(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

impl Access {
    pub fn has(&self, scope: TokenScope) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scopes.contains(&scope))
    }

    pub fn can_manage(&self) -> bool {
        self.has(TokenScope::Manage)
    }

    /// `app` is as tasks have it, so `board:NAME` for a job.
    pub fn sees(&self, app: &str) -> bool {
        self.apps
            .as_ref()
            .is_none_or(|apps| apps.iter().any(|own| own.as_str() == app || AppName::of_board(own).as_str() == app))
    }

    pub fn check(&self, app: &str) -> Outcome<()> {
        if self.sees(app) { Ok(()) } else { Err(forbidden("Authorization: the token is not for this application")) }
    }

    /// The applications to list: the one asked for, or else all that it sees. None means no filter.
    pub fn narrow(&self, asked: Option<Label>) -> Outcome<Option<Vec<Label>>> {
        let own = |apps: &Vec<AppName>| {
            apps.iter()
                .flat_map(|app| [app.clone(), AppName::of_board(app)])
                .map(|app| Label::unchecked(&app))
                .collect()
        };
        match asked {
            Some(app) => self.check(&app).map(|()| Some(vec![app])),
            None => Ok(self.apps.as_ref().map(own)),
        }
    }

    pub fn meets(&self, need: Need) -> Outcome<()> {
        let (allowed, needed) = match need {
            Need::Nothing => (true, String::new()),
            Need::Scope(scopes) if scopes.iter().any(|scope| self.has(*scope)) => return Ok(()),
            Need::Scope(scopes) => (false, format!("a scope among {}", baton_shared::json::to_text(&scopes))),
            Need::Everywhere(scope) => (
                self.has(scope) && self.apps.is_none(),
                format!("the scope {} for every application", baton_shared::json::to_text(&scope)),
            ),
            Need::MainToken => (self.scopes.is_none(), "the manager's own token".to_owned()),
        };
        if allowed { Ok(()) } else { Err(forbidden(format!("Authorization: this route needs {needed}"))) }
    }
}

/// What every route's requests go through.
pub async fn guard(
    api: &Api,
    (path, need, query): (&str, Need, &[&str]),
    request: Request,
    next: Next,
) -> Outcome<Response> {
    if matches!(need, Need::Nothing) {
        return Ok(next.run(request).await);
    }
    let (mut parts, body) = request.into_parts();
    let access = api.identify(&parts.headers)?;
    access.meets(need)?;
    if access.apps.is_some() || parts.uri.query().is_some() {
        let params = Params::from_request_parts(&mut parts, &()).await?;
        params.only(query)?;
        if path.starts_with("/v1/tasks/{id}") && access.apps.is_some() {
            access.check(api.task(&params.path::<TaskId>("id")?).await?.app())?;
        } else if path.starts_with("/v1/boards/") {
            access.check(&params.path::<AppName>("board")?)?;
        } else if path.starts_with("/v1/apps/") {
            access.check(&params.path::<AppName>("name")?)?;
        }
    }
    parts.extensions.insert(access);
    Ok(next.run(Request::from_parts(parts, body)).await)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

impl Api {
    pub fn identify(&self, headers: &HeaderMap) -> Outcome<Access> {
        if self.token.is_none() {
            check_host(headers)?;
            return check_origin(headers).map(|()| Access::default());
        }
        let bearer = text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        match bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, given)) => self.access_of(given.trim()),
            None => {
                Err(Problem::new(StatusCode::UNAUTHORIZED, "Authorization: this manager needs `Bearer` and its token"))
            }
        }
    }

    /// What a token, the main one or a temporary one, may do now.
    pub fn access_of(&self, given: &str) -> Outcome<Access> {
        let refuse = |why| Problem::new(StatusCode::UNAUTHORIZED, format!("Authorization: the token {why}"));
        let main = self.token.as_ref().ok_or_else(|| refuse("is not needed"))?;
        if same(given, main.expose()) {
            return Ok(Access::default());
        }
        let access = tokens::verify(main, given).ok_or_else(|| refuse("is not valid"))?;
        if access.expires_at.is_some_and(|at| at > self.now()) { Ok(access) } else { Err(refuse("has expired")) }
    }

    /// Resolves when a reply that stays open must end: the manager is stopping, or the caller's token has expired.
    pub async fn closing(&self, access: &Access) {
        let left = access.expires_at.map(|at| at.since(self.now()));
        let _ =
            tokio::time::timeout(left.unwrap_or(std::time::Duration::MAX), self.node.shutdown.stop.cancelled()).await;
    }
}

/// In a time that tells nothing of either, their lengths included.
fn same(a: &str, b: &str) -> bool {
    Sha256::digest(a).as_slice().ct_eq(Sha256::digest(b).as_slice()).into()
}

/// A page can point its own host name at 127.0.0.1, and would then count as the same origin.
fn check_host(headers: &HeaderMap) -> Outcome<()> {
    let host = text(headers, header::HOST).unwrap_or("localhost");
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let is_local = name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if is_local {
        Ok(())
    } else {
        Err(Problem::new(
            StatusCode::FORBIDDEN,
            "Host: with no token set, only localhost and loopback addresses are served",
        ))
    }
}

pub fn check_origin(headers: &HeaderMap) -> Outcome<()> {
    let origin = text(headers, header::ORIGIN).map(|origin| origin.split_once("://").map_or("", |(_, host)| host));
    match origin {
        Some(origin) if !text(headers, header::HOST).is_some_and(|host| host.eq_ignore_ascii_case(origin)) => {
            Err(Problem::new(StatusCode::FORBIDDEN, "Origin: requests from other web origins are refused"))
        }
        _ => Ok(()),
    }
}
