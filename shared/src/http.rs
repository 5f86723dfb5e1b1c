//! The HTTP client that the executor, the manager's webhooks and the Rust client all use.

use std::time::Duration;

use reqwest::{Client, redirect::Policy};
use url::{Host, Url};

use crate::{Failure, VERSION};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// A client for requests to the host of `url`. It follows no redirect, which would carry the body and the headers to a
/// place that nobody has named.
pub fn client(url: &Url) -> reqwest::Result<Client> {
    crate::install_tls();
    let mut client = Client::builder()
        .user_agent(format!("baton/{VERSION}"))
        .connect_timeout(CONNECT_TIMEOUT)
        .redirect(Policy::none());
    if is_loopback(url) {
        client = client.no_proxy();
    }
    if url.scheme() == "http" {
        // Loading the system's certificates takes time, and fails on a machine that has none.
        client = client.tls_certs_only([]);
    }
    client.build()
}

/// The error with its causes, less the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    Failure::from(error.without_url()).message
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Domain(name)) => name == "localhost" || name.ends_with(".localhost"),
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.to_canonical().is_loopback(),
        None => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_known_in_all_its_forms() {
        let loopback = |host| is_loopback(&Url::parse(&format!("http://{host}:1")).unwrap());
        assert!(["localhost", "LOCALHOST", "127.0.0.1", "127.8.0.1", "[::1]"].into_iter().all(loopback));
        assert!(!["example.com", "localhost.example.com", "192.0.2.1"].into_iter().any(loopback));
    }
}
