//! Polls a Rust handler, and finds out each time whether it has settled and whether it has outside work.
//!
//! Each poll has a waker of its own. Steps and waits never keep that, so whatever does is outside work.

use std::{
    cell::RefCell,
    future::poll_fn,
    pin::{Pin, pin},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

use baton_shared::{Failure, Json};
use tokio::time::Sleep;

use super::{
    StepLog,
    replay::{Next, Replay},
};

/// How long a replay waits for a handler with outside work to ask for its next record.
const GAP_WAIT: Duration = Duration::from_secs(5);

struct Probe {
    task: Waker,
    is_woken: AtomicBool,
    /// The handler is reacting to an outcome, or has just begun.
    is_reaction: bool,
}

impl Wake for Probe {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, Ordering::Relaxed);
        self.task.wake_by_ref();
    }
}

thread_local! {
    static POLLING: RefCell<Option<Arc<Probe>>> = const { RefCell::new(None) };
}

/// Puts back what was being polled before, even after a panic.
struct Polling(Option<Arc<Probe>>);

impl Drop for Polling {
    fn drop(&mut self) {
        POLLING.set(self.0.take());
    }
}

/// Whether the running code is reacting to an outcome. It is none in a Tokio task that the handler has spawned.
pub(super) fn is_reaction() -> Option<bool> {
    POLLING.with_borrow(|probe| probe.as_ref().map(|probe| probe.is_reaction))
}

/// The task's own waker, if this one is that of the handler's present poll.
pub(super) fn task_waker(waker: &Waker) -> Option<Waker> {
    let is_it = |probe: &&Arc<Probe>| Arc::as_ptr(probe).cast() == waker.data();
    POLLING.with_borrow(|probe| probe.as_ref().filter(is_it).map(|probe| probe.task.clone()))
}

/// Runs a step's work, which is not to count as outside work.
pub async fn outside_handler<F: Future>(work: F) -> F::Output {
    let mut work = pin!(work);
    poll_fn(|cx| match task_waker(cx.waker()) {
        Some(waker) => work.as_mut().poll(&mut Context::from_waker(&waker)),
        None => work.as_mut().poll(cx),
    })
    .await
}

/// Runs a handler until it returns or is suspended. It has a `replay` once it has come to a step or a wait.
pub async fn drive(
    handler: impl Future<Output = Result<Json, Failure>>,
    replay: &OnceLock<Arc<Replay>>,
    log: &StepLog,
    on_waker: impl Fn(&Waker),
) -> Result<Json, Failure> {
    let (mut handler, mut is_reaction, mut gap) = (pin!(handler), true, None::<Pin<Box<Sleep>>>);
    let outcome = poll_fn(|cx| {
        on_waker(cx.waker());
        // Replaying thousands of records must not keep the runtime's thread.
        for _ in 0..128 {
            let probe = Arc::new(Probe { task: cx.waker().clone(), is_woken: false.into(), is_reaction });
            let polled = {
                let _polling = Polling(POLLING.replace(Some(probe.clone())));
                replay.get().into_iter().for_each(|replay| replay.begin_poll());
                handler.as_mut().poll(&mut Context::from_waker(&probe.clone().into()))
            };
            if polled.is_ready() || probe.is_woken.load(Ordering::Relaxed) {
                return polled;
            }
            is_reaction = false;
            let Some(replay) = replay.get() else { return Poll::Pending };
            let has_waited = gap.as_mut().is_some_and(|gap| gap.as_mut().poll(cx).is_ready());
            match replay.settle(log, Arc::strong_count(&probe) > 1, has_waited) {
                Next::Poll { is_reaction: reacts } => (is_reaction, gap) = (reacts, None),
                Next::End(outcome) => return Poll::Ready(outcome),
                Next::AwaitGap => {
                    let _ = gap.get_or_insert_with(|| Box::pin(tokio::time::sleep(GAP_WAIT))).as_mut().poll(cx);
                    return Poll::Pending;
                }
                Next::Sleep => {
                    gap = None;
                    return Poll::Pending;
                }
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
    match replay.get() {
        Some(replay) => replay.end(log, outcome),
        None => outcome,
    }
}
