//! Publishing an event from a stage, and giving events to a function that waits for them.
//!
//! A function asks for the next event of each topic that it wants, both when it opens a wait and when it is woken. So it
//! does not matter which of the wait and the event came first.

use baton_shared::{
    Failure, Json, Label, Stage, Timestamp,
    api::{NewEvent, Topic},
    json::Entries,
    limits,
};

use super::{Context, Effect, Refusal, Task, arrivals, control, retry, stage, stop};

/// An event as a function is given it.
pub struct Found {
    pub topic: Topic,
    pub seq: i64,
    pub key: Option<Label>,
    pub at: Timestamp,
    pub data: Json,
}

/// Runs a `_PUBLISH_` stage, and gives its result.
pub(super) fn publish(task: &Task, cx: &mut Context, stage: &Stage) -> Result<Json, Failure> {
    let params = stage.render(&stage.params(), &task.scope())?;
    let read = params.decode::<NewEvent>().and_then(|event| event.check().map(|()| event));
    let mut event = read.map_err(stage::invalid_params)?;
    let id = event.id.get_or_insert_with(|| Label::unchecked(&format!("{}-{}", task.job_id, task.stage))).clone();
    event.cause = event.cause.or_else(|| task.spec.as_cause());
    event.traceparent = event.traceparent.or_else(|| task.spec.traceparent.clone());
    let cost = 1 + cx.subscribers.of_event(&event.event).count() * (1 + event.data.text().len() / 8_192);
    cx.spawn_budget = cx.spawn_budget.saturating_sub(cost);
    let seq = cx.next_seq();
    cx.effects.push(Effect::Publish(Box::new(event), seq));
    Ok(Json::of(&Entries(vec![("id", id)])))
}

/// The time up to which its timers may pass: an event that came in time must be found before its wait times out.
pub(super) fn known_until(task: &Task, now: Timestamp) -> Timestamp {
    match task.wanted_topics().is_empty() {
        true => now,
        false => task.passing.looked_for_events.unwrap_or_default().min(now),
    }
}

/// Has the scheduler look for events, unless nothing has happened since it last did.
pub(super) fn tend(task: &mut Task, cx: &mut Context) {
    let sides = || task.open_waits().iter().flat_map(|wait| &wait.sides).filter(|side| side.passed.is_none());
    let has_timer = |looked| looked < cx.now && sides().any(|side| side.time().is_some_and(|time| time <= cx.now));
    if task.passing.looked_for_events.is_none_or(has_timer) && !task.wanted_topics().is_empty() {
        cx.effects.push(Effect::LookForEvents(task.id.clone()));
        // In case this cycle has no room for it.
        task.wake(cx.now);
    }
}

/// One of its topics has a new event.
pub fn look_again(task: &mut Task, _: &mut Context) -> Result<(), Refusal> {
    task.passing.looked_for_events = None;
    Ok(())
}

/// The `seq` after which the task's next event of this topic comes.
pub fn cursor(task: &Task, topic: &Topic) -> i64 {
    let any_key = Topic { name: topic.name.clone(), key: None };
    let taken = [topic, &any_key].into_iter().filter_map(|topic| task.events.last.get(topic).copied());
    taken.fold(task.seq.max(task.events.floor), i64::max)
}

/// `found` has the next event of each topic that has one. Gives the `seq` of those that the task has been given.
pub fn take(task: &mut Task, cx: &mut Context, mut found: Vec<Found>) -> Result<Vec<i64>, Refusal> {
    found.sort_by_key(|event| (event.seq, event.topic.key.is_none()));
    task.passing.looked_for_events = found.is_empty().then_some(cx.now);
    let mut given = Vec::new();
    for Found { topic, seq, key, at, data } in found {
        // It may wait for one key and for any key, and must not have the event twice.
        if seq > cursor(task, &Topic { name: topic.name.clone(), key }) {
            let room = control::check_note("the task's mailbox", limits::MESSAGES, task.mailbox.messages.iter(), &data);
            if let Err(refusal) = room {
                hold_back(task, cx, &topic, &refusal);
                break;
            }
            arrivals::pass_timers(task, at);
            task.mailbox.add(data, Some(topic.message_name()), None);
            given.push(seq);
        }
        note_taken(task, topic, seq);
    }
    Ok(given)
}

/// It looks again once it has taken something. With nothing to take, it never would.
fn hold_back(task: &mut Task, cx: &mut Context, topic: &Topic, refusal: &Refusal) {
    task.passing.looked_for_events = Some(cx.now);
    if arrivals::first(task).is_none() {
        stop::stop_attempt(task, cx);
        let message = format!("it cannot be given the event {topic}: {refusal}");
        retry::fail(task, cx, Failure::new(Failure::INVALID_STEP, message).permanent());
    }
}

/// Only a function that continues as new can have more topics than steps. It then forgets the oldest.
fn note_taken(task: &mut Task, topic: Topic, seq: i64) {
    let taken = &mut task.events;
    taken.last.insert(topic, seq);
    if taken.last.len() > limits::STEPS as usize {
        taken.floor = taken.last.values().copied().min().unwrap_or(seq);
        taken.last.retain(|_, last| *last > taken.floor);
    }
}
