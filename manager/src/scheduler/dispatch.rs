//! Takes ready tasks from their queues and puts them on streams. On the way, a task may have to wait for an
//! application that has its method, and for its turn at its rate key and its concurrency key.

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap, HashSet},
    time::Duration,
};

use baton_shared::{
    AppName, Label, Stage, TaskId, Timestamp,
    api::Step,
    limits,
    streams::{Keep, Outgoing},
    wire::{RunTask, StreamName},
};

use super::{
    Output, batches, effects,
    executors::{Executors, inbox_entry},
    rate_keys,
    tasks::{PAGE, Tasks},
};
use crate::{
    lifecycle::{BatchKind, Context, Permit, Target, Task, dispatch, expiry, trim::SENT_WHOLE},
    store::{Result, Storage},
};

const SMALL_MESSAGE: usize = 4_096;

pub async fn queue_ready_tasks(
    tasks: &mut Tasks<impl Storage>,
    executors: &Executors,
    output: &mut Output,
) -> Result<()> {
    tasks.budget().renew();
    choose_applications(tasks).await?;
    tasks.budget().renew();
    rate_keys::let_tasks_through(tasks, executors).await?;
    tasks.budget().renew();
    call_next_for_keys(tasks).await?;
    tasks.budget().renew();
    fill_windows(tasks, executors, output).await?;
    if tasks.has_keys_to_check() {
        tasks.continue_in(Duration::ZERO);
    }
    effects::carry_out(tasks).await?;
    if let Some(at) = tasks.rate_keys().next_check().into_iter().chain(tasks.batches().next_time()).min() {
        tasks.continue_in(at.since(tasks.now().wall));
    }
    Ok(())
}

/// For the tasks that were waiting for an executor with their method to appear, or for one without steps to go.
async fn choose_applications(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let methods = tasks.memory().queues().targets_from(Target::Method(Label::unchecked("")));
    let known = methods.filter(|target| match target {
        Target::Method(method) => tasks.routing().knows(method),
        Target::Steps(app) => !tasks.routing().without_steps.contains(app),
        Target::Waits(app) => !tasks.routing().without_waits.contains(app),
        _ => false,
    });
    let wanted: Vec<_> = known.map(|target| (target.clone(), PAGE)).collect();
    for (ids, is_cut) in tasks.next_in_line(&wanted).await? {
        ids.iter().for_each(|id| tasks.review(id));
        if is_cut || ids.iter().any(|id| tasks.get(id).is_some_and(|task| task.app_of(task.next_stage()).is_some())) {
            tasks.continue_in(Duration::ZERO);
        }
    }
    Ok(())
}

/// Sorts tasks by priority, and then by when they were due and were submitted.
fn rank(tasks: &Tasks<impl Storage>, id: &TaskId) -> Option<(Reverse<i32>, Timestamp, i64)> {
    tasks.get(id).map(|task| (Reverse(task.spec.priority()), task.due, task.seq))
}

/// Each of a key's queues sends on to its application as many tasks as the key has free permits.
async fn call_next_for_keys(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let wanted = tasks.permits().take_keys_to_check(4 * PAGE);
    // The limit is the task's own, so the first in line is looked at even when the last one was refused.
    let wanted: Vec<_> = wanted.into_iter().map(|(key, free)| (Target::Key(key), free.clamp(1, PAGE))).collect();
    for ((target, _), (mut ids, is_cut)) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Target::Key(key) = target else { continue };
        let mut blocked = HashSet::new();
        ids.sort_by_cached_key(|id| rank(tasks, id));
        for id in ids {
            let turn = tasks.get(&id).and_then(|task| Some((task.key_queue()?.name(), task.spec.concurrency_limit())));
            let Some((queue, limit)) = turn.filter(|(queue, _)| !blocked.contains(queue)) else { continue };
            if tasks.permits().held(key) + tasks.permits().held(&queue) < limit {
                set_permit(tasks, &id, Permit::NextInLine);
            } else {
                blocked.insert(queue);
            }
        }
        if is_cut && blocked.is_empty() {
            tasks.permits().check(key);
        }
    }
    Ok(())
}

fn set_permit(tasks: &mut Tasks<impl Storage>, id: &TaskId, permit: Permit) {
    let _ = tasks.update(id, |task, _| {
        task.permit = permit;
        Ok(())
    });
}

