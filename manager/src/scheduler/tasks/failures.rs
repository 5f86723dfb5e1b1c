//! How many tasks are `FAILED`, by application, method, error type and time, so that ranking errors reads no rows.
//!
//! A new leader counts the rows once, a page at a time. Each commit adds what it changes in the part that is counted.

use std::{cmp::Reverse, collections::BTreeMap, time::Duration};

use baton_shared::{
    Label, Status, TaskId, Timestamp,
    api::{ErrorExample, ErrorGroup, Range},
};

use super::Tasks;
use crate::{
    lifecycle::Task,
    scheduler::{FailureCounts, FailureQuery},
    store::{Result, Storage},
};

/// About 40 MB. Anybody who writes a handler can make up error types, so with more it gives up until the next leader.
const MOST_PERIODS: usize = 200_000;
/// Periods are joined this much later than the charts need, since another manager's clock may be behind.
const LAG: Duration = Duration::from_secs(120);
const APPS_AT_ONCE: usize = 50;

/// An application, a method and an error type.
type Kind = (Label, Label, Label);

/// What a row counts as.
#[derive(Debug, Clone)]
pub struct Failed {
    kind: Kind,
    at: Timestamp,
    seq: i64,
    id: TaskId,
}

impl Failed {
    pub fn of(task: &Task) -> Option<Box<Self>> {
        let (method, error, at) = task.counted_failure().filter(|_| task.status == Status::Failed)?;
        let kind = (Label::unchecked(task.app()), Label::unchecked(method), Label::unchecked(&error.kind));
        Some(Box::new(Self { kind, at, seq: task.seq, id: task.id.clone() }))
    }
}

#[derive(Clone)]
struct Period {
    count: u64,
    /// These two are not corrected when a task leaves, so they can be out by the period's length.
    first: Timestamp,
    last: Timestamp,
    /// Whether it is still among them, when it failed, and its id.
    example: (bool, Timestamp, TaskId),
}

impl Period {
    fn absorb(&mut self, other: &Self) {
        (self.count, self.first, self.last) =
            (self.count + other.count, self.first.min(other.first), self.last.max(other.last));
        if other.example > self.example {
            self.example = other.example.clone();
        }
    }
}

pub struct Failures {
    /// By their starts. They are as long as a bar of the finest chart that reaches them, and one has all that is older.
    periods: BTreeMap<(Kind, Timestamp), Period>,
    /// The time that their lengths go by.
    as_of: Timestamp,
    /// The application and `seq` up to which rows have been counted. None once all have been.
    counted_to: Option<(Label, i64)>,
    has_given_up: bool,
}

impl Default for Failures {
    fn default() -> Self {
        let counted_to = Some((Label::unchecked(""), i64::MIN));
        Self { periods: BTreeMap::new(), as_of: Timestamp::default(), counted_to, has_given_up: false }
    }
}

impl Failures {
    fn start_of(&self, at: Timestamp) -> Timestamp {
        let finest = Range::ALL.into_iter().find(|range| at >= range.start(self.as_of));
        finest.map_or(Timestamp::default(), |range| range.point(at, 0))
    }

    fn put(&mut self, kind: Kind, at: Timestamp, period: Period) {
        let key = (kind, self.start_of(at));
        self.periods.entry(key).and_modify(|own| own.absorb(&period)).or_insert(period);
    }

    /// Joins the periods that have grown old.
    pub fn follow(&mut self, now: Timestamp) {
        let as_of = Range::Hour.point(Timestamp::from_millis(now.millis() - LAG.as_millis() as i64), 0);
        if as_of > self.as_of {
            self.as_of = as_of;
            let old: Vec<_> = self.periods.keys().filter(|(_, at)| self.start_of(*at) != *at).cloned().collect();
            for key in old {
                self.periods.remove(&key).into_iter().for_each(|period| self.put(key.0.clone(), key.1, period));
            }
        }
    }

    fn is_counted(&self, failed: &Failed) -> bool {
        !self.has_given_up
            && self.counted_to.as_ref().is_none_or(|(app, seq)| (&failed.kind.0, failed.seq) <= (app, *seq))
    }

    pub fn add(&mut self, failed: &Failed) {
        if !self.is_counted(failed) {
            return;
        }
        let Failed { kind, at, id, .. } = failed.clone();
        self.put(kind, at, Period { count: 1, first: at, last: at, example: (true, at, id) });
        if self.periods.len() > MOST_PERIODS {
            tracing::warn!(
                "there are too many kinds of error to keep count of, so they are counted when they are asked for"
            );
            (self.periods, self.counted_to, self.has_given_up) = (BTreeMap::new(), None, true);
        }
    }

