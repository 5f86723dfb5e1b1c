//! One attempt at a task: its stages in order, each reported before it starts and after it ends.

mod call;
mod logs;
mod steps;

use std::{
    sync::{Arc, atomic::AtomicU32},
    time::Duration,
};

use baton_shared::{
    Failure, Invalid, Json, Label, Span, Stage,
    api::Progress,
    json::{self, Entries},
    limits,
    task::Action,
    template::{self, Scope},
    wire::{Message, RecordedStep, RunTask, StageProgress, StageRef, WriteStage},
};
use futures_util::future::join_all;
use tokio::sync::OwnedSemaphorePermit;

use self::{
    call::{Ending, Limits},
    logs::LogReports,
    steps::StepReports,
};
use crate::{
    Context,
    context::{CallSetup, OutsideCause, Suspension, invalid_step},
    methods::{Method, Reservation},
    state::{Manager, State, StopLevel, StopSignal},
    telemetry::{StageOutcome, spans::Open},
};

/// How long an attempt that is stopping waits for Redis to accept its report, or for a read to finish.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// How long an attempt may wait for worker processes before it is handed back. The manager's clock runs meanwhile, so
/// this is less than the grace that the manager gives past a timeout.
const WORKER_WAIT: Duration = Duration::from_millis(500);
/// A signal that is sent to every process reaches some before others, but all within this long.
const SIGNAL_SPREAD: Duration = Duration::from_millis(500);
/// A child that fails this soon after the executor was told to stop is taken to have been told too.
const AFTER_A_SIGNAL: Duration = Duration::from_secs(2);

struct Attempt {
    state: Arc<State>,
    manager: Arc<Manager>,
    stop_signal: Arc<StopSignal>,
    task: Arc<RunTask>,
    /// The first stage that has not been written.
    stage: u32,
    results: Vec<Json>,
    result_bytes: usize,
    /// Those that `stage` has recorded, until it is called. It is absent if the manager keeps no steps.
    earlier_steps: Option<Vec<RecordedStep>>,
    /// How many steps `stage` has.
    step_count: u32,
    log_reports: AtomicU32,
    /// Only the time in methods is taken from it, not that spent waiting for Redis or for a worker process.
    budget: Duration,
    /// What is left of `WORKER_WAIT`.
    worker_wait_left: Duration,
    reservation: Option<Reservation>,
    slot: Option<OwnedSemaphorePermit>,
    /// If set, dropping the attempt sends `release_task`.
    released: bool,
    /// Sets `alone` in that message.
    should_run_alone: bool,
}

struct Call {
    name: Label,
    method: Arc<dyn Method>,
    params: Json,
    max_timeout: Option<Span>,
}

/// Queues the task's first report before it returns, which `sync` relies on. With no slot, the task is handed back.
pub fn start(state: &Arc<State>, manager: Arc<Manager>, mut task: RunTask, slot: Option<OwnedSemaphorePermit>) {
    let Some((stop_signal, older)) = manager.running.admit(&task.task_id, task.attempt) else {
        return tracing::debug!(task_id = %task.task_id, attempt = task.attempt, "ignored a repeated run_task");
    };
    let (results, earlier_steps) = (std::mem::take(&mut task.results), task.steps.take());
    let mut attempt = Attempt {
        state: state.clone(),
        manager,
        stop_signal,
        stage: task.stage,
        result_bytes: results.iter().map(|result| result.text().len()).sum(),
        results,
        step_count: earlier_steps.as_ref().map_or(0, |steps| steps.len() as u32),
        earlier_steps,
        log_reports: AtomicU32::new(0),
        budget: task.budget.get(),
        worker_wait_left: WORKER_WAIT,
        reservation: None,
        task: Arc::new(task),
        slot,
        released: false,
        should_run_alone: false,
    };
    if let Some(first) = attempt.begin_next_stage() {
        // It is large, and Tokio would copy it several times.
        tokio::spawn(Box::pin(async move {
            if let Some(older) = older {
                older.reached(StopLevel::Ended).await;
            }
            let mut next = Some(first);
            while let Some((call, seq)) = next {
                next = if attempt.execute(call, seq).await { attempt.begin_next_stage() } else { None };
            }
            attempt.wait_for_last_reads().await;
        }));
    }
}

