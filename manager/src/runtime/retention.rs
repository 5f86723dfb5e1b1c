//! Goes through tasks that are done, a small batch in each commit.

use std::sync::Arc;

use baton_shared::{Status, TaskId, outage::Outage};

use super::Node;
use crate::{
    lifecycle::{Refusal, Retention},
    scheduler::{Reply, Request, kind},
    store::Filter,
};

const BATCH: usize = 500;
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
