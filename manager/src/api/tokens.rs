//! Temporary tokens. Each carries what it may do, signed with the main token: so every manager can check one with no
//! storage, and changing the main token revokes them all.

use axum::http::StatusCode;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use baton_shared::{
    Invalid, Span, Timestamp,
    api::{Token, TokenRequest},
    config::Secret,
    json,
};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::{
    Api, State,
    access::Access,
    extract::Body,
    problem::{Outcome, Problem, created},
};

const PREFIX: &str = "baton1.";
/// So that a token fits in a header.
const MOST_APPS: usize = 64;

fn mac(main: &Secret, claims: &str) -> Option<Hmac<Sha256>> {
    Some(Hmac::new_from_slice(main.expose().as_bytes()).ok()?.chain_update(PREFIX).chain_update(claims))
}

impl Api {
    /// None if there is no main token to sign with.
    pub fn sign(&self, access: &Access) -> Option<String> {
        let claims = URL_SAFE_NO_PAD.encode(json::to_text(access));
        let signature = mac(self.token.as_ref()?, &claims)?.finalize().into_bytes();
        Some(format!("{PREFIX}{claims}.{}", URL_SAFE_NO_PAD.encode(signature)))
    }

    /// A word that only managers with this one's name, environment and token have.
    pub fn mark(&self) -> String {
        let of = format!("mark {} {}", self.node.settings.name, self.node.settings.env);
        let signature = self.token.as_ref().and_then(|token| mac(token, &of)).map(|mac| mac.finalize().into_bytes());
        signature.map(|bytes| URL_SAFE_NO_PAD.encode(&bytes[..6])).unwrap_or_default()
    }
}

pub fn verify(main: &Secret, token: &str) -> Option<Access> {
    let (claims, signature) = token.strip_prefix(PREFIX)?.split_once('.')?;
    mac(main, claims)?.verify_slice(&URL_SAFE_NO_PAD.decode(signature).ok()?).ok()?;
    serde_json::from_slice(&URL_SAFE_NO_PAD.decode(claims).ok()?).ok()
}

pub fn expiry(api: &Api, ttl: Option<Span>) -> Result<Timestamp, Invalid> {
    let ttl = ttl.unwrap_or(Span::seconds(3_600)).get();
    if ttl.is_zero() { Err(Invalid::at("ttl", "must be more than 0")) } else { Ok(api.now() + ttl) }
}

pub async fn create(api: State, body: Body) -> Outcome {
    let TokenRequest { mut scopes, apps, ttl } = body.fields()?;
    scopes.sort_by_key(|scope| *scope as u8);
    scopes.dedup();
    if scopes.is_empty() {
        return Err(Invalid::at("scopes", "give at least one of read, submit, manage and board").into());
    } else if apps.as_ref().is_some_and(|apps| !(1..=MOST_APPS).contains(&apps.len())) {
        return Err(Invalid::at("apps", format!("give from 1 to {MOST_APPS}, or leave it out for all")).into());
    }
    let expires_at = expiry(&api, ttl)?;
    let access = Access { scopes: Some(scopes), apps, expires_at: Some(expires_at), task: None };
    let token = api.sign(&access);
    let open = || {
        Problem::new(
            StatusCode::CONFLICT,
            "this manager has no `token`, so a limited one would limit nothing; set one first",
        )
    };
    created(true, &Token { token: token.ok_or_else(open)?, expires_at })
}