impl Attempt {
    /// Moves on to a stage that has a method to call, and gives the call and the entry that has its `execute_stage`.
    /// With none, the attempt is over.
    fn begin_next_stage(&mut self) -> Option<(Call, u64)> {
        loop {
            if self.slot.is_none() || self.is_stopping() {
                self.release();
                return None;
            }
            let Some(prepared) = self.prepare().transpose() else {
                self.write(WriteStage { skipped: true, ..self.blank_report() });
                if self.advance(Json::null()) {
                    continue;
                }
                return None;
            };
            // A stage whose method cannot be called has not begun, and so has nothing to revert.
            let call = prepared.map_err(|failure| self.fail_before_start(failure)).ok()?;
            let seq = self.manager.reporter.send(&Message::ExecuteStage(self.stage_ref()));
            self.reservation = self.reserve_for(&call);
            return Some((call, seq));
        }
    }

    fn reserve_for(&self, call: &Call) -> Option<Reservation> {
        // If the executor serves only one pool, a worker is reserved during built-in stages for the later ones.
        let later = || {
            self.state.pools.only_pool.as_ref().filter(|_| {
                let mut stages = self.task.commands.iter().take(self.task.until as usize).skip(self.stage as usize);
                stages.any(|stage| self.state.methods.get(&stage.method).is_ok_and(|method| method.pool().is_some()))
            })
        };
        let pool = call.method.pool().or_else(later).filter(|pool| !pool.needs_own_process(self.task.alone));
        pool.map(|pool| pool.read_ahead.reserve())
    }

    /// The current stage's call; none if it is to be skipped.
    fn prepare(&self) -> Result<Option<Call>, Failure> {
        let (task, stage) = (&*self.task, self.current()?);
        let scope = Scope {
            id: &task.task_id,
            job_id: &task.job_id,
            kws: task.kws.as_ref(),
            results: &self.results,
            inputs: &task.inputs,
            executor: self.state.settings.data.as_ref(),
        };
        let call = |method: &Label, params| {
            let (name, method) = (method.clone(), self.state.methods.get(method)?);
            Ok(Some(Call { name, method, params, max_timeout: stage.max_timeout }))
        };
        match task.action {
            Action::Run if stage.applies(&scope)? => call(&stage.method, template::render(&stage.params(), &scope)?),
            Action::Run => Ok(None),
            Action::Revert => {
                let Some(revert) = stage.revert_call() else { return Ok(None) };
                let mut params = template::render(&Stage::new(revert.method.clone(), revert.params).params(), &scope)?;
                if params.is_object() {
                    let added = vec![("result", Json::of(&self.own_result())), ("failures", Json::of(&task.failures))];
                    params = params.merged(&Json::of(&Entries(added)));
                }
                call(&revert.method, params)
            }
        }
    }

    fn current(&self) -> Result<&Stage, Failure> {
        let RunTask { commands, until, action, .. } = &*self.task;
        let fits = *action == Action::Revert || (self.stage < *until && *until as usize <= commands.len());
        commands.get(self.stage as usize).filter(|_| fits).ok_or_else(|| {
            let message = format!("run_task asks for stages {} until {until}, of {}", self.stage, commands.len());
            Failure::new(Failure::INVALID_TASK, message).permanent()
        })
    }

    /// The result of the stage that is being reverted.
    fn own_result(&self) -> Option<Json> {
        self.results.get(self.stage as usize).filter(|_| self.task.action == Action::Revert).cloned()
    }

    /// Runs the stage once Redis has the entry `seq`, reports its end, and says whether another follows.
    async fn execute(&mut self, call: Call, seq: u64) -> bool {
        if !self.may_begin(seq).await {
            self.release();
            return false;
        }
        let span = self.begin_span();
        let context = self.new_context(span.as_ref().map(Open::traceparent));
        let ending = self.call(&call, &context).await;
        let time = context.clock().read();
        let outcome = match (context.step_log().take_suspension(), ending) {
            (Some(Suspension::Wait(wait)), _) => {
                self.record_stage_end(&call.name, span, StageOutcome::Waiting, Some(time.ran));
                self.write(WriteStage { wait: Some(wait), ..self.blank_report() });
                return false;
            }
            (Some(Suspension::HandBack), _) if !self.is_stopping() => {
                Err(invalid_step("the call was suspended with nothing to wait for"))
            }
            (Some(Suspension::Invalid(failure)), _) => Err(failure),
            (None, Ending::Returned(Err(failure)))
                if self.has_outside_cause(&*call.method, &context, &failure).await =>
            {
                self.record_stage_end(&call.name, span, StageOutcome::HandedBack, None);
                self.should_run_alone = context.outside_cause() == Some(OutsideCause::SharedProcess);
                self.release();
                return false;
            }
            (None, Ending::Returned(outcome)) => outcome.and_then(|result| self.within_limits(result)),
            (None, Ending::TimedOut) => {
                let message = match call.max_timeout.filter(|limit| limit.get() <= time.ran) {
                    Some(limit) => format!("the stage ran past its max_timeout of {limit}"),
                    None => format!("the attempt ran past the {} left of its max_exec_timeout", self.task.budget),
                };
                Err(Failure::new(Failure::TIMEOUT, message))
            }
            (Some(Suspension::HandBack), _) | (None, Ending::Stopped) => {
                self.record_stage_end(&call.name, span, StageOutcome::Stopped, Some(time.ran));
                self.release();
                return false;
            }
            (None, Ending::NoWorkerFree) => {
                self.reservation.iter().for_each(Reservation::found_no_worker);
                self.record_stage_end(&call.name, None, StageOutcome::HandedBack, None);
                self.release();
                return false;
            }
        };
        let ended = outcome.as_ref().map_or_else(StageOutcome::Failed, |_| StageOutcome::Finished);
        self.record_stage_end(&call.name, span, ended, Some(time.ran));
        outcome.map_err(|failure| self.fail(failure)).is_ok_and(|result| self.succeed(result, context.take_subtasks()))
    }

