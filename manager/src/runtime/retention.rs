//! Goes through tasks that are done, a small batch in each commit.

use std::{sync::Arc, time::Duration};

use baton_shared::{Status, TaskId, Timestamp, outage::Outage};

use super::Node;
use crate::{
    lifecycle::{Refusal, Retention},
    scheduler::{Reply, Request, kind},
    store::Filter,
};

const BATCH: usize = 500;
/// How often old rows are looked for: at most, and at least.
const LOOK_EVERY: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));
const MARK: &str = "retention";
pub const ENDED: [Status; 3] = [Status::Finished, Status::Failed, Status::Cancelled];

impl Node {
    /// Makes a request of each batch of the tasks that match, and gives the sum of the counts in the replies.
    pub async fn in_batches(&self, filter: &Filter, request: impl Fn(Vec<TaskId>) -> Request) -> Result<u64, Refusal> {
        let (mut before, mut total) = (i64::MAX, 0);
        loop {
            let found = self.reader().await?.newest_ids(filter, i64::MIN..before, BATCH).await?;
            let Some((last, _)) = found.last() else { return Ok(total) };
            before = *last;
            total += self.count(&found.into_iter().map(|(_, id)| id).collect::<Vec<_>>(), &request).await?;
        }
    }

    /// The same for these tasks, which are split by their sizes.
    pub async fn count(&self, ids: &[TaskId], request: impl Fn(Vec<TaskId>) -> Request) -> Result<u64, Refusal> {
        let (batches, mut total) = (self.reader().await?.batches(ids).await?, 0);
        for batch in batches {
            total += if let Reply::Count(count) = self.call(request(batch)).await? { count } else { 0 };
        }
        Ok(total)
    }
}

/// A task is given its time of deletion when it ends. So when the manager's `retention` changes, those that have
/// already ended are looked at again, once.
pub async fn follow_setting(node: Arc<Node>) {
    let Retention { usual, of_failure } = node.settings.retention();
    let of_failure = of_failure.map(|span| format!(", {span}")).unwrap_or_default();
    let setting = usual.map(|span| span.to_string()).unwrap_or_default() + &of_failure;
    let follow = async || -> Result<(), Refusal> {
        let marks = node.reader().await?.registry(kind::MARK).await?;
        if marks.iter().find(|(name, _)| name == MARK).map_or("", |(_, value)| value) != setting {
            if !setting.is_empty() {
                node.in_batches(&Filter { statuses: ENDED.into(), ..Filter::default() }, Request::Review).await?;
            }
            node.call(Request::Mark(MARK.to_owned(), setting.clone())).await?;
        }
        Ok(())
    };
    let mut outage = Outage::new("apply the retention to older tasks");
    while let Err(error) = follow().await {
        tokio::time::sleep(outage.failed(&error)).await;
    }
}

#[derive(Clone, Copy)]
pub enum Kept {
    Events,
    AuditLog,
}

/// Deletes rows once their retention has passed.
pub async fn forget(node: Arc<Node>, kept: Kept) {
    let (retention, mut outage) = match kept {
        Kept::Events => (node.settings.manager.event_retention.get(), Outage::new("delete old events")),
        Kept::AuditLog => (node.settings.manager.audit_retention.get(), Outage::new("trim the audit log")),
    };
    let forget = async || {
        let before = Timestamp::from_millis(node.clocks.read().wall.millis() - retention.as_millis() as i64);
        match kept {
            Kept::Events => node.reader().await?.delete_old_events(before).await,
            Kept::AuditLog => node.reader().await?.delete_old_entries(before).await,
        }
    };
    loop {
        let pause = match forget().await {
            Ok(had_any) => {
                outage.succeeded();
                if had_any { Duration::from_millis(20) } else { (retention / 10).clamp(LOOK_EVERY.0, LOOK_EVERY.1) }
            }
            Err(error) => outage.failed(&error),
        };
        tokio::time::sleep(pause).await;
    }
}
