//! Each step emits its own run, and the checks of what is stored of that.

use baton_shared::{
    Json,
    api::EntryKind,
    json,
    wire::{Chunk, Emitted, IDS_OF_AN_ATTEMPT, Message, WriteOutput},
};

use super::{
    executor::{Attempt, Executor, Run, step_count},
    storage::Tables,
};
use crate::lifecycle::Task;

impl Executor {
    pub fn emit(&mut self, attempt: &mut Attempt, run: &Run) {
        let (steps, task) = (step_count(&attempt.task), &mut attempt.task);
        let place = task.output.get_or_insert_default();
        let (after, id) = (place.last, place.last.max(u64::from(task.attempt) * IDS_OF_AN_ATTEMPT) + 1);
        // So much that older rounds are dropped.
        (place.last, place.stage, place.bytes) = (id, task.stage, place.bytes + (5 << 20));
        let chunk = Chunk { after, entries: vec![Emitted(id, Some(EntryKind::Data), String::new(), Json::of(run))] };
        let (task_id, executor_id, place) = (task.task_id.clone(), run.executor.clone(), (**place).clone());
        let report = WriteOutput { task_id, attempt: task.attempt, executor_id, steps, chunk, place };
        self.waiting.push(Message::WriteOutput(Box::new(report)));
    }
}

/// After every commit: its stream has no gap and no repeat, and has what each recorded step of its stage emitted.
pub fn check(db: &Tables, task: &Task) {
    let rows: Vec<_> =
        db.output.range((task.id.clone(), 0)..=(task.id.clone(), u32::MAX)).map(|(_, row)| row).collect();
    let output = task.output.clone().unwrap_or_default();
    assert_eq!(
        Vec::from_iter(rows.iter().map(|row| row.number)),
        Vec::from_iter(output.rows.clone()),
        "rows of {}",
        task.id
    );
    let is_whole = rows.windows(2).all(|pair| pair[0].numbers[1] == pair[1].numbers[0]);
    let ends_right = rows.last().is_none_or(|row| row.numbers[1] as u64 == output.place.last);
    assert!(is_whole && ends_right, "the stream of {} has a gap: {rows:?}", task.id);
    let emitted: Vec<Emitted> = rows.iter().flat_map(|row| json::parse::<Vec<_>>(&row.entries).unwrap()).collect();
    for step in db.steps_of(&task.id).iter().filter(|step| step.stage == task.stage) {
        let is_own = json::parse::<Run>(step.result.text()).is_ok_and(|run| run.step.as_ref() == Some(&step.name));
        let is_there = emitted.iter().any(|entry| entry.3 == step.result);
        // A revert or a new run can come back to a stage whose entries went with a later one's old rounds.
        let is_dropped = output.rows.start > 0 && rows.first().is_none_or(|row| row.numbers[3] > step.stage.into());
        assert!(
            !is_own || is_there || is_dropped,
            "what the step {} of {} emitted is lost: {output:?}",
            step.name,
            task.id
        );
    }
}
