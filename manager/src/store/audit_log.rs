//! The rows of `baton_audit`. Each is written in the transaction of its change.

use baton_shared::{
    Invalid, Json, Label, Timestamp,
    api::{AuditEntry, AuditPage},
    json::{self, Entries},
};
use serde::{Deserialize, Serialize};

use super::{Result, Session, session::Value, statement::Columns, transaction::Purpose};

const DELETED_AT_ONCE: usize = 2_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AuditRow {
    /// A second row with this id only adds its `count` to the first.
    pub id: Label,
    pub at: Timestamp,
    pub actor: Label,
    pub action: Label,
    pub target: Option<String>,
    /// An object.
    pub details: Json,
    pub count: u64,
}

#[derive(Debug, Default)]
pub struct AuditFilter {
    pub actor: Option<Label>,
    pub action: Option<Label>,
    pub target: Option<Label>,
    pub before: Option<Place>,
}

/// The time and the id of an entry.
#[derive(Debug)]
pub struct Place(i64, Label);

impl std::str::FromStr for Place {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let place = text.split_once('.').and_then(|(at, id)| Some(Self(at.parse().ok()?, id.parse().ok()?)));
        place.ok_or_else(|| Invalid::new("expected the `next` of the page before"))
    }
}

impl AuditRow {
    /// The actor of a manager that lets everybody in.
    pub const ANONYMOUS: &str = "anonymous";

    pub(super) fn columns<'a>(rows: &[&'a Self]) -> Columns<'a> {
        vec![
            ("id", Value::texts(rows.iter().map(|row| row.id.as_str()))),
            ("at", Value::ints(rows.iter().map(|row| row.at.millis()))),
            ("actor", Value::texts(rows.iter().map(|row| row.actor.as_str()))),
            ("action", Value::texts(rows.iter().map(|row| row.action.as_str()))),
            ("target", Value::Texts(rows.iter().map(|row| row.target.as_deref()).collect())),
            ("details", Value::texts(rows.iter().map(|row| row.details.text()))),
            ("count", Value::ints(rows.iter().map(|row| row.count as i64))),
        ]
    }
}

impl Session {
    /// For a change that needs no lease. The statement gives a row if it has changed any, and so does this.
    pub(super) async fn change_with_entry(
        &mut self,
        sql: &str,
        values: &[Value<'_>],
        entry: &AuditRow,
    ) -> Result<bool> {
        self.begin(Purpose::Write).await?;
        let has_changed = !self.query(sql, values).await?.is_empty();
        if has_changed {
            self.add_entry(entry).await?;
        }
        self.end_transaction().await.map(|()| has_changed)
    }

    pub async fn add_entry(&mut self, entry: &AuditRow) -> Result<()> {
        let values: Vec<_> = AuditRow::columns(&[entry]).iter().map(|(_, column)| column.at(0)).collect();
        let sql = "INSERT INTO baton_audit (id, at, actor, action, target, details, count)
            VALUES ($1, $2, $3, $4, $5, $6, $7) ON CONFLICT (id) DO UPDATE SET count = baton_audit.count + excluded.count";
        self.query(sql, &values).await.map(drop)
    }

    pub async fn has_entry(&mut self, id: &str) -> Result<bool> {
        Ok(!self.query("SELECT 1 FROM baton_audit WHERE id = $1", &[id.into()]).await?.is_empty())
    }

    pub async fn audit_page(&mut self, filter: &AuditFilter, limit: usize) -> Result<AuditPage> {
        let (at, id) = filter.before.as_ref().map_or((i64::MAX, ""), |Place(at, id)| (*at, id));
        let (mut condition, mut values) = (String::new(), vec![at.into(), id.into(), (limit + 1).into()]);
        for (column, wanted) in [("actor", &filter.actor), ("action", &filter.action), ("target", &filter.target)] {
            if let Some(wanted) = wanted {
                values.push(wanted.as_str().into());
                condition += &format!(" AND {column} = ${}", values.len());
            }
        }
        let sql = format!(
            "SELECT id, at, actor, action, target, details, count FROM baton_audit
             WHERE (at, id) < ($1, $2){condition} ORDER BY at DESC, id DESC LIMIT $3"
        );
        let rows = self.query(sql, &values).await?;
        let entries = rows.iter().take(limit).map(|row| {
            let (action, count) = (row.text(3), row.int(6));
            let mut details: Json = json::parse(&row.text(5)).unwrap_or_default();
            if count > 1 || action.starts_with("tasks.") {
                details = details.merged(&Json::of(&Entries(vec![("count", count)])));
            }
            let [actor, action] = [row.text(2), action].map(|text| Label::unchecked(&text));
            let target = row.maybe_text(4).map(str::to_owned);
            AuditEntry { at: Timestamp::from_millis(row.int(1)), actor, action, target, details }
        });
        let last = rows.get(limit - 1).filter(|_| rows.len() > limit);
        Ok(AuditPage { entries: entries.collect(), next: last.map(|row| format!("{}.{}", row.int(1), row.text(0))) })
    }

    /// Deletes some of the entries from before this time, and gives whether there were any.
    pub async fn delete_old_entries(&mut self, before: Timestamp) -> Result<bool> {
        let sql = "SELECT id FROM baton_audit WHERE at < $1 ORDER BY at LIMIT $2";
        let old = self.query(sql, &[before.millis().into(), DELETED_AT_ONCE.into()]).await?;
        if !old.is_empty() {
            let ids = Value::texts(old.iter().filter_map(|row| row.maybe_text(0)));
            self.query(format!("DELETE FROM baton_audit WHERE id {}", self.among(1)), &[ids]).await?;
        }
        Ok(!old.is_empty())
    }
}
