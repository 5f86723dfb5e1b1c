//! One stage of an attempt: making its call, and reporting how that has ended.

use std::{sync::Arc, time::Duration};

use baton_shared::{
    Failure, Json, Span,
    wire::{Blocked, RunTask, WriteStage},
};

use super::{
    Attempt, Call,
    call::{self, Ending, Limits},
    logs::LogReports,
    output::OutputReports,
    steps::{self, StepReports},
};
use crate::{
    Context, Item,
    context::{CallSetup, OutsideCause},
    methods::{Method, OpenCall, neighbours_after},
    state::StopSignal,
    steps::{StepLog, Suspension, invalid_step},
    telemetry::{StageOutcome, spans::Open},
};

/// A signal that is sent to every process reaches some before others, but all within this long.
const SIGNAL_SPREAD: Duration = Duration::from_millis(500);

/// What a stage has come to.
pub(super) enum Verdict {
    Ended(Result<Json, Failure>),
    /// The function is to be called again, as this report says.
    Waits(Box<WriteStage>),
    Stopped,
    /// It has not run, or its failure was not its own.
    HandedBack,
}

impl Attempt {
    /// Runs the stage once Redis has the entry `seq`, reports its end, and says whether another follows.
    pub(super) async fn execute(&mut self, call: Call, seq: u64) -> bool {
        if !self.may_begin(seq).await {
            self.is_uncalled = true;
            self.release();
            return false;
        }
        let mut span = self.begin_span();
        let mut open = self.open_call(&call, span.as_ref().map(Open::traceparent));
        let ending = self.watch(&call, &mut open, &self.stop_signal.clone()).await;
        let (context, lingers) = (open.context.clone(), matches!(ending, Ending::Lingers));
        span.take_if(|_| matches!(ending, Ending::NoWorkerFree));
        let mut verdict = self.judge(&call, &context, ending).await;
        self.end_output(&context, &mut verdict);
        let ended = match &verdict {
            Verdict::Ended(outcome) => outcome.as_ref().map_or_else(StageOutcome::Failed, |_| StageOutcome::Finished),
            Verdict::Waits(_) => StageOutcome::Waiting,
            Verdict::Stopped => StageOutcome::Stopped,
            Verdict::HandedBack => StageOutcome::HandedBack,
        };
        let ran = (!matches!(verdict, Verdict::HandedBack)).then(|| context.clock().read().ran);
        self.record_stage_end(&call.name, span, ended, ran);
        match verdict {
            Verdict::Ended(Ok(result)) => return self.succeed(result, context.take_subtasks()),
            Verdict::Ended(Err(failure)) => self.fail(failure, context.step_log().take_forget()),
            Verdict::Waits(report) => self.write(*report),
            Verdict::Stopped | Verdict::HandedBack => self.release(),
        }
        if lingers {
            let key = (self.task.reply_to.clone(), self.task.task_id.clone());
            let limits = (self.task.linger.unwrap_or_default().get(), self.state.slots() as usize);
            self.state.lingering.keep(key, open, limits, self.state.shutdown.stop.clone());
        }
        false
    }

    pub(super) async fn judge(&mut self, call: &Call, context: &Context, ending: Ending) -> Verdict {
        let report = self.blank_report();
        let waits = |report| Verdict::Waits(Box::new(report));
        match (context.step_log().take_suspension(), ending) {
            (_, Ending::Lingers) => waits(WriteStage { blocked: Some(Blocked::Lingering), ..report }),
            // Its library knows that what the handler awaited was racing a wait.
            (Some(Suspension::Overdue), Ending::Returned(Err(failure))) if failure.kind == Failure::INVALID_STEP => {
                Verdict::Ended(Err(failure))
            }
            (Some(Suspension::Blocked | Suspension::Overdue), _) => {
                waits(WriteStage { blocked: Some(Blocked::Suspended), ..report })
            }
            (Some(Suspension::Only(Some(wait))), _) => waits(WriteStage { wait: Some(wait), ..report }),
            (Some(Suspension::Continue(task)), _) => waits(WriteStage { continue_as: Some(task), ..report }),
            (Some(Suspension::Only(None)), _) if !self.is_winding_down(context) => {
                Verdict::Ended(Err(invalid_step("the call was suspended with nothing to wait for")))
            }
            (Some(Suspension::Invalid(failure)), _) => Verdict::Ended(Err(failure)),
            (Some(Suspension::Held | Suspension::Only(None)), _) | (None, Ending::Stopped) => Verdict::Stopped,
            (None, Ending::Returned(Err(failure)))
                if self.has_outside_cause(&*call.method, context, &failure).await =>
            {
                self.hand_back(context)
            }
            (None, Ending::TimedOut)
                if matches!(context.outside_cause(), Some(OutsideCause::Blocked(_) | OutsideCause::NeverRead)) =>
            {
                self.hand_back(context)
            }
            (None, Ending::Returned(outcome)) if context.is_batch() => Verdict::Ended(outcome),
            (None, Ending::Returned(outcome)) => Verdict::Ended(outcome.and_then(|result| self.within_limits(result))),
            (None, Ending::TimedOut) => {
                let message = match call.max_timeout.filter(|limit| limit.get() <= context.clock().read().ran) {
                    Some(limit) => format!("the stage ran past its max_timeout of {limit}"),
                    None => format!("the attempt ran past the {} left of its max_exec_timeout", self.task.budget),
                };
                Verdict::Ended(Err(Failure::new(Failure::TIMEOUT, message)))
            }
            (None, Ending::NoWorkerFree) => {
                self.reservation.iter().for_each(|reservation| reservation.found_no_worker());
                self.is_uncalled = context.clock().read().is_waiting;
                Verdict::HandedBack
            }
        }
    }

