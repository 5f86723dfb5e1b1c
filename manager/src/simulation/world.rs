//! One run: a stormy time in which tasks arrive and things break, and then a calm in which all must end.

use std::{collections::VecDeque, time::Duration};

use baton_shared::{AppName, Timestamp, config::ManagerSettings, json};
use fastrand::Rng;
use futures_util::FutureExt;

use super::{
    checks::{Checks, MAX_CONCURRENCY, RATE},
    executor::{Age, Around, Executor, Run},
    network::{MANAGER, Network},
    sql::Sql,
    storage::Memory,
    timing_checks::{EPOCH_MILLIS, StartChecks},
    users::Users,
};
use crate::scheduler::{Clock, FailureQuery, Input, Request, ScheduleAction, Scheduler, Settings, kind};

const STORM_MILLIS: u64 = 4_000;
/// One seed in so many runs on SQLite, which is many times slower than the model.
const REAL_SQL_EVERY: u64 = 64;
const TIME_LIMIT_MILLIS: u64 = 180_000;

struct Manager {
    scheduler: Scheduler<Memory>,
    epoch: i64,
    /// Its steady clock has its own zero.
    started: u64,
    inputs: VecDeque<Input>,
}

#[derive(Default)]
struct World {
    random: Rng,
    now: u64,
    /// The chance of each kind of crash, in each step.
    danger: f64,
    db: Memory,
    network: Network,
    leader: Option<Manager>,
    leader_returns: u64,
    /// Leaders that were frozen past their lease, and when each wakes.
    deposed: Vec<(u64, Manager)>,
    executors: Vec<Executor>,
    /// The application of every executor that there has been, by its number.
    born: Vec<&'static str>,
    users: Users,
    record: Vec<Run>,
    checks: Checks,
    is_verbose: bool,
}

pub fn run(seed: u64, is_verbose: bool) {
    let mut world = World { random: Rng::with_seed(seed), is_verbose, ..World::default() };
    // A fifth of the seeds have no faults, for the guarantees that hold only then.
    let is_calm = seed.is_multiple_of(5);
    world.users.meddle = !is_calm;
    world.db.0.lock().unwrap().sql = seed.is_multiple_of(REAL_SQL_EVERY).then(Sql::new);
    ["a", "a", "b", "b"].into_iter().for_each(|app| world.start_executor(app));
    world.take_lease();
    let limits = format!(
        r#"{{"max_concurrency":{MAX_CONCURRENCY},"group_concurrency":1,"rate_limit":{{"count":{RATE},"per":1}}}}"#
    );
    world.step(vec![Request::PutApp(AppName::unchecked("b"), json::parse(&limits).unwrap())]);

    while !world.db.0.lock().unwrap().registry.keys().any(|(of, _)| *of == kind::DEFINITIONS) {
        world.step(Vec::new());
    }
    if !is_calm {
        (world.network.chance, world.danger) = (world.random.f64() * 0.15, world.random.f64() * 0.04);
    }
    let mut starts = StartChecks::default();
    while world.now < STORM_MILLIS {
        let submitted = (world.random.u8(..5) == 0).then(|| world.users.submit(&mut world.random));
        let timed = (world.random.u8(..6) == 0).then(|| world.users.submit_timed(&mut world.random, world.now));
        let interfered =
            (world.random.u8(..3) == 0).then(|| world.users.interfere(&mut world.random, &world.checks.tasks));
        world.break_things();
        world.refuse_rows();
        let edited = (world.random.u8(..4) == 0).then(|| Users::edit_queued(&mut world.random, &world.checks.tasks));
        let pattern = match world.random.u8(..24) {
            0 => Some(world.users.submit_items(&mut world.random)),
            1..3 => Some(world.users.publish(&mut world.random)),
            3..6 => Some(world.users.tend_schedules(&mut world.random)),
            _ => None,
        };
        // A few at a time, so that tasks fail, are retried and are deleted on both sides of the count's place.
        let counted = world.now.is_multiple_of(7).then_some(Request::CountFailures(2));
        world.step(
            submitted
                .into_iter()
                .chain(counted)
                .chain(edited.flatten())
                .chain(timed)
                .chain(pattern)
                .chain(interfered.into_iter().flatten())
                .collect(),
        );
        if is_calm {
            world.checks.check_running(&world.executors);
            starts.check(&world.checks.tasks, &world.executors, world.now);
        }
    }
    (world.network.chance, world.danger) = (0.0, 0.0);
    while let Some(old) = world.executors.iter().position(|executor| executor.age != Age::New) {
        world.replace_executor(old);
    }
    // What the leader has yet to take up could start a task again.
    while world.leader.as_ref().is_none_or(|leader| !leader.inputs.is_empty()) {
        world.step(Vec::new());
    }
    while let Some(task) = world.checks.tasks.values().find(|task| {
        !task.is_done()
            || task.open_attempt.is_some()
            || !task.paged_work.is_empty()
            || task.wake_at.is_some()
            || task.spec.cron.is_some()
    }) {
        let open = || world.checks.tasks.values().filter(|task| !task.is_done());
        let places =
            || Vec::from_iter(open().map(|task| (&task.id, task.status, &task.queue, task.permit, task.rate())));
        assert!(world.now < TIME_LIMIT_MILLIS, "{} never ends, among {:?}: {task:?}", task.id, places());
        let unpause = Request::PutApp(AppName::unchecked("a"), Default::default());
        let requests = (world.random.u8(..8) == 0).then_some(unpause);
        let schedules = world.checks.tasks.values().filter(|task| task.spec.cron.is_some());
        let deletions: Vec<_> =
            schedules.map(|task| Request::Schedule(task.id.clone(), ScheduleAction::Delete)).collect();
        world.step(requests.into_iter().chain(deletions).collect());
        if is_calm {
            starts.check(&world.checks.tasks, &world.executors, world.now);
        }
    }
    while world.users.failures.is_none() {
        let all = FailureQuery { limit: usize::MAX, ..FailureQuery::default() };
        world.step(vec![Request::CountFailures(2), Request::Failures(all)]);
    }
    world.checks.check_failures(&world.users);
    world.write_all_back();
    world.checks.at_the_end(&world.db.0.lock().unwrap(), &world.users, &world.record);
    if is_calm {
        world.checks.check_calm(&world.record, |executor| world.born[executor[1..].parse::<usize>().unwrap()] == "b");
    }
}

