//! The state of the whole system, from memory alone.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use baton_shared::{AppName, Label, Status, Timestamp, api};

use crate::{
    lifecycle::{BatchKind, Target},
    scheduler::{
        executors::Executors,
        interface::Overview,
        tasks::{InFlight, Tasks},
    },
    store::Storage,
};

pub fn overview(tasks: &Tasks<impl Storage>, executors: &Executors) -> Overview {
    let (mut running, mut oldest_queued) = (HashMap::new(), HashMap::new());
    for InFlight { task, attempt, .. } in tasks.memory().in_flight().filter(|running| running.task.is_running()) {
        match &attempt.owner {
            Some(owner) => *running.entry(owner).or_default() += u32::from(!attempt.is_passenger),
            None => {
                oldest_queued.entry(&attempt.app).and_modify(|due| *due = task.due.min(*due)).or_insert(task.due);
            }
        }
    }
    let mut overview = Overview::default();
    overview.stats.tasks = Status::ALL.into_iter().map(|status| (status, 0)).collect();
    for name in app_names(tasks, executors) {
        let stats = app_stats(tasks, executors, &name, oldest_queued.get(&name).copied());
        stats.tasks.iter().for_each(|(status, count)| *overview.stats.tasks.entry(*status).or_default() += count);
        let app = tasks.memory().apps().get(&name);
        overview.stats.apps.insert(name.to_string(), stats);
        overview.in_flight.insert(name.to_string(), app.map_or(0, |app| app.in_flight()));
    }
    for (id, profile, last_ping) in executors.all() {
        let profile = profile.clone();
        overview.executors.push(api::Executor {
            id: id.clone(),
            app_name: profile.app_name,
            slots: profile.slots,
            running: running.get(id).copied().unwrap_or(0),
            methods: profile.methods,
            version: profile.version,
            group: profile.group,
            ping_interval: profile.interval,
            ping_age: tasks.now().steady.saturating_sub(last_ping.steady).into(),
            joined_at: profile.joined_at,
            draining: profile.draining == Some(true),
            host: profile.host,
            canary: profile.canary,
        });
    }
    overview
}

/// Tasks that wait for a key are not in these queues, so only the application's own limits are left to apply.
pub fn demand(tasks: &mut Tasks<impl Storage>, name: &AppName) -> usize {
    let (mut ready, now) = (HashMap::new(), tasks.now().wall);
    for target in sent_from(tasks, name) {
        for (group, length) in tasks.memory().queues().lengths(&target) {
            *ready.entry(group.cloned()).or_default() += length;
        }
    }
    // Asking must not make the manager remember a name.
    if tasks.memory().apps().contains_key(name) { tasks.app(name).demand(ready, now) } else { ready.values().sum() }
}

/// Where an application's tasks stand when they are next to be sent.
fn sent_from(tasks: &Tasks<impl Storage>, name: &AppName) -> Vec<Target> {
    let batches = tasks.memory().queues().targets_from(Target::Batch(BatchKind::first_of(name.clone())));
    batches.take_while(|target| target.app() == Some(name)).cloned().chain([Target::App(name.clone())]).collect()
}

/// Those that have tasks, executors or limits. The empty name stands for the tasks that have no application yet.
fn app_names(tasks: &Tasks<impl Storage>, executors: &Executors) -> BTreeSet<AppName> {
    let counted = tasks.tally().pairs().map(|(app, _)| AppName::unchecked(app));
    // An embedded executor serves them all, under the manager's own name.
    let served = executors.all().filter(|_| !tasks.settings().embedded).map(|(_, profile, _)| profile.app_name.clone());
    let apps = tasks.memory().apps().iter();
    let in_use = apps.filter(|(_, app)| app.in_flight() > 0 || *app.limits() != Default::default());
    counted.chain(served).chain(in_use.map(|(name, _)| name.clone())).collect()
}

fn app_stats(
    tasks: &Tasks<impl Storage>,
    executors: &Executors,
    name: &AppName,
    oldest_queued: Option<Timestamp>,
) -> api::AppStats {
    let (app, queues) = (tasks.memory().apps().get(name), tasks.memory().queues());
    let targets = match name.is_empty() {
        true => {
            let methods = queues.targets_from(Target::Method(Label::unchecked("")));
            methods.take_while(|target| matches!(target, Target::Method(_))).cloned().collect()
        }
        false => [sent_from(tasks, name), vec![Target::Steps(name.clone()), Target::Waits(name.clone())]].concat(),
    };
    let counts = tasks.tally().counts.get(name.as_str()).map(|counts| counts.tasks).unwrap_or_default();
    let counts: BTreeMap<_, _> = Status::ALL.into_iter().zip(counts.map(|count| count.max(0).unsigned_abs())).collect();
    // Jobs are claimed in any order, so the start of their queue says little.
    let earliest = targets.iter().filter_map(|target| queues.earliest(target)).min().filter(|_| name.board().is_none());
    let oldest_due = oldest_queued.into_iter().chain(earliest.map(Timestamp::from_millis)).min();
    let waiting: usize = targets.iter().map(|target| queues.waiting(target)).sum();
    let has_executors = !name.is_empty() && name.board().is_none();
    api::AppStats {
        tasks: counts,
        executors: if has_executors { executors.of(tasks.settings().executor_app(name)).count() as u32 } else { 0 },
        slots: if has_executors { executors.slots(name) } else { 0 },
        backlog: waiting as u64 + app.map_or(0, |app| u64::from(app.queued())),
        oldest_due: oldest_due.filter(|due| *due <= tasks.now().wall),
        held_by_keys: queues.held(name) as u64,
        limits: app.map(|app| app.limits().limits()).unwrap_or_default(),
        group_concurrency: app.and_then(|app| app.limits().group_concurrency),
        warning: executors.warning(name).or_else(|| {
            let held = queues.waiting(&Target::Steps(name.clone())) + queues.waiting(&Target::Waits(name.clone()));
            (held > 0)
                .then(|| format!("{held} tasks with steps wait until every executor of `{name}` has been upgraded"))
        }),
    }
}
