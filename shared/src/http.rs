//! The HTTP client that the executor, the manager's webhooks and the Rust client all use.

use std::time::{Duration, SystemTime};

use reqwest::{
    Client,
    header::{DATE, HeaderMap, RETRY_AFTER},
    redirect::Policy,
};
use url::{Host, Url};

use crate::{Failure, VERSION};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(24 * 3600);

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
    if url.scheme() == "http" && (is_loopback(url) || !has_proxy_over_tls()) {
        // Loading the system's certificates takes time, and fails on a machine that has none.
        client = client.tls_certs_only([]);
    }
    client.build()
}

/// The error with its causes, less the URL, which may hold a secret.
pub fn describe(error: reqwest::Error) -> String {
    Failure::from(error.without_url()).message
}

/// How long a server asks to be left alone, up to a day. A date is measured against the server's own clock if it gives
/// that. A wait of nothing counts as no request, or a caller would spend all its tries at once.
pub fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| headers.get(name)?.to_str().ok();
    let date = |name| {
        let lenient = |text| chrono::DateTime::parse_from_rfc2822(text).ok().map(SystemTime::from);
        text(name).and_then(|text| httpdate::parse_http_date(text).ok().or_else(|| lenient(text)))
    };
    let wait = match text(RETRY_AFTER)?.parse::<f64>() {
        Ok(seconds) if seconds.is_nan() => return None,
        Ok(seconds) => Duration::try_from_secs_f64(seconds.min(LONGEST_RETRY_AFTER.as_secs_f64())).ok()?,
        Err(_) => date(RETRY_AFTER)?.duration_since(date(DATE).unwrap_or_else(SystemTime::now)).ok()?,
    };
    Some(wait.min(LONGEST_RETRY_AFTER)).filter(|wait| !wait.is_zero())
}

fn has_proxy_over_tls() -> bool {
    let proxies = ["HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"].map(std::env::var);
    proxies.into_iter().flatten().any(|proxy| proxy.to_lowercase().starts_with("https:"))
}

pub(crate) fn is_loopback(url: &Url) -> bool {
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
    fn retry_after_is_read_in_all_its_forms() {
        for (text, seconds) in [
            ("120", Some(120)),
            ("99999999999999999999999", Some(86_400)),
            ("Sun, 06 Nov 1994 08:50:00 GMT", Some(60)),
            ("Sunday, 06-Nov-94 08:50:00 GMT", Some(60)),
            ("Sun Nov  6 08:50:00 1994", Some(60)),
            ("Sun, 06 Nov 1994 08:00:00 GMT", None),
            ("0", None),
            ("-1", None),
            ("nan", None),
            ("soon", None),
        ] {
            let headers = [(RETRY_AFTER, text), (DATE, "Sun, 06 Nov 1994 08:49:00 GMT")];
            let headers = headers.into_iter().map(|(name, value)| (name, value.parse().unwrap())).collect();
            assert_eq!(retry_after(&headers), seconds.map(Duration::from_secs), "{text}");
        }
    }

    #[test]
    fn loopback_is_known_in_all_its_forms() {
        let loopback = |host| is_loopback(&Url::parse(&format!("http://{host}:1")).unwrap());
        assert!(["localhost", "LOCALHOST", "127.0.0.1", "127.8.0.1", "[::1]"].into_iter().all(loopback));
        assert!(!["example.com", "localhost.example.com", "192.0.2.1"].into_iter().any(loopback));
    }
}
