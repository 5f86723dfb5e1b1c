//! What applications do every day: order keys, batches, events, schedules and failure handlers, and their checks.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{
    Json, Label, Status, TaskId, TaskSpec,
    api::{NewEvent, Topic},
    json,
    wire::{self, Message},
};
use fastrand::Rng;

use super::{executor::Run, storage::Tables, timing_checks::EPOCH_MILLIS, users::Users};
use crate::{
    lifecycle::{Task, events, list, schedule},
    scheduler::{Request, ScheduleAction, kind},
};

/// What the executors of `a` say of their code.
pub const DEFINITIONS: &str = r#"{"subscriptions":{"ev":[{"method":"subscriber"}]},"on_failure":[{"method":"alert"}]}"#;
pub const BATCH_SIZE: usize = 3;
/// Its tasks may be deleted all at once.
pub const DOOMED_GROUP: &str = "doomed";

pub fn topic(has_key: bool) -> Topic {
    Topic { name: Label::unchecked("ev"), key: has_key.then(|| Label::unchecked("x")) }
}

impl Users {
    /// Its data is its number. Now and then it is an earlier one again.
    pub fn publish(&mut self, random: &mut Rng) -> Request {
        self.events += usize::from(random.u8(..5) > 0);
        let mut event = NewEvent::new(Label::unchecked("ev"), Json::of(&self.events));
        event.key = Some(Label::unchecked(["x", "x", "y"][self.events % 3]));
        event.id = Some(Label::unchecked(&self.events.to_string()));
        if random.u8(..4) > 0 {
            return Request::Publish(Box::new(event));
        }
        let stage = format!(r#"{{"method":"_PUBLISH_","params":{}}}"#, json::to_text(&event));
        self.submission(&format!(r#""app_name":"a","commands":[{stage}]"#))
    }

    /// Each version of a schedule has another number in both its stages.
    pub fn tend_schedules(&mut self, random: &mut Rng) -> Request {
        let (id, number) = (TaskId::unchecked(["s1", "s2"][random.usize(..2)]), 500_000 + random.u32(..1_000));
        let extra = random.choice(["", r#","order_key":"o1""#, r#","concurrency_key":"k1""#]).unwrap();
        let stages = format!(r#"{{"method":"work","params":{number}}},{{"method":"flaky","params":{number}}}"#);
        let text = format!(
            r#"{{"app_name":"a","cron":"* * * * * *","max_retries":1,"retry_delay":0.2,"commands":[{stages}]{extra}}}"#
        );
        match random.u8(..8) {
            0 => Request::Schedule(id, ScheduleAction::Pause),
            1 => Request::Schedule(id, ScheduleAction::Resume),
            2 => Request::Schedule(id, ScheduleAction::Delete),
            3 => Request::Schedule(id, ScheduleAction::Trigger(TaskId::unchecked(&format!("r{number}")))),
            _ => Request::PutSchedule(id, Box::new(TaskSpec::parse(&text).unwrap())),
        }
    }

    /// As a bulk delete does: newest first, and only some in each request.
    pub fn delete_group(&mut self, tasks: &BTreeMap<TaskId, Task>) -> Request {
        let mut all: Vec<_> = tasks.values().filter(|task| task.spec.group.as_deref() == Some(DOOMED_GROUP)).collect();
        all.sort_by_key(|task| std::cmp::Reverse(task.seq));
        self.deleted.extend(all.iter().map(|task| task.id.clone()));
        self.restarted.extend(all.iter().map(|task| task.id.clone()));
        Request::DiscardAll(all.iter().take(3).map(|task| task.id.clone()).collect())
    }
}

/// A batch is one entry, and no larger than it may be.
pub fn check_entry(body: &str) {
    let runs = wire::decode(body.as_bytes()).into_iter().flatten();
    let runs: Vec<_> =
        runs.filter_map(|message| if let Message::RunTask(run) = message { Some(run) } else { None }).collect();
    if runs.iter().any(|run| run.batch.is_some()) {
        let kinds: BTreeSet<_> = runs.iter().map(|run| (&run.batch, &run.commands[0].method)).collect();
        assert!(kinds.len() == 1 && runs.len() <= BATCH_SIZE, "a batch is mixed or too large: {body}");
    }
}

/// After every commit.
pub fn check_lists(tasks: &BTreeMap<TaskId, Task>, db: &Tables, users: &Users) {
    let wanted = tasks.values().flat_map(|task| task.links().into_iter().map(|link| (link, task.id.clone())));
    let stored = db.links.iter().filter(|((name, _), _)| name.starts_with("\x1fo") || name.starts_with("\x1fe"));
    let stored: BTreeMap<_, _> = stored.map(|(link, id)| (link.clone(), id.clone())).collect();
    assert_eq!(stored, wanted.collect(), "the lists of waiting tasks are wrong");
    let is_being_woken = |name: &TaskId| db.registry.contains_key(&(kind::WAKING, name.to_string()));
    for task in tasks.values() {
        check_order(task, tasks, users, is_being_woken);
        for topic in task.wanted_topics() {
            let mut later = db.events.range(events::cursor(task, topic) + 1..);
            let has_event = later.any(|(_, event)| topic.key.is_none() || event.key == topic.key);
            let will_look = task.wake_at.is_some() || is_being_woken(&list::of_topic(topic));
            assert!(!has_event || will_look, "{} has missed an event", task.id);
        }
    }
}

fn check_order(task: &Task, tasks: &BTreeMap<TaskId, Task>, users: &Users, is_being_woken: impl Fn(&TaskId) -> bool) {
    let Some(key) = &task.spec.order_key else { return };
    let has_turn = task.turn.is_some_and(|turn| turn.has_come);
    assert!(task.open_attempt.is_none() || has_turn, "{} runs out of its turn", task.id);
    let others = || tasks.values().filter(|other| other.spec.order_key.as_ref() == Some(key) && other.id != task.id);
    let Some(turn) = task.turn else {
        return assert!(task.is_done() || schedule::is_schedule(task), "{} is not in line", task.id);
    };
    let is_first = others().filter_map(|other| other.turn).all(|other| other.place > turn.place);
    assert!(
        is_first == has_turn || (is_first && is_being_woken(&list::of_order_key(key))),
        "the turn of {} is wrong: {turn:?} among {:?}",
        task.id,
        Vec::from_iter(others().filter_map(|other| Some((&other.id, other.turn?))))
    );
    // Only what is started again may be behind a later submission.
    let runs_once = |task: &Task| task.id.starts_with('w') && !users.restarted.contains(&task.id);
    let overtaken = others().find(|other| has_turn && runs_once(other) && other.seq < task.seq && !other.is_done());
    assert!(overtaken.is_none(), "{} has overtaken {:?}", task.id, overtaken.map(|other| &other.id));
}

pub fn at_the_end(tasks: &BTreeMap<TaskId, Task>, db: &Tables, users: &Users) {
    let of_method =
        |method: &'static str| tasks.values().filter(move |task| task.first_method().is_some_and(|it| **it == *method));
    let mut started: Vec<_> = of_method("subscriber")
        .map(|task| (task.spec.commands[0].params().to_string(), vec![task.id.clone()]))
        .collect();
    let mut published: Vec<_> = db.events.values().map(|event| (event.data.to_string(), event.started())).collect();
    [&mut started, &mut published].into_iter().for_each(|list| list.sort());
    assert_eq!(started, published, "each event must start its subscriber once");
    let is_stored = |id: &Label| db.events.values().any(|event| event.id == *id);
    assert!(users.published.iter().all(is_stored), "an acknowledged event is lost");
    for task in tasks.values().filter(|task| !users.restarted.contains(&task.id)) {
        check_events_of(task, db);
        if task.id.starts_with('w')
            && !users.deleted.contains(&task.id)
            && task.spec.group.as_deref() != Some(DOOMED_GROUP)
        {
            let is_about =
                |alert: &&Task| alert.spec.commands[0].params().text().starts_with(&format!(r#"{{"id":"{}""#, task.id));
            let app = task.error.as_ref().and_then(|error| task.app_of(error.stage?)).map_or(task.app(), |app| app);
            let expected = usize::from(task.status == Status::Failed && app == "a");
            assert_eq!(of_method("alert").filter(is_about).count(), expected, "alerts about {}", task.id);
        }
    }
    assert!(tasks.values().all(|task| !task.is_discarded), "a task of a deleted group is left");
}

pub fn check_schedules<'a>(record: impl Iterator<Item = &'a Run>) {
    let mut versions = BTreeMap::new();
    for run in record.filter(|run| run.task.starts_with('s')) {
        assert_eq!(
            *versions.entry(&run.job).or_insert(run.number),
            run.number,
            "a run of {} has changed under way",
            run.task
        );
        let due = run.scheduled_at.expect("the time of a schedule's run").millis() - EPOCH_MILLIS;
        assert!(
            due <= run.at as i64 && (due + EPOCH_MILLIS) % 1_000 == 0,
            "{} has fired at the wrong time: {run:?}",
            run.task
        );
    }
}

/// It has been given each event of its topics, up to the last that it has had. It has taken each once, and in order.
fn check_events_of(task: &Task, db: &Tables) {
    for (topic, last) in &task.events.last {
        for event in db
            .events
            .range(task.seq..=*last)
            .map(|(_, row)| row)
            .filter(|row| topic.key.is_none() || row.key == topic.key)
        {
            assert!(db.links.contains_key(&(list::of_woken(event.seq), task.seq)), "{} has skipped an event", task.id);
        }
    }
    let seq_of = |data: &Json| db.events.values().find(|event| event.data == *data).map(|event| event.seq);
    let steps = db.steps_of(&task.id);
    let taken = |prefix| {
        Vec::from_iter(
            steps.iter().filter(|step| step.name.starts_with(prefix)).filter_map(|step| seq_of(&step.result)),
        )
    };
    let [keyed, any] = ["event", "news"].map(taken);
    let all: BTreeSet<_> = keyed.iter().chain(&any).collect();
    assert!(
        keyed.is_sorted() && any.is_sorted() && all.len() == keyed.len() + any.len(),
        "{} took {keyed:?} and {any:?}",
        task.id
    );
    assert!(all.iter().all(|seq| **seq > task.seq), "{} took an event from before its submission", task.id);
}
