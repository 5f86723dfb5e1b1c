//! Reads a PostgreSQL URL as libpq does, or refuses it. The driver would pass over any option that it does not know.

use std::{fs::File, path::Path};

use baton_shared::Invalid;
use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

use super::Warning;

/// The driver reads these, and `options[NAME]`.
const FOLLOWED: [&str; 13] = [
    "host",
    "hostaddr",
    "port",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
    "statement-cache-capacity",
];

/// These protect nothing, and Baton has its own values for them.
const WITHOUT_EFFECT: [&str; 11] = [
    "connect_timeout",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_count",
    "tcp_user_timeout",
    "client_encoding",
    "fallback_application_name",
    "load_balance_hosts",
    "sslcompression",
    "sslsni",
];

/// What the driver cannot do: the option, its environment variable, and the values that ask for nothing more.
const UNSUPPORTED: [(&str, Option<&str>, &[&str]); 15] = [
    ("channel_binding", Some("PGCHANNELBINDING"), &["disable", "prefer"]),
    ("gssencmode", Some("PGGSSENCMODE"), &["disable", "prefer"]),
    ("require_auth", Some("PGREQUIREAUTH"), &[]),
    ("requirepeer", Some("PGREQUIREPEER"), &[]),
    ("sslcertmode", Some("PGSSLCERTMODE"), &["allow"]),
    ("sslcrl", Some("PGSSLCRL"), &[]),
    ("sslcrldir", Some("PGSSLCRLDIR"), &[]),
    ("sslnegotiation", Some("PGSSLNEGOTIATION"), &["postgres"]),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION"), &["TLSv1", "TLSv1.1", "TLSv1.2"]),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION"), &["TLSv1.3"]),
    ("sslpassword", None, &[]),
    ("passfile", None, &[]),
    ("service", None, &[]),
    ("replication", None, &[]),
    ("target_session_attrs", None, &["any", "read-write", "primary"]),
];

const SSL_MODES: &str = "disable, allow, prefer, require, verify-ca or verify-full";

pub struct PostgresUrl {
    pub options: PgConnectOptions,
    pub warnings: Vec<Warning>,
}

type Environment<'a> = &'a dyn Fn(&str) -> Option<String>;

/// No error or warning repeats a value, since any may be a password.
pub fn read(text: &str, environment: Environment) -> Result<PostgresUrl, Invalid> {
    let mut url = split(text)?;
    let (mut kept, mut warnings, mut wants_tls) = (Vec::new(), Vec::new(), false);
    for (name, value) in url.query_pairs() {
        match (usual_name(&name), &*value) {
            ("ssl", "true") | ("requiressl", "1") => wants_tls = true,
            ("ssl", "false") | ("requiressl", "0") => {}
            ("ssl" | "requiressl", _) => return Err(Invalid::new(format!("use `sslmode` in place of `{name}`"))),
            ("host" | "hostaddr" | "port", list) if list.contains(',') => return Err(several_hosts()),
            (name, _) if FOLLOWED.contains(&name) || (name.starts_with("options[") && name.ends_with(']')) => {
                kept.push((name.to_owned(), value.to_string()));
            }
            (name, _) if WITHOUT_EFFECT.contains(&name) => warnings
                .push(Warning::new(format!("the option `{name}` has no effect on Baton"), "remove it from the URL")),
            (name, value) => check_unsupported(name, value, &format!("the option `{name}`"))?,
        }
    }
    for (name, variable, _) in UNSUPPORTED.iter().filter(|(name, ..)| url.query_pairs().all(|pair| pair.0 != *name)) {
        if let Some((variable, value)) = variable.and_then(|variable| Some((variable, environment(variable)?))) {
            check_unsupported(name, &value, &format!("the environment variable {variable}"))?;
        }
    }
    wants_tls |= environment("PGREQUIRESSL").is_some_and(|value| value.starts_with('1'));
    let mut take = |name: &str, variable| {
        let given = kept.extract_if(.., |(other, _)| other == name).last();
        given.map(|(_, value)| value).or_else(|| environment(variable)).filter(|value| !value.is_empty())
    };
    let (mode, root) = (take("sslmode", "PGSSLMODE"), take("sslrootcert", "PGSSLROOTCERT"));
    url.query_pairs_mut().clear().extend_pairs(kept);
    let options = PgConnectOptions::from_url(&url).map_err(|_| not_a_url())?;
    let mode = mode.map(|mode| mode.parse().map_err(|_| Invalid::new(format!("`sslmode` must be {SSL_MODES}"))));
    let mode = match mode.transpose()? {
        None if root.as_deref() == Some("system") => PgSslMode::VerifyFull,
        None | Some(PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer) if wants_tls => PgSslMode::Require,
        mode => mode.unwrap_or_default(),
    };
    let usual_root = environment("HOME").map(|home| format!("{home}/.postgresql/root.crt"));
    let options = with_tls(options, mode, root, usual_root, &mut warnings)?;
    Ok(PostgresUrl { options, warnings })
}

