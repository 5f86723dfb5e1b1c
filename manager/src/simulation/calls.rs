//! How a simulated executor runs a function: its steps, its open waits and what arrives for them, and lingering.

use baton_shared::{
    Failure, Json, Label,
    wire::{
        Arrivals, Blocked, Forget, Message, RecordedStep, RunTask, StageRef, StepWait, Won, WriteStage, WriteStep,
        WriteWaits,
    },
};

use super::{
    executor::{Age, Around, Attempt, Executor, Run, step_count},
    functions::{self, Next},
};

impl Executor {
    /// Takes the function one thing further. It gives the attempt back if the function has returned.
    pub fn go_on_with_function(&mut self, mut attempt: Attempt, around: &mut Around) -> Option<Attempt> {
        let (step, waits) = match functions::next(&attempt.task) {
            Next::Return => return Some(attempt),
            Next::Await { step, waits } => (step, waits),
            Next::Continue(next) => return self.end_call(attempt, |report| report.continue_as = Some(next)),
            Next::Fail(failure, by) => {
                let (steps, waits) = by.into_iter().partition(|name| functions::can_fail(name));
                let forget = (self.age == Age::New).then(|| Box::new(Forget { steps, waits }));
                return self.end_call(attempt, |report| (report.error, report.forget) = (Some(failure), forget));
            }
        };
        if self.age != Age::New && !waits.is_empty() {
            return match <[StepWait; 1]>::try_from(waits).ok().filter(|[wait]| wait.is_simple() && step.is_none()) {
                Some([wait]) => self.end_call(attempt, |report| report.wait = Some(Box::new(wait))),
                None => self.end_call(attempt, |report| report.error = Some(Failure::new("simulated", "it is old"))),
            };
        }
        if attempt.is_last {
            self.release(&attempt.task);
            return None;
        }
        if !self.end_a_wait(&mut attempt, &waits) {
            self.change_waits(&mut attempt, waits);
            let Some(name) = step else { return self.block(attempt) };
            let run = Run { step: Some(name.clone()), at: around.now, ..attempt.run.clone() };
            around.record.push(run.clone());
            self.emit(&mut attempt, &run);
            let fails = functions::can_fail(&name) && around.random.bool();
            let error = fails.then(|| Failure::new("simulated", "it failed").details(&run));
            if fails && self.age != Age::New {
                return self.end_call(attempt, |report| report.error = error);
            }
            let result = if fails { Json::null() } else { Json::of(&run) };
            self.write_step(&mut attempt, RecordedStep { name, result, error }, None);
        }
        attempt.ends = around.now + around.random.u64(..150);
        self.attempts.push(attempt);
        None
    }

    fn end_call(&mut self, mut attempt: Attempt, fill: impl FnOnce(&mut WriteStage)) -> Option<Attempt> {
        self.write(&mut attempt.task, attempt.wait_reports, fill);
        None
    }

    fn block(&mut self, attempt: Attempt) -> Option<Attempt> {
        let lingers = attempt.task.linger.is_some();
        self.lingering.extend(lingers.then(|| attempt.task.clone()));
        self.lingering.drain(..self.lingering.len().saturating_sub(self.slots));
        let blocked = if lingers { Blocked::Lingering } else { Blocked::Suspended };
        self.end_call(attempt, |report| report.blocked = Some(blocked))
    }

    /// For a task that has come to its inbox, without the steps that its lingering call has.
    pub fn go_on_lingering(&mut self, mut task: RunTask, around: &mut Around) {
        let goes_on = task.goes_on.expect("only a task that goes on comes to an inbox");
        if self.holds(&task) {
            return;
        }
        let kept = self.lingering.extract_if(.., |kept| kept.task_id == task.task_id).last();
        let fits = |kept: &RunTask| (kept.attempt, step_count(kept)) == (goes_on.attempt, goes_on.steps);
        match kept.filter(|kept| fits(kept) && self.attempts.len() < self.slots) {
            Some(kept) => {
                task.steps = kept.steps.zip(task.steps).map(|(had, new)| [had, new].concat());
                self.begin_stage(task, 0, around);
            }
            None => self.waiting.push(self.place(&task).release(false, goes_on.steps + step_count(&task))),
        }
    }

    pub fn take_arrivals(&mut self, news: Arrivals) {
        let is_it = |own: &&mut Attempt| (&own.task.task_id, own.task.attempt) == (&news.task_id, news.attempt);
        if let Some(attempt) = self.attempts.iter_mut().find(is_it).filter(|attempt| news.after <= attempt.told) {
            attempt.task.arrivals.extend(news.arrivals.into_iter().filter(|arrival| arrival.number > attempt.told));
            attempt.told = attempt.told.max(attempt.task.arrivals.last().map_or(0, |last| last.number));
        }
    }

    /// Records the first arrival that one of these waits wants, if there is one.
    fn end_a_wait(&mut self, attempt: &mut Attempt, waits: &[StepWait]) -> bool {
        let RunTask { arrivals, open, .. } = &mut attempt.task;
        let open = open.get_or_insert_default();
        let sides = || waits.iter().flat_map(|wait| wait.sides().map(move |side| (&wait.name, side)));
        let found = arrivals.iter().enumerate().find_map(|(at, arrival)| {
            let (name, (side, _)) = sides().find(|(name, (_, side))| match arrival.is_message {
                true => side.message_name().as_ref() == Some(&arrival.name),
                false => **name == arrival.name && open.contains(name),
            })?;
            Some((at, name.clone(), side.filter(|_| arrival.is_message)))
        });
        let Some((at, name, side)) = found else { return false };
        let arrival = arrivals.remove(at);
        open.retain(|own| *own != name);
        let step = RecordedStep { name, result: Won::result(side, arrival.result), error: arrival.error };
        self.write_step(attempt, step, Some(arrival.is_message.then_some(arrival.number)));
        true
    }

    fn change_waits(&mut self, attempt: &mut Attempt, mut waits: Vec<StepWait>) {
        let wanted: Vec<Label> = waits.iter().map(|wait| wait.name.clone()).collect();
        let mut drop = attempt.task.open.replace(wanted.clone()).unwrap_or_default();
        waits.retain(|wait| !drop.contains(&wait.name));
        drop.retain(|name| !wanted.contains(name));
        if self.age == Age::New && !(drop.is_empty() && waits.is_empty()) {
            let StageRef { task_id, attempt: own, stage, executor_id } = self.place(&attempt.task);
            let (number, steps) = (attempt.wait_reports, step_count(&attempt.task));
            let report = WriteWaits { task_id, attempt: own, stage, executor_id, number, steps, drop, open: waits };
            self.waiting.push(Message::WriteWaits(Box::new(report)));
            attempt.wait_reports += 1;
        }
    }

    /// `wait` is set for the outcome of one, and has the number of any message that it has taken.
    fn write_step(&mut self, attempt: &mut Attempt, step: RecordedStep, wait: Option<Option<u64>>) {
        let (place, number) = (self.place(&attempt.task), step_count(&attempt.task));
        attempt.task.steps.get_or_insert_default().push(step.clone());
        self.waiting.push(Message::WriteStep(Box::new(WriteStep {
            task_id: place.task_id,
            attempt: place.attempt,
            stage: place.stage,
            executor_id: place.executor_id,
            number,
            name: step.name,
            result: step.result,
            duration: Default::default(),
            error: step.error,
            is_wait: wait.is_some(),
            message: wait.flatten(),
            wait_reports: attempt.wait_reports,
            output: attempt.task.output.as_ref().map_or(0, |place| place.last),
        })));
    }
}
