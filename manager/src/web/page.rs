//! What is around every page.

use std::sync::LazyLock;

use axum::{
    http::{StatusCode, header},
    response::{IntoResponse, Response},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use baton_shared::{Timestamp, api::Scope, text::with_marks_shown};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use sha2::{Digest, Sha256};

use super::times::clock;
use crate::api::{Access, Api, Problem};

// Inside each page, so that the sign-in page needs no route that is open to all.
const STYLE: &str = include_str!("style.css");
const SCRIPT: &str = concat!(
    "\"use strict\";\n",
    include_str!("script/patch.js"),
    include_str!("script/clock.js"),
    include_str!("script/live.js"),
    include_str!("script/actions.js"),
);
const ICON: &str = "data:image/svg+xml,%3Csvg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 16 16'%3E\
    %3Cpath d='M3 13 13 3' stroke='%232f6fde' stroke-width='4' stroke-linecap='round'/%3E%3C/svg%3E";

const SECTIONS: [(&str, &str); 9] = [
    ("Overview", "/"),
    ("Tasks", "/tasks"),
    ("Errors", "/errors"),
    ("Activity", "/activity"),
    ("Executors", "/executors"),
    ("Schedules", "/schedules"),
    ("Events", "/events"),
    ("Boards", "/boards"),
    ("Types", "/types"),
];
const ADMIN_SECTIONS: [(&str, &str); 2] = [("Access", "/access"), ("Audit", "/audit")];

/// Nothing runs or styles but these two, even if some text were ever let through as markup.
static POLICY: LazyLock<String> = LazyLock::new(|| {
    let [style, script] = [STYLE, SCRIPT].map(|text| STANDARD.encode(Sha256::digest(text)));
    format!(
        "default-src 'none'; style-src 'sha256-{style}'; script-src 'sha256-{script}'; img-src data:; \
         connect-src 'self'; form-action 'self'; frame-ancestors 'none'; base-uri 'none'"
    )
});

pub struct Page {
    status: StatusCode,
    title: String,
    /// With none, there is no navigation.
    section: Option<&'static str>,
    is_admin: bool,
    /// Which manager this is, and the way out.
    corner: Markup,
    mode: Option<Mode>,
    /// What keeps the manager from doing its work.
    outage: Option<&'static str>,
    body: Markup,
}

/// What the script does with it.
#[derive(Clone, Copy)]
enum Mode {
    Live,
    /// It would cost too much to make again and again.
    Still,
    /// It is asked for again until it can be made.
    Failed,
}

/// A problem, as a page.
pub struct Mishap(Problem);

pub type Shown<T = Page> = Result<T, Mishap>;

impl Page {
    /// A page that keeps itself up to date.
    pub fn live(api: &Api, access: &Access, section: &'static str, body: Markup) -> Self {
        let settings = &api.node.settings;
        let corner = html! {
            form action="/tasks" role="search" {
                input name="q" type="search" placeholder="Find a task" aria-label="Find a task";
            }
            span.faint.name { (settings.name) " · " (settings.env) }
            @if access.expires_at.is_some() {
                form method="post" action="/sign-out" { button title={ "Signed in as " (access.actor()) } { "Sign out" } }
            }
        };
        let (mode, outage) = (Some(Mode::Live), api.node.health.problem());
        let is_admin = access.has(Scope::Admin);
        Self { section: Some(section), is_admin, corner, mode, outage, ..Self::bare(StatusCode::OK, section, body) }
    }

    pub fn bare(status: StatusCode, title: &str, body: Markup) -> Self {
        Self {
            status,
            title: title.into(),
            section: None,
            is_admin: false,
            corner: html! {},
            mode: None,
            outage: None,
            body,
        }
    }

    /// The script asks the reader, and posts the fields if they agree.
    pub fn question(text: &str, fields: Markup, button: &str) -> Self {
        Self::form("question", text, fields, button)
    }

    /// The script posts the fields at once.
    pub fn more(text: &str, fields: Markup) -> Self {
        Self::form("more", text, fields, "Go on")
    }

    fn form(id: &str, text: &str, fields: Markup, button: &str) -> Self {
        let body = html! {
            form.card id=(id) method="post" action="/tasks" {
                h1 { (button) } p #notice { (text) } (fields) button.danger { (button) }
            }
        };
        Self { section: Some(""), ..Self::bare(StatusCode::OK, button, body) }
    }

    /// A form that was refused, as it was filled in.
    pub fn refusal(Problem { status, detail }: Problem, form: Markup) -> Self {
        let body = html! { h1 { "Not done" } p.why #notice role="alert" { (detail) } (form) };
        Self { section: Some(""), ..Self::bare(status, "Not done", body) }
    }

    /// The script takes the text from it; with no script it is shown whole.
    pub fn notice(status: StatusCode, title: &str, text: &str) -> Self {
        let body = html! { div.empty { h1 { (title) } p #notice { (text) } a href="/tasks" { "Go to the tasks" } } };
        Self { section: Some(""), ..Self::bare(status, title, body) }
    }

    pub fn done(text: &str) -> Self {
        Self::notice(StatusCode::OK, "Done", text)
    }

    /// With true, it does not keep itself up to date, and says so.
    pub fn still(self, is_still: bool, now: Timestamp) -> Self {
        let body = html! {
            p.as-of { "This is as it was at " (clock(now)) ", and does not refresh itself. " a href="" { "Look again" } }
            (self.body)
        };
        if is_still { Self { mode: Some(Mode::Still), body, ..self } } else { self }
    }

    pub fn with_status(self, status: StatusCode) -> Self {
        Self { status, mode: self.mode.filter(|_| status.is_success()).or(Some(Mode::Still)), ..self }
    }

    pub fn titled(self, title: &str) -> Self {
        Self { title: title.into(), ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        let mode = self.mode.map(|mode| match mode {
            Mode::Live => "live",
            Mode::Still => "still",
            Mode::Failed => "failed",
        });
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    title { (self.title) " · Baton" }
                    link rel="icon" href=(ICON);
                    link #pulse rel="help" href="/pulse";
                    style { (PreEscaped(STYLE)) }
                }
                body {
                    @if let Some(section) = self.section {
                        header {
                            a.skip href="#main" { "Skip to the content" }
                            a.brand href="/" { "Baton" }
                            nav aria-label="Sections" {
                                @for (name, path) in SECTIONS.into_iter().chain(ADMIN_SECTIONS.into_iter().filter(|_| self.is_admin)) {
                                    a href=(path) aria-current=[(name == section).then_some("page")] { (name) }
                                }
                            }
                            div.corner { (self.corner) }
                        }
                    }
                    div.banners {
                        p #stale role="alert" hidden {}
                        p #outage role="alert" hidden[self.outage.is_none()] {
                            @if let Some(outage) = self.outage { "No task can start or report: " (outage) "." }
                        }
                    }
                    div #gate {}
                    main #main data-mode=[mode] { (self.body) }
                    p #toast role="status" {}
                    script { (PreEscaped(SCRIPT)) }
                }
            }
        };
        let headers = [
            (header::CONTENT_TYPE, "text/html; charset=utf-8"),
            (header::CONTENT_SECURITY_POLICY, POLICY.as_str()),
            (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
            (header::REFERRER_POLICY, "same-origin"),
            (header::CACHE_CONTROL, "no-store"),
        ];
        (self.status, headers, show_marks(&page.into_string())).into_response()
    }
}

/// A mark of direction can make text read as other text, so it is shown as an escape. Only what a form sends back keeps it.
fn show_marks(page: &str) -> String {
    // Quotes are escaped in all text and values, so this is found only where the attribute begins.
    const VALUE: &str = " value=\"";
    let mut parts = page.split(VALUE);
    let mut shown = with_marks_shown(parts.next().unwrap_or_default()).into_owned();
    for part in parts {
        let (value, rest) = part.split_at(part.find('"').unwrap_or(0));
        shown.extend([VALUE, value, &with_marks_shown(rest)]);
    }
    shown
}

impl<E: Into<Problem>> From<E> for Mishap {
    fn from(error: E) -> Self {
        Self(error.into())
    }
}

impl IntoResponse for Mishap {
    fn into_response(self) -> Response {
        let Problem { status, detail } = self.0;
        let page = Page::notice(status, status.canonical_reason().unwrap_or_default(), &detail);
        if !status.is_server_error() {
            return page.into_response();
        }
        let body = html! { (page.body) p.as-of { "This page tries again by itself." } };
        Page { mode: Some(Mode::Failed), body, ..page }.into_response()
    }
}
