//! What a caller may do, and what a route asks of it.

use axum::http::StatusCode;
use baton_shared::{AppName, Label, Timestamp, api::TokenScope};
use serde::{Deserialize, Serialize};

use super::problem::{Outcome, Problem};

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
    /// It is for this task alone, and has no `scopes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<super::task_tokens::TaskGrant>,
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
