//! What a call emits. This gives entries their ids, leaves out those of a replay, and resets work that is run again.
//!
//! Outside steps, what was emitted before the last record is replayed, and so is left out by its count. What was emitted
//! after it may come out differently, and so has a source of its own, which is reset.

use std::sync::Mutex;

use baton_shared::{
    Failure, Invalid, Json,
    api::EntryKind,
    limits, lock,
    task::Action,
    wire::{Chunk, Emitted, IDS_OF_AN_ATTEMPT, OutputPlace, RecordedStep},
};
use serde::Serialize;
use tokio::sync::Notify;

use super::{Context, steps};

/// A report is closed once it is this large.
const CHUNK_BYTES: usize = 256 * 1024;

pub struct OutputBuffer {
    /// None until the task has emitted.
    state: Mutex<Option<Box<State>>>,
    added: Notify,
    limit: u64,
}

#[derive(Default)]
struct State {
    place: OutputPlace,
    /// As last reported.
    reported: OutputPlace,
    to_leave_out: u32,
    /// The source of what has been emitted outside steps since the last record, with its count and size.
    tail: Option<(String, u32, u64)>,
    /// Open sources whose steps are recorded as failed. They are run again only if the task fails by them.
    failed: Vec<String>,
    unsent: Vec<Emitted>,
    /// How many of those readers have been sent, and where the state is among them.
    shown: usize,
    state_at: Option<usize>,
}

impl Context {
    /// Adds a value to the task's stream. A replay emits nothing again.
    pub fn emit(&self, value: impl Serialize) -> Result<(), Failure> {
        self.add_output(EntryKind::Data, steps::running_step().as_deref(), encode(&value)?)
    }

    /// Replaces the task's state, which can be read with no worker.
    pub fn set_state(&self, value: impl Serialize) -> Result<(), Failure> {
        self.add_output(EntryKind::State, steps::running_step().as_deref(), encode(&value)?)
    }

    pub(crate) fn add_output(&self, kind: EntryKind, step: Option<&str>, value: Json) -> Result<(), Failure> {
        let refuse = |error: Invalid| Failure::new(Failure::OUTPUT_TOO_LARGE, error).permanent();
        if self.is_batch() {
            return Err(Failure::new(Failure::INVALID_STEP, "a batch cannot emit, or set a state").permanent());
        }
        // What it emits as it unwinds from a wait, a replay would not emit at this place.
        if self.0.steps.is_closed() {
            return Ok(());
        }
        let is_data = kind == EntryKind::Data;
        value.check(if is_data { "the entry" } else { "the state" }, limits::ENTRY_BYTES).map_err(refuse)?;
        let size = limits::ENTRY_COST + if is_data { value.text().len() as u64 } else { 0 };
        let (buffer, mut state) = (&self.0.output, lock(&self.0.output.state));
        let state = state.get_or_insert_with(|| State::new(OutputPlace::default(), self.stage()));
        if step.is_none() && state.to_leave_out > 0 {
            state.to_leave_out -= 1;
            return Ok(());
        }
        if state.place.bytes + size > buffer.limit {
            let error = Invalid::too_large("the task's stream", buffer.limit as usize);
            return Err(refuse(Invalid::new(format!("{error}; the executor's `max_stream_size` raises it"))));
        }
        state.place.bytes += size;
        let source = match step {
            Some(step) => state.source_of(step),
            None => state.extend_tail(size, self.action()),
        };
        if is_data && !state.place.open.contains(&source) {
            state.place.open.push(source.clone());
        }
        // Only the last is stored, so one that has not gone yet need not take memory.
        if !is_data && let Some(older) = state.state_at.replace(state.unsent.len()) {
            (state.unsent[older].1, state.unsent[older].3) = (None, Json::null());
        }
        state.push(self.attempt(), Some(kind), source, value);
        buffer.added.notify_one();
        Ok(())
    }

    /// Resets what an earlier call left unfinished, and this one will do again.
    pub(super) fn resume_output(&self, place: &OutputPlace) {
        let mut state = State::new(place.clone(), self.stage());
        if self.action() == Action::Run {
            state.to_leave_out = state.place.kept.0;
            if !state.place.open.is_empty() {
                self.0.steps.earlier.iter().for_each(|step| state.note_record(step));
                state.reset_unrecorded(self.attempt());
            }
        }
        self.0.output.added.notify_one();
        *lock(&self.0.output.state) = Some(state);
    }

    /// Records a step. If it is a failed try of another, that one's next try must not add to what this has emitted.
    pub(crate) fn add_step(&self, step: RecordedStep, duration: std::time::Duration) {
        if let Some((name, _)) = step.error.as_ref().and_then(|_| step.name.rsplit_once(" (try "))
            && let Some(state) = &mut *lock(&self.0.output.state)
        {
            state.reset(self.attempt(), state.source_of(name));
        }
        self.0.steps.add(step, duration);
    }

    pub(crate) fn output(&self) -> &OutputBuffer {
        &self.0.output
    }
}

fn encode(value: &impl Serialize) -> Result<Json, Failure> {
    let refuse = |error| Failure::new(Failure::INVALID_RESULT, format!("it cannot be emitted: {error}")).permanent();
    Json::encode(value).map_err(refuse)
}

impl OutputBuffer {
    pub fn new(limit: u64) -> Self {
        // So that an attempt's ids cannot run out.
        Self { state: Mutex::default(), added: Notify::new(), limit: limit.min(1 << 30) }
    }

    fn with<T: Default>(&self, act: impl FnOnce(&mut State) -> T) -> T {
        lock(&self.state).as_mut().map(|state| act(state)).unwrap_or_default()
    }

