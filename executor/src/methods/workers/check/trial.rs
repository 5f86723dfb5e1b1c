//! The replays of one task, and what they show. There is no I/O here.
//!
//! A replay stops at the first step that has no record, and that step may have been added or renamed. To tell which, the
//! function is called again as if that step had given the result of the record that was passed over. It then asks for
//! that record later, or it never does.

use baton_shared::{
    Failure, Json, Label,
    api::Replay,
    json,
    wire::{HIDDEN, RecordedStep},
};
use serde::Serialize;

use super::Finding;

const MOST_GUESSES: usize = 16;

pub struct Trial {
    replay: Replay,
    records: Vec<RecordedStep>,
    /// Where it must stop, since the real function has run no code beyond these.
    stops: Vec<Label>,
    /// The new steps that have been given a result.
    guessed: Vec<String>,
    pub seen: Seen,
}

/// What one call has done.
#[derive(Default)]
pub struct Seen {
    pub waits: Vec<String>,
    pub held: Vec<String>,
    /// None if it has asked for no step or wait at all.
    pub unasked: Option<Vec<String>>,
    pub is_suspended: bool,
}

pub enum Verdict {
    Again(Box<Trial>),
    Over(Option<Finding>),
}

fn is_note(name: &str) -> bool {
    name.ends_with(HIDDEN) || name.ends_with("(patched)")
}

/// A step's tries and delays count as that step.
fn step_of(name: &str) -> &str {
    let without =
        |word| name.rsplit_once(word).filter(|(_, rest): &(_, &str)| rest.ends_with(')')).map(|(step, _)| step);
    without(" (try ").or_else(|| without(" (delay ")).unwrap_or(name)
}

fn listed<'a>(names: impl IntoIterator<Item = &'a str>) -> String {
    Vec::from_iter(names.into_iter().take(5).map(|name| format!("`{name}`"))).join(", ")
}

impl Trial {
    pub fn new(mut replay: Replay) -> Self {
        let steps = std::mem::take(&mut replay.steps).into_iter();
        let mut records: Vec<_> =
            steps.map(|step| RecordedStep { name: step.name, result: step.result, error: step.error }).collect();
        let mut stops = std::mem::take(&mut replay.open);
        // The code after its last record may not have run yet, and that need not be in a step.
        if !replay.is_waiting
            && let Some(last) = records.iter().rposition(|record| !is_note(&record.name))
        {
            stops.push(records.remove(last).name);
        }
        Self { replay, records, stops, guessed: Vec::new(), seen: Seen::default() }
    }

    /// The params of a `call`.
    pub fn call(&self) -> String {
        #[derive(Serialize)]
        struct Own<'a> {
            params: &'a Json,
            steps: &'a [RecordedStep],
            #[serde(flatten)]
            rest: serde_json::Value,
        }
        let Replay { task_id, job_id, stage, attempt, method, params, cleanup, .. } = &self.replay;
        let rest = serde_json::json!({
            "check": if self.stops.is_empty() { "params" } else { "replay" }, "method": method, "task_id": task_id,
            "job_id": job_id, "stage": stage, "attempt": attempt, "action": "run", "idempotency_key": format!("{job_id}-{stage}"),
            "retries": 0, "last_try": false, "waits": true, "open": self.stops, "cleanup": cleanup,
            "stream_room": baton_shared::limits::STREAM_BYTES,
        });
        json::to_text(&Own { params, steps: &self.records, rest })
    }

    pub fn finding(&self, kind: &str, message: String) -> Finding {
        Finding {
            task_id: self.replay.task_id.clone(),
            method: self.replay.method.clone(),
            kind: kind.to_owned(),
            message,
        }
    }

    pub fn judge(mut self, error: Option<Failure>) -> Verdict {
        let Seen { waits, held, unasked, is_suspended } = std::mem::take(&mut self.seen);
        let error = error.filter(|_| !is_suspended);
        if let Some(error) = error.as_ref().filter(|_| self.guessed.is_empty()) {
            // The old code fails in this way too.
            let recorded = self.records.iter().filter_map(|record| Some(&record.error.as_ref()?.kind));
            let is_expected = recorded.chain(&self.replay.error_type).any(|kind| *kind == error.kind);
            return Verdict::Over((!is_expected).then(|| self.finding(&error.kind, error.message.clone())));
        }
        let own = || self.records.iter().map(|record| record.name.to_string()).filter(|name| !is_note(name));
        let mut unasked = unasked.unwrap_or_else(|| own().collect());
        unasked.retain(|name| !self.guessed.contains(name));
        let is_new = |name: &&str| self.stops.iter().all(|stop| step_of(stop) != step_of(name));
        let [new_steps, new_waits] =
            [&held, &waits].map(|names| Vec::from_iter(names.iter().map(String::as_str).filter(is_new)));
        let is_missed = |stop: &&str| held.iter().chain(&waits).all(|name| step_of(name) != step_of(stop));
        let missed: Vec<_> = self.stops.iter().map(Label::as_str).filter(is_missed).collect();

        // A wait is never given a result. A step may be the stop itself, under a new name.
        let most_guesses = if self.replay.is_waiting { MOST_GUESSES } else { unasked.len().min(MOST_GUESSES) };
        let passed_over = self.records.iter().position(|record| unasked.iter().any(|name| *name == *record.name));
        if let (Some(new), Some(place)) = (new_steps.first(), passed_over)
            && !missed.is_empty()
            && self.guessed.len() < most_guesses
        {
            // Several steps in a row may have been renamed.
            let old = unasked
                .get(self.guessed.len())
                .and_then(|name| self.records.iter().position(|record| *record.name == **name));
            let place = old.unwrap_or(place);
            let result = self.records[place].result.clone();
            self.records.insert(place, RecordedStep { name: Label::unchecked(new), result, error: None });
            self.guessed.push((*new).to_owned());
            return Verdict::Again(Box::new(self));
        }

        let new: Vec<_> =
            self.guessed.iter().map(String::as_str).chain(new_steps.iter().chain(&new_waits).copied()).collect();
        let may_be_the_stop = !new_waits.is_empty() || (!self.replay.is_waiting && !new_steps.is_empty());
        let old: Vec<_> =
            unasked.iter().map(String::as_str).chain(missed.iter().copied().filter(|_| may_be_the_stop)).collect();
        let message = match (&new[..], &old[..], error) {
            ([], [_, ..], _) if !is_suspended && unasked.len() == own().count() => {
                format!("it asks for none of its recorded steps, such as {}, so it does their work again", listed(old))
            }
            ([], ..) | (_, [], _) => return Verdict::Over(None),
            (.., None) => format!("it would begin {}, and does not ask for the recorded {}", listed(new), listed(old)),
            (.., Some(_)) => format!(
                "it would begin {} before the recorded {}, and a replay cannot go on without the result; if that step is new, put it under `patched`",
                listed(new),
                listed(old)
            ),
        };
        Verdict::Over(Some(self.finding("repeats", message)))
    }
}