/// Sends each application as many tasks as its window has room for.
async fn fill_windows(tasks: &mut Tasks<impl Storage>, executors: &Executors, output: &mut Output) -> Result<()> {
    let (wanted, mut keyed, mut routes) = (room_in_windows(tasks, executors), Vec::new(), Vec::new());
    for ((target, _), (mut ids, is_cut)) in wanted.iter().zip(tasks.next_in_line(&wanted).await?) {
        let Some(app) = target.app() else { continue };
        if let Target::Batch(kind) = target {
            batches::hold_if_filling(tasks, kind, &mut ids, is_cut);
        }
        // Slow tasks are best spread over all idle executors, and quick ones cost less than waking each of them.
        let keep = if ids.len() > 1 && tasks.app(app).is_quick() { Keep::Together } else { Keep::UntilHandled };
        for id in [ids.first(), ids.last()].into_iter().flatten() {
            let priority = tasks.get(id).map_or(0, |task| task.spec.priority());
            tasks.app(app).note_priority(priority);
        }
        let needs_permit = |id: &&TaskId| tasks.get(id).is_some_and(|task| task.permit == Permit::NextInLine);
        keyed.extend(ids.iter().filter(needs_permit).cloned());
        // The share of a fan-out is no group, but is held to the same limit for one cycle.
        if is_cut || (!ids.is_empty() && tasks.app(app).limits().group_concurrency.is_some()) {
            tasks.continue_in(Duration::ZERO);
        }
        routes.extend((!ids.is_empty()).then_some((target, app, keep, ids)));
    }
    let sent_back = send_back_those_with_no_permit(tasks, keyed);
    // Or reading their steps could use up the budget, in every cycle, ahead of the task that has their permit.
    routes.iter_mut().filter(|_| !sent_back.is_empty()).for_each(|(.., ids)| ids.retain(|id| !sent_back.contains(id)));
    let ids: Vec<_> = routes.iter().flat_map(|(.., ids)| ids).collect();
    ids.iter().for_each(|id| check_lingering(tasks, executors, id));
    let steps = tasks.steps_of_stages(ids.into_iter()).await?;
    let mut sender = Sender { reply_to: tasks.settings().reply_to.clone(), tasks, executors, steps, output };
    for (target, app, keep, ids) in routes {
        match target {
            Target::Batch(kind) => sender.send_batches(kind, ids),
            _ => sender.send_each(app, ids, keep),
        }
    }
    Ok(())
}

/// How many tasks to take from each application's own queues, and from those of its batches.
fn room_in_windows(tasks: &mut Tasks<impl Storage>, executors: &Executors) -> Vec<(Target, usize)> {
    let (mut wanted, now) = (Vec::new(), tasks.now().wall);
    let mut apps = BTreeSet::from_iter(tasks.batches().ready_apps(now));
    let targets = tasks.memory().queues().targets_from(Target::App(AppName::unchecked("")));
    apps.extend(targets.map_while(|target| if let Target::App(app) = target { Some(app.clone()) } else { None }));
    for app in apps.into_iter().filter(|app| app.board().is_none()) {
        let slots = executors.slots(&app);
        let top = tasks.memory().queues().top_priority(&Target::App(app.clone()));
        if let Some(priority) = top.filter(|priority| tasks.app(&app).is_first_urgent(*priority, slots)) {
            tasks.app(&app).note_priority(priority);
            recall(tasks, &app, usize::MAX, Duration::ZERO, "taken back, for a task of higher priority");
        }
        let (mut room, pause) = tasks.app(&app).room(slots, now);
        pause.into_iter().for_each(|pause| tasks.continue_in(pause));
        if has_memory(tasks, executors, &app) {
            wanted.extend(batches::wanted(tasks, &app, &mut room));
            let count = room.calls.min(room.tasks);
            wanted.extend((count > 0 && top.is_some()).then_some((Target::App(app), count)));
        }
    }
    wanted
}

/// Opens attempts, and makes the entries that carry them.
struct Sender<'a, S> {
    tasks: &'a mut Tasks<S>,
    executors: &'a Executors,
    reply_to: StreamName,
    steps: HashMap<TaskId, Vec<Step>>,
    output: &'a mut Output,
}

