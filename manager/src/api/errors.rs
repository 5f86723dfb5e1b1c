//! Failures in groups. The leader keeps count of them, and for other filters the tasks are read.

use std::time::Duration;

use baton_shared::{
    Status,
    api::{ErrorGroup, Errors},
};
use tokio::time::Instant;

use super::{
    Api, State,
    access::Caller,
    extract::Params,
    problem::{Outcome, ok},
};
use crate::{
    lifecycle::Task,
    scheduler::{FailureCounts, FailureQuery, Reply, Request},
    store::{Conditions, Detail, Filter, PageSize},
};

/// How long one request counts failures.
const COUNTING_TIME: Duration = Duration::from_millis(400);
const MOST_GROUPS: usize = 1_000;
/// So few are read in any case, which makes their first and last times exact too.
const FEW: u64 = 500;

impl Api {
    /// Counts from the cursor `before` for about `time`. The failed runs of cron tasks come with the first part. With
    /// `commonest`, it may give only so many groups.
    pub async fn errors(
        &self,
        mut filter: Filter,
        mut before: Option<i64>,
        time: Duration,
        commonest: Option<usize>,
    ) -> Outcome<Errors> {
        let (mut errors, deadline) = (Errors::default(), Instant::now() + time);
        if filter.statuses.is_empty() {
            filter.statuses = vec![Status::Failed];
        }
        if before.is_none() && filter.statuses.contains(&Status::Failed) {
            errors.add(self.failed_runs(&filter).await?);
            let counts = self.kept_counts(&filter).await.filter(|counts| counts.of_any_time > FEW);
            if let Some(counts) = counts.filter(|counts| commonest.is_some() || counts.groups.len() <= MOST_GROUPS) {
                errors.add(counts.groups);
                errors.errors.truncate(commonest.unwrap_or(usize::MAX));
                self.add_examples(&mut errors.errors, &filter, deadline).await?;
                return Ok(errors);
            }
        }
        // Checked here, or it would make this wait its turn among searches.
        let since = filter.conditions.failed_after.take();
        loop {
            let found = self.node.find(&filter, before, PageSize::of(1_000, Detail::Brief)).await?;
            errors.add(found.tasks.iter().filter_map(group_of).filter(|group| Some(group.last_at) >= since));
            before = found.next;
            if before.is_none() || Instant::now() >= deadline || errors.errors.len() >= MOST_GROUPS {
                let oldest = found.looked_back_to.or(found.tasks.last().map(|task| task.times.created));
                (errors.next, errors.looked_back_to) = (before.map(|seq| seq.to_string()), before.and(oldest));
                return Ok(errors);
            }
        }
    }

    /// None if the leader's counts cannot serve this filter, or it does not have them.
    async fn kept_counts(&self, filter: &Filter) -> Option<FailureCounts> {
        let Conditions { method, error_type, failed_after: since, after, before, .. } = filter.conditions.clone();
        // With no error type, a method is that of any stage.
        let is_narrower = asks_for_more_than_failures(filter)
            || after.or(before).is_some()
            || (method.is_some() && error_type.is_none());
        if is_narrower || filter.statuses != [Status::Failed] {
            return None;
        }
        let query = FailureQuery { apps: filter.apps.clone(), method, error_type, since, limit: MOST_GROUPS + 1 };
        if let Ok(Reply::Failures(counts)) = self.node.call(Request::Failures(query)).await { counts } else { None }
    }

    /// The leader knows only their ids, and one may have been retried since.
    async fn add_examples(&self, groups: &mut [ErrorGroup], filter: &Filter, deadline: Instant) -> Outcome<()> {
        let mut groups: Vec<_> = groups.iter_mut().filter(|group| group.example.message.is_empty()).collect();
        let ids: Vec<_> = groups.iter().map(|group| group.example.task_id.clone()).collect();
        let tasks = self.node.reader().await?.brief_tasks(&ids).await?;
        for group in &mut groups {
            let of_this_group = |task: &Task| {
                let own = group_of(task).filter(|_| task.status == Status::Failed)?;
                ((&own.method, &own.error_type) == (&group.method, &group.error_type)).then_some(own.example)
            };
            let mut example = tasks.iter().filter(|task| task.id == group.example.task_id).find_map(of_this_group);
            if example.is_none() && Instant::now() < deadline {
                let conditions = Conditions { error_type: group.error_type.parse().ok(), ..filter.conditions.clone() };
                let apps = Some(vec![baton_shared::Label::unchecked(&group.app_name)]);
                let size = PageSize { time: deadline - Instant::now(), ..PageSize::of(20, Detail::Brief) };
                let found =
                    self.node.reader().await?.page(&Filter { conditions, apps, ..filter.clone() }, None, size).await?;
                example = found.tasks.iter().find_map(of_this_group);
            }
            example.into_iter().for_each(|example| group.example = example);
        }
        Ok(())
    }

    async fn failed_runs(&self, filter: &Filter) -> Outcome<Vec<ErrorGroup>> {
        let Conditions { method, error_type, after, before, failed_after, .. } = filter.conditions.clone();
        if asks_for_more_than_failures(filter) {
            return Ok(Vec::new());
        }
        let times =
            [after.max(failed_after).map_or(0, |time| time.millis()), before.map_or(i64::MAX, |time| time.millis())];
        let runs = self.node.reader().await?.failed_runs(filter.apps.as_deref(), times).await?;
        let groups = runs.into_iter().filter_map(|(id, app, run)| {
            let error =
                run.error.as_ref().filter(|error| error_type.as_ref().is_none_or(|kind| error.kind == **kind))?;
            let group = ErrorGroup::of(&app, run.method.as_deref().unwrap_or_default(), id, error, run.finished_at);
            (method.is_none() || method == run.method).then_some(ErrorGroup { cron_runs: 1, ..group })
        });
        Ok(groups.collect())
    }
}

/// Whether it goes by something that only the task itself can tell.
fn asks_for_more_than_failures(filter: &Filter) -> bool {
    let others = Conditions { method: None, error_type: None, failed_after: None, ..filter.conditions.clone() };
    others.needs_scan() || filter.group.is_some() || filter.parent.is_some()
}

fn group_of(task: &Task) -> Option<ErrorGroup> {
    let (method, error, at) = task.counted_failure()?;
    Some(ErrorGroup::of(task.app(), method, task.id.clone(), error, at))
}

pub async fn errors(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.errors(api.filter(params.query()?, &caller)?, params.get("cursor")?, COUNTING_TIME, None).await?)
}
