//! A task as the API shows it.

use baton_shared::{
    Json, Label, Status, Timestamp,
    api::{self, Change, HistoryEntry},
    json::Entries,
    text::cut,
    wire::HIDDEN,
};

use super::{HistoryRecord, Rollback, Task, describe};

impl Task {
    pub fn view(&self) -> api::Task {
        let spec = self.spec.clone();
        api::Task {
            id: self.id.clone(),
            status: self.status,
            done: self.is_done(),
            stage: self.stage,
            stages: self.stages(),
            result: self.results.clone(),
            exit_code: self.exit_code,
            error: self.error.clone(),
            retries: self.retries,
            restarts: self.restarts,
            attempt: self.attempt,
            job_id: self.job_id.clone(),
            executor_id: self.executor_id.clone(),
            progress: self.progress.clone(),
            parent_id: self.origin.parent.as_ref().map(|parent| parent.id.clone()),
            waiting_for: self.waiting_for(),
            waits: describe::open_waits(self),
            unread_messages: self.mailbox.messages.len() as u32,
            reverted: self.rollback == Rollback::Complete,
            revert_error: self.rollback.error().cloned(),
            created_at: self.times.created,
            queued_at: self.times.queued,
            finished_at: self.times.finished,
            next_run: self.due,
            enabled: spec.enabled(),
            max_exec_timeout: spec.max_exec_timeout(),
            max_retries: spec.max_retries(),
            retry_delay: spec.retry_delay().into(),
            max_restarts: spec.max_restarts(),
            priority: spec.priority(),
            concurrency_limit: spec.concurrency_limit(),
            app_name: spec.app_name.map(|app| app.to_string()),
            commands: spec.commands,
            kws: spec.kws.unwrap_or_else(|| Json::of(&Entries::<u8, u8>::default())),
            cron: spec.cron,
            timezone: spec.timezone.unwrap_or_else(|| "UTC".to_owned()),
            restart_policy: spec.restart_policy.unwrap_or_default(),
            reclaim_delay: spec.reclaim_delay.unwrap_or_default(),
            notify: spec.notify.unwrap_or(false),
            user_id: spec.user_id,
            retention: spec.retention,
            system: spec.system.unwrap_or(false),
            description: spec.description,
            meta: spec.meta,
            group: spec.group,
            next_task: spec.next_task,
            depends_on: spec.depends_on.unwrap_or_default(),
            on_success: spec.on_success,
            on_failure: spec.on_failure,
            is_result: spec.is_result.unwrap_or(false),
            on_resume: spec.on_resume.unwrap_or_default(),
            kind: spec.kind,
            unique_key: spec.unique_key,
            concurrency_key: spec.concurrency_key,
            traceparent: spec.traceparent,
            queue_timeout: spec.queue_timeout,
            linger: spec.linger,
            cleanup: spec.cleanup,
            failure_retention: spec.failure_retention,
            expires: spec.expires,
            debounce: spec.debounce,
            rate_key: spec.rate_key,
            rate_limit: spec.rate_limit,
            order_key: spec.order_key,
            blocked_by: self.passing.blocked_by.clone().filter(|_| self.awaits_turn()),
            batch: spec.batch,
            item: self.origin.inputs.item.clone(),
        }
    }

    /// The run that has just ended. `last_end` is when the one before it did.
    pub fn ended_run(&self, last_end: Option<Timestamp>) -> api::Run {
        let began = self.history.iter().filter(|record| record.is_work()).map(|record| record.at);
        let error = self.error.clone().map(|mut error| {
            // There are a hundred of them, and many are read at once.
            error.message = cut(&error.message, 1_000);
            error.details.take_if(|details| details.text().len() > 4_096);
            error
        });
        api::Run {
            job_id: self.job_id.clone(),
            status: self.status,
            started_at: self.times.began.into_iter().chain(began).find(|at| Some(*at) > last_end),
            finished_at: self.times.finished.unwrap_or_default(),
            method: self.failed_method().or(self.first_method()).cloned(),
            error,
        }
    }

    pub fn waiting_for(&self) -> Option<String> {
        self.is_waiting().then(|| describe::waits(self)).or_else(|| describe::turn(self))
    }

    /// Whether users are shown this record of it.
    pub fn shows(&self, step: &api::Step) -> bool {
        let is_forgotten = step.stage == self.stage && self.steps.forgotten.contains(&step.name);
        !is_forgotten && !step.name.ends_with(HIDDEN)
    }

    /// The call that a worker of `app` would be given now, less its steps. None if that needs no worker, or is not known yet.
    pub fn replay(&self, app: &str) -> Option<api::Replay> {
        let stage = self.spec.commands.get(self.stage as usize).filter(|stage| !stage.is_wait())?;
        let is_next = !self.is_done() && !self.is_ending() && !self.is_cleaning_up() && self.reverting().is_none();
        // A schedule in code goes with its function.
        let follows_code = self.id.starts_with("cron:") && !self.has_begun();
        if !is_next || follows_code || self.app_of(self.stage)?.as_str() != app {
            return None;
        }
        let open: Vec<_> = self.open_waits().iter().filter_map(|wait| wait.step.clone()).collect();
        Some(api::Replay {
            task_id: self.id.clone(),
            job_id: self.job_id.clone(),
            stage: self.stage,
            attempt: self.attempt,
            method: stage.method.clone(),
            params: stage.render(&stage.params(), &self.scope()).ok()?,
            steps: Vec::new(),
            is_waiting: self.is_waiting() && !open.is_empty(),
            open,
            cleanup: self.spec.cleanup.is_some(),
            error_type: self.error.as_ref().map(|error| error.kind.clone()),
        })
    }

    /// None unless it is on a board.
    pub fn job(&self) -> Option<api::Job> {
        let stage = self.spec.commands.first()?;
        let ended_by_owner = self.is_done() && self.status != Status::Cancelled;
        Some(api::Job {
            id: self.id.clone(),
            board: self.spec.app_name.as_ref()?.board()?.to_owned(),
            name: stage.method.clone(),
            details: stage.params.clone().unwrap_or_default(),
            priority: self.spec.priority(),
            status: self.status,
            done: self.is_done(),
            owner: self.owner().or(self.executor_id.as_ref().filter(|_| ended_by_owner)).cloned(),
            logbook: self.logbook.clone(),
            result: self.results.last().cloned(),
            error: self.error.clone(),
            created_at: self.times.created,
        })
    }

    pub fn history(&self) -> Vec<HistoryEntry> {
        let entry = |HistoryRecord { status, at, stage, attempt, executor: executor_id, reason, actor }| {
            let reason = reason.map(std::borrow::Cow::into_owned);
            HistoryEntry { status, at, stage, attempt, executor_id, reason, actor }
        };
        self.history.iter().cloned().map(entry).collect()
    }

    /// The changes of status that have not been written yet. `app` is its application's name.
    pub fn unsaved_changes<'a>(&'a self, app: &'a Label) -> impl Iterator<Item = Change> + 'a {
        let records = self.history.iter().enumerate().skip(self.history.len() - self.unsaved.history);
        records.map(move |(index, HistoryRecord { status, at, stage, attempt, executor: executor_id, reason, .. })| {
            Change {
                task_id: self.id.clone(),
                app_name: (!app.is_empty()).then(|| app.clone()),
                status: *status,
                done: self.is_done() && index + 1 == self.history.len(),
                at: *at,
                stage: *stage,
                attempt: *attempt,
                executor_id: executor_id.clone(),
                reason: reason.as_deref().map(str::to_owned),
            }
        })
    }
}
