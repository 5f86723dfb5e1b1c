//! Watches over one call of a method: its time limits, an order to stop, and its progress.

use std::time::Duration;

use baton_shared::{
    Failure, Json,
    api::{LogLevel, Progress},
};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::{
    Context,
    context::Reading,
    methods::OpenCall,
    state::{StopLevel, StopSignal},
    steps::Suspension,
};

const SHORTEST_SLEEP: Duration = Duration::from_millis(1);
const PROGRESS_PAUSE: Duration = Duration::from_millis(100);
/// The most that a call gets to end by itself, once the executor has been told to hurry.
const GRACE_AFTER_SECOND_SIGNAL: Duration = Duration::from_millis(500);

const OVERDUE: &str = "for all of its max_exec_timeout, the function awaited something that is neither a step nor a wait. \
    That is now given up, and the task waits for its open waits";

pub enum Ending {
    Returned(Result<Json, Failure>),
    TimedOut,
    Stopped,
    /// It has not begun, for want of a worker process.
    NoWorkerFree,
    /// Its function waits, and the call stays open for the next attempt.
    Lingers,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// The stage's own `max_timeout`.
    pub stage: Option<Duration>,
    /// What is left of the attempt's budget, and all of it, which it has again after each step.
    pub budget_left: Duration,
    pub budget: Duration,
    pub waiting: Duration,
}

impl Limits {
    pub fn budget_left_at(&self, now: Reading) -> Duration {
        now.at_last_step.map_or(self.budget_left, |ran| ran + self.budget).saturating_sub(now.ran)
    }

    fn left_at(&self, now: Reading) -> Duration {
        self.budget_left_at(now).min(self.stage.map_or(Duration::MAX, |limit| limit.saturating_sub(now.ran)))
    }
}

pub async fn run(
    OpenCall { context, outcome: call, stop_within }: &mut OpenCall,
    limits: Limits,
    (stop_signal, hurry): (&StopSignal, &CancellationToken),
    report: impl Fn(Progress),
    forward_others: impl Future<Output = Ending>,
) -> Ending {
    let context = &*context;
    if limits.left_at(Reading::default()).is_zero() {
        return Ending::TimedOut;
    }
    let flush = || context.take_progress().into_iter().for_each(&report);
    let forward_progress = async {
        loop {
            context.progress_made().await;
            flush();
            sleep(PROGRESS_PAUSE).await;
        }
    };
    // In this order, a method that answers at once costs no timer.
    let ending = tokio::select! {
        biased;
        outcome = &mut *call => Ending::Returned(outcome),
        () = stop_signal.reached(StopLevel::Now) => Ending::Stopped,
        ending = overrun(context, limits) => ending,
        ending = forward_others => ending,
        never = forward_progress => never,
    };
    if !matches!(ending, Ending::Returned(_) | Ending::Lingers) {
        if matches!(ending, Ending::TimedOut) {
            context.note_timeout();
        }
        context.cancel();
        let hurried = async {
            hurry.cancelled().await;
            sleep(GRACE_AFTER_SECOND_SIGNAL).await;
        };
        // What it returns now may be only part of the work, so it is not a result.
        tokio::select! {
            _ = timeout(*stop_within, call) => {}
            () = hurried => {}
        }
    }
    flush();
    ending
}

async fn overrun(context: &Context, limits: Limits) -> Ending {
    let (clock, log) = (context.clock(), context.step_log());
    loop {
        let (paused, now) = (clock.paused(), clock.read());
        // One that waits may begin at any moment, and is not woken for that.
        let (left, ending) = match limits.waiting.saturating_sub(now.waited) {
            left if now.is_waiting => (left.min(limits.left_at(now).max(SHORTEST_SLEEP)), Ending::NoWorkerFree),
            _ => (limits.left_at(now), Ending::TimedOut),
        };
        // A step may put the limit off meanwhile, so it is looked at again.
        if timeout(left, paused).await.is_err() && left.is_zero() {
            // Its library could not tell what the handler awaits. That may be one of its own waits, which can take days.
            if !limits.budget_left_at(now).is_zero() || !log.is_busy_beside_waits() {
                return ending;
            }
            context.log(LogLevel::Warning, OVERDUE);
            clock.note_step();
            log.suspend(Suspension::Overdue);
        }
    }
}
