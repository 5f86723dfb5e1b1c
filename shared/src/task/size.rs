//! How large tasks are, without encoding them.

use super::{Revert, Stage, TaskSpec};
use crate::{Invalid, Json, limits};

fn size_of(value: Option<&Json>) -> usize {
    value.map_or(0, |value| value.text().len())
}

impl Stage {
    /// A little less than the bytes of its JSON.
    pub fn size(&self) -> usize {
        let revert = if let Some(Revert::Call(call)) = &self.revert { call.params.as_ref() } else { None };
        12 + self.method.len() + size_of(self.params.as_ref()) + size_of(self.condition.as_ref()) + size_of(revert)
    }
}

impl TaskSpec {
    /// A little less than the bytes of its JSON.
    pub fn size(&self) -> usize {
        let stages: usize = self.commands.iter().map(Stage::size).sum();
        let ids: usize = self.depends_on().iter().map(|id| id.len()).sum();
        let texts = [&self.description, &self.cron].into_iter().flatten().map(String::len).sum::<usize>();
        let callbacks: usize = self.callbacks().map(Self::size).sum();
        stages + ids + texts + callbacks + size_of(self.kws.as_ref()) + size_of(self.meta.as_ref())
    }

    pub fn callbacks(&self) -> impl Iterator<Item = &Self> {
        [&self.on_success, &self.on_failure].into_iter().flatten().map(|callback| &**callback)
    }

    fn parts(&self) -> usize {
        self.commands.len() + self.depends_on().len() + self.callbacks().map(|task| 8 + task.parts()).sum::<usize>()
    }
}

/// Adds up tasks that are submitted together, and refuses the one that takes them past a limit.
#[derive(Default)]
pub struct BatchSize {
    bytes: usize,
    parts: usize,
}

impl BatchSize {
    pub fn add(&mut self, task: &TaskSpec) -> Result<(), Invalid> {
        (self.bytes, self.parts) = (self.bytes + task.size(), self.parts + task.parts());
        if self.bytes > limits::REQUEST_BYTES {
            Err(Invalid::too_large("the sum of the tasks so far, with their types filled in,", limits::REQUEST_BYTES))
        } else if self.parts > limits::REQUEST_PARTS {
            let most = limits::REQUEST_PARTS;
            Err(Invalid::new(format!("the tasks so far have more than the limit of {most} stages and dependencies")))
        } else {
            Ok(())
        }
    }
}
