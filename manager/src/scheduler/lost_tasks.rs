//! Finds queued tasks that are lost: by Redis, by a manager that died before publishing, or by an executor that died
//! between reading a task and beginning it.
//!
//! 1. A stream check, which `runtime/publisher.rs` makes, finds that a queued task is no longer on its stream.
//! 2. Every executor of that application is sent `sync`, which it answers once it has reported all that it has read.
//! 3. If all have answered and still none has begun the task, it is lost, and is queued again.
//!
//! Without the second step, a task that is merely slow to begin would run twice.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use baton_shared::AppName;

use super::{
    AttemptId, Findings, Settings, StreamCheck,
    executors::Executors,
    liveness_clock::LivenessClock,
    tasks::{InFlight, Missing, Tasks},
};
use crate::{lifecycle::dispatch, store::Storage};

/// A task that stays queued for this long while slots are free is suspect.
const SUSPECT_AFTER: Duration = Duration::from_secs(1);
/// With no slot free a loss does no harm yet, and the stream is checked only this often.
const CHECK_WHEN_BUSY_EVERY: Duration = Duration::from_secs(10);
/// A check that has given no findings for this long has failed.
const CHECK_TIMEOUT: Duration = Duration::from_secs(1);

pub struct LostTasks {
    settings: Arc<Settings>,
    /// By the application whose executors read the stream.
    streams: BTreeMap<AppName, StreamState>,
    /// Each check and each request to `sync` has a number of its own.
    round: u64,
    /// The last tick that had come back when lost tasks were last looked for.
    looked_at: u64,
}

#[derive(Default)]
struct StreamState {
    needs_check: bool,
    has_dead_consumers: bool,
    last_check: Duration,
    /// The round of the check that is under way, and the attempts that it is about.
    open_check: Option<(u64, Vec<AttemptId>)>,
    /// Executors are asked to `sync` until they have answered this round.
    sync_round: u64,
}

impl LostTasks {
    pub fn new(settings: Arc<Settings>, epoch: i64) -> Self {
        // Higher than any round of an earlier leader, whose answers may still be on the stream. Each has 2^28.
        Self { settings, streams: BTreeMap::new(), round: epoch.unsigned_abs() << 28, looked_at: 0 }
    }

    pub fn round(&self) -> u64 {
        self.round
    }

    /// Checks every stream, and has every executor say how far it has got.
    pub fn check_everything(&mut self, tasks: &Tasks<impl Storage>, executors: &Executors) {
        let mut apps: BTreeSet<_> = tasks.memory().not_begun().map(|queued| self.app_of(&queued).clone()).collect();
        apps.extend(executors.all().map(|(_, profile, _)| profile.app_name.clone()));
        self.round += 1;
        for app in apps {
            self.ask_for_check(app).sync_round = self.round;
        }
    }

    /// Checks the streams on which tasks have stalled, and repeats `sync` to those that have not answered.
    pub fn on_tick(&mut self, tasks: &Tasks<impl Storage>, executors: &mut Executors) {
        let steady = tasks.now().steady;
        let stalled = tasks.memory().not_begun().filter(|queued| steady >= queued.since.steady + SUSPECT_AFTER);
        for name in stalled.map(|queued| self.app_of(&queued).clone()).collect::<BTreeSet<_>>() {
            let apps = tasks.memory().apps().iter().filter(|(app, _)| *self.settings.executor_app(app) == name);
            let running: u32 = apps.map(|(_, app)| app.in_flight() - app.queued()).sum();
            let pause = if running < executors.slots(&name) { SUSPECT_AFTER } else { CHECK_WHEN_BUSY_EVERY };
            let stream = self.streams.entry(name).or_default();
            stream.needs_check |= steady >= stream.last_check + pause;
        }
        executors.ask_to_sync(|app| Some(self.streams.get(app)?.sync_round));
    }

