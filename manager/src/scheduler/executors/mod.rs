//! The executors that the manager knows to be alive, and what it sends to their inboxes.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use baton_shared::{
    AppName, ExecutorId, Label, Span, Timestamp, json,
    streams::{Keep, Outgoing},
    wire::{Arrivals, Confirm, Drain, Message, Ping, Sequence, StopTask, StreamName, Sync},
};
use serde::{Deserialize, Serialize};

pub use self::sequence::Arrival;
use self::sequence::Received;
use super::{
    Output, Settings, kind,
    tasks::{Moment, Tasks},
};
use crate::{
    lifecycle::{
        Notice, Refusal, Routing, StopOrder,
        dispatch::{self, Departure},
    },
    store::Storage,
};

mod sequence;

/// Older entries of an inbox are dropped. A lost `stop_task` is sent again when a ping still lists its task.
const INBOX_LENGTH: usize = 10_000;
/// The most tasks in one entry. They all go to one executor, so it must also have slots for so many lists, and have been
/// getting through so many in a tick.
const LONGEST_LIST: u32 = 16;
const LISTS_IN_SLOTS: u32 = 16;
const LISTS_IN_A_TICK: u32 = 32;

pub struct Executors {
    settings: Arc<Settings>,
    members: BTreeMap<ExecutorId, Member>,
    /// The total slots of each application that has at least one.
    slots: BTreeMap<AppName, u32>,
    /// The applications that have an executor that needs all of a task's values.
    untrimmed: BTreeSet<AppName>,
    /// For each application, the most tasks in one entry that suits all its executors, and how many those are.
    list_lengths: BTreeMap<AppName, (u32, u32)>,
    /// When each application last had a live executor, on the liveness clock.
    last_served: BTreeMap<AppName, Duration>,
    /// Applications that have lost an executor, whose streams are to be checked.
    departures: BTreeSet<AppName>,
    /// To be published after this cycle's commit.
    outgoing: Vec<Outgoing>,
    dead_inboxes: Vec<StreamName>,
}

struct Member {
    profile: Profile,
    last_ping: Moment,
    /// The last round of `sync` that it has answered.
    synced: u64,
    received: Received,
}

/// What an executor has said of itself. It is stored, so that the next leader knows whom to expect.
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
    #[serde(default)]
    pub takes_trimmed: bool,
    #[serde(default)]
    pub takes_lists: bool,
    #[serde(default)]
    pub takes_steps: bool,
    #[serde(default)]
    pub takes_waits: bool,
    /// Whether a user has drained it. It is none if it cannot be.
    #[serde(default)]
    pub draining: Option<bool>,
    #[serde(default)]
    pub host: Option<Label>,
    #[serde(default)]
    pub canary: bool,
    /// Set if it is misconfigured: the stream that its tasks go to, which it does not read.
    #[serde(rename = "unread")]
    pub missing_stream: Option<StreamName>,
}

