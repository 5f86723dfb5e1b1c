//! What a submission may name. A field that leads to another task or to a type gives a token no more than its scopes do.

use std::collections::{BTreeMap, HashSet};

use axum::http::StatusCode;
use baton_shared::{
    Invalid, Label, Stage, TaskId, TaskSpec,
    api::{Scope, TaskPatch},
    condition::Condition,
    task::{MapParams, Revert},
    template::{self, Path},
};

use super::{
    Api,
    access::{Access, Need},
    problem::{Outcome, Problem},
};
use crate::{
    lifecycle::unique_key_of,
    scheduler::Submission,
    store::{Lookup, Storage},
};

fn forbidden(detail: impl Into<String>) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, detail)
}

/// The other tasks that a batch names.
#[derive(Default)]
struct Named<'a> {
    ids: Vec<TaskId>,
    keys: Vec<Label>,
    uses: Vec<Use<'a>>,
}

/// Something that a token may do to the tasks it is submitting, but to others only with a scope.
struct Use<'a> {
    by: &'a TaskId,
    of: &'a TaskId,
    needs: Scope,
}

pub async fn check(api: &Api, access: &Access, batch: &[Submission]) -> Outcome<()> {
    if access.apps.is_none() && access.has(Scope::Read) && access.has(Scope::Manage) {
        return Ok(());
    }
    let has_types = batch.iter().any(|task| with_callbacks(&task.spec).any(|spec| spec.kind.is_some()));
    let types = if has_types { api.types().await? } else { BTreeMap::new() };
    let mut named = Named::default();
    for task in batch {
        check_spec(access, &types, &task.id, &task.spec, &mut named)?;
    }
    named.uses.retain(|used| !access.has(used.needs) || access.apps.is_some());
    if access.apps.is_none() {
        (named.ids, named.keys) = Default::default();
    }
    named.ids.extend(named.uses.iter().flat_map(|used| [used.by.clone(), used.of.clone()]));
    if named.ids.is_empty() && named.keys.is_empty() {
        return Ok(());
    }
    named.ids.sort();
    named.ids.dedup();
    let mut reader = api.node.reader().await?;
    let mut stored = HashSet::new();
    for lookup in named.ids.chunks(1_000).map(Lookup::Ids).chain(named.keys.chunks(1_000).map(Lookup::UniqueKeys)) {
        for other in reader.tasks(lookup).await? {
            access.check(other.row.place.app_name.as_deref().unwrap_or_default())?;
            stored.insert(other.row.id);
        }
    }

    let in_batch: HashSet<_> = batch.iter().map(|task| &task.id).collect();
    // One with a unique key may turn out to stand for somebody else's task.
    let has_key = |spec: &TaskSpec| unique_key_of(spec).or_else(|| unique_key_of(type_of(&types, spec)?)).is_some();
    let keyed: HashSet<_> = batch.iter().filter(|task| has_key(&task.spec)).map(|task| &task.id).collect();
    // A task that is stored already is a repeat or a conflict, and neither changes anything.
    for Use { of, needs, .. } in named.uses.into_iter().filter(|used| !stored.contains(used.by)) {
        let is_allowed = match access.has(needs) {
            true => stored.contains(of) || in_batch.contains(of),
            false => !stored.contains(of) && in_batch.contains(of) && !keyed.contains(of),
        };
        if !is_allowed {
            return Err(refusal(access, of, needs));
        }
    }
    Ok(())
}

fn refusal(access: &Access, id: &TaskId, needs: Scope) -> Problem {
    let unless = "unless it is a new task of the same request, with no `unique_key`";
    forbidden(match needs {
        Scope::Read => {
            format!("depends_on: the token needs the scope \"read\" to use the result of `{id}`, {unless}")
        }
        _ if !access.has(needs) => format!("next_task: the token needs the scope \"manage\" to start `{id}`, {unless}"),
        _ => "next_task: the token is limited to some applications, so this must be a task that exists in one".into(),
    })
}

fn with_callbacks(spec: &TaskSpec) -> impl Iterator<Item = &TaskSpec> {
    let mut left = vec![spec];
    std::iter::from_fn(move || {
        let spec = left.pop()?;
        left.extend([&spec.on_success, &spec.on_failure].into_iter().flatten().map(Box::as_ref));
        Some(spec)
    })
}

fn type_of<'a>(types: &'a BTreeMap<String, TaskSpec>, spec: &TaskSpec) -> Option<&'a TaskSpec> {
    types.get(spec.kind.as_ref()?.as_str())
}