impl<S: Storage> Sender<'_, S> {
    fn send_each(&mut self, app: &AppName, ids: Vec<TaskId>, keep: Keep) {
        let (stream, takes_trimmed) = (self.tasks.settings().stream_of(app), self.executors.take_trimmed(app));
        let mut bodies = Vec::with_capacity(ids.len());
        for id in ids {
            if !has_memory(self.tasks, self.executors, app) {
                break;
            }
            let lingering = self.tasks.get(&id).and_then(|task| task.steps.lingering.as_ref());
            let lingering = lingering.and_then(|lingering| self.executors.reachable(&lingering.executor));
            let Some(run) = self.open_attempt(&id, takes_trimmed, false) else { continue };
            if let Some(executor) = lingering {
                self.output.entries.extend(inbox_entry(executor, &run.into_message()));
                continue;
            }
            let body = self.encode(run);
            // An executor may hold the end of a list for a while, where it could not be taken back as it expires.
            let may_share = body.len() <= SMALL_MESSAGE && !self.tasks.get(&id).is_some_and(expiry::may_expire);
            bodies.push((body, may_share));
        }
        let bodies = in_lists(bodies, self.executors.list_length(app, self.tasks.app(app).ended_in_a_tick()));
        self.output.entries.extend(bodies.map(|body| Outgoing { stream: stream.clone(), body, keep }));
    }

    fn send_batches(&mut self, kind: &BatchKind, ids: Vec<TaskId>) {
        let (app, takes_trimmed) = (&kind.app, self.executors.take_trimmed(&kind.app));
        for call in batches::split(self.tasks, kind, ids) {
            if !has_memory(self.tasks, self.executors, app) {
                break;
            }
            let (name, mut bodies) = (Label::unchecked(&self.tasks.context().next_seq().to_string()), Vec::new());
            for id in call {
                let run = self.open_attempt(&id, takes_trimmed, !bodies.is_empty());
                bodies.extend(run.map(|run| self.encode(RunTask { batch: Some(name.clone()), ..run })));
            }
            let (stream, body) = (self.tasks.settings().stream_of(app), format!("[{}]", bodies.join(",")));
            self.output.entries.extend((!bodies.is_empty()).then_some(Outgoing {
                stream,
                body,
                keep: Keep::UntilHandled,
            }));
        }
        batches::expect_rest(self.tasks, kind);
    }

    /// None if the task cannot be sent after all.
    fn open_attempt(&mut self, id: &TaskId, takes_trimmed: bool, is_passenger: bool) -> Option<RunTask> {
        if !rate_keys::may_send(self.tasks, id) {
            return None;
        }
        let steps = steps_to_send(self.tasks, id, &mut self.steps)?;
        let rule = |task: &mut Task, cx: &mut Context| {
            let run = dispatch::queue(task, cx, &self.reply_to, steps)?;
            task.open_attempt.iter_mut().for_each(|attempt| attempt.is_passenger = is_passenger);
            Ok((run, task.size()))
        };
        let (mut run, size) = self.tasks.update(id, rule).ok()?;
        if takes_trimmed && size > SENT_WHOLE {
            self.tasks.trimmer().trim(&mut run);
        }
        run.commands = Stage::for_executors(&run.commands);
        Some(run)
    }

    fn encode(&mut self, run: RunTask) -> String {
        let (id, body) = (run.task_id.clone(), run.into_message().encode());
        self.tasks.note_sent(&id, body.len());
        body
    }
}

/// A task goes to the executor where its call lingers only if that is likely to have it still, and has little to be told.
fn check_lingering(tasks: &mut Tasks<impl Storage>, executors: &Executors, id: &TaskId) {
    let Some((task, lingering)) = tasks.get(id).and_then(|task| Some((task, task.steps.lingering.as_ref()?))) else {
        return;
    };
    let news = task.steps.all.bytes.saturating_sub(lingering.steps.bytes) + task.size();
    if executors.reachable(&lingering.executor).is_none()
        || lingering.until <= tasks.now().wall
        || news > limits::REQUEST_BYTES / 4
    {
        let _ = tasks.update(id, dispatch::forget_lingering);
    }
}

/// An entry costs Redis and both its ends about as much as the small task in it. So up to `length` of those share one.
fn in_lists(bodies: Vec<(String, bool)>, length: usize) -> impl Iterator<Item = String> {
    let may_share = |(_, may): &(String, bool)| *may;
    let mut bodies = bodies.into_iter().peekable();
    std::iter::from_fn(move || {
        let (first, is_shared) = bodies.next()?;
        if length == 1 || !is_shared || !bodies.peek().is_some_and(may_share) {
            return Some(first);
        }
        let mut list = String::with_capacity(length * (first.len() + 16));
        list.extend(["[", &first]);
        let others = std::iter::from_fn(|| bodies.next_if(may_share)).take(length - 1);
        others.for_each(|(body, _)| list.extend([",", &body]));
        Some(list + "]")
    })
}

