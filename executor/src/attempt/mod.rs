//! One attempt at a task: its stages in order, each reported before it starts and after it ends.

mod batch;
mod call;
mod logs;
mod output;
mod stage;
mod steps;

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

pub use batch::start_batch;
use baton_shared::{
    Failure, Invalid, Json, Label, Span, Stage,
    api::Progress,
    json::{self, Entries},
    limits, lock,
    task::Action,
    template::{self, Scope},
    wire::{Forget, Message, RecordedStep, ReleaseTask, RunTask, StageProgress, StageRef, WriteStage},
};
use futures_util::future::join_all;
use tokio::sync::OwnedSemaphorePermit;

use crate::{
    methods::{Method, OpenCall, Reservation},
    state::{Manager, State, StopLevel, StopSignal},
    telemetry::{StageOutcome, spans::Open},
};

/// How long an attempt that is stopping waits for Redis to accept its report, or for a read to finish.
const LAST_WAIT: Duration = Duration::from_secs(1);
/// How long an attempt may wait for worker processes before it is handed back. The manager's clock runs meanwhile, so
/// this is less than the grace that the manager gives past a timeout.
const WORKER_WAIT: Duration = Duration::from_millis(500);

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
    /// The same for the waits that it has open.
    open_waits: Option<Vec<Label>>,
    /// The call that an earlier attempt has left lingering, if this one goes on with it.
    lingering: Mutex<Option<OpenCall>>,
    wait_reports: AtomicU32,
    /// How many steps `stage` has.
    step_count: u32,
    log_reports: AtomicU32,
    /// Only the time in methods is taken from it, not that spent waiting for Redis or for a worker process.
    budget: Duration,
    /// What is left of `WORKER_WAIT`.
    worker_wait_left: Duration,
    reservation: Option<Reservation>,
    /// The tasks of a batch share one.
    slot: Option<Arc<OwnedSemaphorePermit>>,
    /// If set, dropping the attempt sends `release_task`.
    released: bool,
    /// These set `alone` with `neighbours`, and `uncalled`, in that message.
    next_neighbours: Option<u32>,
    is_uncalled: bool,
}

struct Call {
    name: Label,
    method: Arc<dyn Method>,
    params: Json,
    max_timeout: Option<Span>,
}

/// Queues the task's first report before it returns, which `sync` relies on. With no slot, the task is handed back.
pub fn start(state: &Arc<State>, manager: Arc<Manager>, task: RunTask, slot: Option<OwnedSemaphorePermit>) {
    let Some((mut attempt, older)) = admit(state, manager, task, slot.map(Arc::new)) else { return };
    if let Some(first) = attempt.begin_next_stage() {
        attempt.reservation = attempt.reserve_for(&first.0);
        // It is large, and Tokio would copy it several times.
        tokio::spawn(Box::pin(async move {
            if let Some(older) = older {
                older.reached(StopLevel::Ended).await;
            }
            let mut next = Some(first);
            while let Some((call, seq)) = next {
                next = if attempt.execute(call, seq).await { attempt.begin_next_stage() } else { None };
                next.iter().for_each(|(call, _)| attempt.reservation = attempt.reserve_for(call));
            }
            attempt.wait_for_last_reads().await;
        }));
    }
}

/// Also gives the stop signal of an older attempt, which must end first. None for a repeat.
fn admit(
    state: &Arc<State>,
    manager: Arc<Manager>,
    mut task: RunTask,
    slot: Option<Arc<OwnedSemaphorePermit>>,
) -> Option<(Attempt, Option<Arc<StopSignal>>)> {
    let Some((stop_signal, older)) = manager.running.admit(&task.task_id, task.attempt) else {
        tracing::debug!(task_id = %task.task_id, attempt = task.attempt, "ignored a repeated run_task");
        return None;
    };
    let (results, earlier_steps) = (std::mem::take(&mut task.results), task.steps.take());
    stop_signal.inbox.add(0, std::mem::take(&mut task.arrivals));
    let lingering = state.lingering.take(&task.reply_to, &task.task_id, task.goes_on.filter(|_| slot.is_some()));
    // It has been sent only the steps that its call lacks, so with that call gone it must be sent again.
    let slot = slot.filter(|_| task.goes_on.is_none() || lingering.is_some());
    let attempt = Attempt {
        state: state.clone(),
        manager,
        stop_signal,
        stage: task.stage,
        result_bytes: results.iter().map(|result| result.text().len()).sum(),
        results,
        step_count: earlier_steps.as_ref().map_or(0, |steps| steps.len() as u32)
            + task.goes_on.map_or(0, |it| it.steps),
        open_waits: task.open.take(),
        lingering: Mutex::new(lingering),
        wait_reports: AtomicU32::new(0),
        earlier_steps,
        log_reports: AtomicU32::new(0),
        budget: task.budget.get(),
        worker_wait_left: WORKER_WAIT,
        reservation: None,
        task: Arc::new(task),
        slot,
        released: false,
        next_neighbours: None,
        is_uncalled: false,
    };
    Some((attempt, older))
}

impl Attempt {
    /// Moves on to a stage that has a method to call, and gives the call and the entry that Redis must have first.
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
            let (reporter, report) = (&self.manager.reporter, Message::ExecuteStage(self.stage_ref()));
            // Where Redis is near, the wait costs too little to be worth leaving a death uncounted.
            if self.task.at_once && self.stage == self.task.stage && reporter.is_far() {
                reporter.send_soon(&report);
                return Some((call, 0));
            }
            return Some((call, reporter.send(&report)));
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

    fn is_stopping(&self) -> bool {
        self.state.shutdown.stop.is_cancelled() || self.stop_signal.has_reached(StopLevel::AfterStage)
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
        self.fail(failure, None);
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
            self.stop_signal.inbox.forget(|_| true);
        }
        goes_on
    }

    fn fail(&self, failure: Failure, forget: Option<Box<Forget>>) {
        let failure = Failure::bounded(failure);
        let RunTask { task_id, job_id, attempt, .. } = &*self.task;
        let (stage, method) = (self.stage, self.current().map_or("", |stage| stage.method.as_str()));
        let error = format!("{}: {:.300}", failure.kind, failure.message);
        tracing::warn!(%task_id, %job_id, attempt, stage, method, error, "stage failed{}", traceback(&failure));
        self.write(WriteStage { error: Some(failure), forget, ..self.blank_report() });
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
        let output = self.task.output.as_ref().map_or(0, |place| place.last);
        WriteStage {
            wait_reports: self.wait_reports.load(Ordering::Relaxed),
            output,
            ..self.stage_ref().end(self.step_count)
        }
    }

    fn stage_ref(&self) -> StageRef {
        let (task_id, executor_id) = (self.task.task_id.clone(), self.state.id.clone());
        StageRef { task_id, attempt: self.task.attempt, stage: self.stage, executor_id }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.released {
            self.manager.reporter.send(&Message::ReleaseTask(ReleaseTask {
                alone: self.next_neighbours.is_some(),
                neighbours: self.next_neighbours.unwrap_or(0),
                uncalled: self.is_uncalled,
                ..self.stage_ref().hand_back(self.step_count)
            }));
        }
        lock(&self.lingering).take().into_iter().for_each(OpenCall::give_up);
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
