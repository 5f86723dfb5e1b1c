//! People who submit tasks and workflows, and meddle with them.

use std::collections::{BTreeMap, BTreeSet};

use baton_shared::{
    AppName, Json, Label, Status, TaskId, TaskSpec,
    api::{AppLimits, AppSettings, ClaimCall, ClaimRequest, RetryOptions},
    json,
};
use fastrand::Rng;
use futures_util::FutureExt;

use super::{
    functions::{MAP_CONCURRENCY, MESSAGE_NAME},
    patterns::{BATCH_SIZE, DOOMED_GROUP},
};
use crate::{
    lifecycle::{Awaited, Task, board::OwnerAction, control::Command},
    runtime::acting,
    scheduler::{FailureCounts, Input, Reply, Request, Submission},
};

pub const DEBOUNCE_MILLIS: u64 = 500;
pub const MAX_WAIT_MILLIS: u64 = 1_200;
pub const EXPIRY_MILLIS: u64 = 600;
pub const DEBOUNCED_EXPIRY_MILLIS: u64 = 1_000;
/// Starts in a second, for each rate key.
pub const KEY_RATE: usize = 2;
/// A debounced submission is sent under its number and this.
const DEBOUNCED: usize = 1_000_000;

pub struct Debounced {
    pub key: u8,
    pub at: u64,
    /// The task that the manager has said stands for it.
    pub taken_by: Option<TaskId>,
}

/// For the key `k1` it is 1, and for `k2` 2.
pub fn key_limit(key: &str) -> usize {
    key[1..].parse().unwrap()
}

#[derive(Default)]
pub struct Users {
    submitted: usize,
    requests: usize,
    /// The last that they were given.
    pub failures: Option<FailureCounts>,
    /// Ids that the manager has said are stored.
    pub acknowledged: BTreeSet<TaskId>,
    /// Tasks that they may have deleted, or whose subtasks they may have.
    pub deleted: BTreeSet<TaskId>,
    /// Tasks that they may have retried, reset, deleted or rewound, and those that they may have rewound.
    pub restarted: BTreeSet<TaskId>,
    pub rewound: BTreeSet<TaskId>,
    /// Every message with an idempotency key, to send again.
    sent: Vec<Request>,
    messages: usize,
    /// The number of each message that the manager has said is stored, and its task.
    pub delivered: BTreeMap<usize, TaskId>,
    /// Ids to submit other tasks under.
    reusable: Vec<TaskId>,
    /// Whether they interrupt tasks, which can make a stage run again.
    pub meddle: bool,
    pub debounced: Vec<Debounced>,
    /// The number of the last event, and the ids of those that the manager has said are stored.
    pub events: usize,
    pub published: BTreeSet<Label>,
    claims: Vec<(TaskId, Label)>,
}

fn board() -> AppName {
    AppName::unchecked("board")
}

fn submission(text: &str) -> Request {
    Request::Submit(Box::new(Submission::new(TaskSpec::parse(text).unwrap(), || unreachable!())))
}

impl Users {
    /// Each has an actor of its own, so that the checks can match changes with the audit log.
    pub fn send(&mut self, request: Request) -> Input {
        self.requests += 1;
        let number = Self::number_of(&request);
        let actor = if number > 0 { format!("sender {number}") } else { format!("user {}", self.requests) };
        let audited = acting::as_actor(Label::unchecked(&actor), async { acting::audited(request) });
        Input::Request(number, audited.now_or_never().unwrap())
    }

    /// A request is sent under the number of its message, or 0.
    fn number_of(request: &Request) -> usize {
        match request {
            Request::Command(_, Command::Message([message]) | Command::NamedMessage { message: [message], .. }) => {
                number_of(message).unwrap()
            }
            Request::Submit(submission) if submission.spec.debounce.is_some() => {
                DEBOUNCED + submission.spec.commands[0].params().decode::<usize>().unwrap()
            }
            _ => 0,
        }
    }