/// Checks a task or one of its callbacks, as it will be once its type has filled it in.
fn check_spec<'a>(
    access: &Access,
    types: &'a BTreeMap<String, TaskSpec>,
    by: &'a TaskId,
    spec: &'a TaskSpec,
    named: &mut Named<'a>,
) -> Outcome<()> {
    let defaults = type_of(types, spec).unwrap_or(spec);
    if access.meets(Need::Everywhere(Scope::Read)).is_err() {
        check_type(access, spec, type_of(types, spec))?;
    }
    let commands = if spec.commands.is_empty() { &defaults.commands } else { &spec.commands };
    if access.apps.is_some() {
        access.check(spec.app_name.as_ref().or(defaults.app_name.as_ref()).ok_or_else(|| {
            forbidden("app_name: the token is limited to some applications, so each task must name one")
        })?)?;
        each_stage(commands, &mut |stage| check_stage(access, stage))?;
    }
    named.ids.extend_from_slice(spec.depends_on());
    named.keys.extend(unique_key_of(spec).or_else(|| unique_key_of(defaults)));
    if !spec.depends_on().is_empty() && !access.has(Scope::Read) && refers_to("deps", commands)? {
        named.uses.extend(spec.depends_on().iter().map(|of| Use { by, of, needs: Scope::Read }));
    }
    // Whoever wrote a type could manage every task, so its own `next_task` needs no scope.
    let follower = spec.next_task.as_ref().map(|of| (of, Scope::Manage));
    let follower = follower.or(defaults.next_task.as_ref().map(|of| (of, Scope::Submit)));
    named.uses.extend(follower.map(|(of, needs)| Use { by, of, needs }));
    for (own, default) in [(&spec.on_success, &defaults.on_success), (&spec.on_failure, &defaults.on_failure)] {
        match (own, default) {
            (Some(callback), _) => check_spec(access, types, by, callback, named)?,
            (None, Some(callback)) if access.apps.is_some() => {
                let first = named.uses.len();
                check_spec(access, types, by, callback, named)?;
                named.uses[first..].iter_mut().for_each(|used| used.needs = Scope::Submit);
            }
            _ => {}
        }
    }
    Ok(())
}

/// For a token that cannot read types.
fn check_type(access: &Access, spec: &TaskSpec, defaults: Option<&TaskSpec>) -> Outcome<()> {
    let Some(name) = &spec.kind else { return Ok(()) };
    // The leader's refusal would list the types that there are.
    let defaults = defaults.ok_or_else(|| Invalid::at("type", format!("unknown type `{name}`")))?;
    let TaskSpec { commands, kws, meta, description, on_success, on_failure, .. } = defaults;
    let has_values = !commands.is_empty()
        || [kws.is_some(), meta.is_some(), description.is_some(), on_success.is_some(), on_failure.is_some()]
            .contains(&true);
    if access.apps.is_some() && defaults.app_name.as_ref().map_or(has_values, |app| !access.sees(app)) {
        return Err(forbidden("type: the token is limited to some applications, so the type must name one of them"));
    }
    if kws.is_some() && !access.has(Scope::Read) && refers_to("kws", &spec.commands)? {
        return Err(forbidden(
            "type: the token needs the scope \"read\" for stages of its own to use the type's `kws`",
        ));
    }
    Ok(())
}

/// New stages could pass the task's values to a method that tells them, or lead into another application.
pub fn check_edit(access: &Access, patch: &TaskPatch) -> Outcome<()> {
    if (patch.commands.is_some() || patch.kws.is_some()) && !access.has(Scope::Read) {
        return Err(forbidden("Authorization: the token also needs the scope \"read\" to change `commands` or `kws`"));
    }
    let stages = patch.commands.as_deref().filter(|_| access.apps.is_some()).unwrap_or_default();
    each_stage(stages, &mut |stage| check_stage(access, stage))
}

/// For a token that is limited to some applications.
fn check_stage(access: &Access, stage: &Stage) -> Outcome<()> {
    if stage.method.as_str() == Stage::PUBLISH {
        return Err(forbidden("commands: an event reaches every application, and the token is limited to some"));
    }
    stage.app_name.iter().try_for_each(|app| access.check(app))
}

/// Those of a `_MAP_` too.
fn each_stage(stages: &[Stage], visit: &mut dyn FnMut(&Stage) -> Outcome<()>) -> Outcome<()> {
    for stage in stages {
        visit(stage)?;
        if stage.method.as_str() == Stage::MAP {
            each_stage(&stage.params().decode::<MapParams>()?.commands, visit)?;
        }
    }
    Ok(())
}

fn refers_to(root: &str, stages: &[Stage]) -> Outcome<bool> {
    let (mut found, is_it) = (false, |path: Path| path.root() == root);
    each_stage(stages, &mut |stage| {
        let undo = if let Some(Revert::Call(call)) = &stage.revert { call.params.as_ref() } else { None };
        let condition = stage.condition.as_ref().map(Condition::parse).transpose()?;
        found |= stage.params.iter().flat_map(|params| stage.references(params)).any(is_it)
            || undo.into_iter().flat_map(|params| template::references(params.raw())).any(is_it)
            || condition.iter().flat_map(Condition::references).any(is_it);
        Ok(())
    })?;
    Ok(found)
}
