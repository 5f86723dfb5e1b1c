//! Hears PostgreSQL's notices that an application has inserted a task. Migration 0010 sends them.

use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgListener, PgPoolOptions};
use tokio::time::timeout;

use super::{Result, StoreError};

const CHANNEL: &str = "baton_inserted";
/// A connection that has been silent for so long is tested, which also keeps a proxy from closing it.
const TEST_AFTER: Duration = Duration::from_secs(20);
const PATIENCE: Duration = Duration::from_secs(5);

pub struct InsertNotices(PgListener);

impl InsertNotices {
    /// It has a connection of its own.
    pub(super) async fn open(options: PgConnectOptions) -> Result<Self> {
        let pool = PgPoolOptions::new().max_connections(1).max_lifetime(None).idle_timeout(None);
        let pool = pool.acquire_timeout(PATIENCE).connect_lazy_with(options);
        let mut listener = PgListener::connect_with(&pool).await?;
        listener.eager_reconnect(false);
        timeout(PATIENCE, listener.listen(CHANNEL)).await.map_err(|_| lost())??;
        Ok(Self(listener))
    }

    /// Waits for a notice, and takes all that have come with it.
    pub async fn next(&mut self) -> Result<()> {
        loop {
            match timeout(TEST_AFTER, self.0.try_recv()).await {
                Ok(notice) => {
                    notice?.ok_or_else(lost)?;
                    while self.0.next_buffered().is_some() {}
                    return Ok(());
                }
                Err(_) => {
                    let test = sqlx::Executor::execute(&mut self.0, sqlx::raw_sql("SELECT 1"));
                    timeout(PATIENCE, test).await.map_err(|_| lost())??;
                }
            }
        }
    }
}

fn lost() -> StoreError {
    StoreError::Unavailable("the connection is lost".to_owned())
}
