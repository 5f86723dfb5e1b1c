//! The lines about steps and waits for one worker process, which come from the attempts of its calls.

use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::{Context, steps::Notice};

/// It holds at most one line for each step and wait that a call may ask for.
pub struct StepNotices {
    sender: UnboundedSender<(u64, Notice)>,
    receiver: UnboundedReceiver<(u64, Notice)>,
}

impl StepNotices {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded_channel();
        Self { sender, receiver }
    }

    /// Has the notices of the call `id` come here.
    pub fn listen(&self, id: u64, context: &Context) {
        context.step_log().listen(|| {
            let sender = self.sender.clone();
            move |notice| drop(sender.send((id, notice)))
        });
    }

    /// All that are waiting, so that they share a write. Dropping the future loses nothing.
    pub async fn next(&mut self) -> Vec<(u64, Notice)> {
        let mut notices = Vec::new();
        self.receiver.recv_many(&mut notices, usize::MAX).await;
        notices
    }
}
