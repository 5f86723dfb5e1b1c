//! The HTTP client of `http` methods and of the export of spans.

use std::{net::IpAddr, time::Duration};

use anyhow::Context;
use baton_shared::{Failure, VERSION};
use reqwest::{Client, Url, redirect::Policy};

const CONNECT_WITHIN: Duration = Duration::from_secs(10);

/// It follows no redirect, which would carry params and headers to a place that the config does not name.
pub fn client(url: &Url) -> anyhow::Result<Client> {
    baton_shared::install_tls();
    let mut client = Client::builder()
        .user_agent(format!("baton/{VERSION}"))
        .connect_timeout(CONNECT_WITHIN)
        .redirect(Policy::none());
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    if host == "localhost" || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback()) {
        client = client.no_proxy();
    }
    if url.scheme() == "http" {
        // Loading the system's certificates fails on a machine that has none.
        client = client.tls_certs_only([]);
    }
    client.build().context("cannot set up an HTTP client")
}

/// The error with its causes, less the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    Failure::from(error.without_url()).message
}
