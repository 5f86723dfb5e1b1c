//! What a caller may do, and what a route asks of it.

use std::sync::Arc;

use axum::http::StatusCode;
use baton_shared::{AppName, Label, Timestamp, api::Scope, config::RoleSettings};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::problem::{Outcome, Problem};

/// What a route asks of its caller.
#[derive(Debug, Clone, Copy)]
pub enum Need {
    Nothing,
    /// Any one of these, and the application that the path names or leads to.
    AnyOf(&'static [Scope]),
    /// This, for every application.
    Everywhere(Scope),
    MainToken,
}

/// What the caller may do. The default is everything. Its JSON is what a temporary token carries.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Access {
    /// With none, it is the main token.
    pub scopes: Option<Vec<Scope>>,
    /// Applications and boards.
    pub apps: Option<Vec<AppName>>,
    pub expires_at: Option<Timestamp>,
    /// It is for this task alone, and has no `scopes`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub task: Option<super::task_tokens::TaskGrant>,
    /// The id of the key or session that it ends with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub credential: Option<Label>,
    /// Fires when that has been revoked.
    #[serde(skip)]
    pub revoked: Option<Arc<CancellationToken>>,
    /// As the audit log names the caller. With none, the manager lets everybody in.
    #[serde(skip)]
    pub actor: Option<Label>,
    /// A person's, each of which may be for other applications. `scopes` has those that hold in all of `apps`.
    #[serde(skip)]
    pub roles: Vec<RoleSettings>,
}

/// How a handler is given the caller's access.
pub type Caller = axum::Extension<Access>;

fn forbidden(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

impl Access {
    /// For the applications that these roles may read.
    pub fn of_roles(roles: Vec<RoleSettings>) -> Self {
        let access = Self { roles, scopes: Some(Vec::new()), ..Self::default() };
        match access.apps_with(Scope::Read) {
            Some(apps) if apps.is_empty() => {
                let is_admin = access.roles.iter().any(|role| role.scopes.contains(&Scope::Admin));
                Self { scopes: Some(Vec::from_iter(is_admin.then_some(Scope::Admin))), ..access }
            }
            apps => access.within(apps),
        }
    }

    /// Those of its applications in which its roles give this scope.
    fn apps_with(&self, scope: Scope) -> Option<Vec<AppName>> {
        let roles = self.roles.iter().filter(|role| scope.is_among(&role.scopes));
        match roles.map(|role| role.apps.as_ref()).collect::<Option<Vec<_>>>() {
            Some(lists) => Some(lists.into_iter().flatten().filter(|app| self.sees(app)).cloned().collect()),
            None => self.apps.clone(),
        }
    }

    fn within(self, apps: Option<Vec<AppName>>) -> Self {
        let access = Self { apps, ..self };
        let holds = |scope: &Scope| match (access.apps_with(*scope), &access.apps) {
            (Some(given), Some(all)) => all.iter().all(|app| given.contains(app)),
            (given, _) => given.is_none(),
        };
        Self { scopes: Some(Scope::all().iter().copied().filter(holds).collect()), ..access }
    }

    /// The same caller, in only the applications where it has this scope.
    pub fn for_scope(&self, scope: Scope) -> Outcome<Self> {
        match self.apps_with(scope) {
            _ if self.roles.is_empty() && self.has(scope) => Ok(self.clone()),
            Some(apps) if apps.is_empty() => Err(forbidden(format!("Authorization: this needs the scope \"{scope}\""))),
            apps => Ok(self.clone().within(apps)),
        }
    }

    /// Whether it has this scope in that application, or with none in any.
    pub fn may(&self, scope: Scope, app: Option<&str>) -> bool {
        self.for_scope(scope).is_ok_and(|access| app.is_none_or(|app| access.sees(app)))
    }

    pub fn has(&self, scope: Scope) -> bool {
        self.scopes.as_ref().is_none_or(|scopes| scope.is_among(scopes))
    }

    pub fn actor(&self) -> Label {
        self.actor.clone().unwrap_or_else(|| Label::unchecked(crate::store::AuditRow::ANONYMOUS))
    }

    /// `app` is as tasks have it, so `board:NAME` for a job.
    pub fn sees(&self, app: &str) -> bool {
        let is_it = |own: &AppName| own.as_str() == app || AppName::of_board(own).as_str() == app;
        self.apps.as_ref().is_none_or(|apps| apps.iter().any(is_it))
    }

    pub fn check(&self, app: &str) -> Outcome<()> {
        let whose = if self.roles.is_empty() { "the token is not" } else { "you have no role that allows it" };
        if self.sees(app) { Ok(()) } else { Err(forbidden(format!("Authorization: {whose} for this application"))) }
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
            Need::AnyOf(scopes) if scopes.iter().any(|scope| self.has(*scope)) => return Ok(()),
            Need::AnyOf(scopes) => {
                (false, format!("a scope among {}", baton_shared::json::to_text(&with_manage(scopes))))
            }
            Need::Everywhere(scope) => {
                (self.has(scope) && self.apps.is_none(), format!("the scope \"{scope}\" for every application"))
            }
            Need::MainToken => (self.scopes.is_none(), "the manager's own token".to_owned()),
        };
        if allowed { Ok(()) } else { Err(forbidden(format!("Authorization: this route needs {needed}"))) }
    }
}

/// These scopes, and `manage` if one of them is a part of that.
pub fn with_manage(scopes: &[Scope]) -> Vec<Scope> {
    let has_part =
        scopes.iter().any(|scope| Scope::PARTS_OF_MANAGE.contains(scope)) && !scopes.contains(&Scope::Manage);
    scopes.iter().copied().chain(has_part.then_some(Scope::Manage)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_roles_give_no_scope_in_each_others_applications() {
        let roles = r#"[{"groups":["a"],"scopes":["read"]},{"groups":["b"],"scopes":["retry","edit"],"apps":["shop"]},
            {"groups":["c"],"scopes":["manage"],"apps":["mail"]}]"#;
        let access = Access::of_roles(baton_shared::json::parse(roles).unwrap());
        assert!(access.sees("other") && !access.has(Scope::Retry) && access.for_scope(Scope::Admin).is_err());
        let apps = |scope| ["shop", "mail", "other"].map(|app| access.may(scope, Some(app)));
        assert_eq!([apps(Scope::Retry), apps(Scope::Delete)], [[true, true, false], [false, true, false]]);
        let retrying = access.for_scope(Scope::Retry).unwrap();
        assert!(retrying.has(Scope::Read) && retrying.has(Scope::Edit) && !retrying.has(Scope::Delete));
    }
}
