//! What the passing of time does to executors and to tasks in flight.

use std::time::Duration;

use baton_shared::{AppName, TaskId, streams::Keep, wire::Message};

use super::{Scheduler, desk::Entry};
use crate::{
    lifecycle::{
        Context, Mode, Ruling, Task,
        dispatch::{self, Departure},
    },
    store::Ledger,
};

/// An executor gets this long past a task's timeout to stop the stage and say so itself.
const TIMEOUT_GRACE: Duration = Duration::from_secs(1);
/// An attempt that was told to stop is taken to have stopped after this long.
const STOP_PATIENCE: Duration = Duration::from_secs(10);
/// How long a fan-out stays in memory after it was last touched.
const SCRATCH_LIFE: Duration = Duration::from_secs(2);

type Rule = fn(&mut Task, &mut Context) -> Ruling;

impl<L: Ledger> Scheduler<L> {
    pub(super) fn sweep(&mut self) {
        if self.steady < self.hearing.next_tick {
            return;
        }
        let tick = self.hearing.send_tick(self.epoch, self.steady);
        self.publish(self.settings.reply_to.clone(), &Message::Tick(tick), Keep::UntilHandled);
        self.desk.apps.values_mut().for_each(|app| app.tick());
        self.apply_where(|scheduler, entry| scheduler.has_lapsed(entry).then_some(lapse));
        self.recall_excess();
        self.suspect_stalls();
        self.ask_to_sync();

        let is_idle = |entry: &&Entry| entry.task.flight.is_none() && !entry.is_touched;
        let stale =
            self.desk.entries.values().filter(is_idle).filter(|entry| self.steady > entry.since.steady + SCRATCH_LIFE);
        for id in stale.map(|entry| entry.task.id.clone()).collect::<Vec<_>>() {
            self.desk.evict(&id);
        }
    }

    /// All that was written before the last tick has been read: the one moment at which silence means something.
    pub(super) fn judge(&mut self) {
        let heard = self.hearing.heard;
        self.fleet.note_attendance(heard);
        if self.hearing.can_judge() {
            let pings = self.settings.manager.suspend_after_pings.get();
            let members = self.fleet.members.iter();
            let silent =
                members.filter(|(_, member)| heard > member.last_heard + member.profile.interval.get() * pings);
            for id in silent.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
                self.dismiss(&id, Departure::Expelled);
            }
            self.apply_where(Self::overdue);
        }
        self.resend_lost();
    }

    fn apply_where(&mut self, pick: impl Fn(&Self, &Entry) -> Option<Rule>) {
        let picked: Vec<_> =
            self.desk.in_flight().filter_map(|entry| Some((entry.task.id.clone(), pick(self, entry)?))).collect();
        for (id, rule) in picked {
            let _ = self.update(&id, rule);
        }
    }

    fn overdue(&self, entry: &Entry) -> Option<Rule> {
        let flight = entry.task.flight.as_ref().filter(|flight| flight.claim.is_none())?;
        let (since, timeout) = (entry.since.heard, entry.task.spec.max_exec_timeout().get());
        let (deadline, rule): (_, Rule) = match (flight.mode, &flight.owner) {
            // It may wait long for a process of its own, and only its executor knows when it began.
            (Mode::Live, Some(_)) if entry.task.alone => return None,
            (Mode::Live, Some(_)) => (since + timeout + TIMEOUT_GRACE, dispatch::time_out),
            (Mode::Live, None) => {
                let attended = self.fleet.attended.get(self.fleet_of(&flight.app)).copied().unwrap_or_default();
                (since.max(attended) + timeout, dispatch::time_out)
            }
            (_, Some(_)) => (since + STOP_PATIENCE, lapse),
            (_, None) => return None,
        };
        (self.hearing.heard > deadline).then_some(rule)
    }

    /// Claims come over HTTP, so they lapse on the steady clock, whether or not Redis is there.
    pub(super) fn has_lapsed(&self, entry: &Entry) -> bool {
        entry.task.claim().is_some_and(|claim| self.steady >= entry.since.steady + claim.expiry.get())
    }

    /// A window that was stretched for quick tasks must not keep urgent ones waiting behind slow ones.
    fn recall_excess(&mut self) {
        let excess = self.desk.apps.iter().filter_map(|(name, app)| {
            let window = app.window(self.fleet.slots(self.fleet_of(name)));
            (app.queued > 0 && app.in_flight / 4 > window).then(|| (name.clone(), app.in_flight - window))
        });
        for (app, count) in excess.collect::<Vec<_>>() {
            self.recall(&app, count as usize, Duration::from_secs(1), "taken back, since its executors are busy");
        }
    }

    /// Takes back the newest `count` of an application's tasks that have been queued for at least `age`.
    pub(super) fn recall(&mut self, app: &AppName, count: usize, age: Duration, reason: &'static str) {
        let is_queued = |entry: &&Entry| {
            entry.task.flight.as_ref().is_some_and(|flight| flight.app == *app && flight.owner.is_none())
        };
        let newest = self.desk.in_flight().rev().filter(is_queued).take(count);
        let ids: Vec<TaskId> =
            newest.filter(|entry| self.steady >= entry.since.steady + age).map(|entry| entry.task.id.clone()).collect();
        for id in ids {
            let _ = self.update(&id, |task, cx| dispatch::recall(task, cx, reason));
        }
    }
}

pub(super) fn lapse(task: &mut Task, cx: &mut Context) -> Ruling {
    dispatch::lose_owner(task, cx, Departure::Expelled)
}
