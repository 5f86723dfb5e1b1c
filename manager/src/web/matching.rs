//! An action on all tasks that match a filter. It first asks, giving the filter and the count.

use axum::http::StatusCode;
use baton_shared::Status;
use maud::html;

use super::{
    action_names::read_action,
    page::{Page, Shown},
    tasks::FILTERS,
    widgets::counted,
};
use crate::{
    api::{Access, Api, Outcome, Params},
    scheduler::Request,
    store::Filter,
};

const BATCH: usize = 500;
/// Counting stops here, so that the question comes soon.
const MOST_COUNTED: u64 = 100_000;

/// The filter is in the form, and so is what its controls showed when the button was pressed.
pub async fn act(api: &Api, caller: &Access, action: &str, form: &Params) -> Shown {
    let ((command, done, applies), mut filter) = (read_action(action)?, form.filter(caller)?);
    let is_chosen = |status: &Status| filter.statuses.is_empty() || filter.statuses.contains(status);
    filter.statuses = Status::ALL.into_iter().filter(is_chosen).filter(|status| applies(*status)).collect();
    // The question sets this, so a task that is submitted while it is on the screen is left alone.
    let Some(mut before) = form.get::<i64>("before")? else { return ask(api, action, form, &filter).await };
    let mut count = 0;
    while !filter.statuses.is_empty() {
        let found = api.node.reader().await?.ids(&filter, Some(before), BATCH).await?;
        let Some((last, _)) = found.last() else { break };
        before = *last;
        let ids: Vec<_> = found.into_iter().map(|(_, id)| id).collect();
        count += api.node.count(&ids, |ids| Request::CommandAll(ids, command.clone())).await?;
    }
    Ok(Page::notice(StatusCode::OK, "Done", &format!("{done} {}.", counted(count, "task"))))
}

async fn ask(api: &Api, action: &str, form: &Params, filter: &Filter) -> Shown {
    let given: Vec<_> = FILTERS
        .into_iter()
        .flat_map(|(name, label)| form.values(name).map(move |value| (name, label, value)))
        .collect();
    let which = match Vec::from_iter(given.iter().map(|(_, label, value)| format!("{label}: {value}"))).join(", ") {
        none if none.is_empty() => "There is no filter, so this covers every application.".to_owned(),
        words => format!("The filter is {words}."),
    };
    let Some((count, newest)) = count(api, filter).await? else {
        return Ok(Page::notice(StatusCode::OK, "Nothing to do", &format!("There is no task to {action}. {which}")));
    };
    // A failed task can be cancelled only while it waits for a retry, which no index tells.
    let failed = Filter { statuses: vec![Status::Failed], ..filter.clone() };
    let is_upper_bound = action == "cancel"
        && filter.statuses.contains(&Status::Failed)
        && !api.node.reader().await?.ids(&failed, None, 1).await?.is_empty();
    let tasks = match count > MOST_COUNTED {
        true => format!("more than {}", counted(MOST_COUNTED, "task")),
        false => format!("{}{}", if is_upper_bound { "up to " } else { "" }, counted(count, "task")),
    };
    let verb = action[..1].to_uppercase() + &action[1..];
    let schedules = if action == "cancel" { " Cancelling a cron task ends its schedule." } else { "" };
    let body = html! {
        form #question.card method="post" {
            p #notice { (verb) " " (tasks) "? " (which) (schedules) }
            @for (name, _, value) in given { input type="hidden" name=(name) value=(value); }
            input type="hidden" name="all" value=(action);
            input type="hidden" name="before" value=(newest.saturating_add(1));
            button.danger { (verb) " " (tasks) }
        }
    };
    Ok(Page::bare(StatusCode::OK, &format!("{verb} all matching"), body))
}

/// How many match, and the `seq` of the newest; none if no task does.
async fn count(api: &Api, filter: &Filter) -> Outcome<Option<(u64, i64)>> {
    let (mut count, mut newest, mut before) = (0, None, None);
    while count <= MOST_COUNTED && !filter.statuses.is_empty() {
        let found = api.node.reader().await?.ids(filter, before, 4 * BATCH).await?;
        let Some(((first, _), (last, _))) = found.first().zip(found.last()) else { break };
        (count, newest, before) = (count + found.len() as u64, newest.or(Some(*first)), Some(*last));
    }
    Ok(newest.map(|newest| (count, newest)))
}
