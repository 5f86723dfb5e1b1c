//! Sessions. Each is a row that any manager can read and end. Its cookie counts only on the dashboard's routes.

use std::time::Duration;

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderValue, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};
use baton_shared::{Label, Timestamp, api::Scope};

use super::{page::Shown, sign_in};
use crate::{
    api::{Access, Api, Need, Outcome, Problem, State},
    runtime::acting,
    store::{AuditRow, CredentialKind, Rights},
};

const LIFE: Duration = Duration::from_secs(12 * 3_600);

/// A browser sends a cookie to every port of its host, so each manager has a name of its own for it. There is one name
/// for each main token, and a new session has the first.
fn cookie_names(api: &Api) -> impl Iterator<Item = String> {
    api.marks().map(|mark| format!("baton_session_{mark}"))
}

pub fn cookie<'a>(headers: &'a HeaderMap, wanted: &str) -> Option<&'a str> {
    let pairs =
        headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(';'));
    pairs.filter_map(|pair| pair.trim().split_once('=')).find_map(|(name, value)| (name == wanted).then_some(value))
}

/// With no life, it is removed.
pub fn set_cookie(api: &Api, asked: &HeaderMap, reply: &mut Response, (name, value): (&str, &str), life: Duration) {
    let is_https = match asked.get(header::ORIGIN) {
        Some(origin) => origin.as_bytes().starts_with(b"https:"),
        None => api.site.starts_with("https:"),
    };
    let secure = if is_https { "; Secure" } else { "" };
    let cookie = format!("{name}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs());
    reply.headers_mut().extend(HeaderValue::try_from(cookie).map(|cookie| (header::SET_COOKIE, cookie)));
}

fn own_cookie<'a>(api: &Api, headers: &'a HeaderMap) -> Option<&'a str> {
    cookie_names(api).find_map(|name| cookie(headers, &name))
}

pub async fn identify(api: &Api, headers: &HeaderMap) -> Outcome<Access> {
    match (api.identify(headers).await, own_cookie(api, headers)) {
        (Err(problem), Some(token)) if problem.status == StatusCode::UNAUTHORIZED => api.access_of_session(token).await,
        (outcome, _) => outcome,
    }
}

/// Asks the reader to sign in, in place of the page, and then leads to that page.
pub async fn admit(api: State, scopes: &'static [Scope], mut request: Request, next: Next) -> Shown<Response> {
    let access = match identify(&api, request.headers()).await {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            let why = match own_cookie(&api, request.headers()) {
                Some(_) if problem.detail.ends_with("expired") => "Your sign-in has expired.",
                Some(_) => "Your sign-in has ended.",
                None => "You are not signed in.",
            };
            let unsent = if request.method() == Method::POST { " Your last request was not carried out." } else { "" };
            let then = request.uri().path_and_query().map_or("/", |path| path.as_str());
            return Ok(sign_in::ask(&api, then, Some(&format!("{why}{unsent}"))));
        }
        outcome => outcome?,
    };
    if request.uri().path() == "/" && !access.has(Scope::Read) && access.has(Scope::Admin) {
        return Ok(Redirect::to("/access").into_response());
    }
    // A question or a refusal shows a task's values, so a form needs `read` too.
    if scopes != [Scope::Admin] {
        access.meets(Need::AnyOf(&[Scope::Read]))?;
    }
    if !scopes.iter().any(|scope| access.may(*scope, None)) {
        access.meets(Need::AnyOf(scopes))?;
    }
    let actor = access.actor();
    request.extensions_mut().insert(access);
    Ok(acting::as_actor(actor, next.run(request)).await)
}

/// A browser sends the cookie with a form from another port of the same host, so `SameSite` is not enough.
pub async fn refuse_other_origins(api: State, request: Request, next: Next) -> Shown<Response> {
    if request.method() == Method::POST {
        api.check_origin(request.headers())?;
    }
    Ok(next.run(request).await)
}

pub struct Beginning {
    pub rights: Rights,
    /// It ends with this key, and no later than this time.
    pub key: Option<Label>,
    pub until: Option<Timestamp>,
    /// For the audit log. Its actor is the session's.
    pub entry: AuditRow,
}

/// Leads to the page `then`, signed in.
pub async fn begin(api: &Api, headers: &HeaderMap, beginning: Beginning, then: &str) -> Outcome {
    let Beginning { rights, key, until, mut entry } = beginning;
    let expires_at = until.into_iter().chain([api.now() + LIFE]).min();
    let named = (CredentialKind::Session, entry.actor.clone());
    let (mut row, token) = api.new_credential(named, rights, entry.actor.clone(), expires_at)?;
    (row.parent, entry.target) = (key, Some(row.id.to_string()));
    if !api.node.reader().await?.add_credential(&row, &entry).await? {
        return Err(Problem::new(StatusCode::CONFLICT, "The session could not be stored. Sign in again."));
    }
    let mut reply = Redirect::to(then).into_response();
    // The cookie outlives its session, so that the reader can be told that it has expired.
    set_cookie(api, headers, &mut reply, (&cookie_names(api).next().unwrap_or_default(), &token), 2 * LIFE);
    Ok(reply)
}

pub async fn sign_out(api: State, headers: HeaderMap) -> Shown<Response> {
    let mut reply = Redirect::to("/").into_response();
    for name in Vec::from_iter(cookie_names(&api)) {
        let Some(token) = cookie(&headers, &name) else { continue };
        match api.access_of_session(token).await {
            Ok(access) => {
                let id = access.credential.clone().unwrap_or_else(|| access.actor());
                let ended = api.revoke(&access, CredentialKind::Session, &id, "sign_out").await.map(drop);
                ended.or_else(|problem| if problem.status == StatusCode::NOT_FOUND { Ok(()) } else { Err(problem) })?;
            }
            Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {}
            // The reader must not believe that a session has ended which has not.
            Err(problem) => return Err(problem.into()),
        }
        set_cookie(&api, &headers, &mut reply, (&name, ""), Duration::ZERO);
    }
    Ok(reply)
}
