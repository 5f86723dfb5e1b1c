//! The rows of `baton_credentials`. Any manager writes them, so a key can be revoked while none leads.

use baton_shared::{
    AppName, Label, Timestamp,
    api::{Credential, Scope},
    json,
};
use serde::{Deserialize, Serialize};

use super::{
    AuditRow, Result, Session,
    session::{Row, Value},
};

const COLUMNS: &str = "id, kind, name, hash, rights, parent, created_by, created_at, expires_at, last_used_at";
/// When someone who has so many sessions signs in, the oldest ends.
const SESSIONS_OF_AN_ACTOR: usize = 1_000;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum CredentialKind {
    Key,
    Session,
}

impl CredentialKind {
    pub fn as_str(self) -> &'static str {
        if self == Self::Key { "key" } else { "session" }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rights {
    pub scopes: Vec<Scope>,
    pub apps: Option<Vec<AppName>>,
    /// A person's. They are matched with the config's roles at each use, so that a change of those holds at once.
    pub groups: Vec<String>,
    /// Stands for the main token that a session came from, and ends it when that token is changed.
    pub main_token: Option<String>,
}

#[derive(Debug, Clone)]
pub struct CredentialRow {
    pub id: Label,
    pub kind: CredentialKind,
    pub name: Label,
    pub hash: String,
    pub rights: Rights,
    pub parent: Option<Label>,
    pub created_by: Label,
    pub created_at: Timestamp,
    pub expires_at: Option<Timestamp>,
    pub last_used_at: Option<Timestamp>,
}

impl CredentialRow {
    fn read(row: &Row) -> Self {
        let label = |column| Label::unchecked(&row.text(column));
        let time = |column| row.maybe_int(column).map(Timestamp::from_millis);
        Self {
            id: label(0),
            kind: if row.text(1) == "key" { CredentialKind::Key } else { CredentialKind::Session },
            name: label(2),
            hash: row.text(3),
            // Rights that cannot be read allow nothing.
            rights: json::parse(&row.text(4)).unwrap_or_default(),
            parent: row.maybe_text(5).map(Label::unchecked),
            created_by: label(6),
            created_at: time(7).unwrap_or_default(),
            expires_at: time(8),
            last_used_at: time(9),
        }
    }

    pub fn view(self) -> Credential {
        let Self { id, name, rights, created_by, created_at, expires_at, last_used_at, .. } = self;
        let Rights { scopes, apps, groups, .. } = rights;
        Credential { id, name, scopes, apps, groups, created_by, created_at, expires_at, last_used_at }
    }
}

impl Session {
    /// Those of them that exist. A session may have begun just as its key was revoked, and then does not count.
    pub async fn credentials(&mut self, ids: &[Label]) -> Result<Vec<CredentialRow>> {
        let sql = format!(
            "SELECT {COLUMNS} FROM baton_credentials c WHERE id {}
             AND (parent IS NULL OR (SELECT 1 FROM baton_credentials p WHERE p.id = c.parent) = 1)",
            self.among(1)
        );
        Ok(self
            .query(sql, &[Value::texts(ids.iter().map(Label::as_str))])
            .await?
            .iter()
            .map(CredentialRow::read)
            .collect())
    }

    /// Newest first, since an id begins with its time. A key is listed even when it has expired.
    pub async fn list_credentials(
        &mut self,
        kind: CredentialKind,
        name: Option<&str>,
        before: Option<&str>,
        limit: usize,
    ) -> Result<Vec<CredentialRow>> {
        let sql = format!(
            "SELECT {COLUMNS} FROM baton_credentials WHERE kind = $1 AND name = coalesce($2, name) AND id < $3
             AND (kind = 'key' OR expires_at > {}) ORDER BY id DESC LIMIT $4",
            self.now()
        );
        let values = [kind.as_str().into(), Value::Text(name), before.unwrap_or("~").into(), limit.into()];
        Ok(self.query(sql, &values).await?.iter().map(CredentialRow::read).collect())
    }

    /// False if its id or its name is taken.
    pub async fn add_credential(&mut self, row: &CredentialRow, entry: &AuditRow) -> Result<bool> {
        if row.kind == CredentialKind::Session {
            let sql = "DELETE FROM baton_credentials WHERE kind = 'session' AND (expires_at < $1 OR id IN (
                SELECT id FROM baton_credentials WHERE kind = 'session' AND name = $2 ORDER BY id DESC LIMIT 100 OFFSET $3))";
            self.query(
                sql,
                &[row.created_at.millis().into(), row.name.as_str().into(), (SESSIONS_OF_AN_ACTOR - 1).into()],
            )
            .await?;
        }
        let rights = json::to_text(&row.rights);
        let texts = [&row.id, row.kind.as_str(), &row.name, &row.hash, &rights].map(Value::from);
        let rest = [
            Value::Text(row.parent.as_deref()),
            row.created_by.as_str().into(),
            row.created_at.millis().into(),
            Value::Int(row.expires_at.map(Timestamp::millis)),
        ];
        let sql = format!(
            "INSERT INTO baton_credentials ({COLUMNS}) VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, NULL)
             ON CONFLICT DO NOTHING RETURNING 1"
        );
        self.change_with_entry(&sql, &[&texts[..], &rest].concat(), entry).await
    }

    /// With the sessions that it has begun.
    pub async fn remove_credential(&mut self, id: &str, entry: &AuditRow) -> Result<bool> {
        let sql = "DELETE FROM baton_credentials WHERE id = $1 OR parent = $1 RETURNING 1";
        self.change_with_entry(sql, &[id.into()], entry).await
    }

    pub async fn note_use(&mut self, id: &str, at: Timestamp) -> Result<()> {
        let sql = "UPDATE baton_credentials SET last_used_at = $2 WHERE id = $1";
        self.query(sql, &[id.into(), at.millis().into()]).await.map(drop)
    }
}
