//! The two ways to begin a session: with a token, or through an identity provider.

use std::time::Duration;

use axum::{
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Redirect, Response},
};
use baton_shared::{Label, Timestamp, api::Scope, config::OidcSettings, text::cut};
use maud::html;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    oidc::{self, Person},
    page::{Page, Shown},
    session::{self, Beginning},
    widgets::url,
};
use crate::{
    api::{Access, Api, Form, Outcome, Params, Problem, State},
    store::{AuditRow, Rights},
};

pub const START: &str = "/sign-in/start";
pub const CALLBACK: &str = "/sign-in/callback";
/// What the cookie of a sign-in that is under way is signed with.
const PREFIX: &str = "signin1.";
/// How long someone may stay at the provider.
const PATIENCE: Duration = Duration::from_secs(600);
/// So that the cookie stays within what browsers keep.
const THEN_BYTES: usize = 1_000;

/// A sign-in that is under way. It is in a cookie, since another manager may have to finish it.
#[derive(Serialize, Deserialize)]
struct Pending {
    secrets: oidc::Secrets,
    then: String,
    expires_at: Timestamp,
}

pub async fn show(api: State, headers: HeaderMap) -> Shown<Response> {
    match session::identify(&api, &headers).await {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => Ok(ask(&api, "/", None)),
        outcome => Ok(outcome.map(|_| Redirect::to("/").into_response())?),
    }
}

pub fn ask(api: &Api, then: &str, why: Option<&str>) -> Response {
    ([(header::WWW_AUTHENTICATE, "Bearer")], form(api, StatusCode::UNAUTHORIZED, then, why)).into_response()
}

fn form(api: &Api, status: StatusCode, then: &str, why: Option<&str>) -> Page {
    let provider =
        api.settings.oidc.as_ref().and_then(|oidc| Some(url::Url::parse(&oidc.issuer).ok()?.host_str()?.to_owned()));
    let body = html! {
        form.card.sign-in method="post" action="/sign-in" {
            h1 { "Sign in to Baton" }
            @if let Some(provider) = &provider { a.provider href=(url(START, [("then", then)])) { "Sign in with " (provider) } }
            label { "Token" input name="token" type="password" autocomplete="current-password" required autofocus[provider.is_none()]; }
            input name="then" type="hidden" value=(then);
            p #notice role="alert" { (why.unwrap_or_default()) }
            button.primary[provider.is_none()] { "Sign in" }
            p.faint { "The manager's own token, a key, or a temporary token from " code { "baton token" } "." }
        }
    };
    Page::bare(status, "Sign in", body)
}

fn has_pages(access: &Access) -> bool {
    access.has(Scope::Read) || access.has(Scope::Admin)
}

pub async fn with_token(api: State, headers: HeaderMap, Form(form): Form) -> Shown<Response> {
    let (token, then) = (form.get::<String>("token")?.unwrap_or_default(), page_after(&form)?);
    let given = match api.access_of(token.trim()).await {
        Err(problem) if problem.status == StatusCode::UNAUTHORIZED => {
            return Ok(ask(&api, &then, Some("That token is wrong, or has expired.")));
        }
        outcome => outcome?,
    };
    if !has_pages(&given) {
        return Ok(ask(&api, &then, Some("That token lacks the scope `read`.")));
    }
    let entry = AuditRow::new(api.now(), &given.actor(), "sign_in", None, json!({}));
    let scopes = given.scopes.unwrap_or_else(|| vec![Scope::Read, Scope::Manage, Scope::Admin]);
    let rights = Rights { scopes, apps: given.apps, groups: Vec::new(), main_token: api.mark_behind(token.trim()) };
    Ok(session::begin(
        &api,
        &headers,
        Beginning { rights, key: given.credential, until: given.expires_at, entry },
        &then,
    )
    .await?)
}

fn page_after(params: &Params) -> Outcome<String> {
    Ok(params.get::<String>("then")?.filter(|path| is_local(path)).unwrap_or_else(|| "/".to_owned()))
}

