//! Finds out who is calling, and checks that against the route. With no token set, it keeps web pages away from a
//! local manager.

use std::{net::IpAddr, time::Duration};

use axum::{
    extract::{FromRequestParts, Request},
    http::{HeaderMap, HeaderName, StatusCode, header},
    middleware::Next,
    response::Response,
};
use baton_shared::{AppName, Label, TaskId, api::Scope, config::Secret};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    Api,
    access::{Access, Need},
    credentials::{self, refusal},
    extract::Params,
    outline,
    problem::{Outcome, Problem},
    tokens,
};
use crate::{runtime::acting, store::CredentialKind};

/// What every route's requests go through.
pub async fn check(
    api: &Api,
    (path, need, query): (&str, Need, &[&str]),
    request: Request,
    next: Next,
) -> Outcome<Response> {
    if matches!(need, Need::Nothing) {
        return Ok(next.run(request).await);
    }
    let (mut parts, body) = request.into_parts();
    let access = api.identify(&parts.headers).await?;
    if let Some(grant) = &access.task {
        let params = Params::from_request_parts(&mut parts, &()).await?;
        Box::pin(grant.check(api, &parts.method, path, &params)).await?;
    } else {
        access.meets(need)?;
    }
    if access.apps.is_some() || parts.uri.query().is_some() {
        let params = Params::from_request_parts(&mut parts, &()).await?;
        params.only(query)?;
        if path.starts_with("/v1/tasks/{id}") && access.apps.is_some() {
            // Boxed, or every request that waits would hold room for this read.
            access.check(Box::pin(api.brief_task(&params.path::<TaskId>("id")?)).await?.app())?;
        } else if path.starts_with("/v1/boards/") {
            access.check(&params.path::<AppName>("board")?)?;
        } else if path.starts_with("/v1/apps/") {
            access.check(&params.path::<AppName>("name")?)?;
        }
    }
    let is_output = path.ends_with("/stream") || path.ends_with("/state");
    let hides_values = path.starts_with("/v1/tasks/{id}") && !is_output && !access.has(Scope::Read);
    let actor = access.actor();
    parts.extensions.insert(access);
    let reply = acting::as_actor(actor, next.run(Request::from_parts(parts, body))).await;
    if hides_values { outline::of_reply(reply).await } else { Ok(reply) }
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

impl Api {
    /// Whether it lets everybody in.
    pub fn is_open(&self) -> bool {
        self.settings.token.is_none() && self.settings.oidc.is_none()
    }

    pub async fn identify(&self, headers: &HeaderMap) -> Outcome<Access> {
        if self.is_open() {
            self.check_host(headers)?;
            return self.check_origin(headers).map(|()| Access::default());
        }
        let bearer = text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
        match bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
            Some((_, given)) => self.access_of(given.trim()).await,
            None => {
                Err(Problem::new(StatusCode::UNAUTHORIZED, "Authorization: this manager needs `Bearer` and its token"))
            }
        }
    }

    pub(super) fn main_token(&self, given: &str) -> Option<&Secret> {
        self.main_tokens().find(|main| same(given, main.expose()))
    }

    /// What a main token, a key or a temporary token may do now.
    pub async fn access_of(&self, given: &str) -> Outcome<Access> {
        let named = |actor, access| Access { actor: Some(Label::unchecked(actor)), ..access };
        if self.main_token(given).is_some() {
            return Ok(named("token", Access::default()));
        } else if let Some(id) = credentials::id_in(CredentialKind::Key, given) {
            return self.unexpired(self.access_by(id, Some(given)).await?);
        }
        // The identity provider knows the client's secret too, so that must not be able to sign for every scope.
        let may_be_signed = |access: &Access| access.task.is_some() || self.settings.token.is_some();
        let access = self.verify(tokens::TOKEN, given).map(|(access, _)| access).filter(may_be_signed);
        let mut access = self.unexpired(access.ok_or_else(|| refusal("is not valid"))?)?;
        if let Some(key) = &access.credential {
            access.revoked = self.access_by(key, None).await?.revoked;
        }
        Ok(named(if access.task.is_some() { "task token" } else { "temporary token" }, access))
    }

    pub async fn access_of_session(&self, given: &str) -> Outcome<Access> {
        let id = credentials::id_in(CredentialKind::Session, given).ok_or_else(|| refusal("is not valid"))?;
        self.unexpired(self.access_by(id, Some(given)).await?)
    }

    fn unexpired(&self, access: Access) -> Outcome<Access> {
        if access.expires_at.is_none_or(|at| at > self.now()) { Ok(access) } else { Err(refusal("has expired")) }
    }

    /// Resolves when a reply that stays open must end: the manager is stopping, or the caller's rights have ended.
    pub async fn closing(&self, access: &Access) {
        let left = access.expires_at.map_or(Duration::MAX, |at| at.since(self.now()));
        let stop = tokio::time::timeout(left, self.node.shutdown.stop.cancelled());
        let _ = match &access.revoked {
            Some(revoked) => revoked.run_until_cancelled(stop).await,
            None => Some(stop.await),
        };
    }
}

/// In a time that tells nothing of either, their lengths included.
fn same(a: &str, b: &str) -> bool {
    Sha256::digest(a).as_slice().ct_eq(Sha256::digest(b).as_slice()).into()
}

impl Api {
    /// A page can point its own host name at 127.0.0.1, and would then count as the same origin.
    fn check_host(&self, headers: &HeaderMap) -> Outcome<()> {
        let host = text(headers, header::HOST).unwrap_or("localhost");
        let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
        let is_local = name.eq_ignore_ascii_case("localhost")
            || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
        if is_local || self.settings.public_url.as_ref().is_some_and(|url| url.host().eq_ignore_ascii_case(name)) {
            return Ok(());
        }
        let detail =
            "Host: with no token set, only localhost, loopback addresses and the host of `public_url` are served";
        Err(Problem::new(StatusCode::FORBIDDEN, detail))
    }

    pub fn check_origin(&self, headers: &HeaderMap) -> Outcome<()> {
        let Some(origin) = text(headers, header::ORIGIN) else { return Ok(()) };
        let own_host = origin.split_once("://").map_or("", |(_, host)| host);
        // A proxy may rewrite `Host`. The browser's own word holds there too, but it gives none over plain HTTP.
        let is_own = text(headers, header::HOST).is_some_and(|host| host.eq_ignore_ascii_case(own_host))
            || headers.get("sec-fetch-site").is_some_and(|site| site == "same-origin")
            || self.settings.public_url.as_ref().is_some_and(|url| url.origin().eq_ignore_ascii_case(origin));
        let detail = "Origin: requests from other web origins are refused; behind a proxy, set `public_url`";
        if is_own { Ok(()) } else { Err(Problem::new(StatusCode::FORBIDDEN, detail)) }
    }
}
