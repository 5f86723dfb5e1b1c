//! What is kept of how tasks have run: logs, runs, and counts over time.

use std::collections::BTreeMap;

use baton_shared::{
    Label,
    api::{Activity, Counts, Point, Runs},
};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::Params,
    problem::{Outcome, ok},
};
use crate::store::ALL;

/// With no application named, the methods of only so many are listed: those with the most tasks.
pub const MOST_APPS: usize = 100;

pub async fn logs(api: State, params: Params) -> Outcome {
    let task = api.brief_task(&params.path("id")?).await?;
    ok(&api.node.reader().await?.logs_of(&task, params.get::<u32>("cursor")?.unwrap_or(0).into()).await?)
}

pub async fn runs(api: State, params: Params) -> Outcome {
    let task = api.brief_task(&params.path("id")?).await?;
    ok(&Runs { runs: api.node.reader().await?.runs_of(&task).await? })
}

pub async fn activity(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.activity(&caller, &params).await?)
}

impl Api {
    pub async fn activity(&self, access: &Access, params: &Params) -> Outcome<Activity> {
        let (range, method, now) = (params.range()?, params.get::<Label>("method")?, self.now());
        let (chosen, mut reader) = (access.narrow(params.get("app_name")?)?, self.node.reader().await?);
        let listed = match &chosen {
            Some(apps) => apps.iter().map(ToString::to_string).collect(),
            None => reader.largest_apps(MOST_APPS).await?,
        };
        let listed: Vec<_> = listed.iter().map(String::as_str).collect();
        let drawn = if chosen.is_none() && method.is_none() { &[ALL][..] } else { &listed };
        let mut points = BTreeMap::<_, Counts>::new();
        for (_, point) in reader.points(range, now, drawn, method.as_deref()).await? {
            *points.entry(point.at).or_default() += point.counts;
        }
        let mut methods = reader.method_totals(range, now, &listed).await?;
        methods.retain(|totals| method.as_ref().is_none_or(|method| totals.method == **method));
        let points = points.into_iter().map(|(at, counts)| Point { at, counts }).collect();
        Ok(Activity { period: range.periods().0.as_secs(), points, methods })
    }
}
