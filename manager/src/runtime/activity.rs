//! Adds up what the leader's cycles have counted, and writes it now and then, apart from the commits.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use baton_shared::{
    AppName, Label, Timestamp,
    api::{Counts, Range},
    lock,
    outage::Outage,
};
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Node;
use crate::{
    scheduler::ByMethod,
    store::{ALL, ActivityRow, Result},
};

/// The pause between writes is a second, and this much more for each row of the last.
const PAUSE_FOR_A_ROW: Duration = Duration::from_millis(3);
const PRUNE_EVERY: Duration = Duration::from_secs(900);
/// Further methods share one name, since anybody who submits a task can make one up.
const MOST_METHODS: usize = 10_000;

/// What has been counted since it was last added up.
#[derive(Default)]
pub struct NewActivity(Mutex<ByMethod>);

impl NewActivity {
    pub fn add(&self, counted: ByMethod) {
        if counted.is_empty() {
            return;
        }
        let all = &mut *lock(&self.0);
        for ((app, method), counts) in counted {
            let has_room = all.len() < MOST_METHODS || all.contains_key(&(app.clone(), method.clone()));
            *all.entry(if has_room { (app, method) } else { (app, other()) }).or_default() += counts;
        }
    }
}

fn other() -> Label {
    Label::unchecked("(other)")
}

type Series = (AppName, Label);

/// One leader's totals for the periods that are under way.
pub struct Recorder {
    node: Arc<Node>,
    epoch: i64,
    /// In the order of `Range::ALL`.
    totals: HashMap<Series, [(Timestamp, Counts); 3]>,
    unsaved: HashSet<Series>,
}

impl Recorder {
    pub fn new(node: Arc<Node>, epoch: i64) -> Self {
        Self { node, epoch, totals: HashMap::new(), unsaved: HashSet::new() }
    }

    /// It writes once more when `last_commit_made` is cancelled, and then ends.
    pub async fn run(mut self, last_commit_made: CancellationToken) {
        let mut outage = Outage::new("write the counts for charts");
        let (mut pause, mut prune_at) = (Duration::from_secs(1), Instant::now() + PRUNE_EVERY / 10);
        loop {
            let is_last = last_commit_made.run_until_cancelled(tokio::time::sleep(pause)).await.is_none();
            let prunes = !is_last && Instant::now() >= prune_at;
            pause = match self.write(prunes).await {
                Ok(rows) => {
                    outage.succeeded();
                    Duration::from_secs(1) + PAUSE_FOR_A_ROW * rows as u32
                }
                Err(error) => outage.failed(&error).max(pause),
            };
            prune_at = if prunes { Instant::now() + PRUNE_EVERY } else { prune_at };
            if is_last {
                return;
            }
        }
    }

    /// Gives the number of rows.
    async fn write(&mut self, prunes: bool) -> Result<usize> {
        let now = self.node.clocks.read().wall;
        self.add_up(now);
        let rows =
            self.unsaved.iter().filter_map(|series| self.totals.get_key_value(series)).flat_map(|(series, totals)| {
                let row = |(range, &(at, counts))| ActivityRow {
                    range,
                    at,
                    app: series.0.clone(),
                    method: series.1.clone(),
                    counts,
                };
                Range::ALL.into_iter().zip(totals).map(row)
            });
        let rows: Vec<_> = rows.collect();
        // In parts, since on SQLite a commit waits for each.
        for rows in rows.chunks(1_000) {
            self.node.reader().await?.write_activity(self.epoch, rows).await?;
        }
        self.unsaved.clear();
        if prunes {
            self.totals.retain(|_, [.., (at, _)]| *at >= Range::Week.point(now, 0));
            self.node.reader().await?.prune_activity(now).await?;
        }
        Ok(rows.len())
    }

    fn add_up(&mut self, now: Timestamp) {
        let (all_apps, all_methods) = (AppName::unchecked(ALL), Label::unchecked(ALL));
        for ((app, method), counts) in std::mem::take(&mut *lock(&self.node.activity.0)) {
            let has_room = self.totals.len() < MOST_METHODS || self.totals.contains_key(&(app.clone(), method.clone()));
            let own = (app.clone(), if has_room { method } else { other() });
            for series in [own, (app, all_methods.clone()), (all_apps.clone(), all_methods.clone())] {
                for (range, (at, total)) in Range::ALL.into_iter().zip(self.totals.entry(series.clone()).or_default()) {
                    // If the clock has stepped back, the later period goes on, so that no row is written over.
                    if range.point(now, 0) > *at {
                        (*at, *total) = (range.point(now, 0), Counts::default());
                    }
                    *total += counts;
                }
                self.unsaved.insert(series);
            }
        }
    }
}