/// None if the task cannot be sent in this cycle.
fn steps_to_send(
    tasks: &mut Tasks<impl Storage>,
    id: &TaskId,
    read: &mut HashMap<TaskId, Vec<Step>>,
) -> Option<Vec<Step>> {
    let Some(task) = tasks.get(id).filter(|task| task.resumes() || task.needs_waits()) else { return Some(Vec::new()) };
    match read.remove(id) {
        // Such an executor has joined since the task took its place in the queue.
        _ if dispatch::held_for_old_executor(task, tasks.routing()).is_some() => tasks.review(id),
        _ if !task.resumes() => return Some(Vec::new()),
        Some(steps) if steps.len() as u32 + task.steps.sent_from().count == task.steps.all.count => return Some(steps),
        Some(_) => drop(tasks.update(id, dispatch::fail_for_missing_steps)),
        None => {}
    }
    tasks.continue_in(Duration::ZERO);
    None
}

/// Of tasks that have room to start, those that rank first get their keys' free permits, whatever their applications.
fn send_back_those_with_no_permit(tasks: &mut Tasks<impl Storage>, mut ids: Vec<TaskId>) -> HashSet<TaskId> {
    let (mut promised, mut sent_back) = (HashMap::<Label, u32>::new(), HashSet::new());
    ids.sort_by_cached_key(|id| rank(tasks, id));
    for id in ids {
        let key =
            tasks.get(&id).and_then(|task| Some((task.spec.concurrency_key.clone()?, task.spec.concurrency_limit())));
        let Some((key, limit)) = key else { continue };
        let promised = promised.entry(key.clone()).or_default();
        if tasks.permits().held(&key) + *promised < limit {
            *promised += 1;
            tasks.permits().note_limit(&key, limit);
        } else {
            set_permit(tasks, &id, Permit::None);
            tasks.continue_in(Duration::ZERO);
            sent_back.insert(id);
        }
    }
    sent_back
}

/// Every application may have a little in flight. Only one with executors gets more, and never all that there is.
fn has_memory(tasks: &Tasks<impl Storage>, executors: &Executors, app: &AppName) -> bool {
    let most = tasks.settings().manager.max_in_flight_size.bytes() as usize;
    let own = tasks.memory().apps().get(app).map_or(0, |app| app.bytes());
    own < most / 64 || (own < most / 4 * 3 && tasks.memory().in_flight_bytes() < most && executors.slots(app) > 0)
}

/// A window that was stretched for quick tasks must not keep urgent ones waiting behind slow ones.
pub fn recall_tasks_over_window(tasks: &mut Tasks<impl Storage>, executors: &Executors) {
    let excess = tasks.memory().apps().iter().filter_map(|(name, app)| {
        let window = app.window(executors.slots(name));
        (app.queued() > 0 && app.calls() / 4 > window).then(|| (name.clone(), app.calls() - window))
    });
    for (app, count) in excess.collect::<Vec<_>>() {
        recall(tasks, &app, count as usize, Duration::from_secs(1), "taken back, since its executors are busy");
    }
}

/// Takes back the newest `count` of an application's calls that have been queued for at least `age`.
pub fn recall(tasks: &mut Tasks<impl Storage>, app: &AppName, count: usize, age: Duration, reason: &'static str) {
    let mut calls = 0;
    let newest = tasks.memory().not_begun().rev().filter(|queued| queued.attempt.app == *app).take_while(|queued| {
        let is_wanted = calls < count;
        calls += usize::from(!queued.attempt.is_passenger);
        is_wanted
    });
    let old_enough = newest.filter(|queued| tasks.now().steady >= queued.since.steady + age);
    for id in old_enough.map(|queued| queued.task.id.clone()).collect::<Vec<TaskId>>() {
        let _ = tasks.update(&id, |task, cx| dispatch::recall(task, cx, reason));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shared(bodies: &[String]) -> Vec<(String, bool)> {
        bodies.iter().map(|body| (body.clone(), body.len() <= SMALL_MESSAGE)).collect()
    }

    #[test]
    fn small_messages_share_entries_and_all_keep_their_order() {
        let large = "9".repeat(SMALL_MESSAGE + 1);
        let bodies = ["1", "2", "3", "4", &large, "5", "6", &large].map(str::to_owned).to_vec();
        assert_eq!(Vec::from_iter(in_lists(shared(&bodies), 3)), ["[1,2,3]", "4", &large, "[5,6]", &large]);
        assert_eq!(Vec::from_iter(in_lists(shared(&bodies), 1)), bodies);
    }
}
