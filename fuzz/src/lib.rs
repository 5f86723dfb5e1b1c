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
