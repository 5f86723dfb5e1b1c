//! The loop's one cycle: take what has happened, apply the rules, commit, and say what to publish.
//!
//! It has no clock, sockets or threads of its own. The runtime gives it real ones, and the simulation virtual ones.

mod apps;
mod audit;
mod chores;
mod commit;
mod definitions;
mod desk;
mod dispatch;
mod effects;
mod fleet;
mod hearing;
mod inserted;
mod io;
mod lanes;
mod load;
mod overview;
mod recover;
mod reports;
mod request;
mod requests;
mod submit;
mod sweep;

use std::{collections::BTreeMap, time::Duration};

pub use apps::Sample;
use baton_shared::{
    AppName, Label, TaskId, TaskSpec, Timestamp,
    config::ManagerSettings,
    streams::{Keep, Outgoing},
    wire::{self, Message, StreamName},
};
pub use io::*;
pub use request::*;

use crate::{
    lifecycle::{self, Context, Ruling, Task},
    store::{Commit, Ledger, Position, Result, Tally},
};

/// How long a change that only shows a task's progress may wait for a commit. A short task starts and ends within
/// it, and so costs one write.
const SETTLE: Duration = Duration::from_millis(50);
/// About how many tasks each step of a cycle deals with, so that none holds up the others for long.
const STEP: usize = 1_000;

#[derive(Debug, Clone)]
pub struct Settings {
    pub name: AppName,
    pub env: AppName,
    /// The stream on which it hears executors.
    pub reply_to: StreamName,
    pub manager: ManagerSettings,
    /// One executor, in this process, serves every application.
    pub embedded: bool,
    /// The keys of the webhooks that are owed each notification.
    pub webhooks: Vec<String>,
}

/// The state of one term as leader. After any error it is thrown away, and built again from SQL.
pub struct Scheduler<L> {
    settings: Settings,
    ledger: L,
    epoch: i64,
    cx: Context,
    /// The steady clock at this cycle.
    steady: Duration,
    desk: desk::Desk,
    fleet: fleet::Fleet,
    hearing: hearing::Hearing,
    audits: audit::Audits,
    types: BTreeMap<Label, TaskSpec>,
    /// By the application of the executors that sent them.
    definitions: BTreeMap<AppName, definitions::InForce>,
    tally: Tally,
    /// No stored task wakes before this.
    next_wake: Option<Position>,
    /// When to look for rows that applications have inserted.
    next_refresh: Duration,
    /// Another manager may have left a request.
    requests_waiting: bool,
    /// When a step that was cut short can go on.
    resume_at: Option<Duration>,
    /// Entries whose effects are not all committed, and when they must be.
    unsettled: Vec<Receipt>,
    settle_at: Option<Duration>,
    /// Reports have been read since the last commit.
    unfenced: bool,
    answers: Vec<(Caller, Ruling<requests::Answer>)>,
    commit: Commit,
    output: Output,
}

impl<L: Ledger> Scheduler<L> {
    pub fn ledger(&mut self) -> &mut L {
        &mut self.ledger
    }

    /// `watched` says whose ends somebody is waiting for.
    pub async fn cycle(
        &mut self,
        inputs: Vec<Input>,
        clock: Clock,
        watched: &(dyn Fn(&TaskId) -> bool + Sync),
    ) -> Result<Output> {
        self.set_clock(clock);
        self.resume_at = None;
        self.cx.spawn_budget = STEP;
        // First, while SQL and memory still agree: chores page through rows.
        self.wake_tasks().await?;
        self.refresh().await?;
        self.prefetch(&inputs).await?;
        for input in inputs {
            self.receive(input).await?;
        }
        self.serve_other_managers().await?;
        self.sweep();
        self.carry_out_effects().await?;
        self.dispatch().await?;
        self.order_audits();
        self.save(watched).await
    }

    /// Makes the next cycle commit everything, as before a stop.
    pub fn settle_now(&mut self) {
        self.settle_at = Some(Duration::ZERO);
    }

    /// How long it can sleep if nothing happens.
    pub fn patience(&self, clock: Clock) -> Duration {
        let steady = [Some(self.hearing.next_tick), Some(self.next_refresh), self.settle_at, self.resume_at];
        let wake = self.next_wake.map(|(at, _)| Timestamp::from_millis(at).since(clock.wall));
        steady.into_iter().flatten().map(|at| at.saturating_sub(clock.steady)).chain(wake).min().unwrap_or_default()
    }

    fn set_clock(&mut self, clock: Clock) {
        (self.cx.now, self.steady) = (clock.wall, clock.steady);
        self.cx.hearing = self.hearing.can_judge();
        self.desk.stamp = desk::Stamp { steady: clock.steady, heard: self.hearing.stamp(clock.steady) };
    }

    async fn receive(&mut self, input: Input) -> Result<()> {
        match input {
            Input::Request(ticket, request) => self.serve(Caller::Local(ticket), request).await?,
            Input::Create(submission) => self.submit_unanswered(*submission, None).await?,
            Input::Reject(id, cause) => self.keep_rejected(id, &cause).await?,
            Input::Entry(receipt, messages) => {
                self.unsettled.push(receipt);
                self.settle_at.get_or_insert(self.steady + SETTLE);
                self.read_entry(messages).await?;
            }
            Input::Audited(findings) => self.weigh(findings),
            Input::Outage => self.suspect_loss(),
        }
        Ok(())
    }

    /// Applies a rule to a task that is in memory; the change is committed in this cycle.
    fn update<T>(&mut self, id: &TaskId, rule: impl FnOnce(&mut Task, &mut Context) -> Ruling<T>) -> Ruling<T> {
        self.desk.update(id, &mut self.cx, false, |task, cx| lifecycle::apply(task, cx, rule))
    }

    fn resume_in(&mut self, pause: Duration) {
        let at = self.steady + pause;
        self.resume_at = Some(self.resume_at.map_or(at, |earlier| earlier.min(at)));
    }

    /// The application whose executors run `app`'s tasks.
    fn fleet_of<'a>(&'a self, app: &'a AppName) -> &'a AppName {
        if self.settings.embedded { &self.settings.name } else { app }
    }

    fn stream_of(&self, app: &AppName) -> StreamName {
        wire::stream_name(&self.settings.env, self.fleet_of(app), &self.settings.manager.executor_topic)
    }

    fn publish(&mut self, stream: StreamName, message: &Message, keep: Keep) {
        self.output.entries.push(Outgoing { stream, body: message.encode(), keep });
    }
}
