//! The executors that the manager knows to be alive.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use baton_shared::{
    AppName, ExecutorId, Label, Span, Timestamp, json,
    streams::Keep,
    wire::{Confirm, Message, Ping, Sequence, StreamName},
};
use serde::{Deserialize, Serialize};

use super::{Scheduler, kind};
use crate::{
    lifecycle::dispatch::{self, Departure},
    store::Ledger,
};

/// An executor that has fallen this far behind with its inbox is told again by way of its pings.
const INBOX_LENGTH: usize = 10_000;
/// Time for a resend to arrive, before it is asked for again.
const RESEND_PAUSE: Duration = Duration::from_millis(500);

/// A confirmation only lets an executor forget its entries, so it waits for this long or this many, unless it is leaving.
const CONFIRM_AFTER: (Duration, u64) = (Duration::from_secs(1), 16);

#[derive(Default)]
pub struct Fleet {
    pub members: BTreeMap<ExecutorId, Member>,
    /// For each application that has any.
    slots: BTreeMap<AppName, u32>,
    /// When each application last had a slot, on the hearing clock.
    pub attended: BTreeMap<AppName, Duration>,
}

pub struct Member {
    pub profile: Profile,
    /// On the hearing clock, and on the steady one.
    pub last_heard: Duration,
    pub last_seen: Duration,
    /// The last round of `sync` that it has answered.
    pub synced: u64,
    /// Its entries up to this number have all come; and the highest number known to have been sent.
    received: u64,
    sent: u64,
    owed_confirm: bool,
    /// When it was last sent one, and of which entry.
    confirmed: (Duration, u64),
    resend_at: Duration,
}

/// What is stored, so that the next leader knows whom to expect.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Profile {
    pub app_name: AppName,
    pub slots: u32,
    pub methods: Vec<Label>,
    pub version: Label,
    pub interval: Span,
    pub group: Option<Label>,
    pub inbox: Option<Label>,
    pub joined_at: Timestamp,
    /// The stream that its tasks go to, if it says that it reads only others.
    pub unread: Option<StreamName>,
}

/// Where an entry stands among those of its executor.
#[derive(PartialEq)]
pub enum Arrival {
    InOrder,
    Repeat,
    /// An earlier one is missing.
    Early,
}

impl Fleet {
    pub fn slots(&self, app: &AppName) -> u32 {
        self.slots.get(app).copied().unwrap_or(0)
    }

    pub fn of<'a>(&'a self, app: &'a str) -> impl Iterator<Item = (&'a ExecutorId, &'a Member)> {
        self.members.iter().filter(move |(_, member)| member.profile.app_name.as_str() == app)
    }

    pub fn warning(&self, app: &str) -> Option<String> {
        if let Some((id, stream)) = self.of(app).find_map(|(id, member)| Some((id, member.profile.unread.as_ref()?))) {
            return Some(format!(
                "the executor {id} does not read {stream}; make its `topic` the manager's `executor_topic`"
            ));
        }
        // Executors in different groups are each given every task.
        let groups: BTreeSet<_> = self.of(app).filter_map(|(_, member)| member.profile.group.as_deref()).collect();
        let names = || groups.iter().copied().collect::<Vec<_>>().join(", ");
        (groups.len() > 1).then(|| {
            format!("executors of `{app}` have different group_id settings ({}), so a stage may start twice; give them all the same", names())
        })
    }

    pub fn note_attendance(&mut self, heard: Duration) {
        self.attended.extend(self.slots.keys().map(|app| (app.clone(), heard)));
    }

    pub fn arrival(&mut self, sequence: &Sequence) -> Arrival {
        let Some(member) = self.members.get_mut(&sequence.executor_id) else { return Arrival::Early };
        member.learn(sequence.seq, sequence.confirmed);
        if sequence.seq <= member.received {
            Arrival::Repeat
        } else if sequence.seq - 1 == member.received {
            (member.received, member.owed_confirm) = (sequence.seq, true);
            Arrival::InOrder
        } else {
            Arrival::Early
        }
    }
}

impl Member {
    fn learn(&mut self, sent: u64, confirmed: u64) {
        (self.sent, self.received) = (self.sent.max(sent), self.received.max(confirmed));
        self.owed_confirm |= confirmed < self.received;
    }
}

impl<L: Ledger> Scheduler<L> {
    pub(super) fn enrol(&mut self, id: ExecutorId, profile: Profile) {
        let (last_heard, last_seen) = (self.desk.stamp.heard, self.steady);
        match self.fleet.members.get_mut(&id) {
            Some(member) => member.profile = profile,
            None => {
                let resend_at = Duration::ZERO;
                let member = Member {
                    profile,
                    last_heard,
                    last_seen,
                    synced: 0,
                    received: 0,
                    sent: 0,
                    owed_confirm: false,
                    confirmed: Default::default(),
                    resend_at,
                };
                self.fleet.members.insert(id, member);
            }
        }
        self.take_stock();
    }

