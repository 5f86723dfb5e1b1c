//! An application's unfinished tasks, as `baton check` replays them.

use std::collections::HashMap;

use baton_shared::{
    Label, Status,
    api::{Replay, ReplayPage},
    limits::MIB,
};

use super::{
    State,
    extract::Params,
    problem::{Outcome, ok},
};
use crate::store::{Detail, Filter, PageSize};

/// A page ends with the task whose steps take it past this.
const STEP_BYTES: usize = 4 * MIB;

pub async fn list(api: State, params: Params) -> Outcome {
    let app: Label = params.path("name")?;
    let statuses = Status::ALL.into_iter().filter(|status| !matches!(status, Status::Finished | Status::Cancelled));
    let filter = Filter { statuses: statuses.collect(), apps: Some(vec![app.clone()]), ..Filter::default() };
    let found = api.node.find(&filter, params.get("cursor")?, PageSize::of(params.limit()?, Detail::Whole)).await?;
    let (mut next, mut seen, mut bytes) = (found.next, 0, 0);
    let (mut replays, mut ranges) = (Vec::<(Replay, _)>::new(), Vec::new());
    for task in &found.tasks {
        if bytes > STEP_BYTES {
            next = Some(task.seq + 1);
            break;
        }
        seen += 1;
        let Some(replay) = task.replay(&app) else { continue };
        bytes += task.steps.all.cost().saturating_sub(task.steps.before_stage.cost());
        ranges.push((task.id.clone(), task.steps.before_stage.count..task.steps.all.count));
        replays.push((replay, &task.steps.forgotten));
    }
    let mut steps = HashMap::<_, Vec<_>>::new();
    for (id, step) in api.node.reader().await?.read_steps(&ranges, Detail::Whole).await? {
        steps.entry(id).or_default().push(step);
    }
    for (replay, forgotten) in &mut replays {
        replay.steps = steps.remove(&replay.task_id).unwrap_or_default();
        replay.steps.retain(|step| !forgotten.contains(&step.name));
    }
    let replays = replays.into_iter().map(|(replay, _)| replay).collect();
    ok(&ReplayPage { replays, seen, next: next.map(|seq| seq.to_string()) })
}
