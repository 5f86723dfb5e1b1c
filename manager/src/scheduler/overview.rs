//! The state of the whole system, from memory alone.

use std::collections::{BTreeMap, HashMap};

use baton_shared::{AppName, Label, Status, Timestamp, api};

use super::{Overview, Scheduler};
use crate::{lifecycle::Target, store::Ledger};

impl<L: Ledger> Scheduler<L> {
    pub(super) fn overview(&self) -> Overview {
        let (mut running, mut oldest) = (HashMap::new(), HashMap::new());
        for task in self.desk.in_flight().map(|entry| &entry.task).filter(|task| task.is_running()) {
            match (&task.flight, task.owner()) {
                (_, Some(owner)) => *running.entry(owner).or_default() += 1,
                (Some(flight), None) => {
                    oldest.entry(&flight.app).and_modify(|due| *due = task.due.min(*due)).or_insert(task.due);
                }
                (None, None) => {}
            }
        }
        let mut overview = Overview::default();
        let none: BTreeMap<_, _> = Status::ALL.into_iter().map(|status| (status, 0)).collect();
        overview.stats.tasks = none.clone();

        let counted = self.tally.pairs().map(|(app, _)| app.as_str());
        let served = self.fleet.members.values().map(|member| member.profile.app_name.as_str());
        let in_use =
            self.desk.apps.iter().filter(|(_, app)| app.in_flight > 0 || app.stored.limits != Default::default());
        for name in counted
            .chain(served)
            .chain(in_use.map(|(name, _)| name.as_str()))
            .collect::<std::collections::BTreeSet<_>>()
        {
            let name = AppName::unchecked(name);
            let (app, fleet) = (self.desk.apps.get(&name), self.fleet_of(&name));
            let targets = match name.is_empty() {
                true => self.desk.lanes.targets_from(Target::Method(Label::unchecked(""))).cloned().collect(),
                false => vec![Target::App(name.clone())],
            };
            let mut tasks = none.clone();
            for (status, count) in Status::ALL
                .into_iter()
                .zip(self.tally.counts.get(name.as_str()).map(|counts| counts.tasks).unwrap_or_default())
            {
                let count = count.max(0).unsigned_abs();
                tasks.insert(status, count);
                *overview.stats.tasks.entry(status).or_default() += count;
            }
            // Jobs are claimed in any order, so the start of their queue says little.
            let waiting_since = targets
                .iter()
                .filter_map(|target| self.desk.lanes.earliest(target))
                .min()
                .filter(|_| name.board().is_none())
                .map(Timestamp::from_millis);
            let has_fleet = !name.is_empty() && name.board().is_none();
            let stats = api::AppStats {
                tasks,
                executors: if has_fleet { self.fleet.of(fleet).count() as u32 } else { 0 },
                slots: if has_fleet { self.fleet.slots(fleet) } else { 0 },
                backlog: targets.iter().map(|target| self.desk.lanes.waiting(target) as u64).sum::<u64>()
                    + app.map_or(0, |app| u64::from(app.queued)),
                oldest_due: oldest
                    .get(&name)
                    .copied()
                    .into_iter()
                    .chain(waiting_since)
                    .min()
                    .filter(|due| *due <= self.cx.now),
                limits: app.map(|app| app.stored.limits.clone()).unwrap_or_default(),
                warning: self.fleet.warning(&name),
            };
            overview.stats.apps.insert(name.to_string(), stats);
            overview.in_flight.insert(name.to_string(), app.map_or(0, |app| app.in_flight));
            overview
                .activity
                .insert(name.to_string(), app.map(|app| app.samples.iter().copied().collect()).unwrap_or_default());
        }
        for (id, member) in &self.fleet.members {
            let profile = member.profile.clone();
            overview.executors.push(api::Executor {
                id: id.clone(),
                app_name: profile.app_name,
                slots: profile.slots,
                running: running.get(id).copied().unwrap_or(0),
                methods: profile.methods,
                version: profile.version,
                group: profile.group,
                ping_interval: profile.interval,
                ping_age: self.steady.saturating_sub(member.last_seen).into(),
                joined_at: profile.joined_at,
            });
        }
        overview
    }
}
