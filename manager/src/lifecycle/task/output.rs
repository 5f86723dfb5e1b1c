//! What a task knows of its stream and its state. The entries themselves are rows beside it.

use std::ops::Range;

use baton_shared::wire::{Chunk, OutputPlace};
use serde::{Deserialize, Serialize};

/// The number of the row that has a task's state.
pub const STATE_ROW: u32 = u32::MAX - 1;

/// It is stored as it is here.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Output {
    pub place: OutputPlace,
    pub rows: Range<u32>,
    /// The first row since it last continued as new, and the size of those before.
    pub round_start: (u32, u64),
    /// The first row of the stage that emitted last, and the `last` and `bytes` before it.
    pub stage_start: (u32, u64, u64),
    /// The id of the entry that last set the state, and its row while that is kept.
    pub state: Option<(u64, Option<u32>)>,
    /// It is only still shown, until the new run begins.
    pub is_of_last_run: bool,
}

#[derive(Debug, Clone)]
pub struct OutputReport {
    pub row: u32,
    pub steps: u32,
    pub chunk: Chunk,
    pub place: OutputPlace,
}
