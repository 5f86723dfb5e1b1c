//! An action on all tasks that match a filter. It counts them, asks, and then acts, a part in each request.

use std::time::Duration;

use axum::http::StatusCode;
use baton_shared::{
    api::{BulkAction, SideEffects},
    json,
};

use super::{
    filters,
    page::{Page, Shown},
    questions,
    widgets::{counted, hidden, number},
};
use crate::api::{Access, Api, Cursor, Outcome, Params};

const PART: Duration = Duration::from_millis(700);
/// Counting stops here, so that the question comes soon.
const MOST_COUNTED: u64 = 100_000;

/// What it does, and what it has done.
pub fn verbs(action: BulkAction) -> (&'static str, &'static str) {
    match action {
        BulkAction::Retry => ("Retry", "Retried"),
        BulkAction::Cancel => ("Cancel", "Cancelled"),
        BulkAction::Pause => ("Pause", "Paused"),
        BulkAction::Resume => ("Resume", "Resumed"),
        BulkAction::Delete => ("Delete", "Deleted"),
    }
}

fn usual_refusal(action: BulkAction) -> &'static str {
    match action {
        BulkAction::Delete => ", as one does while its parent waits for it",
        BulkAction::Retry => ", as one does while a dependency is still FAILED, or another task has its unique key",
        _ => ", as one does that has just ended",
    }
}

pub async fn act(api: &Api, caller: &Access, action: BulkAction, form: &Params) -> Shown {
    let is_confirmed = form.get("confirmed")?.unwrap_or(false);
    let part = api.bulk(caller, (action, !is_confirmed), form.query()?, form.get("cursor")?, PART).await?;
    let so_far = |name, more: u64| Outcome::Ok(form.get::<u64>(name)?.unwrap_or(0).saturating_add(more));
    let count = so_far("count", if is_confirmed { part.changed } else { part.matched })?;
    let (others, uncounted) = (so_far("others", part.others.count)?, so_far("uncounted", part.others.has_more.into())?);
    let (matched, asked) = (so_far("matched", part.matched)?, so_far("asked", 0)?);
    let effects = form.values("effects").last().map(json::parse::<SideEffects>).transpose()?.unwrap_or_default();
    let effects = effects.and(part.side_effects);
    let (first, tasks, (verb, done)) =
        (form.get::<Cursor>("first")?.or(part.first), counted(count, "task"), verbs(action));
    let fields = |own: Vec<(&str, String)>| {
        let own = own.iter().map(|(name, value)| (*name, value.as_str()));
        hidden(filters::given(form).chain([("all", action.as_str())]).chain(own))
    };
    if let Some(next) = part.next.filter(|_| is_confirmed || count <= MOST_COUNTED) {
        let counts = [("count", count), ("others", others), ("uncounted", uncounted)].into_iter();
        let counts = counts.chain([("matched", matched), ("asked", asked)]);
        let mut own: Vec<_> = counts.map(|(name, count)| (name, count.to_string())).collect();
        own.extend([("cursor", next.to_string()), ("confirmed", is_confirmed.to_string())]);
        own.push(("effects", json::to_text(&effects)));
        own.extend(first.map(|first| ("first", first.to_string())));
        let of = if asked > 0 { format!(" of {}", number(asked)) } else { String::new() };
        return Ok(Page::more(
            &format!("{} {tasks}{of} so far.", if is_confirmed { done } else { "Counted" }),
            fields(own),
        ));
    }
    let others = questions::others(others, uncounted > 0);
    if is_confirmed {
        let mut text =
            format!("{done} {tasks}{}.", others.map(|others| format!(", and with them {others}")).unwrap_or_default());
        let (changed, refused) = (asked.saturating_sub(matched), matched.saturating_sub(count));
        text.extend(
            (changed > 0)
                .then(|| format!(" It left {} that had changed since you were asked.", counted(changed, "task"))),
        );
        text.extend((refused > 0).then(|| format!(" {} refused{}.", counted(refused, "task"), usual_refusal(action))));
        return Ok(Page::done(&(text + &effects.in_words())));
    }
    let which = filters::in_words(form);
    let Some(first) = first else {
        let notice = format!("There is no task to {}. {which}", action.as_str());
        return Ok(Page::notice(StatusCode::OK, "Nothing to do", &notice));
    };
    let tasks = if part.next.is_some() { format!("more than {}", counted(MOST_COUNTED, "task")) } else { tasks };
    let others = others.map(|others| format!(" That also reaches {others}.")).unwrap_or_default();
    let warning = if action == BulkAction::Delete { " This cannot be undone.".to_owned() } else { effects.in_words() };
    // From that cursor it reaches only the tasks that were counted.
    let asked = if part.next.is_some() { 0 } else { count };
    let own = vec![("cursor", first.to_string()), ("confirmed", "true".to_owned()), ("asked", asked.to_string())];
    Ok(Page::question(&format!("{verb} {tasks}? {which}{others}{warning}"), fields(own), &format!("{verb} {tasks}")))
}
