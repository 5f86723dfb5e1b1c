//! The settings of `HttpService`: where it listens, and who may call it.

use serde::{Deserialize, Deserializer, de::Error};
use url::Url;

use super::{Listen, PublicUrl, Secret, settings::several};
use crate::{AppName, Invalid, Json, api::Scope, json::from_text};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpSettings {
    #[serde(deserialize_with = "from_text")]
    pub listen: Listen,
    /// The first of the config's `token`. It signs temporary tokens.
    #[serde(skip)]
    pub token: Option<Secret>,
    /// The rest of them, which are accepted too.
    #[serde(rename = "token", deserialize_with = "one_or_more")]
    pub other_tokens: Vec<Secret>,
    pub oidc: Option<OidcSettings>,
    /// What the people who sign in by `oidc` may do.
    pub roles: Vec<RoleSettings>,
    /// Where browsers reach the manager, if that is through a proxy.
    pub public_url: Option<PublicUrl>,
    /// The pages that may call the routes of a task's token.
    #[serde(deserialize_with = "origins")]
    pub cors_origins: Vec<String>,
}

impl Default for HttpSettings {
    fn default() -> Self {
        Self {
            listen: Listen::On("127.0.0.1:7420".to_owned()),
            token: None,
            other_tokens: Vec::new(),
            oidc: None,
            roles: Vec::new(),
            public_url: None,
            cors_origins: Vec::new(),
        }
    }
}

impl HttpSettings {
    /// For `cors_origins`. It is given as a browser writes it, so that it can be compared as text.
    pub fn origin(text: &str) -> Result<String, Invalid> {
        let url =
            url::Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && url.path() == "/");
        let origin = url.filter(|_| !text.contains('*')).map(|url| url.origin().ascii_serialization());
        origin.ok_or_else(|| Invalid::new(format!("`{text:.100}` is not an origin such as https://example.com")))
    }

    /// An empty token, as `[token:]` gives, is no token.
    pub(super) fn checked(mut self) -> Result<Self, Invalid> {
        self.other_tokens.retain(|token| !token.expose().is_empty());
        self.token = (!self.other_tokens.is_empty()).then(|| self.other_tokens.remove(0));
        for (index, role) in self.roles.iter().enumerate() {
            let has_groups =
                if role.groups.is_empty() { Err(Invalid::at("groups", "give at least one")) } else { Ok(()) };
            let checked = has_groups.and(Scope::check(&role.scopes, role.apps.as_deref()));
            checked.map_err(|error| error.within(format!("roles[{index}]")))?;
        }
        match &self.oidc {
            None if self.roles.is_empty() => {}
            None => return Err(Invalid::at("roles", "are for people who sign in, so give `oidc` too")),
            Some(_) if self.roles.is_empty() => return Err(Invalid::at("roles", "with none, nobody could sign in")),
            Some(oidc) => oidc.check(self.token.is_some()).map_err(|error| error.within("oidc"))?,
        }
        Ok(self)
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct OidcSettings {
    /// Exactly as the provider gives it in its tokens.
    pub issuer: String,
    #[serde(deserialize_with = "from_text")]
    pub client_id: String,
    pub client_secret: Option<Secret>,
    /// `groups` by default. Dots lead into an object, as in `realm_access.roles`.
    pub groups_claim: Option<String>,
    /// What to ask the provider for, in place of `email`, `profile` and `groups`.
    pub scopes: Option<Vec<String>>,
}

impl OidcSettings {
    fn check(&self, has_token: bool) -> Result<(), Invalid> {
        let is_safe = |url: Url| url.scheme() == "https" || (url.scheme() == "http" && crate::http::is_loopback(&url));
        if !Url::parse(&self.issuer).is_ok_and(is_safe) {
            return Err(Invalid::at("issuer", "expected a URL that starts with https://, or one on loopback"));
        }
        match &self.client_secret {
            Some(secret) if secret.expose().is_empty() => Err(Invalid::at("client_secret", "is empty")),
            None if !has_token => Err(Invalid::at("client_secret", "give it, or a `token`, to sign cookies with")),
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RoleSettings {
    /// It is for the members of any of these.
    pub groups: Vec<String>,
    pub scopes: Vec<Scope>,
    pub apps: Option<Vec<AppName>>,
}

/// A token may have a comma in it, so text is never split.
fn one_or_more<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Secret>, D::Error> {
    let value = Json::deserialize(input)?;
    let read = match value.text().starts_with('[') {
        true => value.decode::<Vec<Option<Secret>>>().map(|all| all.into_iter().flatten().collect()),
        false => value.decode().map(|one| vec![one]),
    };
    read.map_err(|_| D::Error::custom("expected text, or a list of texts"))
}

fn origins<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let given = several::<_, String>(input)?.into_iter().filter(|text| !text.is_empty());
    given.map(|text| HttpSettings::origin(&text).map_err(D::Error::custom)).collect()
}
