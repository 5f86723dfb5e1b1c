//! Who may call: the token, and without one the rules that keep web pages away from a local manager.

use std::{net::IpAddr, sync::Arc};

use axum::{
    extract::Request,
    http::{HeaderMap, HeaderName, StatusCode, header},
    middleware::Next,
    response::Response,
};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{
    Api, State,
    problem::{Outcome, Problem},
};

pub async fn guard(api: State, request: Request, next: Next) -> Outcome<Response> {
    if !matches!(request.uri().path(), "/healthz" | "/readyz") {
        admit(&api, request.headers())?;
    }
    Ok(next.run(request).await)
}

fn text(headers: &HeaderMap, name: HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

fn admit(api: &Arc<Api>, headers: &HeaderMap) -> Outcome<()> {
    let Some(token) = &api.token else {
        check_host(headers)?;
        return check_origin(headers);
    };
    let bearer = text(headers, header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    match bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        Some((_, given)) if same(given.trim(), token.expose()) => Ok(()),
        Some(_) => Err(Problem::new(StatusCode::UNAUTHORIZED, "Authorization: the token is not valid")),
        None => Err(Problem::new(StatusCode::UNAUTHORIZED, "Authorization: this manager needs `Bearer` and its token")),
    }
}

/// In a time that tells nothing of either, their lengths included.
fn same(a: &str, b: &str) -> bool {
    Sha256::digest(a).as_slice().ct_eq(Sha256::digest(b).as_slice()).into()
}

/// A page can point its own host name at 127.0.0.1, and would then count as the same origin.
fn check_host(headers: &HeaderMap) -> Outcome<()> {
    let host = text(headers, header::HOST).unwrap_or("localhost");
    let name = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok()).map_or(host, |(name, _)| name);
    let is_local = name.eq_ignore_ascii_case("localhost")
        || name.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    if is_local {
        Ok(())
    } else {
        Err(Problem::new(
            StatusCode::FORBIDDEN,
            "Host: with no token set, only localhost and loopback addresses are served",
        ))
    }
}

fn check_origin(headers: &HeaderMap) -> Outcome<()> {
    let origin = text(headers, header::ORIGIN).map(|origin| origin.split_once("://").map_or("", |(_, host)| host));
    match origin {
        Some(origin) if !text(headers, header::HOST).is_some_and(|host| host.eq_ignore_ascii_case(origin)) => {
            Err(Problem::new(StatusCode::FORBIDDEN, "Origin: requests from other web origins are refused"))
        }
        _ => Ok(()),
    }
}
