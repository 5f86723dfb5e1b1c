//! An executor that follows `docs/reference/protocol.md`, and keeps its own record of what it ran.

use std::{collections::VecDeque, time::Duration};

use baton_shared::{
    AppName, ExecutorId, Failure, Json, Label, TaskId, Timestamp,
    task::Action,
    template::{self, Scope},
    wire::{Message, Ping, ReleaseTask, RunTask, Sequence, StageRef, SuspendExecutor, Synced, WriteStage},
};
use fastrand::Rng;
use serde::{Deserialize, Serialize};

use super::network::Network;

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
    pub scheduled_at: Option<Timestamp>,
    /// Makes some results large enough to be stored beside their row.
    pub padding: String,
}

pub struct Attempt {
    pub task: RunTask,
    pub run: Run,
    pub ends: u64,
    pub is_last: bool,
    pub wait_reports: u32,
    /// The number of the last arrival that it has had.
    pub told: u64,
}

/// The release that an executor is of.
#[derive(Clone, Copy, PartialEq)]
pub enum Age {
    WithoutSteps,
    OneWaitAtATime,
    New,
}

pub struct Executor {
    pub id: ExecutorId,
    pub app: AppName,
    pub frozen_until: u64,
    pub age: Age,
    pub attempts: Vec<Attempt>,
    /// Each as its last attempt left it.
    pub lingering: Vec<RunTask>,
    pub slots: usize,
    pub waiting: Vec<Message>,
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
            age: Age::New,
            lingering: Vec::new(),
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
            let has_steps = self.age == Age::WithoutSteps && task.steps.take().is_some_and(|steps| !steps.is_empty());
            let is_understood = !has_steps && (self.age == Age::New || !task.needs_waits);
            if !is_understood || self.holds(&task) {
                continue;
            }
            if self.age == Age::New && task.task_id.starts_with('e') && around.random.bool() {
                // It has read ahead, and finds no worker process free.
                self.waiting.push(Message::ExecuteStage(self.place(&task)));
                self.waiting
                    .push(Message::ReleaseTask(ReleaseTask { uncalled: true, ..self.place(&task).hand_back(0) }));
            } else {
                self.begin_stage(task, 0, around);
            }
        }
        self.flush(around);
    }

    pub fn holds(&self, task: &RunTask) -> bool {
        self.attempts.iter().any(|held| (&held.task.task_id, held.task.attempt) == (&task.task_id, task.attempt))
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
            Message::Arrivals(news) => self.take_arrivals(*news),
            Message::RunTask(task) | Message::ResumeTask(task) | Message::ResumeFunction(task) => {
                self.go_on_lingering(*task, around)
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
            definitions: (self.app.as_str() == "a").then(|| super::patterns::DEFINITIONS.parse().unwrap()),
            takes_trimmed: true,
            takes_lists: false,
            takes_steps: self.age != Age::WithoutSteps,
            takes_waits: self.age == Age::New,
            draining: None,
            host: None,
            canary: false,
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

    pub fn place(&self, task: &RunTask) -> StageRef {
        StageRef {
            task_id: task.task_id.clone(),
            attempt: task.attempt,
            stage: task.stage,
            executor_id: self.id.clone(),
        }
    }

    pub fn release(&mut self, task: &RunTask) {
        self.waiting.push(self.place(task).release(false, step_count(task)));
    }

    pub fn begin_stage(&mut self, mut task: RunTask, wait_reports: u32, around: &mut Around) {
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
            self.write(&mut task, wait_reports, |report| report.skipped = true);
            return if task.stage < task.until {
                self.begin_stage(task, wait_reports, around)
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
            scheduled_at: task.scheduled_at,
            executor,
            at: around.now,
            padding,
        };
        // A stage that hangs ignores its budget too, so that the manager has to time it out.
        let ends = if &*stage.method == "hang" && !reverts { u64::MAX } else { around.now + around.random.u64(..400) };
        self.waiting.push(Message::ExecuteStage(self.place(&task)));
        around.record.push(run.clone());
        let told = task.arrivals.last().map_or(0, |last| last.number);
        self.attempts.push(Attempt { task, run, ends, is_last: false, wait_reports, told });
    }

    fn end_stage(&mut self, attempt: Attempt, around: &mut Around) {
        let Attempt { task, run, .. } = &attempt;
        let method =
            if run.reverts { Label::unchecked("work") } else { task.commands[task.stage as usize].method.clone() };
        let fails = &*method == "fail" || (&*method == "flaky" && around.random.bool());
        let returned = if &*method == "function" { self.go_on_with_function(attempt, around) } else { Some(attempt) };
        let Some(Attempt { mut task, run, is_last, wait_reports, .. }) = returned else { return };
        self.write(&mut task, wait_reports, |report| match method.as_str() {
            _ if fails => report.error = Some(Failure::new("simulated", "it failed")),
            "spawn" => {
                let subtask: Json =
                    r#"{"commands":[{"method":"flaky"}],"max_retries":1,"retry_delay":0}"#.parse().unwrap();
                (report.result, report.subtasks) = (Some(Json::of(&run)), vec![subtask; SPAWNED]);
            }
            _ => report.result = Some(Json::of(&run)),
        });
        if !fails && &*method != "spawn" && task.stage < task.until {
            if is_last { self.release(&task) } else { self.begin_stage(task, wait_reports, around) }
        }
    }

    pub fn write(&mut self, task: &mut RunTask, wait_reports: u32, fill: impl FnOnce(&mut WriteStage)) {
        let mut report = WriteStage { wait_reports, ..self.place(task).end(step_count(task)) };
        fill(&mut report);
        task.results.push(report.result.clone().unwrap_or_default());
        task.stage += 1;
        task.steps.iter_mut().for_each(Vec::clear);
        task.open.iter_mut().for_each(Vec::clear);
        task.arrivals.retain(|arrival| arrival.is_message);
        self.waiting.push(Message::WriteStage(Box::new(report)));
    }
}

pub fn step_count(task: &RunTask) -> u32 {
    task.steps.as_ref().map_or(0, |steps| steps.len() as u32)
}
