//! Decides a stage's condition, within the share of a cycle that conditions and templates may take.

use baton_shared::{
    Failure, Stage,
    budget::Budget,
    condition::Condition,
    task::{MapParams, TimerParams},
    template::{self, Scope},
};

use super::Context;

/// Once a cycle has spent this much, only light stages are evaluated in it.
const CYCLE_UNITS: usize = 1_000_000;
const LIGHT_UNITS: usize = 5_000;

/// Whether the stage is to run. None if it must wait for another cycle, so that other tasks keep flowing.
pub(super) fn applies(stage: &Stage, scope: &Scope, cx: &mut Context) -> Option<Result<bool, Failure>> {
    let is_late = cx.evaluation_units >= CYCLE_UNITS;
    let budget = if is_late { Budget::of(LIGHT_UNITS) } else { Budget::default() };
    let applies = evaluate(stage, scope, &budget);
    cx.evaluation_units += budget.spent();
    (!is_late || !budget.is_exhausted()).then_some(applies)
}

/// Whether this cycle has time to read through so many bytes, in which case they are counted.
pub(super) fn take_turn(cx: &mut Context, bytes: usize) -> bool {
    let units = bytes / 16;
    let has_time = cx.evaluation_units < CYCLE_UNITS || units <= LIGHT_UNITS;
    cx.evaluation_units += if has_time { units } else { 0 };
    has_time
}

fn evaluate(stage: &Stage, scope: &Scope, budget: &Budget) -> Result<bool, Failure> {
    if let Some(condition) = &stage.condition {
        let condition = Condition::of_stage(condition, budget)?;
        // Only an executor has that data, and it decides the condition again in any case.
        let needs_executor = !stage.is_wait() && condition.references().iter().any(|path| path.root() == "executor");
        if !needs_executor && !condition.holds_within(scope, budget)? {
            return Ok(false);
        }
    }
    // These are rendered as the wait begins, when it is too late to put it off. Other faults are reported there.
    let templates = match stage.method.as_str() {
        Stage::TIMER => stage.params().decode().map(|params: TimerParams| vec![params.timer]),
        Stage::MAP => {
            stage.params().decode().map(|map: MapParams| map.concurrency.into_iter().chain([map.items]).collect())
        }
        _ => return Ok(true),
    };
    for value in templates.iter().flatten().filter(|_| stage.has_templates()) {
        template::pay_for(value, scope, budget)?;
    }
    Ok(true)
}
