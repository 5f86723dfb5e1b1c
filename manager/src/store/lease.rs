//! The lease: who may write. Its expiry is on the database's clock, and only ever decides *when* another manager
//! takes over; what keeps the old one out is the epoch, which every commit checks.

use std::time::Duration;

use baton_shared::Timestamp;

use super::{Result, Session, StoreError, postgres_checks::READ_ONLY, session::Conn};

pub struct Lease {
    pub epoch: i64,
    pub holder: String,
    pub has_lapsed: bool,
    /// The database's clock.
    pub now: Timestamp,
}

impl Session {
    pub async fn lease(&mut self) -> Result<Lease> {
        self.look_for_set_aside().await?;
        let read_only = self.pick("current_setting('transaction_read_only')", "'off'");
        let sql = format!("SELECT epoch, holder, expires_at, {}, {read_only} FROM baton_lease", self.now());
        let rows = self.query(sql, &[]).await?;
        let row =
            rows.first().ok_or_else(|| StoreError::Refused("the table baton_lease has lost its row".to_owned()))?;
        // A replica shows a lease that is being renewed, but a standby could pass nothing on through it.
        if let (Some("on"), Conn::Postgres(connection)) = (row.maybe_text(4), &mut self.0) {
            connection.close_on_drop();
            return Err(StoreError::Unavailable(READ_ONLY.to_owned()));
        }
        Ok(Lease {
            epoch: row.int(0),
            holder: row.text(1),
            has_lapsed: row.int(2) < row.int(3),
            now: Timestamp::from_millis(row.int(3)),
        })
    }

    /// Starts the epoch after `seen`, unless another manager has. It waits for any commit that is under way, so
    /// whatever is read afterwards is final.
    pub async fn take_lease(&mut self, seen: i64, holder: &str, term: Duration) -> Result<Option<i64>> {
        let sql = format!(
            "UPDATE baton_lease SET epoch = epoch + 1, holder = $2, expires_at = {} + $3 WHERE epoch = $1 RETURNING epoch",
            self.now()
        );
        let rows = self.query(sql, &[seen.into(), holder.into(), (term.as_millis() as i64).into()]).await?;
        // This is now the writer's connection, and the only one that gains from a larger cache.
        if !rows.is_empty() && self.pick(false, true) {
            self.script("PRAGMA cache_size = -32000").await?;
        }
        Ok(rows.first().map(|row| row.int(0)))
    }

    /// Gives the database's clock.
    pub async fn renew_lease(&mut self, epoch: i64, term: Duration) -> Result<Timestamp> {
        let sql = format!(
            "UPDATE baton_lease SET expires_at = {} + $2 WHERE epoch = $1 RETURNING expires_at - $2",
            self.now()
        );
        let rows = self.query(sql, &[epoch.into(), (term.as_millis() as i64).into()]).await?;
        rows.first().map(|row| Timestamp::from_millis(row.int(0))).ok_or(StoreError::Deposed)
    }

    pub async fn release_lease(&mut self, epoch: i64) -> Result<()> {
        self.query("UPDATE baton_lease SET holder = '', expires_at = 0 WHERE epoch = $1", &[epoch.into()])
            .await
            .map(drop)
    }
}
