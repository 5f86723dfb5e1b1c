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

const COOKIE: &str = "baton_session";
const LIFE: Duration = Duration::from_secs(12 * 3_600);

fn cookie(headers: &HeaderMap) -> Option<&str> {
    let pairs =
        headers.get_all(header::COOKIE).iter().filter_map(|line| line.to_str().ok()).flat_map(|line| line.split(';'));
    pairs.filter_map(|pair| pair.trim().split_once('=')).find_map(|(name, value)| (name == COOKIE).then_some(value))
}

fn identify(api: &Api, headers: &HeaderMap) -> Outcome<Access> {
    match (api.identify(headers), cookie(headers)) {
        (Err(problem), Some(token)) if problem.status == StatusCode::UNAUTHORIZED => api.access_of(token),
        (outcome, _) => outcome,
    }
}

/// Asks for the token in place of the page, and then leads to that page.
pub async fn admit(api: State, mut request: Request, next: Next) -> Shown<Response> {
    let access = match identify(&api, request.headers()) {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            return Ok(ask(request.uri().path_and_query().map_or("/", |path| path.as_str()), None));
        }
        outcome => outcome?,
    };
    access.meets(Need::Scope(if request.method() == Method::POST {
        &[TokenScope::Manage]
    } else {
        &[TokenScope::Read]
    }))?;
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

fn ask(then: &str, mistake: Option<&str>) -> Response {
    let body = html! {
        form.card.sign-in method="post" action="/sign-in" {
            h1 { "Sign in to Baton" }
            label { "Token" input name="token" type="password" autocomplete="current-password" required autofocus; }
            input name="then" type="hidden" value=(then);
            @if let Some(mistake) = mistake { p.bad role="alert" { (mistake) } }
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
    let session = api.sign(&Access { scopes: Some(scopes), apps: given.apps, expires_at });
    Ok(set_cookie(&headers, &session.unwrap_or_default(), LIFE, &then))
}

pub async fn sign_out(headers: HeaderMap) -> Response {
    set_cookie(&headers, "", Duration::ZERO, "/")
}

fn set_cookie(headers: &HeaderMap, value: &str, life: Duration, then: &str) -> Response {
    let is_https = headers.get(header::ORIGIN).is_some_and(|origin| origin.as_bytes().starts_with(b"https:"));
    let secure = if is_https { "; Secure" } else { "" };
    let cookie = format!("{COOKIE}={value}; Path=/; Max-Age={}; HttpOnly; SameSite=Lax{secure}", life.as_secs());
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
