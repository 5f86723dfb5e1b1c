//! Keys, sessions and the audit log.

use axum::{
    http::header,
    response::{IntoResponse, Response},
};
use baton_shared::{
    AppName, Invalid, Json, Label, Timestamp,
    api::{AuditEntry, Credential, NewKey, Scope},
    json,
};
use maud::{Markup, html};

use super::{
    page::{Page, Shown},
    times::{exact, time},
    widgets::{cut, empty, table, task_link, text, url},
};
use crate::{
    api::{Caller, Form, Params, State},
    store::CredentialKind,
};

fn entries_link(field: &str, value: &str) -> Markup {
    html! { a href=(url("/audit", [(field, value)])) { bdi { (value) } } }
}

fn row(credential: &Credential, kind: CredentialKind, now: Timestamp) -> (Label, [Markup; 6]) {
    let Credential { id, name, scopes, apps, groups, created_by, created_at, expires_at, last_used_at } = credential;
    let (actor, field, label) = match kind {
        CredentialKind::Key => (format!("key:{name}"), "revoke", "Revoke"),
        CredentialKind::Session => (name.to_string(), "end", "End"),
    };
    let or_never = |at: &Option<_>| at.map_or(html! { span.faint { "never" } }, |at| time(at, now));
    let cells = [
        entries_link("actor", &actor),
        html! {
            @for scope in scopes { code { (scope) } " " }
            @if let Some(apps) = apps { "in " @for app in apps { code { (app) } " " } }
            @if !groups.is_empty() { "the roles of " @for group in groups { code { (group) } " " } }
        },
        html! { (time(*created_at, now)) @if kind == CredentialKind::Key { " by " bdi { (created_by) } } },
        or_never(last_used_at),
        or_never(expires_at),
        html! {
            form method="post" action="/access" data-act {
                button.danger name=(field) value=(id) data-confirm={ (label) " the " (kind.as_str()) " " (actor) "?" } { (label) }
            }
        },
    ];
    (id.clone(), cells)
}

pub async fn access(api: State, caller: Caller, params: Params) -> Shown {
    if api.is_open() {
        let advice =
            html! { p { "Give the manager a " code { "token" } " or " code { "oidc" } " to have keys and sessions." } };
        return Ok(Page::live(
            &api,
            &caller,
            "Access",
            html! { h1 { "Access" } (empty("Everybody is let in", advice)) },
        ));
    }
    let (keys, sessions, now) = (api.keys().await?.keys, api.sessions(&params).await?, api.now());
    let list = |all: &[Credential], kind| match all {
        [] => html! { p.faint { "There are none." } },
        _ => table(["Name", "May", "Made", "Last used", "Expires", ""], all.iter().map(|each| row(each, kind, now))),
    };
    let body = html! {
        h1 { "Access" }
        section #keys { h2 { "Keys" } (list(&keys, CredentialKind::Key)) }
        form #new-key.card method="post" action="/access" {
            h3 { "A new key" }
            label { "Name " input name="name" required pattern=r"[A-Za-z0-9_\-]+" title="Letters, digits, _ and -"; }
            fieldset.inline {
                legend { "Scopes" }
                @for scope in Scope::all() { label.check { input type="checkbox" name="scope" value=(scope); (scope) } }
            }
            label { "Applications " input name="apps" placeholder="all, or shop,mail"; }
            label { "Lasts " input name="ttl" placeholder="for ever, or 90d"; }
            button.primary { "Make it and download it" }
            p.faint { "The key comes once, as a file. Only its hash is kept." }
        }
        section #sessions { h2 { "Sessions" } (list(&sessions.sessions, CredentialKind::Session)) }
        @if let Some(next) = &sessions.next { a rel="next" href=(url("/access", [("cursor", next.as_str())])) { "More sessions →" } }
    };
    Ok(Page::live(&api, &caller, "Access", body))
}

pub async fn act(api: State, caller: Caller, Form(form): Form) -> Shown<Response> {
    let notice = if let Some(id) = form.get("revoke")? {
        format!("Revoked the key {}.", api.revoke(&caller, CredentialKind::Key, &id, "key.delete").await?)
    } else if let Some(id) = form.get("end")? {
        format!("Ended a session of {}.", api.revoke(&caller, CredentialKind::Session, &id, "session.end").await?)
    } else {
        let name: AppName = form.get("name")?.ok_or_else(|| Invalid::at("name", "a key needs one"))?;
        let scopes = Json::of(&Vec::from_iter(form.values("scope"))).decode().map_err(|error| error.within("scope"))?;
        let apps = Some(form.all("apps")?).filter(|apps| !apps.is_empty());
        let file = format!("attachment; filename=\"{name}.key\"");
        let key = api.create_key(&caller, NewKey { name, scopes, apps, ttl: form.get("ttl")? }).await?;
        // As a file, so that no page ever has it.
        return Ok(([(header::CONTENT_DISPOSITION, file.as_str()), (header::CACHE_CONTROL, "no-store")], key.token)
            .into_response());
    };
    Ok(Page::done(&notice).into_response())
}

pub async fn audit(api: State, caller: Caller, params: Params) -> Shown {
    let page = api.audit_page(&params).await?;
    let filter = ["actor", "action", "target"].map(|name| (name, params.values(name).last().unwrap_or_default()));
    let row = |(index, entry): (usize, &AuditEntry)| {
        let cells = [
            exact(entry.at),
            entries_link("actor", &entry.actor),
            entries_link("action", &entry.action),
            html! {
                @match entry.target.as_deref() {
                    Some(id) if entry.action.starts_with("task.") && entry.action.as_str() != "task.delete" => (task_link(id)),
                    target => span.id { (text(target.unwrap_or_default())) },
                }
            },
            html! {
                @for (name, value) in json::members(entry.details.raw()).unwrap_or_default() {
                    span.faint { (name) " " } code { (cut(value.get(), 300)) } " "
                }
            },
        ];
        (format!("{} {index}", entry.at), cells)
    };
    let body = html! {
        h1 { "Audit log" }
        form.inline action="/audit" {
            @for ((name, value), label) in filter.iter().zip(["Who ", "Action ", "Target "]) { label { (label) input name=(name) value=(value); } }
            button { "Find" }
        }
        @if page.entries.is_empty() {
            (empty("There is no such entry", html! { p { "Every change but a submission is listed here, and every sign-in." } }))
        } @else {
            (table(["At", "Who", "Action", "Target", "Details"], page.entries.iter().enumerate().map(row)))
        }
        @if let Some(next) = &page.next {
            a rel="next" href=(url("/audit", filter.into_iter().chain([("cursor", next.as_str())]))) { "Older →" }
        }
    };
    Ok(Page::live(&api, &caller, "Audit", body))
}