    pub async fn added(&self) {
        self.added.notified().await;
    }

    /// How much a call may emit, with what it will replay.
    pub fn room(&self) -> u64 {
        self.limit.saturating_sub(self.with(|state| state.place.bytes.saturating_sub(state.place.kept.1)))
    }

    /// As last reported.
    pub fn place(&self) -> Option<OutputPlace> {
        self.with(|state| Some(state.reported.clone()))
    }

    pub fn last_reported(&self) -> u64 {
        self.with(|state| state.reported.last)
    }

    /// The function is about to have another record, so it will replay what it has emitted outside steps.
    pub fn keep_tail(&self) {
        self.with(|state| {
            let Some((source, count, bytes)) = state.tail.take() else { return };
            state.place.kept = (state.place.kept.0 + count, state.place.kept.1 + bytes);
            state.place.open.retain(|open| *open != source);
        });
    }

    /// Its report has been queued.
    pub fn note_record(&self, step: &RecordedStep) {
        self.with(|state| state.note_record(step));
    }

    /// The call has ended well, so a step that it has not recorded was given up.
    pub fn reset_unrecorded(&self, attempt: u32) {
        self.with(|state| state.reset_unrecorded(attempt));
    }

    /// Those that readers have not been sent.
    pub fn take_live(&self) -> Option<Chunk> {
        self.with(|state| {
            let shown = std::mem::replace(&mut state.shown, state.unsent.len());
            let after = shown.checked_sub(1).map_or(state.reported.last, |last| state.unsent[last].0);
            (shown < state.shown).then(|| Chunk { after, entries: state.unsent[shown..].to_vec() })
        })
    }

    /// Each is for one report.
    pub fn take_unsent(&self, attempt: u32) -> Vec<(Chunk, OutputPlace)> {
        self.with(|state| state.take_unsent(attempt))
    }

    pub fn peek(&self) -> Vec<Emitted> {
        self.with(|state| state.unsent.clone())
    }
}

impl State {
    fn new(mut place: OutputPlace, stage: u32) -> Box<Self> {
        if place.stage != stage {
            place = OutputPlace { stage, kept: (0, 0), open: Vec::new(), ..place };
        }
        Box::new(Self { reported: place.clone(), place, ..Self::default() })
    }

    /// Other stages and rounds may have steps of the same name, and a reset must not reach those.
    fn source_of(&self, step: &str) -> String {
        let stage = if self.place.stage > 0 { format!(" (stage {})", self.place.stage) } else { String::new() };
        format!("{step}{stage}{}", self.round())
    }

    fn round(&self) -> String {
        if self.place.round > 0 { format!(" (run {})", self.place.round + 1) } else { String::new() }
    }

    fn extend_tail(&mut self, size: u64, action: Action) -> String {
        let (source, count, bytes) = self.tail.take().unwrap_or_else(|| {
            let what = if action == Action::Revert { "revert of stage" } else { "stage" };
            let number = if self.place.kept.0 > 0 { format!("#{}", self.place.kept.0 + 1) } else { String::new() };
            (format!("({what} {}){number}{}", self.place.stage, self.round()), 0, 0)
        });
        self.tail = Some((source.clone(), count + 1, bytes + size));
        source
    }

    fn push(&mut self, attempt: u32, kind: Option<EntryKind>, source: String, value: Json) {
        self.place.last = self.place.last.max(u64::from(attempt) * IDS_OF_AN_ATTEMPT) + 1;
        self.unsent.push(Emitted(self.place.last, kind, source, value));
    }

    fn note_record(&mut self, step: &RecordedStep) {
        let source = self.source_of(&step.name);
        match self.place.open.iter().position(|open| *open == source) {
            Some(_) if step.error.is_some() => self.failed.push(source),
            Some(index) => drop(self.place.open.remove(index)),
            None => {}
        }
    }

    fn reset(&mut self, attempt: u32, source: String) {
        if let Some(index) = self.place.open.iter().position(|open| *open == source) {
            self.place.open.remove(index);
            self.push(attempt, Some(EntryKind::Reset), source, Json::null());
        }
    }

    fn reset_unrecorded(&mut self, attempt: u32) {
        for source in self.place.open.clone() {
            if !self.failed.contains(&source) && self.tail.as_ref().is_none_or(|tail| tail.0 != source) {
                self.reset(attempt, source);
            }
        }
    }

    fn take_unsent(&mut self, attempt: u32) -> Vec<(Chunk, OutputPlace)> {
        if self.unsent.is_empty() && self.place.kept != self.reported.kept {
            self.push(attempt, None, String::new(), Json::null());
        }
        let (mut reports, mut room) = (Vec::<(Chunk, OutputPlace)>::new(), 0);
        // If only some of the reports are stored, all that they hold is as yet to be run again.
        let mut so_far = OutputPlace { bytes: self.place.bytes, ..self.reported.clone() };
        for entry in std::mem::take(&mut self.unsent) {
            if room == 0 {
                reports.last_mut().into_iter().for_each(|(_, place)| place.clone_from(&so_far));
                reports.push((Chunk { after: so_far.last, entries: Vec::new() }, self.place.clone()));
                room = CHUNK_BYTES;
            }
            (so_far.last, room) = (entry.0, room.saturating_sub(entry.size()));
            if entry.1 == Some(EntryKind::Data) && !so_far.open.contains(&entry.2) {
                so_far.open.push(entry.2.clone());
            }
            reports.last_mut().into_iter().zip([entry]).for_each(|((chunk, _), entry)| chunk.entries.push(entry));
        }
        (self.reported, self.shown, self.state_at) = (self.place.clone(), 0, None);
        reports
    }
}
