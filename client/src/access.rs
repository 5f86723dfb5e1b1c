//! Tokens, named keys, sessions and the audit log.

use baton_shared::api::{AuditPage, CreatedKey, Credential, Keys, NewKey, NewToken, Sessions, Token, TokenRequest};
use reqwest::Method;

use crate::{Client, Result};

/// Which entries of the audit log to list. The default is the newest of all.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct AuditFilter {
    pub actor: Option<String>,
    pub action: Option<String>,
    pub target: Option<String>,
    pub limit: Option<u32>,
    /// The `next` of the page before.
    pub cursor: Option<String>,
}

impl Client {
    /// Makes a temporary token; this needs the main one.
    pub async fn create_token(&self, request: &TokenRequest) -> Result<Token> {
        self.call(Method::POST, &["v1", "tokens"]).body(request).read().await
    }

    /// The same, with any of the scopes.
    pub async fn create_token_with(&self, request: &NewToken) -> Result<Token> {
        self.call(Method::POST, &["v1", "tokens"]).body(request).read().await
    }

    pub async fn create_key(&self, key: &NewKey) -> Result<CreatedKey> {
        self.call(Method::POST, &["v1", "keys"]).body(key).read().await
    }

    pub async fn keys(&self) -> Result<Vec<Credential>> {
        self.call(Method::GET, &["v1", "keys"]).read().await.map(|reply: Keys| reply.keys)
    }

    /// Every manager refuses it within five seconds.
    pub async fn revoke_key(&self, id: &str) -> Result<()> {
        self.call(Method::DELETE, &["v1", "keys", id]).send().await
    }

    /// One page, newest first.
    pub async fn sessions(&self, actor: Option<&str>, cursor: Option<&str>) -> Result<Sessions> {
        self.call(Method::GET, &["v1", "sessions"]).query("actor", actor).query("cursor", cursor).read().await
    }

    pub async fn end_session(&self, id: &str) -> Result<()> {
        self.call(Method::DELETE, &["v1", "sessions", id]).send().await
    }

    /// One page, newest first.
    pub async fn audit(&self, filter: &AuditFilter) -> Result<AuditPage> {
        self.call(Method::GET, &["v1", "audit"])
            .query("actor", filter.actor.as_ref())
            .query("action", filter.action.as_ref())
            .query("target", filter.target.as_ref())
            .query("limit", filter.limit)
            .query("cursor", filter.cursor.as_ref())
            .read()
            .await
    }
}
