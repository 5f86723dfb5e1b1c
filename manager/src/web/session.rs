//! Signing in. The cookie holds a temporary token, never the main one, and counts only on the dashboard's routes.

use std::time::Duration;

use axum::{
    extract::Request,
    http::{HeaderMap, Method, StatusCode, header},
    middleware::Next,
    response::{IntoResponse, Redirect, Response},
};
use baton_shared::api::TokenScope;
use maud::html;

use super::page::{Page, Shown};
use crate::api::{Access, Api, Form, Need, Outcome, State};

const LIFE: Duration = Duration::from_secs(12 * 3_600);

/// A browser sends a cookie to every port of its host, so each manager has a name of its own for it.
fn cookie_name(api: &Api) -> String {
    format!("baton_session_{}", api.mark())
}

fn cookie<'a>(api: &Api, headers: &'a HeaderMap) -> Option<&'a str> {
    let own = cookie_name(api);
    let pairs =
        headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(';'));
    pairs.filter_map(|pair| pair.trim().split_once('=')).find_map(|(name, value)| (name == own).then_some(value))
}

pub fn identify(api: &Api, headers: &HeaderMap) -> Outcome<Access> {
    match (api.identify(headers), cookie(api, headers)) {
        (Err(problem), Some(token)) if problem.status == StatusCode::UNAUTHORIZED => api.access_of(token),
        (outcome, _) => outcome,
    }
}

/// Asks for the token in place of the page, and then leads to that page.
pub async fn admit(api: State, mut request: Request, next: Next) -> Shown<Response> {
    let access = match identify(&api, request.headers()) {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            let why = match cookie(&api, request.headers()) {
                Some(_) => "Your sign-in has expired.",
                None => "You are not signed in.",
            };
            let unsent = if request.method() == Method::POST { " Your last request was not carried out." } else { "" };
            return Ok(ask(
                request.uri().path_and_query().map_or("/", |path| path.as_str()),
                Some(&format!("{why}{unsent}")),
            ));
        }
        outcome => outcome?,
    };
    // A question or a refusal shows a task's values, so a form needs both.
    access.meets(Need::Scope(&[TokenScope::Read]))?;
    if request.method() == Method::POST {
        access.meets(Need::Scope(&[TokenScope::Manage]))?;
    }
    request.extensions_mut().insert(access);
    Ok(next.run(request).await)
}

/// A browser sends the cookie with a form from another port of the same host, so `SameSite` is not enough.
pub async fn refuse_other_origins(api: State, request: Request, next: Next) -> Shown<Response> {
    if request.method() == Method::POST {
        api.check_origin(request.headers())?;
    }
    Ok(next.run(request).await)
}

pub async fn show(api: State, headers: HeaderMap) -> Shown<Response> {
    match identify(&api, &headers) {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => Ok(ask("/", None)),
        outcome => Ok(outcome.map(|_| Redirect::to("/").into_response())?),
    }
}

pub fn ask(then: &str, why: Option<&str>) -> Response {
    let body = html! {
        form.card.sign-in method="post" action="/sign-in" {
            h1 { "Sign in to Baton" }
            label { "Token" input name="token" type="password" autocomplete="current-password" required autofocus; }
            input name="then" type="hidden" value=(then);
            p #notice role="alert" { (why.unwrap_or_default()) }
            button.primary { "Sign in" }
            p.faint { "The manager's own token, or a temporary one from " code { "baton token" } "." }
        }
    };
    ([(header::WWW_AUTHENTICATE, "Bearer")], Page::bare(StatusCode::UNAUTHORIZED, "Sign in", body)).into_response()
}

pub async fn sign_in(api: State, headers: HeaderMap, form: Form) -> Shown<Response> {
    let (token, then) = (form.0.get::<String>("token")?, form.0.get::<String>("then")?);
    let then = then.filter(|path| is_local(path)).unwrap_or_else(|| "/".to_owned());
    let Ok(given) = api.access_of(token.unwrap_or_default().trim()) else {
        return Ok(ask(&then, Some("That token is wrong, or has expired.")));
    };
    if !given.has(TokenScope::Read) {
        return Ok(ask(&then, Some("That token lacks the scope `read`.")));
    }
    let scopes = [TokenScope::Read, TokenScope::Manage].into_iter().filter(|scope| given.has(*scope)).collect();
    let expires_at = given.expires_at.into_iter().chain([api.now() + LIFE]).min();
    let session = api.sign(&Access { scopes: Some(scopes), apps: given.apps, expires_at, task: None });
    // The cookie outlives its token, so that the reader can be told that it has expired.
    Ok(set_cookie(&api, &headers, &session.unwrap_or_default(), 2 * LIFE, &then))
}

pub async fn sign_out(api: State, headers: HeaderMap) -> Response {
    set_cookie(&api, &headers, "", Duration::ZERO, "/")
}

fn set_cookie(api: &Api, headers: &HeaderMap, value: &str, life: Duration, then: &str) -> Response {
    let is_https = headers.get(header::ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let secure = if is_https { "; Secure" } else { "" };
    let cookie =
        format!("{}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", cookie_name(api), life.as_secs());
    ([(header::SET_COOKIE, cookie)], Redirect::to(then)).into_response()
}

/// Browsers read `//host` and `/\host` as another site, and drop tabs and line breaks first.
fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sign_in_leads_only_to_this_site() {
        assert!(["/", "/tasks?status=FAILED"].into_iter().all(super::is_local));
        assert!(!["", "//a.test", "/\\a.test", "/\t/a.test", "https://a.test", "/é"].into_iter().any(super::is_local));
    }
}
