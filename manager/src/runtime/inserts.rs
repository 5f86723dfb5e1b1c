//! Wakes the loop when an application has inserted a task. The loop polls too, so a lost notice only costs time.

use std::{sync::Arc, time::Duration};

use tokio::sync::mpsc;

use super::{Node, listener::Batch};
use crate::{scheduler::Input, store::Result};

const RETRY_AFTER: Duration = Duration::from_secs(2);

pub async fn listen(node: Arc<Node>, events: mpsc::Sender<Batch>) {
    while let Err(error) = pass_on(&node, &events).await {
        tracing::debug!(%error, "not listening for inserted tasks; they are found by polling");
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

async fn pass_on(node: &Node, events: &mpsc::Sender<Batch>) -> Result<()> {
    let Some(mut notices) = node.database.insert_notices().await? else { return Ok(()) };
    loop {
        notices.next().await?;
        if events.send(Input::Inserted.into()).await.is_err() {
            return Ok(());
        }
    }
}
