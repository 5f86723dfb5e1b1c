//! Storing what a task emits, and cutting its stream back when finished work is to be run again.
//!
//! A reader whose last entry is cut away is told to begin again. For work that was not finished, executors emit resets.

use std::ops::Range;

use baton_shared::{
    api::EntryKind,
    limits,
    wire::{OutputPlace, WriteOutput},
};

use super::{OutputReport, Refusal, Task, report};

/// Whether reports of entries were lost before one that counts on them. They will be sent again, and that one after them.
pub(super) fn misses(task: &Task, last: u64) -> bool {
    last > task.output.as_ref().map_or(0, |output| output.place.last)
}

pub fn write(task: &mut Task, report: WriteOutput) -> Result<(), Refusal> {
    let WriteOutput { attempt, executor_id, steps, mut chunk, place, .. } = report;
    let is_this_run = task.open_attempt.as_ref().is_some_and(|attempt| !attempt.is_superseded);
    let last = task.output.as_ref().map_or(0, |output| output.place.last);
    let is_next = chunk.after == last && chunk.last() > last && chunk.last() == place.last;
    let has_overtaken = place.stage > task.next_stage() || report::misses_steps(task, place.stage, steps);
    if !is_this_run || !is_next || has_overtaken || !report::may_report(task, attempt, &executor_id) {
        return Err(Refusal::Stale);
    }
    let output = task.output.get_or_insert_default();
    let row = output.rows.end;
    if place.stage != output.place.stage {
        output.stage_start = (row, last, output.place.bytes);
    }
    for entry in chunk.entries.iter_mut().filter(|entry| entry.1 == Some(EntryKind::State)) {
        (output.state, task.unsaved.state) = (Some((entry.0, Some(row))), Some(std::mem::take(&mut entry.3)));
    }
    (output.rows.end, output.place) = (row + 1, place.clone());
    task.unsaved.output.push(OutputReport { row, steps, chunk, place });
    Ok(())
}

fn keep_rows(task: &mut Task, rows: Range<u32>) {
    let Some(output) = &mut task.output else { return };
    task.unsaved.output.retain(|report| rows.contains(&report.row));
    output.state.iter_mut().for_each(|(_, row)| *row = row.filter(|row| rows.contains(row)));
    output.rows = rows;
}

/// The stream goes on from `place`, which is that after the row before `end`.
fn cut_back(task: &mut Task, end: u32, place: OutputPlace) {
    let Some(output) = &mut task.output else { return };
    let rows = output.rows.start..end.clamp(output.rows.start, output.rows.end);
    output.round_start.0 = output.round_start.0.min(rows.end);
    if output.stage_start.0 > rows.end {
        output.stage_start = (rows.end, place.last, place.bytes);
    }
    output.place = place;
    keep_rows(task, rows);
}

/// Its rows, and the round, stage and count of steps from which they are to go.
pub fn point_of_rewind(task: &Task) -> Option<(Range<u32>, [u32; 3])> {
    let (output, steps) = (task.output.as_ref()?, task.steps.in_stage());
    // What was emitted between its last step and the next is the next call's to replay or to reset.
    Some((output.rows.clone(), [output.place.round, task.stage, if steps == 0 { 0 } else { steps + 1 }]))
}

/// `found` is the last row from before that point.
pub fn rewind(task: &mut Task, found: Option<(u32, OutputPlace)>) {
    let Some(round) = task.output.as_ref().map(|output| output.place.round) else { return };
    let (end, place) = found.map_or((0, OutputPlace::default()), |(row, place)| (row + 1, place));
    let blank = OutputPlace { last: place.last, round, ..OutputPlace::default() };
    cut_back(task, end, if place.round == round { place } else { blank });
}

/// The present stage is run again with no steps.
pub(super) fn forget_stage(task: &mut Task) {
    let Some(output) = task.output.as_ref().filter(|output| output.place.stage == task.stage) else { return };
    let ((row, last, bytes), round) = (output.stage_start, output.place.round);
    cut_back(task, row, OutputPlace { last, bytes, round, stage: task.stage, ..OutputPlace::default() });
}

/// The limit counts anew. Older entries are kept until they too are past a limit, and then only the last round's.
pub(super) fn continue_as_new(task: &mut Task) {
    let Some(output) = &mut task.output else { return };
    let (OutputPlace { last, round, bytes, .. }, (round_start, older)) = (output.place.clone(), output.round_start);
    let (start, older) =
        if older + bytes > limits::STREAM_BYTES { (round_start, 0) } else { (output.rows.start, older) };
    let end = output.rows.end;
    (output.round_start, output.stage_start) = ((end, older + bytes), (end, last, 0));
    output.place = OutputPlace { last, round: round.saturating_add(1), stage: task.stage, ..OutputPlace::default() };
    keep_rows(task, start..end);
}

pub(super) fn end_run(task: &mut Task) {
    task.output.iter_mut().for_each(|output| output.is_of_last_run = true);
}

pub(super) fn begin_try(task: &mut Task) {
    let Some(output) = task.output.as_mut().filter(|output| output.is_of_last_run) else { return };
    (output.is_of_last_run, output.round_start, output.stage_start, output.place) = Default::default();
    keep_rows(task, 0..0);
}
