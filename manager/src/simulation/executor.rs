//! An executor that follows `docs/protocol.md`, and keeps its own record of what it ran.

use std::{collections::VecDeque, time::Duration};

use baton_shared::{
    AppName, ExecutorId, Failure, Json, Label, TaskId,
    task::Action,
    template::{self, Scope},
    wire::{Message, Ping, RecordedStep, RunTask, Sequence, StageRef, SuspendExecutor, Synced, WriteStage, WriteStep},
};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::{
    functions::{self, Next},
    network::Network,
};

pub const PING_MILLIS: u64 = 500;
pub const SPAWNED: usize = 2;

/// One run of one stage or step. It is also its result, so a result shows where it came from.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub task: TaskId,
    pub job: Label,
    pub attempt: u32,
    pub stage: u32,
    pub step: Option<Label>,
    pub reverts: bool,
    pub executor: ExecutorId,
    pub at: u64,
    /// Its params, if they are a number.
    pub number: Option<usize>,
    /// Makes some results large enough to be stored beside their row.
    padding: String,
}

pub struct Attempt {
    pub task: RunTask,
    run: Run,
    ends: u64,
    is_last: bool,
}

pub struct Executor {
    pub id: ExecutorId,
    pub app: AppName,
    pub frozen_until: u64,
    /// It is of a release that does not know steps.
    pub is_old: bool,
    pub attempts: Vec<Attempt>,
    slots: usize,
    waiting: Vec<Message>,
    unconfirmed: VecDeque<(u64, Vec<Message>)>,
    sent: u64,
    confirmed: u64,
    next_ping: u64,
}

/// What an executor needs of the world for one step.
pub struct Around<'a> {
    pub random: &'a mut Rng,
    pub now: u64,
    pub network: &'a mut Network,
    pub record: &'a mut Vec<Run>,
}

impl Executor {
    pub fn new(number: usize, app: &str, slots: usize) -> Self {
        let (id, app) = (ExecutorId::unchecked(&format!("e{number}")), AppName::unchecked(app));
        let (waiting, unconfirmed) = Default::default();
        Self {
            id,
            app,
            frozen_until: 0,
            is_old: false,
            attempts: Vec::new(),
            slots,
            waiting,
            unconfirmed,
            sent: 0,
            confirmed: 0,
            next_ping: 0,
        }
    }

    fn inbox(&self) -> String {
        format!("{}.{}", self.stream(), self.id)
    }

    pub fn stream(&self) -> String {
        format!("dev.{}.executor", self.app)
    }

    pub fn step(&mut self, around: &mut Around) {
        if around.now < self.frozen_until {
            return;
        }
        for message in around.network.inbox(around.now, &self.inbox()) {
            self.obey(message, around);
        }
        if around.now >= self.next_ping {
            self.ping(around);
        }
        for attempt in self.attempts.extract_if(.., |attempt| attempt.ends <= around.now).collect::<Vec<_>>() {
            self.end_stage(attempt, around);
        }
        while self.attempts.len() < self.slots
            && let Some(mut task) = around.network.tasks.get_mut(&self.stream()).and_then(VecDeque::pop_front)
        {
            if self.is_old && task.steps.take().is_some_and(|steps| !steps.is_empty()) {
                continue;
            }
            if !self
                .attempts
                .iter()
                .any(|held| (&held.task.task_id, held.task.attempt) == (&task.task_id, task.attempt))
            {
                self.begin_stage(task, around);
            }
        }
        self.flush(around);
    }

    pub fn leave(mut self, around: &mut Around) {
        std::mem::take(&mut self.attempts).iter().for_each(|attempt| self.release(&attempt.task));
        self.flush(around);
        around.network.report(
            around.random,
            around.now,
            vec![Message::SuspendExecutor(SuspendExecutor { executor_id: self.id })],
        );
    }

    fn obey(&mut self, message: Message, around: &mut Around) {
        match message {
            Message::StopTask(stop) => {
                let is_it =
                    |attempt: &Attempt| (&attempt.task.task_id, attempt.task.attempt) == (&stop.task_id, stop.attempt);
                match self.attempts.iter().position(is_it) {
                    Some(at) if stop.after_stage => self.attempts[at].is_last = true,
                    Some(at) => {
                        let attempt = self.attempts.remove(at);
                        self.release(&attempt.task);
                    }
                    None => {}
                }
            }
            Message::Confirm(confirm) => {
                self.confirmed = self.confirmed.max(confirm.seq);
                self.unconfirmed.retain(|(seq, _)| *seq > confirm.seq);
                self.unconfirmed
                    .iter()
                    .filter(|_| confirm.resend)
                    .for_each(|(seq, messages)| self.send(*seq, messages, around));
            }
            Message::Sync(sync) => {
                self.waiting.push(Message::Synced(Synced { executor_id: self.id.clone(), round: sync.round }));
                self.next_ping = 0;
            }
            other => panic!("{other:?} is not for an inbox"),
        }
    }

    fn ping(&mut self, around: &mut Around) {
        self.next_ping = around.now + PING_MILLIS;
        let ping = Ping {
            streams: Vec::new(),
            executor_id: self.id.clone(),
            app_name: self.app.clone(),
            slots: self.slots as u32,
            methods: ["work", "flaky", "fail", "spawn", "hang", "function"].map(Label::unchecked).into(),
            version: Label::unchecked("simulated"),
            interval: Duration::from_millis(PING_MILLIS).into(),
            group: None,
            inbox: Some(Label::unchecked(&self.inbox())),
            tasks: self.attempts.iter().map(|attempt| (attempt.task.task_id.clone(), attempt.task.attempt)).collect(),
            sent: self.sent,
            confirmed: self.confirmed,
            definitions: None,
            takes_trimmed: true,
            takes_lists: false,
            takes_steps: !self.is_old,
            draining: None,
        };
        around.network.report(around.random, around.now, vec![Message::Ping(Box::new(ping))]);
    }

