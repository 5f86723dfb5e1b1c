//! Puts into the audit log whatever the leader is asked to change while an HTTP request is served.
//!
//! The actor belongs to the request's Tokio task, so no handler has to pass it on, and none can forget to.

use std::cell::RefCell;

use baton_shared::{Json, Label, Timestamp, json};
use serde_json::{Value, json};

use crate::{
    lifecycle::control::Command,
    scheduler::{Request, ScheduleAction},
    store::AuditRow,
};

/// An entry lists this many of the tasks that were chosen by their ids.
const IDS_SHOWN: usize = 100;

tokio::task_local! {
    static ACTING: RefCell<Acting>;
}

struct Acting {
    actor: Label,
    /// That of the last request to the leader. What follows from it, such as a retry of dependents, is counted there.
    entry: Option<AuditRow>,
}

pub fn as_actor<T>(actor: Label, work: impl Future<Output = T>) -> impl Future<Output = T> {
    ACTING.scope(RefCell::new(Acting { actor, entry: None }), work)
}

/// Has all that follows counted in this one entry.
pub fn count_in(entry: AuditRow) {
    let _ = ACTING.try_with(|acting| acting.borrow_mut().entry = Some(entry));
}

impl AuditRow {
    pub fn new(at: Timestamp, actor: &Label, action: &str, target: Option<&str>, mut details: Value) -> Self {
        drop_empty(&mut details);
        let [id, action] = [&uuid::Uuid::now_v7().to_string(), action].map(Label::unchecked);
        let (target, details) = (target.map(str::to_owned), Json::of(&details));
        Self { id, at, actor: actor.clone(), action, target, details, count: 1 }
    }
}

fn drop_empty(value: &mut Value) {
    let Value::Object(members) = value else { return };
    members.retain(|_, member| !member.is_null() && *member != json!([]));
    members.values_mut().for_each(drop_empty);
}

pub fn audited(request: Request) -> Request {
    let entry = describe(&request).and_then(|(action, target, details)| {
        let entry = |acting: &RefCell<Acting>| {
            let Acting { actor, entry } = &mut *acting.borrow_mut();
            entry.take_if(|_| target.is_some());
            // The leader gives it its time.
            entry.get_or_insert_with(|| AuditRow::new(Timestamp::default(), actor, &action, target, details)).clone()
        };
        ACTING.try_with(entry).ok()
    });
    match entry {
        Some(entry) => Request::Audited(Box::new(entry), Box::new(request)),
        None => request,
    }
}

/// Its action, target and details, which hold no params. None for a submission, a worker's report or a question.
fn describe(request: &Request) -> Option<(String, Option<&str>, Value)> {
    let one = |action: &str, target, details| Some((action.to_owned(), Some(target), details));
    let many = |verb, ids: &[_]| Some((format!("tasks.{verb}"), None, json!({"ids": ids[..ids.len().min(IDS_SHOWN)]})));
    match request {
        Request::Command(id, command) => one(&format!("task.{}", verb(command)), id.as_str(), details(command)),
        Request::Rewind(id, from) => one("task.retry", id, json!(from)),
        Request::Delete(id) => one("task.delete", id, json!({})),
        Request::CommandAll(ids, command) => many(verb(command), ids),
        Request::DeleteAll(ids) | Request::DiscardAll(ids) => many("delete", ids),
        Request::Purge(ids, _) => many("purge", ids),
        Request::PutSchedule(id, spec) => {
            one("schedule.put", id, json!({"cron": spec.cron, "timezone": spec.timezone, "app_name": spec.app_name}))
        }
        Request::Schedule(id, ScheduleAction::Pause) => one("schedule.pause", id, json!({})),
        Request::Schedule(id, ScheduleAction::Resume) => one("schedule.resume", id, json!({})),
        Request::Schedule(id, ScheduleAction::Delete) => one("schedule.delete", id, json!({})),
        Request::Schedule(id, ScheduleAction::Trigger(run)) => one("schedule.trigger", id, json!({"run": run})),
        Request::Drain(id, true) => one("executor.drain", id, json!({})),
        Request::Drain(id, false) => one("executor.resume", id, json!({})),
        Request::PutType(name, spec) => one("type.put", name, fields_of(spec)),
        Request::DeleteType(name) => one("type.delete", name, json!({})),
        Request::PutApp(name, limits) => one("app.put", name, json!(limits)),
        Request::Submit(_) | Request::SubmitAll(_) | Request::Publish(_) | Request::PostJob(..) => None,
        Request::Claim(..) | Request::OwnerCall(..) => None,
        Request::Audited(..)
        | Request::Review(_)
        | Request::Mark(..)
        | Request::Overview
        | Request::Demand(_)
        | Request::Flush
        | Request::CountFailures(_)
        | Request::Failures(_)
        | Request::Recount(_) => None,
    }
}

fn verb(command: &Command) -> &'static str {
    match command {
        Command::Cancel => "cancel",
        Command::Pause => "pause",
        Command::Resume => "resume",
        Command::Retry => "retry",
        Command::Reset => "reset",
        Command::Message(_) | Command::NamedMessage { .. } => "message",
        Command::Patch(_) | Command::PatchIfUnchanged(..) => "edit",
    }
}

fn details(command: &Command) -> Value {
    match command {
        Command::NamedMessage { name, .. } => json!({"name": name}),
        Command::Patch(patch) | Command::PatchIfUnchanged(patch, _) => fields_of(patch),
        _ => json!({}),
    }
}

/// The names of those that are given.
fn fields_of(value: &impl serde::Serialize) -> Value {
    // In a patch, null clears these, and they are left out if they are not given.
    const CLEARED: [&str; 3] = ["cron", "retention", "failure_retention"];
    let value = Json::of(value);
    let members = json::members(value.raw()).unwrap_or_default().into_iter();
    let given = members.filter(|(name, value)| value.get() != "null" || CLEARED.contains(&name.as_str()));
    json!({"fields": Vec::from_iter(given.map(|(name, _)| name))})
}
