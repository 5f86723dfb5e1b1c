//! Large values that are stored once, in `baton_values`, since a row's own copy would be repeated: in every subtask of a
//! `_MAP_`, in every task that depends on one result, or in every write of a task with unread messages.
//!
//! The row has null in such a value's place, and a [`Reference`] to it in the column `shared`.

use std::{mem::take, sync::Arc};

use baton_shared::{Invalid, Json, Label, Stage, json};
use serde::{Deserialize, Serialize};

use crate::lifecycle::Task;

/// A smaller value costs less to repeat than to look up.
const LEAST_BYTES: usize = 1_024;
/// The same for one of a list of messages or logbook entries that is larger than `LEAST_BYTES` in all.
const LEAST_NOTE_BYTES: usize = 128;

/// Where in a task a value belongs. These names are stored.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Slot {
    Kws,
    Commands,
    Dep(usize),
    Mail(usize),
    Log(usize),
    /// Those that the group in this place has yet to create, and the results that it has collected.
    Tasks(usize),
    Results(usize),
    /// As `Tasks(0)`, in format 2.
    Subtasks,
}

/// A value's place, its digest and its size.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Reference(pub Slot, pub Label, pub usize);

#[derive(Debug, Clone)]
pub enum Value {
    Json(Json),
    Stages(Arc<[Stage]>),
}

impl Value {
    pub fn parse(slot: Slot, body: &str) -> Result<Self, Invalid> {
        if slot == Slot::Commands { json::parse(body).map(Self::Stages) } else { json::parse(body).map(Self::Json) }
    }

    pub fn body(&self) -> String {
        match self {
            Self::Json(json) => json.text().to_owned(),
            Self::Stages(stages) => json::to_text(stages),
        }
    }

    /// Its digest and its size. Stages have other digests than the same text as plain JSON.
    pub fn identify(&self) -> (Label, usize) {
        let (body, kind) = (self.body(), if matches!(self, Self::Stages(_)) { "s" } else { "" });
        (Label::unchecked(&format!("{kind}{}", baton_shared::text::digest(&body))), body.len())
    }

    /// The same for all its clones.
    pub fn address(&self) -> usize {
        match self {
            Self::Json(json) => json.text().as_ptr().addr(),
            Self::Stages(stages) => stages.as_ptr().addr(),
        }
    }

    pub fn clones(&self) -> usize {
        match self {
            Self::Json(json) => json.clones(),
            Self::Stages(stages) => Arc::strong_count(stages),
        }
    }
}

/// Takes the values that are to be shared out of a task, so that it can be encoded without them.
pub fn take_out(task: &mut Task) -> Vec<(Slot, Value)> {
    let mut taken = Vec::new();
    if task.is_of_map() {
        let kws = task.spec.kws.take_if(|kws| kws.text().len() >= LEAST_BYTES);
        taken.extend(kws.map(|kws| (Slot::Kws, Value::Json(kws))));
        if task.spec.commands.iter().map(Stage::size).sum::<usize>() >= LEAST_BYTES {
            taken.push((Slot::Commands, Value::Stages(take(&mut task.spec.commands))));
        }
    }
    let mut take_from = |list: &mut [Json], slot: fn(usize) -> Slot, least: usize| {
        if list.iter().map(|value| value.text().len()).sum::<usize>() >= LEAST_BYTES {
            let large = list.iter_mut().enumerate().filter(|(_, value)| value.text().len() >= least);
            taken.extend(large.map(|(index, value)| (slot(index), Value::Json(take(value)))));
        }
    };
    take_from(&mut task.origin.inputs.deps, Slot::Dep, LEAST_BYTES);
    take_from(task.mailbox.messages.make_contiguous(), Slot::Mail, LEAST_NOTE_BYTES);
    take_from(&mut task.logbook, Slot::Log, LEAST_NOTE_BYTES);
    for (place, group) in task.groups.iter_mut().enumerate() {
        let results = group.outcome.iter_mut().flatten().map(|results| (Slot::Results(place), results));
        let large =
            results.chain([(Slot::Tasks(place), &mut group.tasks)]).filter(|(_, it)| it.text().len() >= LEAST_BYTES);
        taken.extend(large.map(|(slot, value)| (slot, Value::Json(take(value)))));
    }
    taken
}

pub fn put_back(task: &mut Task, slot: Slot, value: Value) {
    let (place, json) = match (slot, value) {
        (_, Value::Stages(stages)) => return task.spec.commands = stages,
        (Slot::Kws | Slot::Commands, Value::Json(kws)) => return task.spec.kws = Some(kws),
        (Slot::Dep(index), Value::Json(json)) => (task.origin.inputs.deps.get_mut(index), json),
        (Slot::Mail(index), Value::Json(json)) => (task.mailbox.messages.get_mut(index), json),
        (Slot::Log(index), Value::Json(json)) => (task.logbook.get_mut(index), json),
        (Slot::Subtasks, Value::Json(json)) => (task.groups.first_mut().map(|group| &mut group.tasks), json),
        (Slot::Tasks(place), Value::Json(json)) => (task.groups.get_mut(place).map(|group| &mut group.tasks), json),
        (Slot::Results(place), Value::Json(json)) => {
            (task.groups.get_mut(place).and_then(|group| group.outcome.as_mut()?.as_mut().ok()), json)
        }
    };
    if let Some(place) = place {
        *place = json;
    }
}