    fn new_context(&mut self, traceparent: Option<String>) -> Context {
        let earlier = self.earlier_steps.as_mut().map(std::mem::take);
        Context::new(CallSetup {
            task: self.task.clone(),
            stage: self.stage,
            result: self.own_result(),
            handler_state: self.state.handler_state.clone(),
            traceparent,
            steps: steps::open_log(self.task.action, earlier, self.result_bytes),
            keeps_log: self.state.settings.task_logs.0,
            test_steps: None,
        })
    }

    /// Makes the call, reports its steps and progress, and counts the time that it took.
    async fn call(&mut self, call: &Call, context: &Context) -> Ending {
        let has_own_process = call.method.pool().is_some_and(|pool| pool.needs_own_process(self.task.alone));
        let limits = Limits {
            stage: call.max_timeout.map(Span::get),
            budget_left: self.budget,
            budget: self.task.budget.get(),
            waiting: if has_own_process { Duration::MAX } else { self.worker_wait_left },
        };
        let log = context.step_log();
        let (reporter, stage) = (&*self.manager.reporter, &|| self.stage_ref());
        let (steps, logs) =
            (StepReports { log, reporter, stage }, LogReports { context, reporter, stage, count: &self.log_reports });
        let forward_steps = steps.forward(|| {
            context.clock().note_step();
            self.is_stopping()
        });
        let forward = async {
            tokio::select! {
                biased;
                never = forward_steps => never,
                never = logs.forward() => never,
            }
        };
        let report = |progress| self.report_progress(progress);
        let stop_signals = (&*self.stop_signal, &self.state.shutdown.hurry);
        let ending =
            call::run(&*call.method, call.params.clone(), context, limits, stop_signals, report, forward).await;
        log.close();
        steps.send();
        logs.send();

        let time = context.clock().read();
        (self.budget, self.step_count) = (limits.budget_left_at(time), log.count());
        self.worker_wait_left = self.worker_wait_left.saturating_sub(time.waited);
        if context.retries() != self.task.retries {
            Arc::make_mut(&mut self.task).retries = context.retries();
        }
        ending
    }

    fn is_stopping(&self) -> bool {
        self.state.shutdown.stop.is_cancelled() || self.stop_signal.has_reached(StopLevel::AfterStage)
    }

    /// Whether the stage is to be handed back in place of failing.
    async fn has_outside_cause(&self, method: &dyn Method, context: &Context, failure: &Failure) -> bool {
        match context.outside_cause() {
            Some(OutsideCause::SharedProcess) => true,
            Some(OutsideCause::Signal) => {
                tokio::time::timeout(SIGNAL_SPREAD, self.state.shutdown.stop.cancelled()).await.is_ok()
            }
            // The signal may have ended a program that the handler had started.
            None => {
                method.runs_in_a_child()
                    && !failure.permanent
                    && self.state.stopping_for().is_some_and(|time| time < AFTER_A_SIGNAL)
            }
        }
    }

    fn begin_span(&self) -> Option<Open> {
        self.state.exporter.as_ref().and_then(|_| Open::begin(&self.task))
    }

    fn record_stage_end(&self, method: &str, span: Option<Open>, ended: StageOutcome, ran: Option<Duration>) {
        let (RunTask { task_id, job_id, attempt, .. }, stage) = (&*self.task, self.stage);
        tracing::debug!(%task_id, %job_id, attempt, stage, method, outcome = ended.as_str(), "stage ended");
        if let Some(metrics) = &self.state.metrics {
            metrics.record(if self.state.methods.has(method) { method } else { "" }, ended, ran);
        }
        if let Some((exporter, span)) = self.state.exporter.as_ref().zip(span) {
            exporter.end(span, &self.task, stage, method, ended);
        }
    }