    /// An owner whose ping has not been heard must still be expelled if it falls silent.
    pub(super) fn expect(&mut self, id: &ExecutorId, app: &AppName) {
        if !self.fleet.members.contains_key(id) {
            let (app_name, version) = (self.fleet_of(app).clone(), Label::unchecked("unknown"));
            let (interval, joined_at) = (Span::seconds(5), self.cx.now);
            let profile = Profile {
                app_name,
                slots: 0,
                methods: Vec::new(),
                version,
                interval,
                group: None,
                inbox: None,
                unread: None,
                joined_at,
            };
            self.enrol(id.clone(), profile);
        }
    }

    pub(super) fn hear_ping(&mut self, ping: Ping) {
        let Ping { executor_id: id, app_name, slots, methods, version, interval, group, inbox, .. } = ping;
        let known = self.fleet.members.get(&id).map(|member| &member.profile);
        // The manager writes to an inbox and deletes it, so it must not be just any key.
        let inbox = inbox.filter(|inbox| {
            inbox.starts_with(&format!("{}.", self.settings.env)) && inbox.ends_with(&format!(".{id}"))
        });
        let joined_at = known.map_or(self.cx.now, |profile| profile.joined_at);
        let unread =
            Some(self.stream_of(&app_name)).filter(|stream| !ping.streams.is_empty() && !ping.streams.contains(stream));
        let profile = Profile { app_name, slots, methods, version, interval, group, inbox, joined_at, unread };
        if known != Some(&profile) {
            if known.is_none() {
                tracing::info!(executor_id = %id, app_name = %profile.app_name, slots, "an executor has joined");
            }
            self.commit.registry.insert((kind::EXECUTOR, id.to_string()), Some(json::to_text(&profile)));
            let app = profile.app_name.clone();
            self.enrol(id.clone(), profile);
            if let Some(warning) = self.fleet.warning(&app) {
                tracing::error!("{warning}");
            }
            // In one process there is one executor, so any other is from before a restart.
            let others: Vec<_> =
                self.fleet.members.keys().filter(|other| self.settings.embedded && **other != id).cloned().collect();
            others.iter().for_each(|other| self.dismiss(other, Departure::Left));
        }
        if let Some(member) = self.fleet.members.get_mut(&id) {
            (member.last_heard, member.last_seen) = (self.desk.stamp.heard, self.steady);
            member.learn(ping.sent, ping.confirmed);
        }
        for (task_id, attempt) in ping.tasks {
            self.stop_if_unwanted(&id, task_id, attempt);
        }
    }

    pub(super) fn dismiss(&mut self, id: &ExecutorId, departure: Departure) {
        let Some(member) = self.fleet.members.remove(id) else { return };
        let owned =
            self.desk.in_flight().filter(|entry| entry.task.owner() == Some(id) && entry.task.claim().is_none());
        let tasks: Vec<_> = owned.map(|entry| entry.task.id.clone()).collect();
        let app_name = member.profile.app_name;
        match departure {
            Departure::Left => {
                tracing::info!(executor_id = %id, %app_name, tasks = tasks.len(), "an executor has left")
            }
            Departure::Expelled => {
                tracing::warn!(executor_id = %id, %app_name, tasks = tasks.len(), "expelled an executor that stopped pinging")
            }
        }
        for task in tasks {
            let _ = self.update(&task, |task, cx| dispatch::lose_owner(task, cx, departure));
        }
        self.commit.registry.insert((kind::EXECUTOR, id.to_string()), None);
        self.output.dead_streams.extend(member.profile.inbox.map(|inbox| inbox.as_str().into()));
        self.fleet.note_attendance(self.desk.stamp.heard);
        self.take_stock();
        self.audits.want(&app_name).tidy = true;
    }

    fn take_stock(&mut self) {
        let (slots, advertised) = (&mut self.fleet.slots, &mut self.cx.routing.advertised);
        slots.clear();
        advertised.clear();
        for profile in self.fleet.members.values().map(|member| &member.profile).filter(|profile| profile.slots > 0) {
            let total = slots.entry(profile.app_name.clone()).or_default();
            *total = total.saturating_add(profile.slots);
            for method in &profile.methods {
                advertised.entry(method.clone()).or_default().insert(profile.app_name.clone());
            }
        }
    }

    pub(super) fn tell_executor(&mut self, id: &ExecutorId, message: &Message) {
        if let Some(inbox) = self.fleet.members.get(id).and_then(|member| member.profile.inbox.as_deref()) {
            self.publish(inbox.into(), message, Keep::Inbox(INBOX_LENGTH));
        }
    }

    /// Only for a commit that holds everything received so far.
    pub(super) fn confirm(&mut self) {
        let mut confirms = Vec::new();
        for (id, member) in &mut self.fleet.members {
            let resend = member.sent > member.received && self.steady >= member.resend_at;
            if resend {
                member.resend_at = self.steady + RESEND_PAUSE;
            }
            let (at, seq) = member.confirmed;
            let is_due = member.profile.slots == 0
                || self.steady >= at + CONFIRM_AFTER.0
                || member.received - seq >= CONFIRM_AFTER.1;
            if (member.owed_confirm && is_due) || resend {
                (member.owed_confirm, member.confirmed) = (false, (self.steady, member.received));
                confirms.push((
                    id.clone(),
                    Confirm { reply_to: self.settings.reply_to.clone(), seq: member.received, resend },
                ));
            }
        }
        for (id, confirm) in confirms {
            self.tell_executor(&id, &Message::Confirm(confirm));
        }
    }
}