    fn flush(&mut self, around: &mut Around) {
        if !self.waiting.is_empty() {
            self.sent += 1;
            self.send(self.sent, &self.waiting, around);
            self.unconfirmed.push_back((self.sent, std::mem::take(&mut self.waiting)));
        }
    }

    fn send(&self, seq: u64, messages: &[Message], around: &mut Around) {
        let sequence = Message::Sequence(Sequence { executor_id: self.id.clone(), seq, confirmed: self.confirmed });
        around.network.report(
            around.random,
            around.now,
            std::iter::once(sequence).chain(messages.iter().cloned()).collect(),
        );
    }

    fn place(&self, task: &RunTask) -> StageRef {
        StageRef {
            task_id: task.task_id.clone(),
            attempt: task.attempt,
            stage: task.stage,
            executor_id: self.id.clone(),
        }
    }

    fn release(&mut self, task: &RunTask) {
        self.waiting.push(self.place(task).release(false, step_count(task)));
    }

    fn begin_stage(&mut self, mut task: RunTask, around: &mut Around) {
        let (stage, reverts) = (&task.commands[task.stage as usize], task.action == Action::Revert);
        let scope = Scope {
            id: "",
            job_id: "",
            kws: task.kws.as_ref(),
            results: &task.results,
            inputs: &task.inputs,
            executor: None,
        };
        if !reverts && !stage.applies(&scope).unwrap() {
            self.write(&mut task, |report| report.skipped = true);
            return if task.stage < task.until {
                self.begin_stage(task, around)
            };
        }
        template::render(&stage.params(), &scope).expect("the values that its templates name");
        let (job, executor) = (task.job_id.clone(), self.id.clone());
        let padding = "x".repeat(if around.random.u8(..8) == 0 { 1_100 } else { 0 });
        let run = Run {
            task: task.task_id.clone(),
            job,
            attempt: task.attempt,
            stage: task.stage,
            step: None,
            reverts,
            number: stage.params().decode().ok(),
            executor,
            at: around.now,
            padding,
        };
        // A stage that hangs ignores its budget too, so that the manager has to time it out.
        let ends = if &*stage.method == "hang" && !reverts { u64::MAX } else { around.now + around.random.u64(..400) };
        self.waiting.push(Message::ExecuteStage(self.place(&task)));
        around.record.push(run.clone());
        self.attempts.push(Attempt { task, run, ends, is_last: false });
    }

    fn end_stage(&mut self, attempt: Attempt, around: &mut Around) {
        let Attempt { mut task, run, is_last, .. } = attempt;
        let method =
            if run.reverts { Label::unchecked("work") } else { task.commands[task.stage as usize].method.clone() };
        let mut fails = &*method == "fail" || (&*method == "flaky" && around.random.bool());
        match (&*method == "function").then(|| functions::next(&task)) {
            Some(Next::Step { .. }) if is_last => return self.release(&task),
            Some(Next::Step { name, can_fail }) => {
                let step = Run { step: Some(name.clone()), at: around.now, ..run.clone() };
                around.record.push(step.clone());
                fails = can_fail && around.random.bool();
                if !fails {
                    self.write_step(&mut task, name, Json::of(&step));
                    let ends = around.now + around.random.u64(..150);
                    return self.attempts.push(Attempt { task, run, ends, is_last });
                }
            }
            Some(Next::Wait(wait)) => return self.write(&mut task, |report| report.wait = Some(wait)),
            Some(Next::Fail(failure)) => return self.write(&mut task, |report| report.error = Some(failure)),
            Some(Next::Return) | None => {}
        }
        self.write(&mut task, |report| match method.as_str() {
            _ if fails => report.error = Some(Failure::new("simulated", "it failed")),
            "spawn" => {
                let subtask: Json =
                    r#"{"commands":[{"method":"flaky"}],"max_retries":1,"retry_delay":0}"#.parse().unwrap();
                (report.result, report.subtasks) = (Some(Json::of(&run)), vec![subtask; SPAWNED]);
            }
            _ => report.result = Some(Json::of(&run)),
        });
        if !fails && &*method != "spawn" && task.stage < task.until {
            if is_last { self.release(&task) } else { self.begin_stage(task, around) }
        }
    }

    fn write_step(&mut self, task: &mut RunTask, name: Label, result: Json) {
        let (StageRef { task_id, attempt, stage, executor_id }, number) = (self.place(task), step_count(task));
        task.steps.get_or_insert_default().push(RecordedStep {
            name: name.clone(),
            result: result.clone(),
            error: None,
        });
        let duration = Default::default();
        let step = WriteStep { task_id, attempt, stage, executor_id, number, name, result, duration };
        self.waiting.push(Message::WriteStep(Box::new(step)));
    }

    fn write(&mut self, task: &mut RunTask, fill: impl FnOnce(&mut WriteStage)) {
        let mut report = self.place(task).end(step_count(task));
        fill(&mut report);
        task.results.push(report.result.clone().unwrap_or_default());
        task.stage += 1;
        task.steps.iter_mut().for_each(Vec::clear);
        self.waiting.push(Message::WriteStage(Box::new(report)));
    }
}

fn step_count(task: &RunTask) -> u32 {
    task.steps.as_ref().map_or(0, |steps| steps.len() as u32)
}
