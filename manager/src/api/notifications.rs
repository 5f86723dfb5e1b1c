//! The routes under `/v1/notifications`.

use baton_shared::{
    Label,
    api::{NotificationPage, Scope},
};

use super::{
    State,
    access::Caller,
    extract::Params,
    problem::{Outcome, ok},
};
use crate::{
    lifecycle::Refusal,
    store::{AuditRow, NotificationFilter},
};

pub async fn list(api: State, caller: Caller, params: Params) -> Outcome {
    let filter = NotificationFilter {
        task: params.get("task_id")?,
        user: params.get("user_id")?,
        apps: caller.narrow(None)?,
        only_unread: params.get("unread")?.unwrap_or(false),
    };
    let (notifications, more) =
        api.node.reader().await?.notifications(&filter, params.get("cursor")?, params.limit()?).await?;
    ok(&NotificationPage { next: notifications.last().filter(|_| more).map(|last| last.id.clone()), notifications })
}

pub async fn mark_read(api: State, caller: Caller, params: Params) -> Outcome {
    let id: Label = params.path("id")?;
    let missing = || Refusal::NotFound(format!("there is no notification with the id `{id}`"));
    let mut session = api.node.reader().await?;
    let number = id.parse().map_err(|_| missing())?;
    let mut notification = session.notification(number).await?.ok_or_else(missing)?;
    caller.check(notification.app_name.as_deref().unwrap_or_default())?;
    let details = serde_json::json!({"task_id": notification.task_id});
    session
        .mark_read(number, &AuditRow::new(api.now(), &caller.actor(), "notification.read", Some(&id), details))
        .await?;
    notification.read = true;
    if !caller.has(Scope::Read) {
        (notification.result, notification.error, notification.user_id) = (None, None, None);
    }
    ok(&notification)
}
