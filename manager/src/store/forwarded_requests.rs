//! Requests from a manager without the lease. The reply is written in the commit that serves the request, so each is
//! served once, whichever manager leads by then.

use super::{Result, Session};

/// A request older than this has been given up by its sender.
const LIFE_MILLIS: i64 = 30_000;
/// The requests that are read at once end with the one that takes them past this.
const BATCH_BYTES: usize = 8 << 20;

impl Session {
    pub async fn leave_request(&mut self, id: &str, body: &str) -> Result<()> {
        let sql = format!("INSERT INTO baton_requests (id, created_at, body) VALUES ($1, {}, $2)", self.now());
        self.query(sql, &[id.into(), body.into()]).await.map(drop)
    }

    pub async fn read_reply(&mut self, id: &str) -> Result<Option<String>> {
        let rows =
            self.query("SELECT reply FROM baton_requests WHERE id = $1 AND reply IS NOT NULL", &[id.into()]).await?;
        Ok(rows.first().map(|row| row.text(0)))
    }

    pub async fn remove_request(&mut self, id: &str) -> Result<()> {
        self.query("DELETE FROM baton_requests WHERE id = $1", &[id.into()]).await.map(drop)
    }

    /// Removes what managers left behind when they died.
    pub async fn prune_requests(&mut self) -> Result<()> {
        let sql = format!("DELETE FROM baton_requests WHERE created_at < {} - {}", self.now(), 2 * LIFE_MILLIS);
        self.query(sql, &[]).await.map(drop)
    }

    pub(super) async fn open_requests(&mut self, limit: usize) -> Result<Vec<(String, String)>> {
        let recent = format!("created_at > {} - {LIFE_MILLIS}", self.now());
        let sql = format!(
            "SELECT id, body FROM (
                SELECT id, body, sum(octet_length(body)) OVER (ORDER BY id) - octet_length(body) AS earlier
                FROM baton_requests WHERE reply IS NULL AND {recent} ORDER BY id LIMIT $1
             ) r WHERE earlier < {BATCH_BYTES} ORDER BY id"
        );
        Ok(self.query(sql, &[limit.into()]).await?.iter().map(|row| (row.text(0), row.text(1))).collect())
    }
}
