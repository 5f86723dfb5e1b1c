//! Reads the URLs of Redis servers.

use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo};
use url::Url;

use crate::{Invalid, config::Secret};

/// Anywhere but in `url`, `host:port` will do.
pub(super) fn read(place: &str, url: &Secret) -> Result<ConnectionInfo, Invalid> {
    let text = url.expose();
    let full = if text.contains("://") || place == "url" { text.to_owned() } else { format!("redis://{text}") };
    let server = full.as_str().into_connection_info().map_err(|_| {
        Invalid::at(place, "expected a URL like redis://user:password@host:6379/0, or rediss:// for TLS")
    })?;
    // Other clients take TLS as an option. The driver would pass over it, and send the password in the clear.
    let asks_for_tls = |(name, value): (&str, &str)| {
        (name.starts_with("ssl") || name.starts_with("tls")) && !["false", "0", "no", "none"].contains(&value)
    };
    let options: Vec<(String, String)> =
        Url::parse(&full.to_lowercase()).map(|url| url.query_pairs().into_owned().collect()).unwrap_or_default();
    let is_unchecked = |(name, value): &(String, String)| name == "ssl_cert_reqs" && value.ends_with("none");
    match server.addr().clone() {
        ConnectionAddr::Tcp(..) if options.iter().any(|(name, value)| asks_for_tls((name, value))) => {
            Err(Invalid::at(place, "has an option for TLS, which Baton does not read; use rediss:// for TLS"))
        }
        ConnectionAddr::TcpTls { host, port, tls_params, .. } if options.iter().any(is_unchecked) => {
            Ok(server.set_addr(ConnectionAddr::TcpTls { host, port, insecure: true, tls_params }))
        }
        _ => Ok(server),
    }
}

/// Another server, reached with the same user, password and TLS as `login`.
pub(super) fn at_address(login: &ConnectionInfo, host: String, port: u16) -> ConnectionInfo {
    login.clone().set_addr(match login.addr().clone() {
        ConnectionAddr::TcpTls { insecure, tls_params, .. } => {
            ConnectionAddr::TcpTls { host, port, insecure, tls_params }
        }
        _ => ConnectionAddr::Tcp(host, port),
    })
}

/// A listed node of a cluster takes from `login` the TLS and the password that it does not give itself.
pub(super) fn completed(node: ConnectionInfo, login: &ConnectionInfo) -> ConnectionInfo {
    let source = if node.redis_settings().password().is_some() { &node } else { login };
    let user = source.redis_settings().clone();
    match node.addr().clone() {
        ConnectionAddr::Tcp(host, port) => at_address(login, host, port),
        _ => node,
    }
    .set_redis_settings(user)
}