    pub fn take_reply(&mut self, number: usize, reply: Reply) {
        match reply {
            Reply::Task(task, _) if number >= DEBOUNCED => self.debounced[number - DEBOUNCED].taken_by = Some(task.id),
            Reply::Task(task, _) if task.id.starts_with(['e', 'p', 'r']) => {}
            Reply::Published(event, _) => self.published.extend([event.id]),
            Reply::Task(task, _) if number > 0 => drop(self.delivered.insert(number, task.id)),
            Reply::Task(task, _) => self.acknowledged.extend([task.id]),
            Reply::Ids(ids, _) => self.acknowledged.extend(ids),
            Reply::Job(job, _, claim) => {
                self.claims.extend(claim.map(|claim| (job.id.clone(), claim)));
                self.acknowledged.insert(job.id);
            }
            Reply::Failures(counts) => self.failures = counts,
            Reply::Recounted(keys) => assert!(keys.is_empty(), "permits are miscounted: {keys:?}"),
            _ => {}
        }
    }

    /// Nobody meddles with it.
    pub fn submission(&mut self, fields: &str) -> Request {
        self.submitted += 1;
        submission(&format!(r#"{{"id":"p{}",{fields}}}"#, self.submitted))
    }

    /// A few items (`t`) of one batch, or of two.
    pub fn submit_items(&mut self, random: &mut Rng) -> Request {
        let item = |_| {
            self.submitted += 1;
            let mut pick = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
            let rate = format!(r#","rate_key":"r1","rate_limit":{{"count":{KEY_RATE},"per":1}}"#);
            let limit =
                pick(&["", "", "", &rate, r#","order_key":"o1""#, r#","concurrency_key":"k1""#, r#","expires":0.8"#]);
            let share = pick(&["", "", r#","group":"g""#, r#","priority":5"#]);
            let (app, method) = (pick(&["a", "a", "b"]), pick(&["flaky", "flaky", "work"]));
            let text = format!(
                r#"{{"id":"t{:02}","app_name":"{app}","batch":{{"size":{BATCH_SIZE},"wait":0.3}},"max_retries":2,
                "retry_delay":0.1,"max_exec_timeout":2,"commands":[{{"method":"{method}"}}]{limit}{share}}}"#,
                self.submitted
            );
            Submission::new(TaskSpec::parse(&text).unwrap(), || unreachable!())
        };
        Request::SubmitAll((0..BATCH_SIZE + 1).map(item).collect())
    }

    /// A task that is debounced (`d`) or that expires (`e`). Nobody meddles with these, and they outlast any faults.
    pub fn submit_timed(&mut self, random: &mut Rng, now: u64) -> Request {
        self.submitted += 1;
        let (number, key, id) = (self.debounced.len(), random.u8(..2), self.submitted);
        let fields = match random.choice(["a", "b", "debounce", "debounce", "debounce"]).unwrap() {
            "debounce" => {
                self.debounced.push(Debounced { key, at: now, taken_by: None });
                let debounce =
                    format!(r#"{{"key":"{key}","period":"{DEBOUNCE_MILLIS}ms","max_wait":"{MAX_WAIT_MILLIS}ms"}}"#);
                let expires =
                    if random.bool() { format!(r#","expires":"{DEBOUNCED_EXPIRY_MILLIS}ms""#) } else { String::new() };
                format!(r#""id":"d{id}","app_name":"a","debounce":{debounce}{expires}"#)
            }
            app => format!(r#""id":"e{id}","app_name":"{app}","expires":"{EXPIRY_MILLIS}ms""#),
        };
        submission(&format!(r#"{{{fields},"max_restarts":100,"commands":[{{"method":"work","params":{number}}}]}}"#))
    }

    /// Tasks whose ids start with `w` may have subtasks and callbacks, and are never started again by hand.
    pub fn submit(&mut self, random: &mut Rng) -> Request {
        self.submitted += 1;
        if random.u8(..12) == 0 {
            return Request::PostJob(
                board(),
                json::parse(&format!(r#"{{"name":"job","id":"j{}"}}"#, self.submitted)).unwrap(),
            );
        }
        let reused = self.reusable.pop();
        let is_workflow = reused.is_none() && random.bool();
        // Large enough to be stored once, and now and then to be trimmed.
        let kws =
            format!(r#","kws":{{"n":1,"large":"{}"}}"#, "k".repeat([0, 0, 0, 1_100, 1_100, 17_000][random.usize(..6)]));
        let mut pick = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
        let map = format!(
            r#""_MAP_","params":{{"items":[1,2,3],"concurrency":{MAP_CONCURRENCY},"commands":[{{"method":"flaky","params":"[kws.n]"}}]}}"#
        );
        let mut fan_out = is_workflow.then(|| {
            let functions = [
                r#""function","params":["step","gather","step"]"#,
                r#""function","params":["call","sleep"]"#,
                r#""function","params":["both","step"]"#,
                r#""function","params":["contest","race"]"#,
            ];
            pick(&[&[&map, r#""spawn""#, r#""work""#][..], &functions].concat())
        });
        let mut stages = Vec::new();
        for _ in 0..pick(&["1", "2", "3", "3"]).parse().unwrap() {
            let plain = [
                r#""work""#,
                r#""work","revert":true"#,
                r#""work","revert":true"#,
                r#""flaky","revert":true"#,
                r#""work","app_name":"b""#,
            ];
            let functions = [
                r#""function","params":["step","flaky","step"],"revert":true"#,
                r#""function","params":["step","sleep","message","flaky"],"max_retries":1,"retry_delay":0"#,
                r#""function","params":["maybe","step","message","maybe"]"#,
                r#""function","params":["flaky","hurry","step"]"#,
                r#""function","params":["race","caught","first","race"]"#,
                r#""function","params":["caught","beside","message","flaky"]"#,
                r#""function","params":["message","step","again","race","again","flaky"]"#,
                r#""function","params":["event","step","news","event"]"#,
                r#""function","params":["eventually","flaky","again","news","eventually"]"#,
            ];
            let odd = [
                r#""fail""#,
                r#""hang""#,
                r#""_TIMER_","params":{"timer":0.4}"#,
                r#""_MESSAGE_""#,
                r#""_TIMER_","params":{"timer":0},"revert":{"method":"work"}"#,
                r#""work","params":["[deps.0.padding:0]","[kws.n]"]"#,
                r#""work","condition":{"kws.x":1}"#,
            ];
            let method = pick(&[&plain[..], &plain, &odd, &functions].concat());
            stages.push(fan_out.take_if(|_| pick(&["now", "later"]) == "now").unwrap_or(method));
        }
        let stages: Vec<_> = stages.iter().map(|stage| format!(r#"{{"method":{stage}}}"#)).collect();
        let earlier = self.acknowledged.last().map_or(String::new(), |id| format!(r#","depends_on":["{id}"]"#));
        let follower =
            self.acknowledged.iter().rfind(|id| id.starts_with('t') && reused.is_none() && !self.deleted.contains(*id));
        let follower = follower.map_or(String::new(), |id| format!(r#","next_task":"{id}""#));
        let callback = r#"{"commands":[{"method":"work"}],"description":"callback"}"#;
        let callbacks = format!(r#","notify":true,"on_success":{callback},"on_failure":{callback}"#);
        let rates =
            ["r1", "r2"].map(|key| format!(r#","rate_key":"{key}","rate_limit":{{"count":{KEY_RATE},"per":1}}"#));
        let doomed = format!(r#","group":"{DOOMED_GROUP}""#);
        let fields = [
            pick(&["", "", "", "", &rates[0], &rates[0], &rates[1], r#","expires":0.8"#]),
            pick(&[r#","app_name":"a""#, r#","app_name":"a""#, r#","app_name":"b""#, ""]),
            pick(&["", r#","max_retries":2,"retry_delay":0.2"#]),
            pick(&["", "", r#","concurrency_key":"k1""#, r#","concurrency_key":"k2","concurrency_limit":2"#]),
            pick(&["", "", r#","priority":5"#, r#","group":"g""#, &doomed, r#","delay":0.5"#, r#","unique_key":"u""#]),
            pick(&["", "", r#","on_resume":"revert""#, r#","max_restarts":0"#, r#","reclaim_delay":0.3"#]),
            pick(&["", "", "", "", &earlier, &follower]),
            pick(&["", "", r#","linger":0.5"#, r#","linger":5"#]),
            pick(&["", r#","cleanup":2"#]),
            pick(&["", "", "", r#","order_key":"o1""#, r#","order_key":"o2""#]),
            pick(&["", r#","queue_timeout":"never""#]),
            kws,
            if is_workflow { callbacks } else { pick(&["", r#","restart_policy":"FIRST""#]) },
        ];
        let new_id = || format!("{}{:02}", if is_workflow { 'w' } else { 't' }, self.submitted);
        let id = reused.map_or_else(new_id, |id| id.to_string());
        let text =
            format!(r#"{{"id":"{id}","max_exec_timeout":2,"commands":[{}]{}}}"#, stages.join(","), fields.concat());
        if id.starts_with('w') && random.bool() {
            // As a library sends it: in a list, with an id that it has generated.
            let task = Submission::with_generated_id(TaskSpec::parse(&text).unwrap(), || unreachable!());
            return Request::SubmitAll(vec![task.clone(), task]);
        }
        submission(&text)
    }

    /// Changes the values of a task that may just have begun. That must not make it run twice.
    pub fn edit_queued(random: &mut Rng, tasks: &BTreeMap<TaskId, Task>) -> Option<Request> {
        let queued = tasks.values().filter(|task| task.status == Status::Queued && task.id.starts_with(['t', 'w']));
        let id = random.choice(queued.collect::<Vec<_>>())?.id.clone();
        let patch = random.choice([r#"{"meta":"edited"}"#, r#"{"kws":{"n":2}}"#])?;
        Some(Request::Command(id, Command::Patch(json::parse(patch).unwrap())))
    }

    pub fn interfere(&mut self, random: &mut Rng, tasks: &BTreeMap<TaskId, Task>) -> Vec<Request> {
        let Some(id) = random.choice(&self.acknowledged).filter(|_| self.meddle).cloned() else { return Vec::new() };
        let command = |command| Request::Command(id.clone(), command);
        let is_plain = id.starts_with('t');
        let edits = [
            r#"{"priority":3}"#,
            r#"{"priority":-3}"#,
            r#"{"enabled":false}"#,
            r#"{"delay":0.3}"#,
            r#"{"max_retries":1}"#,
            r#"{"kws":{"n":2},"meta":"edited"}"#,
        ];
        let action = random.u8(..17);
        self.restarted.extend(matches!(action, 4 | 5 | 7 | 8 | 11).then(|| id.clone()).filter(|_| is_plain));
        match action {
            0 => vec![command(Command::Cancel)],
            13 => vec![Request::CommandAll(
                random.choose_multiple(self.acknowledged.iter().filter(|id| id.starts_with(['t', 'w'])).cloned(), 2),
                Command::Cancel,
            )],
            1 | 2 => vec![command(Command::Pause)],
            3 => vec![command(Command::Resume)],
            4 if is_plain => vec![command(Command::Retry)],
            5 if is_plain => vec![command(Command::Reset)],
            6 => vec![command(Command::Patch(json::parse(edits[random.usize(..edits.len())]).unwrap()))],
            7 | 8 if is_plain => {
                self.deleted.insert(id.clone());
                self.reusable.push(id.clone());
                vec![command(Command::Cancel), Request::Delete(id.clone()), self.submit(random)]
            }
            9 => vec![Request::PutApp(
                AppName::unchecked("a"),
                AppSettings::new(AppLimits { paused: random.bool(), ..AppLimits::default() }, None),
            )],
            16 => vec![self.delete_group(tasks)],
            10 => vec![Request::Recount(None)],
            11 if is_plain => {
                self.rewound.insert(id.clone());
                let from_step = random.choice(["step0", "flaky1", "step1", "message2"]).map(Label::unchecked);
                let from = match random.bool() {
                    true => RetryOptions { from_step, ..Default::default() },
                    false => RetryOptions { from_stage: Some(random.u32(..2)), ..Default::default() },
                };
                vec![Request::Rewind(id, from)]
            }
            12 => {
                let is_same_task = |sent: &&Request| sent.subject().is_some_and(|id| !self.restarted.contains(id));
                random.choice(&self.sent).filter(is_same_task).cloned().into_iter().collect()
            }
            _ => self.meddle_with_subtask(random, tasks).into_iter().collect(),
        }
    }

    /// Retries or deletes a subtask whose parent has failed.
    fn meddle_with_subtask(&mut self, random: &mut Rng, tasks: &BTreeMap<TaskId, Task>) -> Option<Request> {
        let parent_of = |task: &Task| tasks.get(&task.origin.parent.as_ref()?.id).filter(|parent| parent.is_done());
        let orphans = tasks.values().filter(|task| task.status != Status::Finished && parent_of(task).is_some());
        let task = random.choice(orphans.collect::<Vec<_>>())?;
        self.deleted.extend([parent_of(task)?.id.clone(), task.id.clone()]);
        self.restarted.insert(task.id.clone());
        Some(if task.is_done() {
            Request::Command(task.id.clone(), Command::Retry)
        } else {
            Request::Delete(task.id.clone())
        })
    }

    fn message(&mut self, random: &mut Rng, id: TaskId, needs_name: bool) -> Request {
        self.messages += 1;
        let message = Json::string(&format!("{} {}", self.messages, "m".repeat(random.usize(..1_500))));
        let name = (needs_name || random.bool()).then(|| Label::unchecked(MESSAGE_NAME));
        let key = random.bool().then(|| self.messages.to_string());
        let request = Request::Command(id, Command::message(message, name, key.as_deref()));
        self.sent.extend(key.map(|_| request.clone()));
        request
    }

    /// What a task needs from a person before it can end.
    pub fn help(&mut self, random: &mut Rng, task: &Task) -> Option<Request> {
        let id = task.id.clone();
        if let Some(at) = self.claims.iter().position(|(job, _)| *job == id) {
            let call = ClaimCall { claim: Some(self.claims.remove(at).1.to_string()), ..ClaimCall::default() };
            // Or the owner vanishes, and its claim must lapse.
            return random.bool().then(|| Request::OwnerCall(board(), id, OwnerAction::Consume, call));
        }
        let sides = || task.open_waits().iter().flat_map(|wait| &wait.sides);
        let wants_message = sides().any(|side| matches!(side.on, Awaited::Message(_)));
        let needs_name = task.open_waits().iter().any(|wait| wait.step.is_some());
        match task.status {
            _ if task.id.starts_with('s') => None,
            Status::Waiting if !task.wanted_topics().is_empty() => Some(self.publish(random)),
            Status::Paused => Some(Request::Command(id, Command::Resume)),
            _ if !task.spec.enabled() => {
                Some(Request::Command(id, Command::Patch(json::parse(r#"{"enabled":true}"#).unwrap())))
            }
            _ if wants_message
                || (self.meddle && !id.starts_with('j') && task.mailbox.messages.len() < 3 && random.u8(..8) == 0) =>
            {
                Some(self.message(random, id, needs_name))
            }
            _ if id.starts_with('j') && !task.is_done() => {
                let request: ClaimRequest = json::parse(r#"{"owner":"owner","expiry":1}"#).unwrap();
                Some(Request::Claim(board(), id, request))
            }
            _ => None,
        }
    }
}

/// A simulated message is a text that begins with its number. It may be the value with which a `first` was won.
pub fn number_of(message: &Json) -> Option<usize> {
    json::string(json::child(message.raw(), "value").unwrap_or(message.raw()))?.split(' ').next()?.parse().ok()
}
