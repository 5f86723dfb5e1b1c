//! Holds a worker's calls to their limits from outside its process, and settles them if it dies.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use super::{Call, Fault, Worker, protocol};
use crate::{
    context::OutsideCause,
    methods::{cancelled, process},
};

/// A worker that leaves a ping unanswered for this long is blocked.
const BLOCKED_AFTER: Duration = Duration::from_secs(1);

impl Worker {
    pub(super) fn cancel_stopped(&mut self) -> Result<(), Fault> {
        for (id, call) in &mut self.calls {
            if call.give_up_at.is_none() && call.request.context.is_stopped() {
                call.give_up_at = Some(Instant::now() + self.pool.cancel_grace);
                if self.process.ready.cancel {
                    self.process.send(&protocol::cancel(*id));
                }
                if !call.children.is_empty() {
                    self.process.tree().kill_children(std::mem::take(&mut call.children));
                }
            }
        }
        self.end_overdue()
    }

    /// A call that will not stop ends only with its process. So that is killed, as soon as no other call needs it or can
    /// go on in it.
    fn end_overdue(&mut self) -> Result<(), Fault> {
        let now = Instant::now();
        let is_overdue = |call: &Call| call.give_up_at.is_some_and(|at| at <= now);
        let is_past_limit = |call: &Call| call.ends_by.is_some_and(|at| at <= now);
        let must_end = |call: &Call| is_overdue(call) || is_past_limit(call) || call.request.context.has_timed_out();
        let is_shared = self.calls.len() + self.abandoned.len() > 1;
        let is_held_by_abandoned = self.blocked_by.is_some_and(|id| self.abandoned.contains(&id));
        // A timeout gets no grace here, since the manager would meanwhile fail calls that are only bystanders.
        if is_shared && self.is_blocked() && (is_held_by_abandoned || self.calls.values().any(must_end)) {
            return Err(Fault::Blocked);
        }
        if self.calls.len() == 1 && self.calls.values().all(is_past_limit) && !is_shared {
            return Err(Fault::PastLimit);
        }
        if !self.calls.is_empty() && self.calls.values().all(is_overdue) {
            return Err(Fault::Stopped);
        }
        let overdue = self.calls.iter().filter(|(_, call)| is_overdue(call));
        let overdue: Vec<_> = overdue.map(|(id, call)| (*id, call.request.context.holds_key())).collect();
        for (id, holds_key) in overdue {
            let Call { request, .. } = &self.calls[&id];
            let (method, task_id) = (request.method.clone(), request.context.task_id());
            if !holds_key || !self.is_retired() {
                tracing::warn!(%task_id, %method, "a handler has gone on past its cancel_grace");
            }
            self.retire(format!("the handler `{method}` did not stop when it was told to"));
            // While it runs, no other task may have its key.
            if !holds_key {
                self.calls.remove(&id);
                self.abandoned.insert(id);
            }
        }
        Ok(())
    }

    fn is_blocked(&self) -> bool {
        self.is_silent || self.blocked_by.is_some()
    }

    pub(super) async fn check(&mut self) -> Result<(), Fault> {
        self.check_memory();
        self.check_silence();
        if let Some(since) = self.cancelled_since.take()
            && self.process.tree().has_member_younger_than(since.elapsed()).await
        {
            self.retire("a call that was cancelled may have left a process running".to_owned());
        }
        self.end_overdue()
    }

    pub(super) fn check_memory(&mut self) {
        // One that is too large before its first call would be replaced for ever.
        let Some(most) = self.pool.config.max_memory.filter(|_| self.sent > 0) else { return };
        if let Some(held) = process::resident_bytes(self.process.tree().leader).filter(|held| *held > most.bytes()) {
            self.is_too_large = true;
            self.retire(format!("it holds {} MB, which is past its max_memory", held / 1_000_000));
        }
    }

    fn check_silence(&mut self) {
        match self.pinged_at {
            None if self.process.ready.ping => {
                self.process.send(protocol::PING);
                self.pinged_at = Some(Instant::now());
            }
            Some(at) if !self.is_silent && at.elapsed() > BLOCKED_AFTER => {
                self.is_silent = true;
                let read = self.process.bytes_read();
                let begun = self.calls.values().filter(|call| call.line_end <= read);
                let by_method: BTreeMap<_, _> =
                    begun.map(|call| (&call.request.method, call.request.context.task_id())).collect();
                let names: Vec<_> =
                    by_method.iter().take(10).map(|(method, id)| format!("`{method}` (task {id})")).collect();
                self.warnings.warn(format_args!(
                    "a worker has been silent for a second, since a handler is blocking its event loop or holding the GIL. \
                     It gets no new calls meanwhile. It is running {}",
                    names.join(", ")
                ));
            }
            _ => {}
        }
    }

    /// Kills the process, settles its open calls, and says what became of it.
    pub(super) async fn kill(&mut self, fault: Fault) -> String {
        let was_blocked = matches!(fault, Fault::Blocked);
        let (failure, status) = self.process.kill(fault).await;
        self.count_as_retired(0);
        let read = self.process.bytes_read();
        let (begun, unread): (Vec<_>, Vec<_>) =
            std::mem::take(&mut self.calls).into_iter().partition(|(_, call)| call.line_end <= read);
        let suspects = (begun.len() + self.abandoned.len()) as u32;
        for (_, Call { request, .. }) in unread.into_iter().rev() {
            // Its time has gone by meanwhile, and only a new attempt gives that back.
            if was_blocked {
                request.context.set_outside_cause(OutsideCause::NeverRead);
            } else {
                self.pool.put_back(request);
            }
        }
        self.has_begun |= !begun.is_empty();
        let outside_cause = match suspects {
            _ if was_blocked => Some(OutsideCause::Blocked(suspects)),
            2.. => Some(OutsideCause::SharedProcess(suspects)),
            _ => status.is_some_and(process::was_asked_to_stop).then_some(OutsideCause::Signal),
        };
        for (id, call) in begun {
            self.pool.read_ahead.call_took(call.began.elapsed());
            let is_guilty = was_blocked && (suspects == 1 || self.blocked_by == Some(id)) && call.is_stopped();
            outside_cause.into_iter().filter(|_| !is_guilty).for_each(|it| call.request.context.set_outside_cause(it));
            let failure = if call.is_stopped() { cancelled() } else { failure.clone() };
            drop(call.request.reply.send(Err(failure)));
        }
        failure.message
    }
}

impl Call {
    fn is_stopped(&self) -> bool {
        self.request.context.is_stopped()
    }
}
