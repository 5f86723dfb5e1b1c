//! Reads the steps of tasks that are in memory: those in SQL, and after them those that have yet to be written.

use std::collections::HashMap;

use baton_shared::{TaskId, api::Step};

use super::{Cost, Tasks};
use crate::{
    lifecycle::Task,
    store::{Result, Storage},
};

impl<S: Storage> Tasks<S> {
    /// The steps of the present stage, for as many of these tasks as have any and as the budget has room for.
    pub async fn steps_of_stages(&mut self, ids: impl Iterator<Item = &TaskId>) -> Result<HashMap<TaskId, Vec<Step>>> {
        let mut wanted = Vec::new();
        for task in ids.filter_map(|id| self.memory.get(id)).filter(|task| task.resumes()) {
            if self.budget.has_room(Cost::Steps) {
                self.budget.spend(Cost::Steps, task.steps.all.cost().saturating_sub(task.steps.sent_from().cost()));
                wanted.push((task.id.clone(), task.steps.sent_from().count));
            }
        }
        self.read_steps(wanted).await
    }

    pub async fn steps_of_run(&mut self, id: &TaskId) -> Result<Vec<Step>> {
        self.budget.spend(Cost::Steps, self.get(id).map_or(0, |task| task.steps.all.cost()));
        Ok(self.read_steps(vec![(id.clone(), 0)]).await?.remove(id).unwrap_or_default())
    }

    /// Each task's steps from a number on.
    async fn read_steps(&mut self, wanted: Vec<(TaskId, u32)>) -> Result<HashMap<TaskId, Vec<Step>>> {
        let stored = |task: &Task| task.steps.all.count - task.unsaved.steps.len() as u32;
        let ranges = wanted.iter().filter_map(|(id, from)| Some((id.clone(), *from..stored(self.get(id)?))));
        let ranges: Vec<_> = ranges.filter(|(_, numbers)| !numbers.is_empty()).collect();
        let mut steps = HashMap::<_, Vec<_>>::new();
        for (id, step) in if ranges.is_empty() { Vec::new() } else { self.storage.steps(&ranges).await? } {
            steps.entry(id).or_default().push(step);
        }
        for (id, from) in wanted {
            let Some(task) = self.get(&id) else { continue };
            let unsaved = task.unsaved.steps.iter().skip(from.saturating_sub(stored(task)) as usize);
            steps.entry(id).or_default().extend(unsaved.cloned());
        }
        Ok(steps)
    }
}
