//! One attempt at a task: its stages in order, each reported before it starts and after it ends.

use std::{sync::Arc, time::Duration};

use baton_shared::{
    Failure, Invalid, Json, Label, Span, Stage,
    api::Progress,
    json::Entries,
    limits,
    task::Action,
    template::{self, Scope},
    wire::{Message, RunTask, StageProgress, StageRef, WriteStage},
};
use futures_util::future::join_all;
use tokio::{sync::OwnedSemaphorePermit, time::Instant};

use crate::{
    Context,
    engine::{Engine, Manager},
    held::{Control, Phase},
    methods::Method,
    stage::{self, Ending},
};

/// How long an attempt that is to start no further stage waits for Redis: to take its `execute_stage`, or end a read.
const LAST_WAIT: Duration = Duration::from_secs(1);

struct Attempt {
    engine: Arc<Engine>,
    manager: Arc<Manager>,
    control: Arc<Control>,
    task: Arc<RunTask>,
    /// The first stage that has not been written.
    stage: u32,
    results: Vec<Json>,
    result_bytes: usize,
    /// Only the time in methods is taken from it, not that spent waiting for Redis.
    budget: Duration,
    slot: Option<OwnedSemaphorePermit>,
    /// It ends with `release_task`, which is sent when it is dropped.
    released: bool,
}

struct Call {
    method: Arc<dyn Method>,
    params: Json,
    max_timeout: Option<Span>,
}

/// Queues the task's first report before it returns, which `sync` relies on. With no slot, the task is handed back.
pub fn start(engine: &Arc<Engine>, manager: Arc<Manager>, mut task: RunTask, slot: Option<OwnedSemaphorePermit>) {
    let Some((control, older)) = manager.held.admit(&task.task_id, task.attempt) else {
        return tracing::debug!(task_id = %task.task_id, attempt = task.attempt, "ignored a repeated run_task");
    };
    let results = std::mem::take(&mut task.results);
    let mut attempt = Attempt {
        engine: engine.clone(),
        manager,
        control,
        stage: task.stage,
        result_bytes: results.iter().map(|result| result.text().len()).sum(),
        results,
        budget: task.budget.get(),
        task: Arc::new(task),
        slot,
        released: false,
    };
    if let Some(first) = attempt.announce() {
        tokio::spawn(async move {
            if let Some(older) = older {
                older.reached(Phase::Ended).await;
            }
            let mut next = Some(first);
            while let Some((call, seq)) = next {
                next = if attempt.execute(call, seq).await { attempt.announce() } else { None };
            }
            attempt.outlast_reads().await;
        });
    }
}

impl Attempt {
    /// Moves on to a stage that has a method to call, and gives the call and the entry that has its `execute_stage`.
    /// With none, the attempt is over.
    fn announce(&mut self) -> Option<(Call, u64)> {
        loop {
            let leaving = self.engine.shutdown.stop.is_cancelled();
            if leaving || self.slot.is_none() || self.control.has_reached(Phase::LastStage) {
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
            let seq = self.manager.reporter.send(&Message::ExecuteStage(self.place()));
            return prepared.map_err(|failure| self.fail(failure)).ok().map(|call| (call, seq));
        }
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
            executor: self.engine.settings.data.as_ref(),
        };
        let call = |method: &Label, params| {
            Ok(Some(Call { method: self.engine.methods.get(method)?, params, max_timeout: stage.max_timeout }))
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
        let context = Context::new(self.task.clone(), self.stage, self.own_result(), self.engine.states.clone());
        let own_limit = call.max_timeout.filter(|limit| limit.get() <= self.budget);
        let limit = own_limit.map_or(self.budget, Span::get);
        let began = Instant::now();
        let report = |progress| self.report_progress(progress);
        let ending = stage::run(&*call.method, call.params, &context, limit, &self.control, report).await;
        self.budget = self.budget.saturating_sub(began.elapsed());
        match ending {
            Ending::Returned(outcome) => match outcome.and_then(|result| self.within_limits(result)) {
                Ok(result) => return self.succeed(result, context.take_subtasks()),
                Err(failure) => self.fail(failure),
            },
            Ending::TimedOut => {
                let message = match own_limit {
                    Some(limit) => format!("the stage ran past its max_timeout of {limit}"),
                    None => format!("the attempt ran past the {} left of its max_exec_timeout", self.task.budget),
                };
                self.fail(Failure::new(Failure::TIMEOUT, message));
            }
            Ending::Stopped => self.release(),
        }
        false
    }

    async fn may_begin(&self, seq: u64) -> bool {
        let given_up = async {
            self.control.reached(Phase::LastStage).await;
            let _ = tokio::time::timeout(LAST_WAIT, self.control.reached(Phase::Stopping)).await;
        };
        tokio::select! {
            biased;
            () = self.manager.reporter.accepted(seq) => !self.control.has_reached(Phase::Stopping),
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
            self.stage += 1;
        }
        goes_on
    }

    fn fail(&self, failure: Failure) {
        let failure = Failure::bounded(failure);
        let RunTask { task_id, job_id, attempt, .. } = &*self.task;
        let error = format!("{}: {:.300}", failure.kind, failure.message);
        tracing::info!(%task_id, %job_id, attempt, stage = self.stage, error, "stage failed");
        self.write(WriteStage { error: Some(failure), ..self.blank_report() });
    }

    fn release(&mut self) {
        self.released = true;
    }

    /// The manager queues a released task again at once, and a leaving executor's last read would take it back.
    async fn outlast_reads(&self) {
        if self.released && self.engine.shutdown.stop.is_cancelled() {
            let reads = join_all(self.engine.intakes.iter().map(|intake| intake.caught_up()));
            let _ = tokio::time::timeout(LAST_WAIT, reads).await;
        }
    }

    fn report_progress(&self, progress: Progress) {
        let StageRef { task_id, attempt, stage, executor_id } = self.place();
        // Nothing else bounds these while the manager is away.
        if self.manager.reporter.has_room() {
            let report = StageProgress { task_id, attempt, stage, executor_id, progress };
            self.manager.reporter.send(&Message::Progress(report));
        }
    }

    fn write(&self, report: WriteStage) {
        self.manager.reporter.send(&Message::WriteStage(Box::new(report)));
    }

    fn blank_report(&self) -> WriteStage {
        let StageRef { task_id, attempt, stage, executor_id } = self.place();
        WriteStage { task_id, attempt, stage, executor_id, result: None, error: None, skipped: false, subtasks: vec![] }
    }

    fn place(&self) -> StageRef {
        let (task_id, executor_id) = (self.task.task_id.clone(), self.engine.id.clone());
        StageRef { task_id, attempt: self.task.attempt, stage: self.stage, executor_id }
    }
}

impl Drop for Attempt {
    fn drop(&mut self) {
        if self.released {
            self.manager.reporter.send(&Message::ReleaseTask(self.place()));
        }
        self.manager.held.end(&self.task.task_id, &self.control);
    }
}
