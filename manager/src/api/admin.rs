//! The routes for keys, sessions and the audit log.

use axum::http::StatusCode;
use baton_shared::{
    Label,
    api::{AuditPage, CreatedKey, Keys, NewKey, Scope, Sessions},
};
use serde_json::json;

use super::{
    Api, State,
    access::{Access, Caller},
    extract::{Body, Params},
    problem::{Outcome, Problem, created, ok},
    tokens,
};
use crate::store::{AuditFilter, AuditRow, CredentialKind, CredentialRow, Rights};

const MOST_KEYS: usize = 1_000;

impl Api {
    pub async fn create_key(&self, by: &Access, NewKey { name, mut scopes, apps, ttl }: NewKey) -> Outcome<CreatedKey> {
        let conflict = |detail: String| Err(Problem::new(StatusCode::CONFLICT, detail));
        Scope::check(&scopes, apps.as_deref())?;
        // It must leave room for `key:`.
        format!("key:{name}").parse::<Label>().map_err(|error| error.within("name"))?;
        if self.is_open() {
            return Err(tokens::needs_a_token());
        } else if self.keys().await?.keys.len() >= MOST_KEYS {
            return conflict(format!("there are {MOST_KEYS} keys, which is the limit; revoke some"));
        }
        scopes.sort();
        scopes.dedup();
        let expires_at = ttl.map(|ttl| tokens::expiry(self, Some(ttl))).transpose()?;
        let details = json!({"name": name, "scopes": scopes, "apps": apps, "expires_at": expires_at});
        let (named, rights) =
            ((CredentialKind::Key, Label::unchecked(&name)), Rights { scopes, apps, ..Rights::default() });
        let (row, token) = self.new_credential(named, rights, by.actor(), expires_at)?;
        let entry = AuditRow::new(self.now(), &by.actor(), "key.create", Some(&row.id), details);
        match self.node.reader().await?.add_credential(&row, &entry).await? {
            true => Ok(CreatedKey { id: row.id, token }),
            false => conflict(format!("name: there is a key named `{name}`; choose another name, or revoke that one")),
        }
    }

    pub async fn keys(&self) -> Outcome<Keys> {
        // Two managers may have made the last at once.
        let rows = self.node.reader().await?.list_credentials(CredentialKind::Key, None, None, 2 * MOST_KEYS).await?;
        Ok(Keys { keys: rows.into_iter().map(CredentialRow::view).collect() })
    }

    pub async fn sessions(&self, params: &Params) -> Outcome<Sessions> {
        let (actor, before, limit) = (params.get::<Label>("actor")?, params.get::<Label>("cursor")?, params.limit()?);
        let mut session = self.node.reader().await?;
        let rows =
            session.list_credentials(CredentialKind::Session, actor.as_deref(), before.as_deref(), limit + 1).await?;
        let next = rows.get(limit - 1).filter(|_| rows.len() > limit).map(|last| last.id.to_string());
        Ok(Sessions { sessions: rows.into_iter().take(limit).map(CredentialRow::view).collect(), next })
    }

    pub async fn audit_page(&self, params: &Params) -> Outcome<AuditPage> {
        let (actor, action, target) = (params.get("actor")?, params.get("action")?, params.get("target")?);
        let filter = AuditFilter { actor, action, target, before: params.get("cursor")? };
        Ok(self.node.reader().await?.audit_page(&filter, params.limit()?).await?)
    }
}

pub async fn create_key(api: State, caller: Caller, body: Body) -> Outcome {
    created(true, &api.create_key(&caller, body.fields()?).await?)
}

pub async fn keys(api: State) -> Outcome {
    ok(&api.keys().await?)
}

pub async fn delete_key(api: State, caller: Caller, params: Params) -> Outcome<StatusCode> {
    api.revoke(&caller, CredentialKind::Key, &params.path("id")?, "key.delete").await.map(|_| StatusCode::NO_CONTENT)
}

pub async fn sessions(api: State, params: Params) -> Outcome {
    ok(&api.sessions(&params).await?)
}

pub async fn end_session(api: State, caller: Caller, params: Params) -> Outcome<StatusCode> {
    api.revoke(&caller, CredentialKind::Session, &params.path("id")?, "session.end")
        .await
        .map(|_| StatusCode::NO_CONTENT)
}

pub async fn audit(api: State, params: Params) -> Outcome {
    ok(&api.audit_page(&params).await?)
}
