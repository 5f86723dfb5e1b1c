//! Progress on standard error: live bars on a terminal, and plain lines anywhere else.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use baton_shared::{Status, api::Task};
use indicatif::{MultiProgress, ProgressBar, ProgressFinish, ProgressStyle};

use crate::show::{
    self,
    task::{activity, completed_stages},
    text,
};

/// The most tasks that get a bar at once.
const BARS: usize = 8;
/// The most tasks that get lines of their own; past it, only the count is written.
const DETAILED: usize = 20;
const BAR_STEPS: u64 = 1000;

pub struct Progress {
    tally: Tally,
    view: View,
}

enum View {
    Bars { all: MultiProgress, total: ProgressBar, tasks: HashMap<usize, ProgressBar> },
    Lines { written: HashMap<usize, String> },
    Count { written: Instant },
}

struct Tally {
    total: usize,
    done: usize,
    unfinished: usize,
}

impl std::fmt::Display for Tally {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{} tasks done", self.done, self.total)?;
        if self.unfinished > 0 { write!(f, ", {} failed or cancelled", self.unfinished) } else { Ok(()) }
    }
}

impl Progress {
    pub fn new(total: usize) -> Self {
        let tally = Tally { total, done: 0, unfinished: 0 };
        let all = MultiProgress::new();
        let view = if !all.is_hidden() {
            let total = all.add(bar(total as u64, "{spinner} [{bar:24}] {elapsed:>3} {wide_msg}"));
            total.set_message(tally.to_string());
            total.enable_steady_tick(Duration::from_millis(100));
            View::Bars { all, total, tasks: HashMap::new() }
        } else if total <= DETAILED {
            View::Lines { written: HashMap::new() }
        } else {
            View::Count { written: Instant::now() }
        };
        Self { tally, view }
    }

    /// Takes in the latest state of the task at `index`. One that is done must be given only once.
    pub fn update(&mut self, index: usize, task: &Task) {
        self.tally.done += usize::from(task.done);
        self.tally.unfinished += usize::from(task.done && task.status != Status::Finished);
        match &mut self.view {
            View::Bars { all, total, tasks } => {
                total.set_position(self.tally.done as u64);
                total.set_message(self.tally.to_string());
                if task.done || (task.status != Status::Executed && self.tally.total > BARS) {
                    if let Some(bar) = tasks.remove(&index) {
                        all.remove(&bar);
                    }
                } else if tasks.len() < BARS || tasks.contains_key(&index) {
                    let new = || all.add(bar(BAR_STEPS, "  [{bar:24}] {wide_msg}"));
                    let bar = tasks.entry(index).or_insert_with(new);
                    bar.set_position((fraction(task) * BAR_STEPS as f64) as u64);
                    let message = task.progress.as_ref().map_or("", |progress| &progress.message);
                    bar.set_message(text::line(&format!("{}: {}  {message}", task.id, activity(task))));
                }
            }
            View::Lines { written } => {
                let line =
                    format!("{}: {} ({}/{} stages)", task.id, activity(task), completed_stages(task), task.stages);
                if written.get(&index) != Some(&line) {
                    show::note(text::line(&line));
                    written.insert(index, line);
                }
            }
            View::Count { written } => {
                if task.done && (self.tally.done == self.tally.total || written.elapsed().as_secs() >= 1) {
                    show::note(&self.tally);
                    *written = Instant::now();
                }
            }
        }
    }
}

pub fn bar(length: u64, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(length).with_style(style.progress_chars("=> ")).with_finish(ProgressFinish::AndClear)
}

fn fraction(task: &Task) -> f64 {
    let within = task.progress.as_ref().map_or(0.0, |progress| progress.fraction.clamp(0.0, 1.0));
    (f64::from(completed_stages(task)) + within) / f64::from(task.stages.max(1))
}
