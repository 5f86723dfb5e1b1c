//! What the targets for templates and conditions share.

use baton_shared::{
    Json, limits,
    template::{Inputs, Scope},
};

/// JSON that a task could hold.
pub fn value(text: &str) -> Option<Json> {
    text.parse::<Json>().ok().filter(|json| json.check("it", limits::TASK_BYTES).is_ok())
}

/// Every root leads to `value`, as `kws.a`, `0`, `item` and `deps.0`.
pub fn in_scope<T>(value: &Json, run: impl FnOnce(&Scope) -> T) -> T {
    let kws = format!(r#"{{"a":{value}}}"#).parse().unwrap();
    let results = [value.clone()];
    let inputs = Inputs { item: Some(value.clone()), index: Some(0), deps: results.to_vec() };
    run(&Scope { id: "t", job_id: "j", kws: Some(&kws), results: &results, inputs: &inputs, executor: None })
}

/// A wait is refused for good, or each of its sides is for exactly one thing.
pub fn check_wait(wait: &baton_shared::wire::StepWait) {
    if let Err(failure) = wait.check() {
        return assert!(failure.permanent && failure.message.contains(wait.name.as_str()));
    }
    assert!(wait.sides().count() > 0);
    for (_, side) in wait.sides() {
        let kinds = [side.sleep.is_some(), side.message.is_some(), side.task.is_some(), side.tasks.is_some()];
        assert!(kinds.into_iter().filter(|is_it| *is_it).count() == 1 && side.first.is_none());
    }
}