fn split(text: &str) -> Result<Url, Invalid> {
    let authority = text.split(['/', '?']).nth(2).unwrap_or_default();
    if authority.rsplit('@').next().is_some_and(|hosts| hosts.contains(',')) {
        return Err(several_hosts());
    }
    // Either is the sign of a password that was not escaped. All that follows a `#` would be lost.
    let is_whole = |url: &Url| url.fragment().is_none() && (authority.contains('@') || !url.path().contains('@'));
    Url::parse(text).ok().filter(is_whole).ok_or_else(not_a_url)
}

fn not_a_url() -> Invalid {
    Invalid::new("is not a valid PostgreSQL URL; in a password, write any of `/?#&@` as %2F, %3F, %23, %26 and %40")
}

fn several_hosts() -> Invalid {
    Invalid::new("names several hosts, but Baton takes one; give a name or a proxy that leads to the primary")
}

/// The driver has other spellings of its own.
fn usual_name(name: &str) -> &str {
    match name {
        "ssl-mode" => "sslmode",
        "ssl-root-cert" | "ssl-ca" => "sslrootcert",
        "ssl-cert" => "sslcert",
        "ssl-key" => "sslkey",
        other => other,
    }
}

fn check_unsupported(name: &str, value: &str, source: &str) -> Result<(), Invalid> {
    let Some((.., harmless)) = UNSUPPORTED.iter().find(|(known, ..)| *known == name) else {
        // Anything else may be the rest of a password.
        let is_option = !value.is_empty()
            && !value.contains('@')
            && name.chars().all(|c| c.is_ascii_alphabetic() || "_-".contains(c));
        return Err(if is_option { Invalid::unknown("option", name, &FOLLOWED) } else { not_a_url() });
    };
    if value.is_empty() || harmless.contains(&value) {
        return Ok(());
    }
    let fix = match (name, harmless) {
        ("channel_binding", _) => "remove it, and check the server with `sslmode=verify-full`".to_owned(),
        ("sslpassword", _) => "remove it, and give an `sslkey` that is not encrypted".to_owned(),
        ("passfile", _) => "remove it, and name the file in the environment variable PGPASSFILE".to_owned(),
        (_, []) => "remove it".to_owned(),
        (_, harmless) => format!("remove it, or make it {}", harmless.join(" or ")),
    };
    Err(Invalid::new(format!("Baton cannot do what {source} asks for; {fix}")))
}

fn with_tls(
    options: PgConnectOptions,
    mode: PgSslMode,
    root: Option<String>,
    usual_root: Option<String>,
    warnings: &mut Vec<Warning>,
) -> Result<PgConnectOptions, Invalid> {
    let stronger = "use `sslmode=verify-full`";
    let root = match (root, mode) {
        // The driver always trusts the system's authorities. The empty list replaces what it read from PGSSLROOTCERT.
        (Some(root), PgSslMode::VerifyFull) if root == "system" => {
            return Ok(options.ssl_mode(mode).ssl_root_cert_from_pem(Vec::new()));
        }
        (Some(root), _) if root == "system" => {
            return Err(Invalid::new("`sslrootcert=system` needs `sslmode=verify-full`"));
        }
        (Some(_), PgSslMode::Allow | PgSslMode::Prefer) => {
            warnings.push(Warning::new("with this `sslmode`, `sslrootcert` does not protect the connection", stronger));
            None
        }
        (_, PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer) => None,
        (root, _) => root.or(usual_root.filter(|path| Path::new(path).is_file())),
    };
    let Some(root) = root else { return Ok(options.ssl_mode(mode)) };
    // The driver takes a variable that holds the certificate itself.
    let options = if root.trim_start().starts_with("-----BEGIN") {
        options.ssl_root_cert_from_pem(root.into_bytes())
    } else {
        File::open(&root)
            .map_err(|error| Invalid::new(format!("the file of `sslrootcert` cannot be read: {error}")))?;
        options.ssl_root_cert(root)
    };
    if matches!(mode, PgSslMode::VerifyFull) {
        return Ok(options.ssl_mode(mode));
    }
    let detail = "the server's name is not checked, and the system's authorities are trusted as well as `sslrootcert`";
    warnings.push(Warning::new(detail, stronger));
    Ok(options.ssl_mode(PgSslMode::VerifyCa))
}
