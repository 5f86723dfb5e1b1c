//! Finds queued tasks that are lost: by Redis, by a manager that died before publishing, or by an executor that died
//! between reading and beginning.
//!
//! A task is lost if it is not on its stream, and is still not begun after every live executor has been asked to
//! report all that it has read. Both halves are needed, or a task that is merely slow would run twice.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    time::Duration,
};

use baton_shared::{
    AppName,
    wire::{Message, Sync},
};

use super::{Audit, Dispatch, Findings, Scheduler, desk::Entry};
use crate::{lifecycle::dispatch, store::Ledger};

/// A task that stays queued for this long while slots are free is suspect.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// With no slot free a loss does no harm yet, and the stream is looked at only this often.
const ROUTINE: Duration = Duration::from_secs(10);
/// An audit that has given no findings for this long has failed.
const PATIENCE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Audits {
    fleets: BTreeMap<AppName, Books>,
    pub round: u64,
}

#[derive(Default)]
pub struct Books {
    wanted: bool,
    /// Consumers that are gone are to be removed.
    pub tidy: bool,
    last: Duration,
    /// The round that is under way, and the tasks that it is about.
    open: Option<(u64, Vec<Dispatch>)>,
    /// Executors are asked to `sync` until they have answered this round.
    sync: u64,
}

impl Audits {
    pub fn want(&mut self, fleet: &AppName) -> &mut Books {
        let books = self.fleets.entry(fleet.clone()).or_default();
        books.wanted = true;
        books
    }
}

impl<L: Ledger> Scheduler<L> {
    /// The flights that no executor has begun, with the fleet of each.
    fn unbegun(&self) -> impl Iterator<Item = (&AppName, &Entry)> {
        self.desk.in_flight().filter_map(|entry| {
            let flight = entry.task.flight.as_ref().filter(|flight| flight.owner.is_none())?;
            Some((self.fleet_of(&flight.app), entry))
        })
    }

    /// Redis may have lost anything: look at every stream, and have every executor say how far it has got.
    pub(super) fn suspect_loss(&mut self) {
        self.hearing.give_grace(self.steady);
        self.cx.hearing = false;
        let mut fleets: BTreeSet<_> = self.unbegun().map(|(fleet, _)| fleet.clone()).collect();
        fleets.extend(self.fleet.members.values().map(|member| member.profile.app_name.clone()));
        self.audits.round += 1;
        for fleet in &fleets {
            self.audits.want(fleet).sync = self.audits.round;
        }
    }

    pub(super) fn suspect_stalls(&mut self) {
        let stalled = self.unbegun().filter(|(_, entry)| self.steady >= entry.since.steady + SUSPECT_AFTER);
        for fleet in stalled.map(|(fleet, _)| fleet.clone()).collect::<BTreeSet<_>>() {
            let apps = self.desk.apps.iter().filter(|(app, _)| *self.fleet_of(app) == fleet);
            let running: u32 = apps.map(|(_, app)| app.in_flight - app.queued).sum();
            let pause = if running < self.fleet.slots(&fleet) { SUSPECT_AFTER } else { ROUTINE };
            let books = self.audits.fleets.entry(fleet).or_default();
            books.wanted |= self.steady >= books.last + pause;
        }
    }

    /// After dispatch, so that an audit follows every entry that it is about.
    pub(super) fn order_audits(&mut self) {
        for app in std::mem::take(&mut self.desk.withdrawals) {
            let fleet = self.fleet_of(&app).clone();
            self.audits.want(&fleet);
        }
        let is_due = |books: &Books| match books.open {
            Some(_) => self.steady >= books.last + PATIENCE,
            None => books.wanted,
        };
        let due = self.audits.fleets.iter().filter(|(_, books)| is_due(books));
        let mut due: BTreeMap<_, (Vec<_>, HashSet<_>)> =
            due.map(|(fleet, _)| (fleet.clone(), Default::default())).collect();
        if due.is_empty() {
            return;
        }
        for (fleet, Entry { task, .. }) in self.unbegun() {
            let Some((suspects, keep)) = due.get_mut(fleet) else { continue };
            suspects.push((task.id.clone(), task.attempt));
            keep.extend(task.is_running().then(|| (task.id.clone(), task.attempt)));
        }
        for (fleet, (suspects, keep)) in due {
            let stream = self.stream_of(&fleet);
            self.audits.round += 1;
            let (round, books) = (self.audits.round, self.audits.fleets.entry(fleet.clone()).or_default());
            // One that takes the place of an unanswered audit waits longer, in case that one was only slow.
            let extra = if books.open.is_some() { PATIENCE } else { Duration::ZERO };
            (books.wanted, books.last, books.open) = (false, self.steady + extra, Some((round, suspects)));
            let consumers = books.tidy.then(|| self.fleet.of(&fleet).map(|(id, _)| id.clone()).collect());
            self.output.audits.push(Audit { fleet, stream, round, keep, consumers });
        }
    }

    pub(super) fn weigh(&mut self, findings: Findings) {
        let Some(books) = self.audits.fleets.get_mut(&findings.fleet) else { return };
        let Some((round, suspects)) = books.open.take_if(|(round, _)| *round == findings.round) else { return };
        books.tidy &= books.wanted;
        let mut withdrawn = Vec::new();
        for suspect in suspects.into_iter().filter(|suspect| !findings.present.contains(suspect)) {
            let entry = self.desk.entries.get_mut(&suspect.0);
            let Some(entry) = entry.filter(|entry| entry.task.attempt == suspect.1 && entry.task.flight.is_some())
            else {
                continue;
            };
            if findings.withdrawn.contains(&suspect) {
                withdrawn.push(suspect.0);
            } else if entry.task.owner().is_none() && entry.missing.is_none() {
                entry.missing = Some((round, self.hearing.sent + 1));
                books.sync = books.sync.max(round);
                self.hearing.next_tick = self.steady;
            }
        }
        for id in withdrawn {
            let _ = self.update(&id, dispatch::lose_dispatch);
        }
    }

    pub(super) fn ask_to_sync(&mut self) {
        let behind = self.fleet.members.iter().filter_map(|(id, member)| {
            let round = self.audits.fleets.get(&member.profile.app_name)?.sync;
            (member.synced < round).then(|| (id.clone(), round))
        });
        for (id, round) in behind.collect::<Vec<_>>() {
            self.tell_executor(&id, &Message::Sync(Sync { reply_to: self.settings.reply_to.clone(), round }));
        }
    }

    pub(super) fn resend_lost(&mut self) {
        let mut synced = BTreeMap::new();
        let lost = self.unbegun().filter(|(fleet, entry)| {
            let Some((round, tick)) = entry.missing else { return false };
            let all_synced = *synced.entry((*fleet).clone()).or_insert_with(|| {
                let askable = self.fleet.of(fleet).filter(|(_, member)| member.profile.inbox.is_some());
                askable.map(|(_, member)| member.synced).min().unwrap_or(u64::MAX)
            });
            self.hearing.back >= tick && all_synced >= round
        });
        let lost: Vec<_> = lost.map(|(_, entry)| entry.task.id.clone()).collect();
        if !lost.is_empty() {
            tracing::info!(tasks = lost.len(), "queued tasks were neither on their stream nor with an executor");
        }
        for id in lost {
            let _ = self.update(&id, dispatch::lose_dispatch);
        }
    }
}