impl World {
    fn happens(&mut self) -> bool {
        self.random.f64() < self.danger
    }

    fn clock(&self, started: u64) -> Clock {
        Clock {
            wall: Timestamp::from_millis(EPOCH_MILLIS + self.now as i64),
            steady: Duration::from_millis(self.now - started),
        }
    }

    fn start_executor(&mut self, app: &'static str) {
        let mut executor = Executor::new(self.born.len(), app, self.random.usize(1..=3));
        if self.danger > 0.0 {
            executor.age =
                self.random.choice([Age::WithoutSteps, Age::OneWaitAtATime, Age::New, Age::New, Age::New]).unwrap();
        }
        self.executors.push(executor);
        self.born.push(app);
    }

    fn take_lease(&mut self) {
        let epoch = {
            let mut db = self.db.0.lock().unwrap();
            db.epoch += 1;
            db.epoch
        };
        let (name, env) = (AppName::unchecked("manager"), AppName::unchecked("dev"));
        let settings = Settings {
            name,
            env,
            reply_to: MANAGER.into(),
            manager: ManagerSettings::default(),
            embedded: false,
            webhooks: Vec::new(),
            // With little, most cycles have to leave something for the next.
            step_bytes: [2_000, 20_000, Settings::STEP_BYTES][self.random.usize(..3)],
        };
        let recovered = Scheduler::recover(settings, self.db.clone(), epoch, self.random.u64(..), self.clock(self.now));
        self.leader = Some(Manager {
            scheduler: recovered.now_or_never().unwrap().unwrap(),
            epoch,
            started: self.now,
            inputs: VecDeque::new(),
        });
    }

    fn replace_executor(&mut self, at: usize) {
        let executor = self.executors.remove(at);
        self.start_executor(if executor.app.as_str() == "a" { "a" } else { "b" });
        if self.random.bool() {
            executor.leave(&mut Around {
                random: &mut self.random,
                now: self.now,
                network: &mut self.network,
                record: &mut self.record,
            });
        } else {
            // It dies with a task read and not begun.
            self.network.tasks.get_mut(&executor.stream()).map(|stream| stream.pop_front());
        }
    }