/// Joining and leaving.
impl Executors {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self {
            settings,
            members: BTreeMap::new(),
            slots: BTreeMap::new(),
            untrimmed: BTreeSet::new(),
            list_lengths: BTreeMap::new(),
            last_served: BTreeMap::new(),
            departures: BTreeSet::new(),
            outgoing: Vec::new(),
            dead_inboxes: Vec::new(),
        }
    }

    pub fn take_ping(&mut self, tasks: &mut Tasks<impl Storage>, ping: Ping) {
        let Ping { executor_id: id, app_name, slots, methods, version, interval, group, inbox, takes_trimmed, .. } =
            ping;
        let known = self.profile(&id);
        // The manager writes to an inbox and deletes it, so it must not be just any key.
        let inbox = inbox.filter(|inbox| {
            inbox.starts_with(&format!("{}.", self.settings.env)) && inbox.ends_with(&format!(".{id}"))
        });
        let joined_at = known.map_or(tasks.now().wall, |profile| profile.joined_at);
        let missing_stream = Some(self.settings.stream_of(&app_name))
            .filter(|stream| !ping.streams.is_empty() && !ping.streams.contains(stream));
        let profile = Profile {
            app_name,
            slots,
            methods,
            version,
            interval,
            group,
            inbox,
            joined_at,
            takes_trimmed,
            takes_lists: ping.takes_lists,
            takes_steps: ping.takes_steps,
            takes_waits: ping.takes_waits,
            // A manager that has expelled it learns again from the ping.
            draining: known.and_then(|profile| profile.draining).or(ping.draining),
            host: ping.host,
            canary: ping.canary,
            missing_stream,
        };
        let is_obeyed = profile.draining == ping.draining;
        if known != Some(&profile) {
            if known.is_none() {
                tracing::info!(executor_id = %id, app_name = %profile.app_name, slots, "an executor has joined");
            }
            tasks.set_registry(kind::EXECUTOR, &id, Some(json::to_text(&profile)));
            let app = profile.app_name.clone();
            self.add(tasks, id.clone(), profile);
            if let Some(warning) = self.warning(&app) {
                tracing::error!("{warning}");
            }
            // In one process there is one executor, so any other is from before a restart.
            let others: Vec<_> =
                self.members.keys().filter(|other| self.settings.embedded && **other != id).cloned().collect();
            others.iter().for_each(|other| self.remove(tasks, other, Departure::Left));
        }
        if !is_obeyed {
            self.send_drain(&id);
        }
        if let Some(member) = self.members.get_mut(&id) {
            member.last_ping = tasks.now();
            member.received.learn(ping.sent, ping.confirmed);
        }
    }

    pub fn add(&mut self, tasks: &mut Tasks<impl Storage>, id: ExecutorId, profile: Profile) {
        match self.members.get_mut(&id) {
            Some(member) => member.profile = profile,
            None => {
                let member = Member { profile, last_ping: tasks.now(), synced: 0, received: Received::default() };
                self.members.insert(id, member);
            }
        }
        self.count_slots_and_methods(tasks);
    }

    /// The owner of an attempt must be expelled if it falls silent, even if no ping of it has been read.
    pub fn add_placeholder(&mut self, tasks: &mut Tasks<impl Storage>, id: &ExecutorId, app: &AppName) {
        if !self.members.contains_key(id) {
            let profile = Profile {
                app_name: self.settings.executor_app(app).clone(),
                slots: 0,
                methods: Vec::new(),
                version: Label::unchecked("unknown"),
                interval: Span::seconds(5),
                group: None,
                inbox: None,
                takes_trimmed: false,
                takes_lists: false,
                takes_steps: false,
                takes_waits: false,
                draining: None,
                host: None,
                canary: false,
                missing_stream: None,
                joined_at: tasks.now().wall,
            };
            self.add(tasks, id.clone(), profile);
        }
    }

    /// Whether none is half way to being expelled.
    pub fn are_all_on_time(&self, now: Duration) -> bool {
        let pings = self.settings.manager.suspend_after_pings.get();
        self.members.values().all(|member| now < member.last_ping.liveness + member.profile.interval.get() * pings / 2)
    }

    /// Expels those that have missed `suspend_after_pings` pings. `now` is on the liveness clock.
    pub fn expel_silent(&mut self, tasks: &mut Tasks<impl Storage>, now: Duration) {
        self.note_apps_with_executors(now);
        let pings = self.settings.manager.suspend_after_pings.get();
        let is_silent = |member: &Member| now > member.last_ping.liveness + member.profile.interval.get() * pings;
        let silent = self.members.iter().filter(|(_, member)| is_silent(member));
        for id in silent.map(|(id, _)| id.clone()).collect::<Vec<_>>() {
            self.remove(tasks, &id, Departure::Expelled);
        }
    }

    /// The tasks that it had begun are suspended here. `lost_tasks.rs` finds those that it had only read.
    pub fn remove(&mut self, tasks: &mut Tasks<impl Storage>, id: &ExecutorId, departure: Departure) {
        let Some(Member { profile, .. }) = self.members.remove(id) else { return };
        // A job on a board has a claim, and no executor.
        let running = tasks.memory().in_flight().filter(|running| running.attempt.claim.is_none());
        let owned = running.filter(|running| running.attempt.owner.as_ref() == Some(id));
        let owned: Vec<_> = owned.map(|running| running.task.id.clone()).collect();
        let app_name = profile.app_name;
        match departure {
            Departure::Left => {
                tracing::info!(executor_id = %id, %app_name, tasks = owned.len(), "an executor has left")
            }
            Departure::Expelled => {
                tracing::warn!(executor_id = %id, %app_name, tasks = owned.len(), "expelled an executor that stopped pinging")
            }
        }
        for task in owned {
            let _ = tasks.update(&task, |task, cx| dispatch::lose_owner(task, cx, departure));
        }
        tasks.set_registry(kind::EXECUTOR, id, None);
        self.dead_inboxes.extend(profile.inbox.map(|inbox| inbox.as_str().into()));
        self.note_apps_with_executors(tasks.now().liveness);
        self.count_slots_and_methods(tasks);
        self.departures.insert(app_name);
    }

    pub fn take_departures(&mut self) -> BTreeSet<AppName> {
        std::mem::take(&mut self.departures)
    }

    fn note_apps_with_executors(&mut self, now: Duration) {
        let draining = self.members.values().map(|member| &member.profile).filter(|it| it.draining == Some(true));
        let apps = self.slots.keys().chain(draining.map(|profile| &profile.app_name));
        self.last_served.extend(apps.map(|app| (app.clone(), now)));
    }

    fn count_slots_and_methods(&mut self, tasks: &mut Tasks<impl Storage>) {
        let Routing { advertised, without_steps, without_waits, .. } = &mut tasks.context().routing;
        self.slots.clear();
        self.untrimmed.clear();
        self.list_lengths.clear();
        advertised.clear();
        without_steps.clear();
        without_waits.clear();
        for profile in self.members.values().map(|member| &member.profile).filter(|profile| profile.slots > 0) {
            let total = self.slots.entry(profile.app_name.clone()).or_default();
            *total = total.saturating_add(profile.slots);
            self.untrimmed.extend((!profile.takes_trimmed).then(|| profile.app_name.clone()));
            let (length, count) = self.list_lengths.entry(profile.app_name.clone()).or_insert((LONGEST_LIST, 0));
            *length = (*length).min(if profile.takes_lists { profile.slots / LISTS_IN_SLOTS } else { 1 });
            *count += 1;
            without_steps.extend((!profile.takes_steps).then(|| profile.app_name.clone()));
            without_waits.extend((!profile.takes_waits).then(|| profile.app_name.clone()));
            for method in &profile.methods {
                advertised.entry(method.clone()).or_default().insert(profile.app_name.clone());
            }
        }
        // One that is draining is alive, so a task for a method that only it has waits for its application.
        for profile in self.members.values().map(|member| &member.profile).filter(|it| it.draining == Some(true)) {
            for method in &profile.methods {
                advertised.entry(method.clone()).or_insert_with(|| [profile.app_name.clone()].into());
            }
        }
    }
}

