//! The tasks, and a client that submits them as a careful one would.

use std::{cell::Cell, collections::VecDeque, time::Duration};

use fastrand::Rng;
use serde_json::{Value, json};
use tokio::time::{sleep, timeout};

use super::functions;
use crate::{Api, PATIENCE, Request, With, eventually_within, probe, stage, task};

pub const TIMER: Duration = Duration::from_millis(300);
/// For each task that spawns or maps.
pub const SUBTASKS: usize = 3;
const KEYS: usize = 4;

/// Every kind has three stages. The second is where most differ.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Kind {
    Plain,
    /// Is edited just as it starts, and waits for an executor with no limit.
    Edited,
    /// Has both callbacks, and notifies.
    Succeeds,
    /// The same, but its last stage fails and all three are reverted.
    RollsBack,
    Spawns,
    Maps,
    Timer,
    /// Has steps, waits, messages and subtasks.
    Function,
    /// A function that races for its messages, and continues as new.
    Racer,
    /// A function that is cancelled while it waits, and has `cleanup`.
    Tidier,
    /// On the task with this number.
    Depends(usize),
    /// Shares this concurrency key, whose limit is 1.
    Keyed(usize),
}

#[derive(Clone)]
pub struct Workload {
    pub kinds: Vec<Kind>,
    tasks: Vec<Value>,
}

pub fn id(number: usize) -> String {
    format!("task-{number}")
}

impl Workload {
    /// Seven tasks in every 25 use a workflow or a limit, and two more are durable functions. With `is_new`, three more use
    /// what the last release lacks, and half of the functions linger.
    pub fn new(count: usize, is_new: bool, random: &mut Rng) -> Self {
        let kind = |number: usize| match number % 25 {
            2 => Kind::Succeeds,
            5 => Kind::RollsBack,
            8 => Kind::Spawns,
            11 => Kind::Maps,
            14 => Kind::Timer,
            17 => Kind::Depends(number - random.usize(1..=17)),
            20 => Kind::Keyed(number / 200 % KEYS),
            10 | 23 => Kind::Function,
            3 if is_new => Kind::Edited,
            12 if is_new => Kind::Racer,
            24 if is_new => Kind::Tidier,
            _ => Kind::Plain,
        };
        let kinds: Vec<_> = (0..count).map(kind).collect();
        let tasks = kinds.iter().enumerate().map(|(number, kind)| build(number, *kind, is_new, random)).collect();
        Self { kinds, tasks }
    }

    /// Sends batches to either manager, never past `released`, until all are acknowledged. Gives how many requests
    /// had to be repeated.
    pub async fn submit(&self, managers: &[Api], released: &Cell<usize>, mut random: Rng) -> usize {
        let (mut sent, mut repeats, mut to_cancel) = (0, 0, VecDeque::new());
        while sent < self.tasks.len() {
            while let Some(number) = to_cancel.front()
                && cancel_if_waiting(&managers[random.usize(..managers.len())], *number).await
            {
                to_cancel.pop_front();
            }
            let batch = &self.tasks[sent..released.get().min(sent + random.usize(1..=100))];
            if batch.is_empty() {
                sleep(Duration::from_millis(5)).await;
                continue;
            }
            repeats += insist(managers, random.usize(..managers.len()), &json!(batch)).await;
            for number in sent..sent + batch.len() {
                match self.kinds[number] {
                    Kind::Function | Kind::Racer => repeats += send_notes(managers, &id(number), &mut random).await,
                    Kind::Edited => edit(&managers[random.usize(..managers.len())], number).await,
                    Kind::Tidier => to_cancel.push_back(number),
                    _ => {}
                }
            }
            sent += batch.len();
        }
        for number in to_cancel {
            let cancel = async || cancel_if_waiting(&managers[random.usize(..managers.len())], number).await;
            eventually_within(4 * PATIENCE, "a function waits, and is cancelled", cancel).await;
        }
        repeats
    }
}

/// Sends a task the messages of [`functions::NOTES`]. Gives the number of repeats.
pub async fn send_notes(managers: &[Api], id: &str, random: &mut Rng) -> usize {
    let (path, mut repeats) = (format!("/v1/tasks/{id}/message?name=note"), 0);
    for note in functions::NOTES {
        let request = |api: &Api| api.request("POST", &path).header("idempotency-key", note).json(json!(note));
        repeats += repeat(managers, random.usize(..managers.len()), request).await;
    }
    repeats
}

