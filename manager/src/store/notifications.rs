//! Notifications, and their deliveries to webhooks. Neither is a task's state, so neither needs the lease.

use baton_shared::{Label, TaskId, Timestamp, api::Notification, json};

use super::{
    Result, Session,
    list::PAGE_BYTES,
    session::{Row, Value},
};

#[derive(Debug, Default)]
pub struct NotificationFilter {
    pub task: Option<TaskId>,
    pub user: Option<Label>,
    pub apps: Option<Vec<Label>>,
    pub only_unread: bool,
}

#[derive(Debug)]
pub struct Delivery {
    pub id: i64,
    pub tries: i64,
    pub body: String,
}

fn notification(row: &Row) -> Option<Notification> {
    Some(Notification { read: row.int(1) != 0, ..json::parse(row.maybe_text(0)?).ok()? })
}

impl Session {
    /// Newest first, and whether there may be more.
    pub async fn notifications(
        &mut self,
        filter: &NotificationFilter,
        before: Option<i64>,
        limit: usize,
    ) -> Result<(Vec<Notification>, bool)> {
        let mut values: Vec<Value> = vec![before.unwrap_or(i64::MAX).into(), (limit + 1).into()];
        let mut condition = format!("id < $1{}", if filter.only_unread { " AND is_read = 0" } else { "" });
        for (column, wanted) in [("task_id", filter.task.as_deref()), ("user_id", filter.user.as_deref())] {
            if let Some(wanted) = wanted {
                values.push(wanted.into());
                condition += &format!(" AND {column} = ${}", values.len());
            }
        }
        if let Some(apps) = &filter.apps {
            values.push(Value::texts(apps.iter().map(Label::as_str)));
            condition += &format!(" AND app_name {}", self.among(values.len()));
        }
        // The sizes first, so that a page of large results stops at the limit of a reply.
        let sizes = self.query(format!("SELECT id, CAST(octet_length(body) AS bigint) FROM baton_notifications WHERE {condition} ORDER BY id DESC LIMIT $2"), &values).await?;
        let mut room = PAGE_BYTES as i64;
        let fits = |row: &&Row| {
            room -= row.int(1);
            room > 0
        };
        let ids = Value::ints(sizes.iter().take(limit).take_while(fits).map(|row| row.int(0)));
        let more = sizes.len() > ids.len();
        let rows = self
            .query(
                format!("SELECT body, is_read FROM baton_notifications WHERE id {} ORDER BY id DESC", self.among(1)),
                &[ids],
            )
            .await?;
        Ok((rows.iter().filter_map(notification).collect(), more))
    }

    pub async fn notification(&mut self, id: i64) -> Result<Option<Notification>> {
        Ok(self
            .query("SELECT body, is_read FROM baton_notifications WHERE id = $1", &[id.into()])
            .await?
            .first()
            .and_then(notification))
    }

    pub async fn mark_read(&mut self, id: i64, entry: &super::AuditRow) -> Result<()> {
        let sql = "UPDATE baton_notifications SET is_read = 1 WHERE id = $1 AND is_read = 0 RETURNING 1";
        self.change_with_entry(sql, &[id.into()], entry).await.map(drop)
    }

    /// How many of each application's tasks have ever failed for good.
    pub async fn failure_totals(&mut self) -> Result<std::collections::BTreeMap<String, u64>> {
        let rows = self.query("SELECT app_name, count FROM baton_failures ORDER BY app_name", &[]).await?;
        Ok(rows.iter().map(|row| (row.text(0), row.int(1).unsigned_abs())).collect())
    }

    pub async fn due_deliveries(&mut self, webhook: &str, now: Timestamp, limit: usize) -> Result<Vec<Delivery>> {
        let sql =
            "SELECT id, tries, body FROM baton_deliveries WHERE webhook = $1 AND due <= $2 ORDER BY due, id LIMIT $3";
        let rows = self.query(sql, &[webhook.into(), now.millis().into(), limit.into()]).await?;
        Ok(rows.iter().map(|row| Delivery { id: row.int(0), tries: row.int(1), body: row.text(2) }).collect())
    }

    pub async fn remove_deliveries(&mut self, webhook: &str, ids: Vec<i64>) -> Result<()> {
        let sql = format!("DELETE FROM baton_deliveries WHERE webhook = $1 AND id {}", self.among(2));
        self.query(sql, &[webhook.into(), Value::ints(ids)]).await.map(drop)
    }

    pub async fn postpone_delivery(&mut self, webhook: &str, id: i64, tries: i64, until: Timestamp) -> Result<()> {
        let sql = "UPDATE baton_deliveries SET tries = tries + $4, due = $3 WHERE webhook = $1 AND id = $2";
        self.query(sql, &[webhook.into(), id.into(), until.millis().into(), tries.into()]).await.map(drop)
    }
}