    /// The checks to make now. It is called after dispatch, so that a check follows every entry that it is about.
    pub fn stream_checks(&mut self, tasks: &mut Tasks<impl Storage>, executors: &mut Executors) -> Vec<StreamCheck> {
        for app in tasks.take_withdrawals() {
            self.ask_for_check(self.settings.executor_app(&app).clone());
        }
        for app in executors.take_departures() {
            self.ask_for_check(app).has_dead_consumers = true;
        }
        let steady = tasks.now().steady;
        let due = self.streams.iter().filter(|(_, stream)| match stream.open_check {
            Some(_) => steady >= stream.last_check + CHECK_TIMEOUT,
            None => stream.needs_check,
        });
        let mut due: BTreeMap<_, (Vec<_>, HashSet<_>)> =
            due.map(|(app, _)| (app.clone(), Default::default())).collect();
        if due.is_empty() {
            return Vec::new();
        }
        for queued @ InFlight { task, .. } in tasks.memory().not_begun() {
            let Some((suspects, still_wanted)) = due.get_mut(self.app_of(&queued)) else { continue };
            suspects.push((task.id.clone(), task.attempt));
            still_wanted.extend(task.is_running().then(|| (task.id.clone(), task.attempt)));
        }
        let open = |(app, (suspects, still_wanted)): (AppName, _)| {
            self.round += 1;
            let state = self.streams.entry(app.clone()).or_default();
            // One that takes the place of an unanswered check waits longer, in case that one was only slow.
            state.last_check = steady + if state.open_check.is_some() { CHECK_TIMEOUT } else { Duration::ZERO };
            (state.needs_check, state.open_check) = (false, Some((self.round, suspects)));
            let consumers = state.has_dead_consumers.then(|| executors.of(&app).map(|(id, _)| id.clone()).collect());
            StreamCheck { stream: self.settings.stream_of(&app), app, round: self.round, still_wanted, consumers }
        };
        due.into_iter().map(open).collect()
    }

    pub fn take_findings(&mut self, tasks: &mut Tasks<impl Storage>, liveness: &mut LivenessClock, findings: Findings) {
        let Some(stream) = self.streams.get_mut(&findings.app) else { return };
        let Some((round, suspects)) = stream.open_check.take_if(|(round, _)| *round == findings.round) else { return };
        stream.has_dead_consumers &= stream.needs_check;
        for suspect in suspects.into_iter().filter(|suspect| !findings.present.contains(suspect)) {
            let (id, number) = &suspect;
            let Some(queued) = tasks.memory().attempt_of(id).filter(|queued| queued.task.attempt == *number) else {
                continue;
            };
            if findings.withdrawn.contains(&suspect) {
                let _ = tasks.update(id, dispatch::requeue_lost);
            } else if queued.attempt.owner.is_none() && queued.missing.is_none() {
                tasks.mark_missing(id, Missing { round, tick: liveness.hurry_next_tick(tasks.now().steady) });
                stream.sync_round = stream.sync_round.max(round);
            }
        }
    }

    /// Makes ready again the tasks that are now known to be lost. It looks once for each tick that comes back.
    pub fn send_again(&mut self, tasks: &mut Tasks<impl Storage>, executors: &Executors, liveness: &LivenessClock) {
        if self.looked_at == liveness.last_returned() {
            return;
        }
        self.looked_at = liveness.last_returned();
        let mut synced = BTreeMap::new();
        let lost = tasks.memory().not_begun().filter(|queued| {
            let (Some(missing), app) = (queued.missing, self.app_of(queued)) else { return false };
            let synced = *synced.entry(app.clone()).or_insert_with(|| executors.synced(app));
            liveness.last_returned() >= missing.tick && synced >= missing.round
        });
        let lost: Vec<_> = lost.map(|queued| queued.task.id.clone()).collect();
        if !lost.is_empty() {
            tracing::info!(tasks = lost.len(), "queued tasks were neither on their stream nor with an executor");
        }
        for id in lost {
            let _ = tasks.update(&id, dispatch::requeue_lost);
        }
    }

    fn app_of<'a>(&'a self, queued: &InFlight<'a>) -> &'a AppName {
        self.settings.executor_app(&queued.attempt.app)
    }

    fn ask_for_check(&mut self, app: AppName) -> &mut StreamState {
        let stream = self.streams.entry(app).or_default();
        stream.needs_check = true;
        stream
    }
}