    pub fn remove(&mut self, failed: &Failed) {
        let (key, is_counted) = ((failed.kind.clone(), self.start_of(failed.at)), self.is_counted(failed));
        if let Some(period) = self.periods.get_mut(&key).filter(|_| is_counted) {
            period.count -= 1;
            period.example.0 &= period.example.2 != failed.id;
            if period.count == 0 {
                self.periods.remove(&key);
            }
        }
    }

    /// None if they have not all been counted, or if a period has `since` in its middle. The examples have no message.
    pub fn counts(&self, query: &FailureQuery) -> Option<FailureCounts> {
        let since = query.since.unwrap_or_default();
        if self.counted_to.is_some() || self.has_given_up || self.start_of(since) != since {
            return None;
        }
        let (mut of_any_time, mut totals) = (0, Vec::<(&Kind, Period)>::new());
        for ((kind, start), period) in &self.periods {
            if query.apps.as_ref().is_some_and(|apps| !apps.contains(&kind.0)) {
                continue;
            }
            of_any_time += period.count;
            let fits = |wanted: &Option<Label>, own| wanted.as_ref().is_none_or(|wanted| wanted == own);
            match totals.last_mut() {
                _ if *start < since || !fits(&query.method, &kind.1) || !fits(&query.error_type, &kind.2) => {}
                Some((last, total)) if *last == kind => total.absorb(period),
                _ => totals.push((kind, period.clone())),
            }
        }
        totals.sort_by_key(|(_, total)| Reverse(total.count));
        let group = |((app, method, error_type), total): (&Kind, Period)| ErrorGroup {
            app_name: app.to_string(),
            method: method.to_string(),
            error_type: error_type.to_string(),
            count: total.count,
            cron_runs: 0,
            first_at: total.first,
            last_at: total.last,
            example: ErrorExample { task_id: total.example.2, message: String::new() },
        };
        Some(FailureCounts { groups: totals.into_iter().take(query.limit).map(group).collect(), of_any_time })
    }
}

impl<S: Storage> Tasks<S> {
    /// Counts up to `limit` more rows, and gives whether any are left.
    pub async fn count_failures(&mut self, mut limit: usize) -> Result<bool> {
        for _ in 0..APPS_AT_ONCE {
            let Some((reached, after)) = self.failures.counted_to.clone().filter(|_| limit > 0) else { break };
            let is_left = |app: &Label| (app, i64::MAX) > (&reached, after);
            let mut apps = self.tally.counts.range::<Label, _>(&reached..);
            let next = apps.find(|(app, counts)| counts.tasks[Status::Failed as usize] > 0 && is_left(app));
            let Some(app) = next.map(|(app, _)| app.clone()) else {
                self.failures.counted_to = None;
                break;
            };
            let after = if app == reached { after } else { i64::MIN };
            let (found, has_more) = self.load_failed(&app, after, limit).await?;
            let last = if has_more { found.last().map_or(after, |(seq, _)| *seq) } else { i64::MAX };
            self.failures.counted_to = Some((app, last));
            for (_, id) in &found {
                // As its row has it. What this cycle has changed is counted when that is saved.
                let saved = self.memory.entry_mut(id).and_then(|entry| entry.saved.as_ref());
                saved.and_then(|saved| saved.failed.as_ref()).into_iter().for_each(|failed| self.failures.add(failed));
            }
            limit = if has_more { 0 } else { limit - found.len() };
        }
        Ok(self.failures.counted_to.is_some())
    }

    pub fn failures(&self) -> &Failures {
        &self.failures
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_range_has_the_exact_count_while_periods_age_and_tasks_leave() {
        let mut failures = Failures { counted_to: None, ..Failures::default() };
        let (mut random, mut now, mut all) = (fastrand::Rng::with_seed(1), 1_800_000_000_000, Vec::<Failed>::new());
        for seq in 0..3_000 {
            now += random.i64(0..600_000);
            failures.follow(Timestamp::from_millis(now));
            let age = random.choice([0, 3_600_000, 700_000_000]).map_or(0, |most| random.i64(0..=most));
            let kind = ["app", "method", "error"].map(Label::unchecked).into();
            all.push(Failed { kind, at: Timestamp::from_millis(now - age), seq, id: TaskId::unchecked("a") });
            failures.add(&all[all.len() - 1]);
            if random.u8(..3) == 0 {
                failures.remove(&all.swap_remove(random.usize(..all.len())));
            }
            for since in
                Range::ALL.map(|range| Some(range.start(Timestamp::from_millis(now)))).into_iter().chain([None])
            {
                let counts = failures.counts(&FailureQuery { since, limit: 1, ..FailureQuery::default() }).unwrap();
                let expected = all.iter().filter(|failed| Some(failed.at) >= since).count() as u64;
                assert_eq!(counts.groups.first().map_or(0, |group| group.count), expected);
            }
            assert!(failures.periods.len() < 250);
        }
    }
}
