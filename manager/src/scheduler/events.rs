//! Publishes events, and finds those that functions wait for.

use baton_shared::{
    Json, Label, TaskId,
    api::{NewEvent, Published, Topic},
};

use super::{
    Submission, submit,
    tasks::{Cost, ROW_BYTES, Tasks},
};
use crate::{
    lifecycle::{events, list},
    store::{EventRow, Result, Storage},
};

/// Stores an event and starts its subscribers, unless one has its id already. Also gives whether it is new.
pub async fn publish(tasks: &mut Tasks<impl Storage>, event: NewEvent, seq: i64) -> Result<(Published, bool)> {
    tasks.load_event_ids(Vec::from_iter(event.id.clone())).await?;
    if let Some(earlier) = event.id.as_ref().and_then(|id| tasks.event_with_id(id)) {
        return Ok((earlier.clone(), false));
    }
    let NewEvent { event: name, key, data, id, group, cause, traceparent, .. } = event;
    let (mut cause, mut started) = (cause.unwrap_or_default(), Vec::new());
    cause.group = group.or(cause.group);
    let specs: Vec<_> =
        tasks.context().subscribers.of_event(&name).map(|subscription| subscription.task(&data)).collect();
    for mut spec in specs {
        (spec.cause, spec.traceparent) = (Some(cause.clone()), traceparent.clone());
        let submission = Submission::new(spec, || tasks.context().new_id());
        started.push(submit::without_reply(tasks, submission, None).await?);
    }
    for key in [None].into_iter().chain(key.clone().map(Some)) {
        tasks.links().wake_all(list::of_topic(&Topic { name: name.clone(), key }));
    }
    let (id, published_at) = (id.unwrap_or_else(|| Label::unchecked(&tasks.context().new_id())), tasks.now().wall);
    let row = EventRow { seq, id, name, key, group: cause.group, published_at, data, started: Json::of(&started) };
    Ok((tasks.add_event(row), true))
}

/// Gives each of these tasks the next event of each topic that it wants. Those that there is no room for stay woken.
pub async fn look_for(tasks: &mut Tasks<impl Storage>, mut ids: Vec<TaskId>) -> Result<()> {
    ids.sort_by_key(|id| tasks.get(id).map(|task| task.seq));
    ids.dedup();
    let (mut reads, mut counts) = (Vec::new(), Vec::new());
    for task in ids.iter().filter_map(|id| tasks.get(id)) {
        let topics = task.wanted_topics();
        counts.push((task.id.clone(), task.seq, topics.len()));
        reads.extend(topics.into_iter().map(|topic| (topic.clone(), events::cursor(task, topic))));
    }
    if reads.is_empty() {
        return Ok(());
    }
    let mut next = tasks.next_events(&reads).await?.into_iter().zip(reads);
    let mut chosen = Vec::new();
    for (id, seq, count) in counts {
        let own: Vec<_> = next.by_ref().take(count).filter_map(|(found, (topic, _))| Some((topic, found?))).collect();
        if own.is_empty() || chosen.is_empty() || tasks.budget().has_room(Cost::Events) {
            let own = within_a_mailbox(own);
            tasks.budget().spend(Cost::Events, own.iter().map(|(_, (_, bytes))| ROW_BYTES + bytes).sum());
            chosen.push((id, seq, own));
        }
    }
    let rows = tasks.events(chosen.iter().flat_map(|(.., own)| own).map(|(_, (seq, _))| *seq).collect()).await?;
    for (id, task_seq, own) in chosen {
        let found = |(topic, (seq, _))| {
            let row: &EventRow = rows.get(&seq)?;
            Some(events::Found { topic, seq, key: row.key.clone(), at: row.published_at, data: row.data.clone() })
        };
        // One that has just been deleted is not found the next time.
        let Some(found) = own.into_iter().map(found).collect() else { continue };
        for seq in tasks.update(&id, |task, cx| events::take(task, cx, found)).unwrap_or_default() {
            tasks.links().set((list::of_woken(seq), task_seq), Some(id.clone()));
        }
    }
    Ok(())
}

/// The oldest of a task's events, up to the first that could not fit in any mailbox.
fn within_a_mailbox(mut found: Vec<(Topic, (i64, usize))>) -> Vec<(Topic, (i64, usize))> {
    found.sort_by_key(|(_, (seq, _))| *seq);
    let mut bytes = 0;
    found.retain(|(_, (_, size))| {
        let fits = bytes <= baton_shared::limits::TASK_BYTES;
        bytes += size;
        fits
    });
    found
}
