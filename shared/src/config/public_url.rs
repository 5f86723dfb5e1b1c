//! The address at which people reach a manager through a proxy.

use std::str::FromStr;

use serde::{Deserialize, Deserializer};
use url::{Position, Url};

use crate::json::from_text;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PublicUrl(Url);

impl PublicUrl {
    /// As a browser gives it in `Origin`.
    pub fn origin(&self) -> &str {
        &self.0[..Position::BeforePath]
    }

    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }

    /// Its path, which is empty or like `/baton`.
    pub fn prefix(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }
}

impl FromStr for PublicUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        // The path is written into pages and cookies as it is.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "/-._~".contains(c);
        let is_usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https")
                && url[Position::BeforeUsername..Position::BeforeHost].is_empty()
                && url[Position::BeforePath..].chars().all(is_plain)
                && !url.path().contains("//")
        };
        Url::parse(text).ok().filter(is_usable).map(Self).ok_or(
            "expected a URL such as https://example.com/baton, whose path has only letters, digits and any of `/-._~`",
        )
    }
}

impl<'de> Deserialize<'de> for PublicUrl {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        from_text(input)
    }
}