    /// Fails a stage whose method cannot be called.
    fn fail_before_start(&self, failure: Failure) {
        let method = self.current().map_or("", |stage| stage.method.as_str());
        self.record_stage_end(method, self.begin_span(), StageOutcome::Failed(&failure), None);
        self.fail(failure);
    }

    async fn may_begin(&self, seq: u64) -> bool {
        let given_up = async {
            self.stop_signal.reached(StopLevel::AfterStage).await;
            let _ = tokio::time::timeout(LAST_WAIT, self.stop_signal.reached(StopLevel::Now)).await;
        };
        tokio::select! {
            biased;
            () = self.manager.reporter.accepted(seq) => !self.stop_signal.has_reached(StopLevel::Now),
            () = given_up => false,
        }
    }

    fn within_limits(&self, result: Json) -> Result<Json, Failure> {
        let all = self.result_bytes + result.text().len();
        let checked = match result.check("the result", limits::RESULT_BYTES) {
            Ok(()) if all > limits::ALL_RESULTS_BYTES && self.task.action == Action::Run => {
                Err(Invalid::too_large("the sum of the task's results", limits::ALL_RESULTS_BYTES))
            }
            checked => checked,
        };
        checked.map(|()| result).map_err(|error| Failure::new(Failure::RESULT_TOO_LARGE, error).permanent())
    }

    fn succeed(&mut self, result: Json, subtasks: Vec<Json>) -> bool {
        let waits = !subtasks.is_empty();
        self.write(WriteStage { result: Some(result.clone()), subtasks, ..self.blank_report() });
        !waits && self.advance(result)
    }

    /// Goes to the next stage, if this attempt has one.
    fn advance(&mut self, result: Json) -> bool {
        let goes_on = self.task.action == Action::Run && self.stage + 1 < self.task.until;
        if goes_on {
            self.result_bytes += result.text().len();
            self.results.resize_with(self.stage as usize, Json::null);
            self.results.push(result);
            (self.stage, self.step_count) = (self.stage + 1, 0);
            self.earlier_steps.iter_mut().for_each(Vec::clear);
        }
        goes_on
    }

    fn fail(&self, failure: Failure) {
        let failure = Failure::bounded(failure);
        let RunTask { task_id, job_id, attempt, .. } = &*self.task;
        let (stage, method) = (self.stage, self.current().map_or("", |stage| stage.method.as_str()));
        let error = format!("{}: {:.300}", failure.kind, failure.message);
        tracing::warn!(%task_id, %job_id, attempt, stage, method, error, "stage failed{}", traceback(&failure));
        self.write(WriteStage { error: Some(failure), ..self.blank_report() });
    }

    fn release(&mut self) {
        self.released = true;
    }

    /// The manager queues a released task again at once, and a leaving executor's last read would take it back.
    async fn wait_for_last_reads(&self) {
        if self.released && self.state.shutdown.stop.is_cancelled() {
            let reads = join_all(self.state.listeners.iter().map(|listener| listener.caught_up()));
            let _ = tokio::time::timeout(LAST_WAIT, reads).await;
        }
    }

    fn report_progress(&self, progress: Progress) {
        let StageRef { task_id, attempt, stage, executor_id } = self.stage_ref();
        // Progress is dropped when the outbox is full, or it would grow without limit while the manager is down.
        if self.manager.reporter.has_room() {
            let report = StageProgress { task_id, attempt, stage, executor_id, progress };
            self.manager.reporter.send(&Message::Progress(report));
        }
    }

    fn write(&self, report: WriteStage) {
        self.manager.reporter.send(&Message::WriteStage(Box::new(report)));
    }

    fn blank_report(&self) -> WriteStage {
        self.stage_ref().end(self.step_count)
    }

    fn stage_ref(&self) -> StageRef {
        let (task_id, executor_id) = (self.task.task_id.clone(), self.state.id.clone());
        StageRef { task_id, attempt: self.task.attempt, stage: self.stage, executor_id }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.released {
            self.manager.reporter.send(&self.stage_ref().release(self.should_run_alone, self.step_count));
        }
        self.manager.running.end(&self.task.task_id, &self.stop_signal);
    }
}

/// Indented, so that no line of it can pass for a line of the log. It is empty if the failure has none.
fn traceback(failure: &Failure) -> String {
    let text = failure.details.as_ref().and_then(|details| json::string(json::child(details.raw(), "traceback")?));
    let lines = text
        .as_deref()
        .map(|text| &text[..text.floor_char_boundary(2 * limits::MESSAGE_BYTES)])
        .into_iter()
        .flat_map(str::lines);
    lines.flat_map(|line| ["\n    ", line]).chain(text.is_some().then_some("\n")).collect()
}
