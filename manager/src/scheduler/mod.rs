//! The manager's loop, one [`Scheduler::cycle`] at a time: take what has happened, apply the rules, commit, and say
//! what to publish.
//!
//! It has no clock, sockets or threads of its own. The runtime gives it real ones, and the simulation virtual ones.
//!
//! Its state is in six parts, each a type with private fields: `tasks`, `executors`, `liveness_clock`, `lost_tasks`,
//! `definitions` and `requests`. The other files are steps that keep no state.

mod batches;
mod definitions;
mod deletion;
mod dispatch;
mod due_tasks;
mod effects;
mod events;
mod executors;
mod inputs;
mod interface;
mod liveness_clock;
mod lost_tasks;
mod paged_work;
mod rate_keys;
mod recover;
mod reports;
mod requests;
mod schedules;
mod submit;
mod tasks;
mod timeouts;
mod waking;

use std::{collections::VecDeque, sync::Arc, time::Duration};

use baton_shared::{TaskId, streams::Keep, wire::Message};
pub use interface::*;

use self::{
    definitions::CodeDefinitions, executors::Executors, liveness_clock::LivenessClock, lost_tasks::LostTasks,
    requests::Requests, tasks::Tasks,
};
use crate::store::{Result, Storage};

/// All that a manager knows while it leads. After any error it is thrown away, and `recover` builds it again from SQL.
pub struct Scheduler<S> {
    settings: Arc<Settings>,
    tasks: Tasks<S>,
    executors: Executors,
    liveness: LivenessClock,
    lost_tasks: LostTasks,
    definitions: CodeDefinitions,
    requests: Requests,
    /// Stream entries that have been read, and may be acknowledged once all their effects are committed.
    unacknowledged: Vec<Receipt>,
    output: Output,
}

impl<S: Storage> Scheduler<S> {
    /// The six numbered steps are the whole job of a manager. The calls around them bring in news, and commit.
    /// It leaves in `inputs` those that it has no room for. `watched` is true for a task whose result a caller is waiting for.
    pub async fn cycle(
        &mut self,
        inputs: &mut VecDeque<Input>,
        clock: Clock,
        watched: &(dyn Fn(&TaskId) -> bool + Sync),
    ) -> Result<Output> {
        self.begin_cycle(clock);
        // Loads the tasks whose time has come. It reads SQL, so it runs before this cycle has changed anything.
        due_tasks::wake(&mut self.tasks).await?;
        self.apply_inputs(inputs).await?;
        let tasks = &mut self.tasks;

        // Silence is judged only after a tick has come back, since all earlier pings have then been read.
        if let Some(now) = self.liveness.take_fresh_reading() {
            // 1. Expel executors that have stopped pinging. Their tasks become SUSPENDED.
            self.executors.expel_silent(tasks, now);
            // 2. Fail tasks that are past their timeout, with exit code 130.
            timeouts::fail_overdue_tasks(tasks, &self.executors, now);
        }
        self.lost_tasks.send_again(tasks, &self.executors, &self.liveness);
        self.requests.serve_held(tasks, &mut self.executors).await?;
        self.on_tick();

        // 3. Return cron tasks whose run has ended to IDLE. `lifecycle/cron.rs` does so in the change that ends the
        //    run, and what else follows from that end, for parents, dependents and callbacks, is done here.
        effects::carry_out(&mut self.tasks).await?;
        waking::wake_lists(&mut self.tasks).await?;

        // 4. Queue SUSPENDED tasks, 5. IDLE tasks that are due, and 6. FAILED tasks that have retries left.
        //    All three kinds stand in the same ready queues, so that priority holds across them.
        dispatch::queue_ready_tasks(&mut self.tasks, &self.executors, &mut self.output).await?;

        self.commit(watched).await
    }

    pub fn storage(&mut self) -> &mut S {
        self.tasks.storage()
    }

    /// Makes the next cycle commit everything, as before a stop.
    pub fn flush_now(&mut self) {
        self.tasks.flush_now();
    }

    /// How long it can sleep if nothing happens.
    pub fn sleep_time(&self, clock: Clock) -> Duration {
        self.tasks.sleep_time(clock).min(self.liveness.next_tick().saturating_sub(clock.steady))
    }

    fn begin_cycle(&mut self, clock: Clock) {
        self.tasks.begin_cycle(clock, self.liveness.reading_for(clock.steady));
        self.tasks.context().liveness_is_trusted = self.liveness.is_trusted();
    }

    /// The upkeep that is done four times a second.
    fn on_tick(&mut self) {
        let Some(tick) = self.liveness.send_tick_if_due(self.tasks.now().steady) else { return };
        let is_idle = self.tasks.memory().in_flight().all(|running| running.attempt.claim.is_some())
            && self.executors.are_all_on_time(self.tasks.now().liveness);
        if is_idle && self.liveness.is_up_to_date(&tick) {
            self.liveness.tick_returned(&tick);
        } else {
            self.output.publish(self.settings.reply_to.clone(), &Message::Tick(tick), Keep::UntilHandled);
        }
        self.tasks.on_tick();
        timeouts::end_lapsed_claims(&mut self.tasks);
        dispatch::recall_tasks_over_window(&mut self.tasks, &self.executors);
        self.lost_tasks.on_tick(&self.tasks, &mut self.executors);
    }

    /// Writes the cycle's changes in one transaction, and gives what may be published once that is durable.
    async fn commit(&mut self, watched: &(dyn Fn(&TaskId) -> bool + Sync)) -> Result<Output> {
        let (tasks, mut output) = (&mut self.tasks, std::mem::take(&mut self.output));
        output.stream_checks = self.lost_tasks.stream_checks(tasks, &mut self.executors);
        self.requests.reply(tasks, &mut output);
        for order in std::mem::take(&mut tasks.context().stop_orders) {
            self.executors.send_stop(order);
        }
        for notice in std::mem::take(&mut tasks.context().notices) {
            self.executors.send_arrivals(notice);
        }
        let is_flush = tasks.take_flush();
        if is_flush {
            self.executors.confirm(tasks.now().steady);
            output.receipts = std::mem::take(&mut self.unacknowledged);
        }
        self.executors.take_outgoing(&mut output);
        tasks.save(is_flush, watched, &mut output).await?;
        Ok(output)
    }
}
