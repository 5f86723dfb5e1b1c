//! Attempts at several tasks that share one call, and one slot. Each reports for itself.

use std::sync::Arc;

use baton_shared::{Json, Label, text, wire::RunTask};
use tokio::sync::OwnedSemaphorePermit;

use super::{Attempt, Call, admit, call::Ending, stage::Verdict};
use crate::{
    Item,
    state::{Manager, State, StopLevel, StopSignal},
    steps::StepLog,
    telemetry::{StageOutcome, spans::Open},
};

/// As `start`, for tasks that have the same method and limits. The first has the call's log and progress.
pub fn start_batch(
    state: &Arc<State>,
    manager: &Arc<Manager>,
    tasks: Vec<RunTask>,
    slot: Option<OwnedSemaphorePermit>,
) {
    let (slot, mut members, mut older, mut last_report) = (slot.map(Arc::new), Vec::new(), Vec::new(), 0);
    for (mut attempt, earlier) in tasks.into_iter().filter_map(|task| admit(state, manager.clone(), task, slot.clone()))
    {
        if let Some((call, seq)) = attempt.begin_next_stage() {
            attempt.reservation = members.is_empty().then(|| attempt.reserve_for(&call)).flatten();
            members.push((attempt, call));
            older.extend(earlier);
            last_report = seq.max(last_report);
        }
    }
    tokio::spawn(Box::pin(async move {
        for signal in older {
            signal.reached(StopLevel::Ended).await;
        }
        let mut willing = Vec::with_capacity(members.len());
        for (mut attempt, call) in members {
            if attempt.may_begin(last_report).await {
                willing.push((attempt, call));
            } else {
                attempt.is_uncalled = true;
                attempt.release();
            }
        }
        let (mut attempts, calls): (Vec<_>, Vec<_>) = willing.into_iter().unzip();
        if let Some(first) = calls.first() {
            let params = Json::of(&Vec::from_iter(calls.iter().map(|call| &call.params)));
            let call = Call { name: first.name.clone(), method: first.method.clone(), params, ..*first };
            drop(calls);
            execute(&mut attempts, &call).await;
            attempts[0].wait_for_last_reads().await;
        }
    }));
}

async fn execute(attempts: &mut [Attempt], call: &Call) {
    let spans: Vec<_> = attempts.iter().map(Attempt::begin_span).collect();
    let items: Vec<_> = attempts.iter().map(Attempt::as_item).collect();
    let mut steps = StepLog::new(Vec::new(), Some(Vec::new()), 0);
    steps.unavailable = Some("a batch cannot have steps or waits");
    let (whole, traceparent) = (as_one_task(attempts, &items), spans[0].as_ref().map(Open::traceparent));
    let mut open = attempts[0].new_call(call, Arc::new(whole), (traceparent, steps), items);
    // One task that is cancelled must not stop the others.
    let (signals, shared) = (Vec::from_iter(attempts.iter().map(|it| it.stop_signal.clone())), StopSignal::new(0));
    let stop_with_the_last = async {
        for signal in &signals {
            signal.reached(StopLevel::Now).await;
        }
        shared.raise_to(StopLevel::Now);
        std::future::pending().await
    };
    let ending = tokio::select! {
        ending = attempts[0].watch(call, &mut open, &shared) => ending,
        never = stop_with_the_last => never,
    };
    let has_run = !matches!(ending, Ending::NoWorkerFree);
    let verdict = attempts[0].judge(call, &open.context, ending).await;
    let (ran, neighbours, is_uncalled) =
        (open.context.clock().read().ran, attempts[0].next_neighbours, attempts[0].is_uncalled);
    let mut outcomes = match &verdict {
        Verdict::Ended(answer) => open.context.share_out(answer.clone()).into_iter(),
        _ => Vec::new().into_iter(),
    };
    for (attempt, span) in attempts.iter_mut().zip(spans) {
        let outcome = outcomes.next().map(|outcome| outcome.and_then(|result| attempt.within_limits(result)));
        let ended = match (&outcome, &verdict) {
            (Some(outcome), _) => outcome.as_ref().map_or_else(StageOutcome::Failed, |_| StageOutcome::Finished),
            (None, Verdict::HandedBack) => StageOutcome::HandedBack,
            (None, _) => StageOutcome::Stopped,
        };
        let ran = (!matches!(verdict, Verdict::HandedBack)).then_some(ran);
        attempt.record_stage_end(&call.name, span.filter(|_| has_run), ended, ran);
        match outcome {
            Some(Ok(result)) => drop(attempt.succeed(result, Vec::new())),
            Some(Err(failure)) => attempt.fail(failure, None),
            None => {
                (attempt.next_neighbours, attempt.is_uncalled) = (neighbours, is_uncalled);
                attempt.release();
            }
        }
    }
}

/// What the call's context is made from. It has only what is true of all the tasks.
fn as_one_task(attempts: &[Attempt], items: &[Item]) -> RunTask {
    let tasks = || attempts.iter().map(|attempt| &attempt.task);
    let mut whole = RunTask::clone(&attempts[0].task);
    // A retry may have other items, and a service must not take it for a repeat of this call.
    let keys: Vec<_> = items.iter().map(|item| item.idempotency_key.as_str()).collect();
    whole.job_id = Label::unchecked(&format!("batch-{}", text::digest(&keys.join(" "))));
    let failures = tasks().filter_map(|task| Some(task.cause.as_ref()?.failures)).max();
    let group = whole.cause.take().and_then(|cause| cause.group);
    let group = group
        .filter(|group| tasks().all(|task| task.cause.as_ref().is_some_and(|it| it.group.as_ref() == Some(group))));
    if let Some(failures) = failures {
        let cause = whole.cause.insert(Default::default());
        (cause.group, cause.failures) = (group, failures);
    }
    whole.holds_key = tasks().any(|task| task.holds_key);
    whole.max_retries = if items.iter().all(|item| item.last_try) { 0 } else { u32::MAX };
    (whole.linger, whole.parent, whole.scheduled_at, whole.output) = (None, None, None, None);
    whole
}

impl Attempt {
    fn as_item(&self) -> Item {
        let RunTask { task_id, job_id, attempt, retries, max_retries, .. } = &*self.task;
        let (task_id, job_id, idempotency_key) =
            (task_id.clone(), job_id.clone(), self.task.idempotency_key(self.stage));
        Item {
            task_id,
            job_id,
            attempt: *attempt,
            idempotency_key,
            retries: *retries,
            last_try: retries >= max_retries,
        }
    }
}
