//! What a run found.

use std::{collections::BTreeMap, fmt, time::Duration};

use super::{check::Verdict, outcome::Outcome};

const SHOWN: usize = 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Breach {
    Lost,
    Result,
    Workflow,
    Overlap,
    Other,
}

#[derive(Default)]
pub struct Report {
    /// How many of each kind.
    pub faults: BTreeMap<String, usize>,
    pub acknowledged: usize,
    pub stage_runs: usize,
    pub run_again: usize,
    pub breaches: BTreeMap<Breach, Vec<String>>,
    pub(super) expulsions: usize,
    pub(super) stray_overlaps: usize,
    pub(super) tasks: usize,
    pub(super) repeats: usize,
    pub(super) elapsed: Duration,
}

impl Report {
    pub(super) fn new(outcome: &Outcome) -> Self {
        Self {
            faults: outcome.faults.clone(),
            acknowledged: outcome.workload.kinds.len(),
            tasks: outcome.tasks.len(),
            repeats: outcome.repeats,
            elapsed: outcome.elapsed,
            ..Self::default()
        }
    }

    pub(super) fn note(&mut self, breach: Breach, subject: &str, verdict: Verdict) {
        if let Err(cause) = verdict {
            self.breaches.entry(breach).or_default().push(format!("{subject}: {cause}"));
        }
    }

    pub fn passed(&self) -> bool {
        self.breaches.is_empty()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let row = |f: &mut fmt::Formatter<'_>, name: &str, count: usize| writeln!(f, "{name:<36}{count:>8}");
        row(f, "faults injected", self.faults.values().sum())?;
        self.faults.iter().try_for_each(|(kind, count)| row(f, &format!("  {kind}"), *count))?;
        for (name, count) in [
            ("seconds", self.elapsed.as_secs() as usize),
            ("tasks acknowledged", self.acknowledged),
            ("  with subtasks and callbacks", self.tasks),
            ("submissions repeated", self.repeats),
            ("executors expelled", self.expulsions),
            ("stages run", self.stage_runs),
            ("stages run again", self.run_again),
            ("overlaps by an expelled executor", self.stray_overlaps),
        ] {
            row(f, name, count)?;
        }
        for (breach, name) in [
            (Breach::Lost, "tasks lost"),
            (Breach::Result, "wrong or doubled results"),
            (Breach::Workflow, "broken workflows"),
            (Breach::Overlap, "other overlaps under a key"),
            (Breach::Other, "other breaches"),
        ] {
            let found = self.breaches.get(&breach).map_or(&[][..], Vec::as_slice);
            row(f, name, found.len())?;
            found.iter().take(SHOWN).try_for_each(|line| writeln!(f, "  {line:.400}"))?;
        }
        Ok(())
    }
}
