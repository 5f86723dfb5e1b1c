//! Scopes, tokens, keys, sessions and the audit log.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AppName, Invalid, Json, Label, Span, Timestamp};

/// Something that a caller may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[schema(as = TokenScope)]
#[non_exhaustive]
pub enum Scope {
    Read,
    Submit,
    Manage,
    Board,
    Retry,
    Cancel,
    Message,
    Edit,
    Delete,
    Operate,
    Admin,
}

impl Scope {
    pub const PARTS_OF_MANAGE: &[Self] =
        &[Self::Retry, Self::Cancel, Self::Message, Self::Edit, Self::Delete, Self::Operate];

    pub fn all() -> &'static [Self] {
        clap::ValueEnum::value_variants()
    }

    /// Whether these scopes give it.
    pub fn is_among(self, given: &[Self]) -> bool {
        given.contains(&self)
            || (Self::PARTS_OF_MANAGE.contains(&self) && given.contains(&Self::Manage))
            || (self == Self::Manage && Self::PARTS_OF_MANAGE.iter().all(|part| given.contains(part)))
    }

    /// Refuses rights that would allow nothing, or that could not be kept to their applications.
    pub fn check(scopes: &[Self], apps: Option<&[AppName]>) -> Result<(), Invalid> {
        /// So that a token fits in a header.
        const MOST_APPS: usize = 64;
        if scopes.is_empty() {
            Err(Invalid::at("scopes", "give at least one, such as read, submit, manage or board"))
        } else if apps.is_some_and(|apps| !(1..=MOST_APPS).contains(&apps.len())) {
            Err(Invalid::at("apps", format!("give from 1 to {MOST_APPS}, or leave it out for all")))
        } else if apps.is_some() && scopes.contains(&Self::Admin) {
            Err(Invalid::at("apps", "the scope `admin` is for all applications, so it cannot be given with `apps`"))
        } else {
            Ok(())
        }
    }
}

impl std::fmt::Display for Scope {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// Four of the [`Scope`]s. It never gains a variant, since programs may match on it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum TokenScope {
    Read,
    Submit,
    Manage,
    Board,
}

/// A [`NewToken`] with only those four.
#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct TokenRequest {
    pub scopes: Vec<TokenScope>,
    pub apps: Option<Vec<AppName>>,
    pub ttl: Option<Span>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = TokenRequest)]
pub struct NewToken {
    pub scopes: Vec<Scope>,
    /// Applications and boards; all of them if not given.
    pub apps: Option<Vec<AppName>>,
    /// An hour if not given.
    pub ttl: Option<Span>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Token {
    pub token: String,
    pub expires_at: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct NewKey {
    /// No other key has it. The audit log shows it as `key:NAME`.
    pub name: AppName,
    pub scopes: Vec<Scope>,
    /// Applications and boards; all of them if not given.
    pub apps: Option<Vec<AppName>>,
    /// Without it, the key lasts until it is revoked.
    pub ttl: Option<Span>,
}

#[derive(Clone, Serialize, Deserialize, ToSchema)]
pub struct CreatedKey {
    pub id: Label,
    /// It is given only this once.
    pub token: String,
}

/// A named key, or a session of the dashboard.
#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Credential {
    pub id: Label,
    /// For a session, who has signed in.
    pub name: Label,
    /// Empty for a person, whose scopes come from the roles of their `groups`.
    pub scopes: Vec<Scope>,
    pub apps: Option<Vec<AppName>>,
    pub groups: Vec<String>,
    pub created_by: Label,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    /// It may be up to a minute behind.
    pub last_used_at: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Keys {
    pub keys: Vec<Credential>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct Sessions {
    pub sessions: Vec<Credential>,
    pub next: Option<String>,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AuditEntry {
    pub at: Timestamp,
    /// `user:EMAIL`, `key:NAME`, `token`, `temporary token`, `task token` or `anonymous`.
    pub actor: Label,
    /// Such as `task.cancel`, or `tasks.delete` for many.
    pub action: Label,
    /// The id or the name of what was changed.
    pub target: Option<String>,
    pub details: Json,
}

#[derive(Debug, Clone, Serialize, Deserialize, ToSchema)]
pub struct AuditPage {
    /// Newest first.
    pub entries: Vec<AuditEntry>,
    pub next: Option<String>,
}
