//! One task.

use baton_shared::{Json, Stage, Status, Timestamp, api::Links};
use maud::{Markup, html};

use super::{
    actions::scopes_for,
    edit,
    failure::failure,
    graph, messages,
    page::{Page, Shown},
    records, schedules,
    steps::steps,
    timeline::timeline,
    times::{time, with_clocks},
    tree::relatives,
    wait_reason::Reasons,
    widgets::{cut, facts, filter_link, links, schedule, status, task_link, text, value},
};
use crate::{
    api::{Caller, Params, State},
    lifecycle::{Cleanup, Rollback, Task},
};

/// Of a long task, only the stages this near the current one are shown with their values.
const NEAR: u32 = 20;

pub async fn show(api: State, caller: Caller, params: Params) -> Shown {
    let task = api.task(&params.path("id")?).await?;
    caller.check(task.app())?;
    let may = |action: &str| scopes_for(action).iter().all(|scope| caller.may(*scope, Some(task.app())));
    let (reasons, now) = (Reasons::read(&api, &caller).await?, api.now());
    let relatives = relatives(&api, &caller, &task).await?;
    let set_aside = api.set_aside(Some(&task.id)).await?.rows;
    let steps = steps(&api, &task, params.get("steps_before")?, may("retry")).await?;
    let (log, runs) = (records::log(&api, &task).await?, records::runs(&api, &task, now).await?);
    let output = super::output::output(&api, &task).await?;
    let graph = api.graph(&caller, task.clone()).await?;
    let cause = api.first_cause(&caller, &task).await?;
    let has_dependents =
        graph.nodes.iter().any(|node| node.status == Some(Status::Cancelled) && node.depends_on.contains(&task.id));
    let parent = api.failed_parent(&caller, &task).await?;
    let is_last_to_fail = |parent: Task| {
        parent.rollback == Rollback::NotStarted
            && parent.groups.iter().map(|group| group.unfinished).sum::<u32>()
                <= u32::from(task.is_done() && task.error.is_some())
    };
    let onward = match parent.is_some_and(is_last_to_fail) {
        true => Some("Retry with its parent"),
        false => has_dependents.then_some("Retry with dependents"),
    };
    let has_cleaned_up = task.cleanup == Cleanup::Over;
    let body = html! {
        div.heading {
            h1 { span.id { (task.id) } " " (status(task.status)) }
            (buttons(&task, onward, may))
        }
        div #state {
            @if let Some(description) = &task.spec.description { p { (cut(description, 2_000)) } }
            @for row in set_aside { p.why { "Its row in the table " code { "tasks" } " is out of date, and is tried again: " (row.cause) } }
            @if let Some(why) = reasons.why_not_running(&task) { p.why { (with_clocks(&why)) } }
            @if let Some(progress) = task.progress.as_ref().filter(|_| !task.is_done()) {
                p.inline {
                    progress value=(progress.fraction) aria-label="Progress" {} (format!("{:.0}% ", progress.fraction * 100.0)) (progress.message)
                }
            }
            @if let Some(error) = &task.error { (failure("Error", error)) }
            @if let Some(cause) = cause {
                p.why #cause {
                    "It is held up by " (task_link(&cause.id)) " " (status(cause.status)) " "
                    @if let Some(error) = &cause.error { (cut(&error.to_string(), 300)) }
                    @else if let Some(why) = reasons.why_not_running(&cause) { (with_clocks(&why)) }
                }
            }
            @if let Some(error) = task.rollback.error() { (failure(if has_cleaned_up { "The cleanup or a revert failed" } else { "The revert failed" }, error)) }
            @if task.rollback == Rollback::Complete { p.why { @if has_cleaned_up { "It has cleaned up." } @else { "Its stages were reverted." } } }
            @if task.is_cleaning_up() { p.why { "It is cleaning up." } }
            @if let Some(found) = task.results.last().and_then(Links::of) {
                section.card { h2 { "Result" } (links(&found)) }
            }
        }
        (messages::open_waits(&task, may("send"), now))
        (messages::unread(&task))
        (output)
        (log)
        @if graph.nodes.len() > 1 { (graph::draw(&graph, &task.id, caller.apps.is_none())) }
        div.columns {
            div {
                div #relatives { (relatives) }
                section.card {
                    h2 { "Stages" }
                    @for (index, stage) in (0..).zip(task.spec.commands.iter()) { (self::stage(&task, index, stage)) }
                }
                @if may("save") { (edit::form(&task, None)) }
            }
            section.card { h2 { "Details" } (details(&task, now)) }
        }
        div #records { (steps) (runs) }
        (timeline(&task, now))
    };
    Ok(Page::live(&api, &caller, "Tasks", body).titled(&task.id))
}

/// `onward` names the retry that also revives the tasks that this one has held up, if there are any.
fn buttons(task: &Task, onward: Option<&str>, may: impl Fn(&str) -> bool) -> Markup {
    let is_open = !task.is_done() && !task.is_ending();
    let is_at_rest = !task.is_ending() && !matches!(task.status, Status::Executed | Status::Waiting);
    if task.stages() == 0 || !(may("retry") || may("cancel")) {
        return html! {};
    }
    let actions = [
        ("retry", "Retry", !task.is_ending() && matches!(task.status, Status::Failed | Status::Cancelled)),
        ("retry_with_dependents", onward.unwrap_or_default(), onward.is_some() && !task.is_ending()),
        ("pause", "Pause", is_open && !task.pause_requested),
        ("resume", "Resume", task.pause_requested),
        ("reset", if task.spec.cron.is_some() { "Restart the schedule" } else { "Run from the start" }, is_at_rest),
        ("cancel", "Cancel", is_open),
    ];
    html! {
        form.inline method="post" action="/tasks" data-act {
            input type="hidden" name="id" value=(task.id);
            @for (action, label, _) in actions.into_iter().filter(|(action, _, is_allowed)| *is_allowed && may(action)) {
                button.primary[matches!(action, "retry" | "resume")].danger[action == "cancel"]
                    id=(action) name="action" value=(action) { (label) }
            }
        }
    }
}

