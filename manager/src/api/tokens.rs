//! Temporary tokens. Each carries what it may do, signed with the main token: so every manager can check one with no
//! storage, and changing the main token revokes them all.

use axum::http::StatusCode;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use baton_shared::{
    Invalid, Span, Timestamp,
    api::{NewToken, Scope, Token},
    config::Secret,
    json,
};
use hmac::{Hmac, KeyInit, Mac};
use serde::{Serialize, de::DeserializeOwned};
use sha2::Sha256;

use super::{
    Api, State,
    access::{Access, Caller},
    extract::Body,
    problem::{Outcome, Problem, created},
};
use crate::store::AuditRow;

/// What a temporary token begins with. Whatever else is signed has another prefix, and so cannot pass for one.
pub const TOKEN: &str = "baton1.";

fn mac(signer: &Secret, prefix: &str, claims: &str) -> Option<Hmac<Sha256>> {
    Some(Hmac::new_from_slice(signer.expose().as_bytes()).ok()?.chain_update(prefix).chain_update(claims))
}

impl Api {
    pub(super) fn main_tokens(&self) -> impl Iterator<Item = &Secret> {
        self.settings.token.iter().chain(&self.settings.other_tokens)
    }

    /// The first signs, and any may have signed.
    fn signers(&self) -> impl Iterator<Item = &Secret> {
        let oidc = self.settings.oidc.iter().filter(|_| self.settings.token.is_none());
        self.main_tokens().chain(oidc.flat_map(|oidc| &oidc.client_secret))
    }

    /// None if there is nothing to sign with.
    pub fn sign(&self, prefix: &str, value: &impl Serialize) -> Option<String> {
        let claims = URL_SAFE_NO_PAD.encode(json::to_text(value));
        let signature = mac(self.signers().next()?, prefix, &claims)?.finalize().into_bytes();
        Some(format!("{prefix}{claims}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }

    /// What was signed, and its signer.
    pub fn verify<T: DeserializeOwned>(&self, prefix: &str, signed: &str) -> Option<(T, &Secret)> {
        let (claims, signature) = signed.strip_prefix(prefix)?.split_once('.')?;
        let signature = URL_SAFE_NO_PAD.decode(signature).ok()?;
        let has_signed =
            |signer: &&Secret| mac(signer, prefix, claims).is_some_and(|mac| mac.verify_slice(&signature).is_ok());
        let signer = self.signers().find(has_signed)?;
        Some((serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).ok()?).ok()?, signer))
    }

    /// A word that only managers with this one's name and environment, and with that secret, have.
    pub fn mark(&self, signer: &Secret) -> String {
        let of = format!("mark {} {}", self.node.settings.name, self.node.settings.env);
        mac(signer, TOKEN, &of).map(|mac| URL_SAFE_NO_PAD.encode(&mac.finalize().into_bytes()[..6])).unwrap_or_default()
    }

    pub fn marks(&self) -> impl Iterator<Item = String> {
        self.signers().map(|signer| self.mark(signer))
    }

    /// That of the main token which this is, or which has signed it.
    pub fn mark_behind(&self, token: &str) -> Option<String> {
        let signer = self.main_token(token).or_else(|| Some(self.verify::<Access>(TOKEN, token)?.1))?;
        Some(self.mark(signer))
    }
}

pub fn expiry(api: &Api, ttl: Option<Span>) -> Result<Timestamp, Invalid> {
    let ttl = ttl.unwrap_or(Span::seconds(3_600)).get();
    if ttl.is_zero() { Err(Invalid::at("ttl", "must be more than 0")) } else { Ok(api.now() + ttl) }
}

pub fn needs_a_token() -> Problem {
    Problem::new(
        StatusCode::CONFLICT,
        "this manager has no `token`, so a limited one would limit nothing; set one first",
    )
}

pub async fn create(api: State, caller: Caller, body: Body) -> Outcome {
    let NewToken { mut scopes, apps, ttl } = body.fields()?;
    scopes.sort();
    scopes.dedup();
    Scope::check(&scopes, apps.as_deref())?;
    let expires_at = expiry(&api, ttl)?;
    let details = serde_json::json!({"scopes": scopes, "apps": apps, "expires_at": expires_at});
    let access = Access { scopes: Some(scopes), apps, expires_at: Some(expires_at), ..Access::default() };
    let token = api.sign(TOKEN, &access).ok_or_else(needs_a_token)?;
    api.node
        .reader()
        .await?
        .add_entry(&AuditRow::new(api.now(), &caller.actor(), "token.create", None, details))
        .await?;
    created(true, &Token { token, expires_at })
}
