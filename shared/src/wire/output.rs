//! What handlers emit, on its way to readers and to storage.

use serde::{Deserialize, Serialize};

use super::is_default;
use crate::{
    ExecutorId, Json, TaskId,
    api::{EntryKind, StreamEntry},
};

/// An attempt's entries have the ids from its number times this. So its executor can give them out by itself.
pub const IDS_OF_AN_ATTEMPT: u64 = 100_000_000;

/// An entry's id, kind, source and value. One with no kind only holds its id.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Emitted(pub u64, pub Option<EntryKind>, pub String, pub Json);

impl Emitted {
    pub fn size(&self) -> usize {
        32 + self.2.len() + self.3.text().len()
    }

    pub fn shown(&self) -> Option<StreamEntry> {
        Some(StreamEntry { id: self.0, kind: self.1?, source: Some(self.2.clone()), value: self.3.clone() })
    }
}

/// Some entries, with none missing between them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Chunk {
    /// The id of the entry before them, or 0.
    pub after: u64,
    pub entries: Vec<Emitted>,
}

impl Chunk {
    pub fn last(&self) -> u64 {
        self.entries.last().map_or(self.after, |entry| entry.0)
    }

    pub fn size(&self) -> usize {
        self.entries.iter().map(Emitted::size).sum()
    }

    /// Those that follow the entry with this id. None unless that is one of them, or the one before.
    pub fn following(&self, id: u64) -> Option<&[Emitted]> {
        let place = || self.entries.iter().position(|entry| entry.0 == id).map(|place| place + 1);
        Some(&self.entries[if id == self.after { 0 } else { place()? }..])
    }
}

/// Where a task's stream stands. It is all that the next call needs, to go on with no entry lost or doubled.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OutputPlace {
    /// The id of the last entry.
    pub last: u64,
    /// How often the task has continued as new since its first entry, and what it has emitted since the last time.
    #[serde(skip_serializing_if = "is_default")]
    pub round: u32,
    pub bytes: u64,
    /// The other fields are about this stage.
    #[serde(skip_serializing_if = "is_default")]
    pub stage: u32,
    /// The count and size of what was emitted outside steps before the last record. A replay leaves out so many.
    #[serde(skip_serializing_if = "is_default")]
    pub kept: (u32, u64),
    /// The sources that have entries, and whose work may be run again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub open: Vec<String>,
}

/// For readers only. The same entries are in a later `write_output`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LiveOutput {
    pub task_id: TaskId,
    pub chunk: Chunk,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct WriteOutput {
    pub task_id: TaskId,
    pub attempt: u32,
    pub executor_id: ExecutorId,
    /// How many steps the stage has had reported before it.
    pub steps: u32,
    pub chunk: Chunk,
    /// After these entries.
    pub place: OutputPlace,
}
