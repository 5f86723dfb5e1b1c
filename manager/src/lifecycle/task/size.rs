//! How much memory a task takes.

use std::sync::Arc;

use baton_shared::{Json, Stage, text::cut};

use super::{Rollback, SubtaskGroup, Task};

/// A brief task is cut down if it is larger than this.
const BRIEF_BYTES: usize = 16 * 1024;

fn bytes<'a>(values: impl IntoIterator<Item = &'a Json>) -> usize {
    values.into_iter().map(|value| value.text().len()).sum()
}

impl Task {
    /// About the bytes of all its values.
    pub fn size(&self) -> usize {
        let inputs = &self.origin.inputs;
        let errors =
            self.error.iter().chain(self.rollback.error()).map(|error| error.message.len() + bytes(&error.details));
        let notes = bytes(&self.mailbox.messages) + bytes(&self.logbook);
        let subtasks = self.groups.iter().map(SubtaskGroup::size).sum::<usize>();
        self.spec.size()
            + self.origin.next_spec.as_ref().map_or(0, |spec| spec.size())
            + bytes(&self.results)
            + bytes(&inputs.item)
            + bytes(&inputs.deps)
            + notes
            + subtasks
            + errors.sum::<usize>()
    }

    /// What counts towards the limit on its results: those of its stages and its steps.
    pub fn result_bytes(&self) -> usize {
        bytes(&self.results) + self.steps.all.bytes
    }

    /// As `size`, with only its own part of the values that it shares with other tasks.
    pub fn footprint(&self) -> usize {
        let of_others = |bytes: usize, users: usize| bytes - bytes / users;
        let values = self.spec.kws.iter().chain(&self.origin.inputs.deps);
        let values: usize = values.map(|value| of_others(value.text().len(), value.clones())).sum();
        let stages =
            of_others(self.spec.commands.iter().map(Stage::size).sum(), Arc::strong_count(&self.spec.commands));
        let cache = self.caches().map(|cache| cache.bytes + cache.collected.bytes).sum::<usize>();
        self.size() + cache - values - if self.is_of_map() { stages } else { 0 }
    }

    /// Keeps only what a list shows. The task must never be stored afterwards.
    pub fn drop_large_values(&mut self) {
        if self.size() <= BRIEF_BYTES {
            return;
        }
        for spec in self.origin.next_spec.as_deref_mut().into_iter().chain([&mut self.spec]) {
            spec.commands = spec.commands.iter().map(|stage| Stage::new(stage.method.clone(), None)).collect();
            (spec.kws, spec.meta, spec.on_success, spec.on_failure) = (None, None, None, None);
            spec.description = spec.description.as_deref().map(|text| cut(text, 1_000));
            spec.depends_on.iter_mut().for_each(|ids| ids.truncate(100));
        }
        (self.origin.inputs.item, self.origin.inputs.deps, self.logbook) = Default::default();
        self.mailbox.messages.iter_mut().for_each(|message| *message = Json::null());
        let revert_error = if let Rollback::Failed(error) = &mut self.rollback { Some(error) } else { None };
        self.error.iter_mut().chain(revert_error).for_each(|error| error.details = None);
    }
}