/// Browsers read `//host` and `/\host` as another site, and drop tabs and line breaks first.
fn is_local(path: &str) -> bool {
    path.starts_with('/')
        && !path.starts_with("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'\\')
}

fn provider(api: &Api) -> Outcome<(&OidcSettings, String)> {
    let none = || Problem::new(StatusCode::NOT_FOUND, "This manager has no `oidc` in its config.");
    Ok((api.settings.oidc.as_ref().ok_or_else(none)?, format!("{}{CALLBACK}", api.site)))
}

/// Each tab has its own.
fn cookie_name(state: &str) -> String {
    format!("baton_sign_in_{}", &baton_shared::text::digest(state)[..12])
}

pub async fn start(api: State, headers: HeaderMap, params: Params) -> Shown<Response> {
    let ((settings, callback), then) = (provider(&api)?, page_after(&params)?);
    let (address, secrets) = match oidc::begin(settings, &callback).await {
        Ok(begun) => begun,
        Err(problem) => return Ok(refuse(&api, &then, problem)),
    };
    let (name, then) = (cookie_name(&secrets.state), if then.len() > THEN_BYTES { "/".to_owned() } else { then });
    let pending = api.sign(PREFIX, &Pending { secrets, then, expires_at: api.now() + PATIENCE }).unwrap_or_default();
    let mut reply = ([(header::CACHE_CONTROL, "no-store")], Redirect::to(address.as_str())).into_response();
    // It outlives the sign-in, so that the reader can be told that it has expired.
    session::set_cookie(&api, &headers, &mut reply, (&name, &pending), 2 * PATIENCE);
    Ok(reply)
}

pub async fn finish(api: State, headers: HeaderMap, params: Params) -> Shown<Response> {
    let state = params.get::<String>("state")?.unwrap_or_default();
    let name = cookie_name(&state);
    let pending = session::cookie(&headers, &name).and_then(|signed| api.verify::<Pending>(PREFIX, signed));
    let pending = pending.map(|(pending, _)| pending).filter(|pending| pending.secrets.state == state);
    let then = pending.as_ref().map_or("/".to_owned(), |pending| pending.then.clone());
    let outcome = come_back(&api, &headers, &params, &state, pending).await;
    let mut reply = outcome.unwrap_or_else(|problem| refuse(&api, &then, problem));
    session::set_cookie(&api, &headers, &mut reply, (&name, ""), Duration::ZERO);
    Ok(reply)
}

async fn come_back(api: &Api, headers: &HeaderMap, params: &Params, state: &str, pending: Option<Pending>) -> Outcome {
    let (settings, callback) = provider(api)?;
    // A sign-in's entry has its id from the state, so the audit log also says which have been used.
    let id = Label::unchecked(&format!("sign-in-{}", baton_shared::text::digest(state)));
    if api.node.reader().await?.has_entry(&id).await? {
        return Err(oidc::refused("its state has been used before"));
    }
    let pending = pending.ok_or_else(|| oidc::refused("its state is not one that this browser was given"))?;
    if pending.expires_at <= api.now() {
        return Err(oidc::refused("its state has expired"));
    } else if let Some(error) = params.get::<String>("error")? {
        let more = params.get::<String>("error_description")?.unwrap_or_default();
        return Err(oidc::refused(format!("the provider said `{error:.64}` {}", cut(&more, 300)).trim_end()));
    } else if params.get::<String>("iss")?.is_some_and(|issuer| issuer != settings.issuer) {
        return Err(oidc::refused("it comes from another issuer"));
    }
    let code = params.get("code")?.ok_or_else(|| oidc::refused("it has no code"))?;
    let Person { actor, subject, groups } = oidc::finish(settings, &callback, pending.secrets, code).await?;
    let (has_claim, mut groups) = (groups.is_some(), groups.unwrap_or_default());
    groups.retain(|group| api.settings.roles.iter().any(|role| role.groups.contains(group)));
    let details = json!({"subject": subject, "groups": groups});
    let entry = AuditRow { id, ..AuditRow::new(api.now(), &actor, "sign_in", None, details) };
    if !has_pages(&api.access_of_groups(&groups)) {
        api.node.reader().await?.add_entry(&AuditRow { action: Label::unchecked("sign_in_refused"), ..entry }).await?;
        let why = match has_claim {
            true => "None of your groups has a role that may read.".to_owned(),
            false => format!("The provider sent no claim `{}`.", oidc::groups_claim(settings)),
        };
        let name = actor.strip_prefix("user:").unwrap_or_default();
        let detail = format!("You are {name}, and you have no role here. {why} Ask whoever runs Baton.");
        return Err(Problem::new(StatusCode::FORBIDDEN, detail));
    }
    let beginning = Beginning { rights: Rights { groups, ..Rights::default() }, key: None, until: None, entry };
    session::begin(api, headers, beginning, &pending.then).await
}

fn refuse(api: &Api, then: &str, Problem { status, detail }: Problem) -> Response {
    form(api, status, then, Some(&detail)).into_response()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_sign_in_leads_only_to_this_site() {
        assert!(["/", "/tasks?status=FAILED"].into_iter().all(super::is_local));
        assert!(!["", "//a.test", "/\\a.test", "/\t/a.test", "https://a.test", "/é"].into_iter().any(super::is_local));
    }
}