/// It may come too late, or be lost. Either way it must not make a stage run twice.
async fn edit(api: &Api, number: usize) {
    let request = api.request("PATCH", &format!("/v1/tasks/{}", id(number))).json(json!({"meta": {"edited": true}}));
    if let Ok(Ok(reply)) = timeout(Duration::from_millis(200), request.try_send()).await {
        assert!(matches!(reply.status, 200 | 409 | 503), "an edit got {}: {}", reply.status, reply.text);
    }
}

/// Gives whether it is known to be cancelled. A reply may be lost, so a task may be cancelled again while it cleans up.
async fn cancel_if_waiting(api: &Api, number: usize) -> bool {
    let path = format!("/v1/tasks/{}", id(number));
    let cancel = async {
        let task = api.request("GET", &path).try_send().await.ok()?.json;
        if task["status"] != "WAITING" {
            return Some(task["done"] == true);
        }
        Some(api.request("POST", &format!("{path}/cancel")).try_send().await.ok()?.status == 200)
    };
    timeout(Duration::from_millis(200), cancel).await == Ok(Some(true))
}

/// Posts to one manager after another until one acknowledges. Gives the number of repeats.
pub async fn insist(managers: &[Api], first: usize, body: &Value) -> usize {
    repeat(managers, first, |api| api.request("POST", "/v1/tasks").json(body)).await
}

pub async fn repeat(managers: &[Api], first: usize, request: impl Fn(&Api) -> Request) -> usize {
    let mut tries = 0;
    eventually_within(2 * PATIENCE, "a submission is acknowledged", async || {
        let request = request(&managers[(first + tries) % managers.len()]);
        tries += 1;
        // Giving up on a frozen manager leaves it a copy of the request to act on when it wakes.
        let reply = timeout(Duration::from_secs(tries as u64), request.try_send()).await;
        let reply = reply.map_err(|late| late.to_string())?.map_err(|error| error.to_string())?;
        assert!(matches!(reply.status, 200 | 201 | 503), "a submission got {}: {}", reply.status, reply.text);
        if reply.status == 503 { Err(reply.text) } else { Ok(tries - 1) }
    })
    .await
}

/// The faults may hit one task any number of times.
fn hardy(stages: impl IntoIterator<Item = Value>) -> Value {
    task(stages).with(json!({"max_restarts": 1_000}))
}

fn build(number: usize, kind: Kind, may_linger: bool, random: &mut Rng) -> Value {
    let mut work = |given: &str| probe(json!({"sleep": format!("{}ms", random.u32(..20)), "given": given}));
    let mut stages = [work("[id]"), work("[0]"), work("[1]")];
    let mut fields = json!({});
    match kind {
        Kind::Plain => {}
        Kind::Edited => fields = json!({"queue_timeout": "never"}),
        Kind::Succeeds | Kind::RollsBack => {
            let mut callback = |name| hardy([work("[kws.parent]")]).with(json!({"description": name}));
            fields =
                json!({"notify": true, "on_success": callback("on_success"), "on_failure": callback("on_failure")});
        }
        Kind::Spawns => {
            // With no ids, so that nothing but the manager keeps them from being doubled.
            let subtask = |index| hardy([probe(json!({"sleep": "10ms", "given": index}))]);
            stages[1]["params"]["spawn"] = (0..SUBTASKS).map(subtask).collect();
        }
        Kind::Maps => {
            let items = Vec::from_iter(0..SUBTASKS);
            stages[1] = stage("_MAP_", json!({"items": items, "commands": [work("[item]")], "concurrency": 2}));
        }
        Kind::Function => {
            let subtask = |index| hardy([probe(json!({"sleep": "10ms", "given": index}))]);
            stages[1] = functions::function(&stages[1]["params"], (0..SUBTASKS).map(subtask).collect());
        }
        Kind::Racer => stages[1] = functions::racer(&stages[1]["params"]),
        Kind::Tidier => (stages[1], fields) = (functions::tidier(&stages[1]["params"]), json!({"cleanup": "1h"})),
        Kind::Timer => stages[1] = stage("_TIMER_", json!({"timer": TIMER.as_secs_f64()})),
        Kind::Depends(other) => (stages[0], fields) = (work("[deps.0]"), json!({"depends_on": [id(other)]})),
        Kind::Keyed(key) => fields = json!({"concurrency_key": format!("key-{key}")}),
    }
    if may_linger && matches!(kind, Kind::Function | Kind::Racer | Kind::Tidier) && (number / 25).is_multiple_of(2) {
        fields["linger"] = "2s".into();
    }
    if kind == Kind::RollsBack {
        stages[2]["params"]["error"] = json!({"type": "planned"});
        stages[2]["params"]["on_revert"] = json!({});
        stages.iter_mut().for_each(|stage| stage["revert"] = true.into());
    }
    hardy(stages).with(json!({"id": id(number)})).with(fields)
}
