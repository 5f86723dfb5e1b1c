//! The `recorded` lines for one worker process, which come from the attempts of its calls.

use baton_shared::limits;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::protocol;
use crate::{Context, context::Reply};

/// It holds at most one line for each step that a call may ask for.
pub struct StepReplies {
    sender: UnboundedSender<String>,
    receiver: UnboundedReceiver<String>,
}

impl StepReplies {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded_channel();
        Self { sender, receiver }
    }

    /// The reply to the step `name` of the call `id`.
    pub fn to(&self, id: u64, mut name: String, context: Context) -> Reply {
        name.truncate(name.floor_char_boundary(4 * limits::NAME_BYTES));
        let sender = self.sender.clone();
        Reply::new(move |outcome| drop(sender.send(protocol::recorded(id, &name, outcome, &context))))
    }

    /// All that are waiting, so that they share a write. Dropping the future loses nothing.
    pub async fn next(&mut self) -> String {
        let mut lines = self.receiver.recv().await.unwrap_or_default();
        lines.extend(std::iter::from_fn(|| self.receiver.try_recv().ok()));
        lines
    }
}