fn stage(task: &Task, index: u32, stage: &Stage) -> Markup {
    // Stages that a cron task's last run completed are on show until the next begins.
    let result = task.results.get(index as usize);
    let (colour, state) = match task.status {
        _ if task.reverting() == Some(index) => (Status::Suspended, "being reverted"),
        _ if task.skipped.contains(&index) => (Status::Idle, "skipped"),
        _ if result.is_some() && index >= task.stages_begun && task.rollback == Rollback::Complete => {
            (Status::Cancelled, "reverted")
        }
        _ if result.is_some() => (Status::Finished, "done"),
        Status::Executed if index == task.stage => (Status::Executed, "running"),
        Status::Waiting if index == task.stage => (Status::Waiting, "waiting"),
        Status::Cancelled if index == task.stage && index < task.stages_begun => (Status::Cancelled, "stopped"),
        Status::Cancelled => (Status::Idle, "not run"),
        _ if task.error.as_ref().is_some_and(|error| error.stage == Some(index)) => (Status::Failed, "failed"),
        _ if index < task.stages_begun => (Status::Suspended, "to run again"),
        _ => (Status::Idle, "not run"),
    };
    html! {
        details.stage id={ "stage-" (index) } open[task.stages() <= 6 || index == task.stage] {
            summary {
                span.faint { (index) } " " strong { (stage.method) } " " span class={ "status " (colour) } { (state) }
                @if let Some(app) = &stage.app_name { span.faint { " in " (app) } }
            }
            @if index.abs_diff(task.stage) <= NEAR {
                (facts([
                    ("Condition", stage.condition.as_ref().map(value)),
                    ("Params", stage.params.as_ref().filter(|params| params.text() != "{}").map(value)),
                    ("Result", result.map(value)),
                ]))
            } @else {
                p.faint { code { "baton get --json" } " shows its params and result." }
            }
        }
    }
}

fn details(task: &Task, now: Timestamp) -> Markup {
    let (spec, at) = (&task.spec, |at| time(at, now));
    let retries = match (task.retries, task.max_retries()) {
        (count, most) if count <= most => format!("{count} of {most}"),
        (count, 0) => format!("{count}, by hand"),
        (count, most) => format!("{count}, of which at most {most} were automatic"),
    };
    facts([
        ("Application", spec.app_name.as_ref().map(|app| filter_link("app_name", app))),
        ("Group", spec.group.as_ref().map(|group| filter_link("group", group))),
        ("Type", spec.kind.as_ref().map(text)),
        ("Priority", spec.priority.map(text)),
        ("Schedule", schedule(spec)),
        ("Next run", spec.cron.as_ref().map(|_| schedules::next_run(task, now))),
        ("Created", Some(at(task.times.created))),
        ("Due", (!task.is_done() && spec.cron.is_none()).then(|| time(task.due, now))),
        ("Ended", task.times.finished.map(at)),
        ("Exit code", task.exit_code.map(text)),
        ("Attempt", Some(text(task.attempt))),
        ("Retries", Some(text(retries))),
        ("Restarts", (task.restarts > 0).then(|| text(task.restarts))),
        ("Timeout", Some(text(spec.max_exec_timeout()))),
        ("Queue timeout", spec.queue_timeout.map(text)),
        ("Linger", spec.linger.map(text)),
        ("Cleanup", spec.cleanup.map(text)),
        ("Executor", task.executor_id.as_ref().map(text)),
        ("Run", Some(html! { span.id { (task.job_id) } })),
        ("Unique key", spec.unique_key.as_ref().map(text)),
        ("Concurrency key", spec.concurrency_key.as_ref().map(text)),
        ("Order key", spec.order_key.as_ref().map(text)),
        ("Behind", task.passing.blocked_by.as_deref().map(task_link)),
        ("Batch", spec.batch.as_ref().map(|batch| {
            html! { "up to " (batch.size) ", within " (batch.wait) @if let Some(key) = &batch.key { ", of " (key) } }
        })),
        ("Rate key", spec.rate_key.as_ref().map(text)),
        ("Rate limit", spec.rate_limit.map(|rate| text(format!("{} in {}", rate.count, rate.per)))),
        ("Debounce", spec.debounce.as_ref().map(|debounce| text(format!("{}, for {}", debounce.key, debounce.period)))),
        ("Expires", spec.expires.as_ref().map(|expires| value(&Json::of(expires)))),
        ("User", spec.user_id.as_ref().map(|user| filter_link("user_id", user))),
        ("Trace", spec.traceparent.as_ref().map(text)),
        ("Item", task.origin.inputs.item.as_ref().map(value)),
        ("kws", spec.kws.as_ref().map(value)),
        ("meta", spec.meta.as_ref().map(value)),
        (
            "Logbook",
            (!task.logbook.is_empty())
                .then(|| html! { @for entry in task.logbook.iter().rev().take(20).rev() { (value(entry)) } }),
        ),
    ])
}
