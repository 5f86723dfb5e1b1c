//! People who submit tasks and workflows, and meddle with them.

use std::collections::BTreeSet;

use baton_shared::{
    AppName, Json, Label, Status, TaskId, TaskSpec,
    api::{ClaimCall, ClaimRequest},
    json,
};
use fastrand::Rng;

use crate::{
    lifecycle::{Awaited, Task, board::OwnerAction, control::Command},
    scheduler::{Reply, Request, Submission},
};

pub const MAP_ITEMS: usize = 3;
pub const MAP_CONCURRENCY: usize = 2;
/// For the key `k1` it is 1, and for `k2` 2.
pub fn key_limit(key: &str) -> usize {
    key[1..].parse().unwrap()
}

#[derive(Default)]
pub struct Users {
    submitted: usize,
    /// Ids that the manager has said are stored.
    pub acknowledged: BTreeSet<TaskId>,
    /// Whether they interrupt tasks, which can make a stage run again.
    pub meddle: bool,
    claims: Vec<(TaskId, Label)>,
}

fn board() -> AppName {
    AppName::unchecked("board")
}

impl Users {
    pub fn take_reply(&mut self, reply: Reply) {
        match reply {
            Reply::Task(task, _) => self.acknowledged.extend([task.id]),
            Reply::Job(job, _, claim) => {
                self.claims.extend(claim.map(|claim| (job.id.clone(), claim)));
                self.acknowledged.insert(job.id);
            }
            _ => {}
        }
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
        let is_workflow = random.bool();
        let mut pick = |choices: &[&str]| choices[random.usize(..choices.len())].to_owned();
        let map = format!(
            r#""_MAP_","params":{{"items":[1,2,3],"concurrency":{MAP_CONCURRENCY},"commands":[{{"method":"flaky"}}]}}"#
        );
        let mut fan_out = is_workflow.then(|| pick(&[&map, r#""spawn""#, r#""work""#]));
        let mut stages = Vec::new();
        for _ in 0..pick(&["1", "2", "3", "3"]).parse().unwrap() {
            let plain = [
                r#""work""#,
                r#""work","revert":true"#,
                r#""work","revert":true"#,
                r#""flaky","revert":true"#,
                r#""work","app_name":"b""#,
            ];
            let odd = [
                r#""fail""#,
                r#""hang""#,
                r#""_TIMER_","params":{"timer":0.4}"#,
                r#""_MESSAGE_""#,
                r#""work","condition":{"kws.x":1}"#,
            ];
            let method = pick(&[&plain[..], &plain, &odd].concat());
            stages.push(fan_out.take_if(|_| pick(&["now", "later"]) == "now").unwrap_or(method));
        }
        let stages: Vec<_> = stages.iter().map(|stage| format!(r#"{{"method":{stage}}}"#)).collect();
        let earlier = self.acknowledged.last().map_or(String::new(), |id| format!(r#","depends_on":["{id}"]"#));
        let callback = r#"{"commands":[{"method":"work"}],"description":"callback"}"#;
        let callbacks = format!(r#","notify":true,"on_success":{callback},"on_failure":{callback}"#);
        let fields = [
            pick(&[r#","app_name":"a""#, r#","app_name":"a""#, r#","app_name":"b""#, ""]),
            pick(&["", r#","max_retries":2,"retry_delay":0.2"#]),
            pick(&["", "", r#","concurrency_key":"k1""#, r#","concurrency_key":"k2","concurrency_limit":2"#]),
            pick(&["", "", r#","priority":5"#, r#","group":"g""#, r#","delay":0.5"#, r#","unique_key":"u""#, &earlier]),
            pick(&["", "", r#","on_resume":"revert""#, r#","max_restarts":0"#, r#","reclaim_delay":0.3"#]),
            if is_workflow { callbacks } else { pick(&["", r#","restart_policy":"FIRST""#]) },
        ];
        let id = format!("{}{:02}", if is_workflow { 'w' } else { 't' }, self.submitted);
        let text =
            format!(r#"{{"id":"{id}","max_exec_timeout":2,"commands":[{}]{}}}"#, stages.join(","), fields.concat());
        Request::Submit(Box::new(Submission::new(TaskSpec::parse(&text).unwrap(), || unreachable!())))
    }

    pub fn interfere(&mut self, random: &mut Rng) -> Option<Request> {
        let id = random.choice(&self.acknowledged).filter(|_| self.meddle)?.clone();
        let commands =
            [Command::Cancel, Command::Pause, Command::Pause, Command::Resume, Command::Retry, Command::Reset];
        let command = random.choice(commands).filter(|command| !command.revives() || id.starts_with('t'))?;
        Some(Request::Command(id, command))
    }

    /// What a task needs from a person before it can end.
    pub fn help(&mut self, random: &mut Rng, task: &Task) -> Option<Request> {
        let id = task.id.clone();
        if let Some(at) = self.claims.iter().position(|(job, _)| *job == id) {
            let call = ClaimCall { claim: Some(self.claims.remove(at).1.to_string()), ..ClaimCall::default() };
            // Or the owner vanishes, and its claim must lapse.
            return random.bool().then(|| Request::OwnerCall(board(), id, OwnerAction::Consume, call));
        }
        match (task.status, task.wait().map(|wait| wait.on)) {
            (Status::Paused, _) => Some(Request::Command(id, Command::Resume)),
            (_, Some(Awaited::Message)) => Some(Request::Command(id, Command::Message([Json::string("go")]))),
            _ if id.starts_with('j') && !task.is_done() => {
                let request: ClaimRequest = json::parse(r#"{"owner":"owner","expiry":1}"#).unwrap();
                Some(Request::Claim(board(), id, request))
            }
            _ => None,
        }
    }
}
