//! Leaves out of `run_task` the values that its attempt does not read. Otherwise each subtask of a `_MAP_` would be sent
//! all of its parent's `kws`, and each stage of a long task all the results before it.

use std::collections::VecDeque;

use baton_shared::{
    Json, Stage,
    condition::Condition,
    json::{self, Entries},
    task::{Action, Revert},
    template,
    wire::RunTask,
};
use serde_json::value::RawValue;

/// A task of up to this size is sent whole, which costs less than looking through it.
pub const SENT_WHOLE: usize = 16 * 1024;
const REMEMBERED: usize = 8;

/// The keys that lead to a value. With none, it is the value itself.
type Path = Vec<String>;

/// Remembers its last few answers, since the subtasks of one `_MAP_` all ask the same.
#[derive(Default)]
pub struct Trimmer(VecDeque<(Json, Vec<Path>, Json)>);

impl Trimmer {
    pub fn trim(&mut self, run: &mut RunTask) {
        let stages = run.stage as usize..run.until as usize;
        let kept = |(index, stage): (usize, &Stage)| match stages.contains(&index) {
            true => stage.clone(),
            false => Stage::new(stage.method.clone(), None),
        };
        run.commands = run.commands.iter().enumerate().map(kept).collect();
        let mut paths: Vec<Path> = run.commands.iter().flat_map(paths_of).collect();
        paths.extend((run.action == Action::Revert).then(|| vec![run.stage.to_string()]));

        let all: Vec<&[String]> = paths.iter().map(Vec::as_slice).collect();
        if let Some(kws) = &mut run.kws {
            *kws = self.trimmed(kws, &under(&all, |key| key == "kws"), "{}");
        }
        let deps = under(&all, |key| key == "deps");
        for (list, paths) in [(&mut run.results, &all), (&mut run.inputs.deps, &deps)] {
            for (index, value) in list.iter_mut().enumerate().filter(|_| paths.iter().all(|path| !path.is_empty())) {
                *value = self.trimmed(value, &under(paths, |key| key.parse() == Ok(index)), "null");
            }
        }
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }

    fn trimmed(&mut self, value: &Json, paths: &[&[String]], nothing: &str) -> Json {
        if paths.is_empty() {
            return nothing.parse().unwrap_or_default();
        }
        let is_same = |(asked, asked_paths, _): &&(Json, Vec<Path>, Json)| {
            std::ptr::eq(asked.text(), value.text()) && asked_paths == paths
        };
        if let Some((.., answer)) = self.0.iter().find(is_same) {
            return answer.clone();
        }
        let answer = only(value.raw(), paths).unwrap_or_else(|| value.clone());
        self.0.truncate(REMEMBERED - 1);
        self.0.push_front((value.clone(), paths.iter().map(|path| path.to_vec()).collect(), answer.clone()));
        answer
    }
}

fn paths_of(stage: &Stage) -> Vec<Path> {
    let mut paths = stage
        .condition
        .iter()
        .flat_map(Condition::parse)
        .flat_map(|condition| condition.references())
        .collect::<Vec<_>>();
    paths.extend(stage.params.iter().flat_map(|params| stage.references(params)));
    if let Some(Revert::Call(call)) = &stage.revert {
        paths.extend(call.params.iter().flat_map(|params| template::references(params.raw())));
    }
    paths.iter().map(|path| path.to_string().split('.').map(str::to_owned).collect()).collect()
}

/// What is left of the paths that start with such a key.
fn under<'a>(paths: &[&'a [String]], is_it: impl Fn(&str) -> bool) -> Vec<&'a [String]> {
    paths.iter().filter_map(|path| path.split_first()).filter(|(key, _)| is_it(key)).map(|(_, rest)| rest).collect()
}

/// An object with only the members that the paths lead through. None if all of the value is needed.
fn only(value: &RawValue, paths: &[&[String]]) -> Option<Json> {
    // With many paths, comparing each with each member would take longer than sending it all.
    let members = json::members(value).filter(|_| paths.len() <= 64 && paths.iter().all(|path| !path.is_empty()))?;
    let kept = members.into_iter().filter_map(|(name, member)| {
        let paths = under(paths, |key| key == name);
        (!paths.is_empty()).then(|| (name, only(member, &paths).unwrap_or_else(|| member.into())))
    });
    Some(Json::of(&Entries(kept.collect())))
}