    /// Reports the last of what the call has emitted, ahead of its end.
    fn end_output(&mut self, context: &Context, verdict: &mut Verdict) {
        let output = context.output();
        if matches!(verdict, Verdict::Waits(report) if report.continue_as.is_none()) {
            output.keep_tail();
        }
        if matches!(verdict, Verdict::Ended(Ok(_)) | Verdict::Waits(_)) {
            output.reset_unrecorded(self.task.attempt);
        }
        OutputReports { context, reporter: &self.manager.reporter, stage: &|| self.stage_ref() }.store(self.step_count);
        let Some(place) = output.place() else { return };
        if let Verdict::Waits(report) = verdict {
            report.output = place.last;
        }
        Arc::make_mut(&mut self.task).output = Some(Box::new(place));
    }

    fn hand_back(&mut self, context: &Context) -> Verdict {
        if let Some(OutsideCause::SharedProcess(calls) | OutsideCause::Blocked(calls)) = context.outside_cause() {
            self.next_neighbours = Some(neighbours_after(calls));
        }
        self.is_uncalled = context.outside_cause() == Some(OutsideCause::NeverRead);
        Verdict::HandedBack
    }

    /// A new call, or the one that lingers, with the steps that it has missed.
    fn open_call(&mut self, call: &Call, traceparent: Option<String>) -> OpenCall {
        let (earlier, open) =
            (self.earlier_steps.as_mut().map(std::mem::take), self.open_waits.as_mut().map(std::mem::take));
        if let Some(lingering) = baton_shared::lock(&self.lingering).take() {
            lingering.context.go_on_in(&self.task);
            earlier.into_iter().flatten().for_each(|step| lingering.context.step_log().catch_up(step));
            return lingering;
        }
        let steps = steps::open_log(self.task.action, earlier, open, self.result_bytes);
        self.new_call(call, self.task.clone(), (traceparent, steps), Vec::new())
    }

    pub(super) fn new_call(
        &self,
        call: &Call,
        task: Arc<RunTask>,
        (traceparent, steps): (Option<String>, StepLog),
        items: Vec<Item>,
    ) -> OpenCall {
        let holds_key = task.holds_key;
        let context = Context::new(CallSetup {
            task,
            stage: self.stage,
            result: self.own_result(),
            handler_state: self.state.handler_state.clone(),
            traceparent,
            steps,
            items,
            keeps_log: self.state.settings.task_logs.0,
            stream_limit: self.state.settings.max_stream_size.bytes(),
            test_steps: None,
        });
        let mut open = OpenCall::new(call.method.clone(), call.params.clone(), context);
        // Its pool answers once the handler has stopped, or else once its process has been killed.
        if holds_key && call.method.pool().is_some() {
            open.stop_within = Duration::MAX;
        }
        open
    }

    /// Sees the call to its end, reports its steps and progress, and counts the time that it took.
    pub(super) async fn watch(&mut self, call: &Call, open: &mut OpenCall, signal: &StopSignal) -> Ending {
        let has_own_process = call.method.pool().is_some_and(|pool| pool.needs_own_process(self.task.alone));
        let limits = Limits {
            stage: call.max_timeout.map(Span::get),
            budget_left: self.budget,
            budget: self.task.budget.get(),
            waiting: if has_own_process { Duration::MAX } else { self.worker_wait_left },
        };
        let (context, reporter, stage) = (&open.context.clone(), &*self.manager.reporter, &|| self.stage_ref());
        let steps = StepReports { context, reporter, signal, stage, wait_reports: &self.wait_reports };
        let logs = LogReports { context, reporter, stage, count: &self.log_reports };
        let output = OutputReports { context, reporter, stage };
        let may_linger = || context.may_linger() && !self.state.settings.always_replay.0;
        let forward = async {
            tokio::select! {
                biased;
                lingers = steps.serve(|| self.is_winding_down(context), may_linger) => lingers,
                never = output.forward() => never,
                never = logs.forward() => never,
            }
        };
        let report = |progress| self.report_progress(progress);
        let stop_signals = (signal, &self.state.shutdown.hurry);
        let ending = call::run(open, limits, stop_signals, report, forward).await;
        if !matches!(ending, Ending::Lingers) {
            context.step_log().close();
        }
        steps.send();
        logs.send();

        let time = context.clock().read();
        (self.budget, self.step_count) = (limits.budget_left_at(time), context.step_log().count());
        self.worker_wait_left = self.worker_wait_left.saturating_sub(time.waited);
        if context.retries() != self.task.retries {
            Arc::make_mut(&mut self.task).retries = context.retries();
        }
        ending
    }

    /// Whether the call is to begin no other step.
    fn is_winding_down(&self, context: &Context) -> bool {
        self.is_stopping() || (self.state.settings.always_replay.0 && context.step_log().has_new())
    }

    /// Whether the stage is to be handed back in place of failing.
    async fn has_outside_cause(&self, method: &dyn Method, context: &Context, failure: &Failure) -> bool {
        match context.outside_cause() {
            Some(OutsideCause::SharedProcess(_) | OutsideCause::Blocked(_) | OutsideCause::NeverRead) => true,
            Some(OutsideCause::Signal) => {
                tokio::time::timeout(SIGNAL_SPREAD, self.state.shutdown.stop.cancelled()).await.is_ok()
            }
            // The signal may have ended a program that the handler had started.
            None => {
                method.runs_in_a_child()
                    && !failure.permanent
                    && self.state.stopping_for().is_some_and(|time| time < OutsideCause::AFTER_A_SIGNAL)
            }
        }
    }
}