/// What is known of them.
impl Executors {
    /// Each, with when its last ping was read.
    pub fn all(&self) -> impl Iterator<Item = (&ExecutorId, &Profile, Moment)> {
        self.members.iter().map(|(id, member)| (id, &member.profile, member.last_ping))
    }

    pub fn profile(&self, id: &ExecutorId) -> Option<&Profile> {
        self.members.get(id).map(|member| &member.profile)
    }

    /// Those that give `app` as their own application.
    pub fn of<'a>(&'a self, app: &'a str) -> impl Iterator<Item = (&'a ExecutorId, &'a Profile)> {
        self.all().map(|(id, profile, _)| (id, profile)).filter(move |(_, profile)| profile.app_name.as_str() == app)
    }

    /// How many of `app`'s tasks can run at once.
    pub fn slots(&self, app: &AppName) -> u32 {
        self.slots.get(self.settings.executor_app(app)).copied().unwrap_or(0)
    }

    /// Whether `app` has executors, and all of them can do without the values that an attempt does not read.
    pub fn take_trimmed(&self, app: &AppName) -> bool {
        self.slots(app) > 0 && !self.untrimmed.contains(self.settings.executor_app(app))
    }

    /// How many of `app`'s tasks may share an entry, if so many have `ended` in a tick.
    pub fn list_length(&self, app: &AppName, ended: u32) -> usize {
        let (longest, count) = self.list_lengths.get(self.settings.executor_app(app)).copied().unwrap_or((1, 1));
        longest.min(ended / count / LISTS_IN_A_TICK).max(1) as usize
    }

    /// When there last was an executor for `app`'s tasks, on the liveness clock.
    pub fn last_served(&self, app: &AppName) -> Duration {
        self.last_served.get(self.settings.executor_app(app)).copied().unwrap_or_default()
    }

    /// What is wrong with the way an application's executors are set up.
    pub fn warning(&self, app: &str) -> Option<String> {
        if let Some((id, stream)) = self.of(app).find_map(|(id, profile)| Some((id, profile.missing_stream.as_ref()?)))
        {
            return Some(format!(
                "the executor {id} does not read {stream}; make its `topic` the manager's `executor_topic`"
            ));
        }
        // Executors in different groups are each given every task.
        let groups: BTreeSet<_> = self.of(app).filter_map(|(_, profile)| profile.group.as_deref()).collect();
        let names = || groups.iter().copied().collect::<Vec<_>>().join(", ");
        (groups.len() > 1).then(|| {
            format!("executors of `{app}` have different group_id settings ({}), so a stage may start twice; give them all the same", names())
        })
    }
}