    fn break_things(&mut self) {
        if self.happens() {
            let at = self.random.usize(..self.executors.len());
            self.replace_executor(at);
        }
        if self.happens() {
            let at = self.random.usize(..self.executors.len());
            self.executors[at].frozen_until = self.now + self.random.u64(..5_000);
        }
        if self.happens() {
            self.network.flush();
            let noticed = self.random.bool().then_some(Input::Outage);
            self.leader.iter_mut().zip(noticed).for_each(|(leader, outage)| leader.inputs.push_back(outage));
        }
        if self.happens() {
            self.db.0.lock().unwrap().failure = Some(self.random.bool());
        }
        if self.happens()
            && let Some(leader) = self.leader.take()
        {
            self.leader_returns = self.now + self.random.u64(..1_500);
            let wakes = self.leader_returns + self.random.u64(100..1_500);
            self.deposed.extend(self.random.bool().then_some((wakes, leader)));
        }
    }

    /// No guarantee depends on whether a row can be written, so this happens in calm runs too.
    fn refuse_rows(&mut self) {
        let Some(sql) = &mut self.db.0.lock().unwrap().sql else { return };
        match self.random.u8(..12) {
            0 => sql.refuse(Some(self.random.digit(10)), self.random.bool()),
            1 => sql.refuse(None, false),
            2..5 => drop(sql.write_back()),
            _ => {}
        }
    }

    fn write_all_back(&mut self) {
        let db = &mut *self.db.0.lock().unwrap();
        let Some(sql) = &mut db.sql else { return };
        sql.refuse(None, false);
        assert!((0..1_000).any(|_| !sql.write_back()), "a row stays set aside");
        db.compare_with_sql(db.tasks.keys().chain(&self.users.deleted).cloned().collect());
    }

    fn step(&mut self, mut requests: Vec<Request>) {
        self.now += self.random.u64(1..120);
        let open: Vec<_> = self.checks.tasks.values().filter(|task| !task.is_done()).collect();
        let helped = self.random.choice(open).filter(|_| self.random.bool());
        requests.extend(helped.and_then(|task| self.users.help(&mut self.random, task)));

        if self.leader.is_none() && self.now >= self.leader_returns {
            self.take_lease();
        }
        // One that wakes does not know that it is deposed, and is given the same requests.
        let can_wake = self.leader.is_some();
        for (_, old) in self.deposed.extract_if(.., |(wakes, _)| can_wake && *wakes <= self.now).collect::<Vec<_>>() {
            let survivor = self.cycle(old, requests.clone());
            self.deposed.extend(survivor.map(|old| (self.now, old)));
        }
        if let Some(leader) = self.leader.take() {
            self.leader = self.cycle(leader, requests);
        }
        for executor in &mut self.executors {
            executor.step(&mut Around {
                random: &mut self.random,
                now: self.now,
                network: &mut self.network,
                record: &mut self.record,
            });
        }
    }

    /// Gives the manager back unless it has crashed, which it may at any point after its commit.
    fn cycle(&mut self, mut manager: Manager, requests: Vec<Request>) -> Option<Manager> {
        let mut inputs = std::mem::take(&mut manager.inputs);
        inputs.extend(self.network.read(self.now, manager.epoch));
        inputs.extend(requests.into_iter().map(|request| self.users.send(request)));
        let outcome =
            manager.scheduler.cycle(&mut inputs, self.clock(manager.started), &|_| false).now_or_never().unwrap();
        manager.inputs = inputs;
        self.checks.after_commit(&mut self.db.0.lock().unwrap(), &self.users);
        let output = outcome.ok()?;
        for change in output.changes.iter().filter(|_| self.is_verbose) {
            println!("{:>6} ms, epoch {}: {}", self.now, manager.epoch, json::to_text(change));
        }
        (!self.happens()).then_some(())?;
        for (number, reply) in output.replies {
            reply.into_iter().for_each(|reply| self.users.take_reply(number, reply));
        }
        output.entries.iter().for_each(|entry| super::patterns::check_entry(&entry.body));
        output.entries.iter().for_each(|entry| self.network.publish(&mut self.random, self.now, entry));
        (!self.happens()).then_some(())?;
        self.network.acknowledge(&output.receipts);
        output.dead_streams.iter().for_each(|stream| self.network.delete(stream));
        manager
            .inputs
            .extend(output.stream_checks.into_iter().map(|check| Input::StreamChecked(self.network.inspect(check))));
        Some(manager)
    }
}