/// Messages to and from them.
impl Executors {
    /// Whether this numbered entry is the next one, an early one or a repeat.
    pub fn arrival(&mut self, sequence: &Sequence) -> Arrival {
        self.members.get_mut(&sequence.executor_id).map_or(Arrival::Early, |member| member.received.arrival(sequence))
    }

    /// Call it only for a flush, since executors forget what is confirmed.
    pub fn confirm(&mut self, steady: Duration) {
        for Member { profile, received, .. } in self.members.values_mut() {
            if let Some((seq, resend)) = received.take_confirmation(steady, profile.slots == 0) {
                let confirm = Confirm { reply_to: self.settings.reply_to.clone(), seq, resend };
                self.outgoing.extend(inbox_entry(profile, &Message::Confirm(confirm)));
            }
        }
    }

    pub fn send_stop(&mut self, StopOrder { executor, task_id, attempt, after_stage }: StopOrder) {
        let stop =
            Message::StopTask(StopTask { task_id, attempt, reply_to: self.settings.reply_to.clone(), after_stage });
        self.outgoing.extend(self.profile(&executor).and_then(|profile| inbox_entry(profile, &stop)));
    }

    pub fn send_arrivals(&mut self, Notice { executor, task_id, attempt, after, arrivals }: Notice) {
        let arrivals = Arrivals { task_id, attempt, reply_to: self.settings.reply_to.clone(), after, arrivals };
        let to = self.profile(&executor).filter(|profile| profile.takes_waits);
        self.outgoing.extend(to.and_then(|profile| inbox_entry(profile, &Message::Arrivals(Box::new(arrivals)))));
    }

    /// The executor, if it is taking tasks and can be sent one in its inbox.
    pub fn reachable(&self, id: &ExecutorId) -> Option<&Profile> {
        self.profile(id)
            .filter(|profile| profile.slots > 0 && profile.draining != Some(true) && profile.inbox.is_some())
    }

    pub fn drain(&mut self, tasks: &mut Tasks<impl Storage>, id: &ExecutorId, draining: bool) -> Result<(), Refusal> {
        let member = self.members.get_mut(id).ok_or_else(|| Refusal::no_executor(id))?;
        let too_old =
            || Refusal::Conflict(format!("the executor `{id}` is too old to be drained; stop it with SIGTERM"));
        *member.profile.draining.as_mut().ok_or_else(too_old)? = draining;
        tasks.set_registry(kind::EXECUTOR, id, Some(json::to_text(&member.profile)));
        self.send_drain(id);
        Ok(())
    }

    fn send_drain(&mut self, id: &ExecutorId) {
        let reply_to = self.settings.reply_to.clone();
        let entry = |to: &Profile| inbox_entry(to, &Message::Drain(Drain { reply_to, draining: to.draining? }));
        self.outgoing.extend(self.profile(id).and_then(entry));
    }

    /// Sends `sync` to each executor that has not answered the round that `round_of` gives for its application.
    pub fn ask_to_sync(&mut self, round_of: impl Fn(&AppName) -> Option<u64>) {
        for Member { profile, synced, .. } in self.members.values() {
            if let Some(round) = round_of(&profile.app_name).filter(|round| synced < round) {
                let sync = Sync { reply_to: self.settings.reply_to.clone(), round };
                self.outgoing.extend(inbox_entry(profile, &Message::Sync(sync)));
            }
        }
    }

    pub fn note_synced(&mut self, id: &ExecutorId, round: u64) {
        if let Some(member) = self.members.get_mut(id) {
            member.synced = member.synced.max(round);
        }
    }

    /// The last round that has been answered by every one of `app`'s executors that can be asked.
    pub fn synced(&self, app: &AppName) -> u64 {
        let members = self.members.values().filter(|member| member.profile.app_name == *app);
        members.filter(|member| member.profile.inbox.is_some()).map(|member| member.synced).min().unwrap_or(u64::MAX)
    }

    pub fn take_outgoing(&mut self, output: &mut Output) {
        output.entries.append(&mut self.outgoing);
        output.dead_streams.append(&mut self.dead_inboxes);
    }
}

/// An entry for the executor's inbox, if it has one.
pub fn inbox_entry(to: &Profile, message: &Message) -> Option<Outgoing> {
    Some(Outgoing { stream: to.inbox.as_deref()?.into(), body: message.encode(), keep: Keep::Inbox(INBOX_LENGTH) })
}
