//! One task in words.

use baton_shared::{
    Failure, Json, Status, Timestamp,
    api::{Links, Step, Task, UnreadMessage, WaitSide},
    brief, json,
};

use super::{table, text};

pub const STEP_COLUMNS: [&str; 4] = ["STEP", "STAGE", "TOOK", "RESULT"];
/// `baton get` shows the last so many.
const MOST_STEPS: usize = 50;
/// Longer params of the stage that it has reached are shown again below.
const PARAMS_WIDTH: usize = 80;

pub fn completed_stages(task: &Task) -> u32 {
    if task.status == Status::Finished { task.stages } else { task.stage }
}

fn method(task: &Task, stage: u32) -> &str {
    task.commands.get(stage as usize).map_or("-", |stage| &stage.method)
}

/// The method that a task has reached, and a glimpse of its params.
pub fn call(task: &Task) -> String {
    let Some(stage) = task.commands.get(task.stage as usize).or(task.commands.first()) else { return "-".to_owned() };
    let shown =
        task.item.iter().chain(&stage.params).chain([&task.kws]).find(|value| !matches!(value.text(), "{}" | "null"));
    format!("{}({})", stage.method, shown.map(|value| text::glimpse(value, 48)).unwrap_or_default())
}

/// What a task is doing, or why it is not running.
pub fn activity(task: &Task) -> String {
    match task.status {
        Status::Idle | Status::Suspended | Status::Failed if !task.enabled && !task.done => "disabled".into(),
        Status::Idle if task.next_run > Timestamp::now() => format!("due at {}", task.next_run),
        Status::Idle if task.waiting_for.is_some() => {
            format!("waiting for {}", task.waiting_for.as_deref().unwrap_or_default())
        }
        Status::Idle if task.app_name.is_none() => "waiting for an executor that has its method".into(),
        Status::Idle => "waiting for its turn".into(),
        Status::Queued => "waiting for an executor".into(),
        Status::Executed => format!("running {}", method(task, task.stage)),
        Status::Suspended => "waiting for another executor".into(),
        Status::Waiting => format!("waiting for {}", task.waiting_for.as_deref().unwrap_or("its stage")),
        Status::Cancelled if !task.done && task.cleanup.is_some() => "cleaning up".into(),
        Status::Failed if !task.done => "failed, and will run again".into(),
        status => status.as_str().to_lowercase(),
    }
}

/// The one thing most worth knowing beside a task's status.
pub fn remark(task: &Task) -> String {
    match (&task.error, task.status) {
        (Some(error), Status::Failed | Status::Cancelled) => error.to_string(),
        (_, Status::Finished | Status::Paused) => task.description.clone().unwrap_or_default(),
        _ => activity(task),
    }
}

/// A result as its reader would want it: text bare, links and a message as such, and anything else as JSON.
pub fn result(value: &Json) -> String {
    match Links::of(value) {
        Some(Links { links, msg }) => {
            let links = links.iter().map(|link| text::line(&format!("{}: {}", link.text, link.url)));
            msg.into_iter().chain(links).collect::<Vec<_>>().join("\n")
        }
        None => json::string(value.raw()).unwrap_or_else(|| value.text().to_owned()),
    }
}

/// What went wrong with a task and with reverting it, a paragraph each.
pub fn failures(task: &Task) -> Vec<String> {
    let describe = |what: &str, failure: &Failure| {
        let place = failure.stage.map(|stage| format!("stage {stage} ({}): ", method(task, stage)));
        let details = failure.details.as_ref().map(details);
        format!("{what}{}{}{}", place.unwrap_or_default(), failure.to_string().trim_end(), details.unwrap_or_default())
    };
    let error = task.error.iter().map(|failure| describe("", failure));
    let (failed, done) = match task.status == Status::Cancelled && task.cleanup.is_some() {
        true => ("could not clean up ", "it has cleaned up"),
        false => ("could not revert ", "its stages were reverted"),
    };
    let revert_error = task.revert_error.iter().map(|failure| describe(failed, failure));
    error.chain(revert_error).chain(task.reverted.then(|| done.to_owned())).collect()
}

/// A member on each line, and one that has lines of its own, such as a traceback, under its name.
fn details(details: &Json) -> String {
    let members = json::members(details.raw()).unwrap_or_else(|| vec![("details".to_owned(), details.raw())]);
    let member = |(name, value): (String, &serde_json::value::RawValue)| match json::string(value) {
        Some(lines) if lines.contains('\n') => format!("\n{name}:\n{}", text::indented(lines.trim_end())),
        line => format!("\n{name}: {}", line.as_deref().unwrap_or(value.get())),
    };
    members.into_iter().map(member).collect()
}

/// All that a person would ask about a task. `results` are its overall results.
pub fn detail(task: &Task, steps: &[Step], unread: &[UnreadMessage], results: &[Json]) -> String {
    let mut sections = vec![fields(task), stages(task)];
    let reached =
        task.commands.get(task.stage as usize).or(task.commands.last()).and_then(|stage| stage.params.as_ref());
    let is_cut = |params: &&Json| params.text().chars().count() > PARAMS_WIDTH;
    sections.extend(
        reached.filter(is_cut).map(|params| format!("Params\n{}", text::indented(&text::cut(params.text(), 4_000)))),
    );
    let (earlier, steps) = steps.split_at(steps.len().saturating_sub(MOST_STEPS));
    sections.extend(
        (!earlier.is_empty()).then(|| format!("`baton steps` also shows the {} steps before these.", earlier.len())),
    );
    sections.extend((!steps.is_empty()).then(|| table(&STEP_COLUMNS, steps.iter().map(step))));
    let waits = task.waits.iter().take(MOST_STEPS).filter_map(|wait| {
        let sides: Vec<_> = wait.sides.iter().map(side).collect();
        Some([wait.name.as_ref()?.to_string(), sides.join(", or ")])
    });
    sections.extend(waits.clone().next().map(|_| table(&["OPEN WAIT", "FOR"], waits)));
    let messages =
        unread.iter().take(MOST_STEPS).map(|it| [text::or_dash(it.name.as_ref()), text::cut(it.message.text(), 80)]);
    sections.extend((!unread.is_empty()).then(|| table(&["UNREAD MESSAGE", "VALUE"], messages)));
    for (title, paragraphs) in [("Result", results.iter().map(result).collect()), ("Error", failures(task))] {
        if !paragraphs.is_empty() {
            sections.push(format!("{title}\n{}", text::indented(&paragraphs.join("\n"))));
        }
    }
    sections.join("\n\n")
}

fn side(side: &WaitSide) -> String {
    match side {
        WaitSide { message: Some(name), .. } => format!("the message `{name}`"),
        WaitSide { until: Some(time), .. } => time.to_string(),
        WaitSide { subtasks: Some(1), .. } => "1 subtask".to_owned(),
        WaitSide { subtasks, .. } => format!("{} subtasks", subtasks.unwrap_or(0)),
    }
}

fn fields(task: &Task) -> String {
    fn some(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    let status = match activity(task) {
        same if same.eq_ignore_ascii_case(task.status.as_str()) => task.status.to_string(),
        activity => format!("{} ({activity})", task.status),
    };
    let dependencies = task.depends_on.iter().map(|id| id.as_str()).collect::<Vec<_>>().join(", ");
    let fields = [
        ("id", Some(task.id.to_string())),
        ("description", task.description.clone()),
        ("status", Some(status)),
        ("progress", task.progress.as_ref().map(|now| format!("{:.0}% {}", now.fraction * 100.0, now.message))),
        ("exit code", some(task.exit_code)),
        ("application", task.app_name.clone()),
        ("executor", some(task.executor_id.as_ref())),
        ("type", some(task.kind.as_ref())),
        ("group", some(task.group.as_ref())),
        ("priority", (task.priority != 0).then(|| task.priority.to_string())),
        ("parent", some(task.parent_id.as_ref())),
        ("depends on", (!dependencies.is_empty()).then_some(dependencies)),
        ("kws", (task.kws.text() != "{}").then(|| task.kws.to_string())),
        ("item", some(task.item.as_ref())),
        ("meta", some(task.meta.as_ref())),
        ("cron", task.cron.as_ref().map(|cron| format!("{cron} ({})", task.timezone))),
        ("attempt", Some(task.attempt.to_string())),
        ("retries", (task.retries + task.max_retries > 0).then(|| format!("{} of {}", task.retries, task.max_retries))),
        ("restarts", (task.restarts > 0).then(|| format!("{} of {}", task.restarts, task.max_restarts))),
        ("unread messages", (task.unread_messages > 0).then(|| task.unread_messages.to_string())),
        ("created", Some(task.created_at.to_string())),
        ("ended", some(task.finished_at)),
    ];
    table(&[], fields.into_iter().filter_map(|(name, value)| Some([name.to_owned(), text::cut(&value?, 300)])))
}

fn stages(task: &Task) -> String {
    let rows = task.commands.iter().enumerate().map(|(index, stage)| {
        let result = task.result.get(index).map(|result| text::cut(result.text(), 80));
        let params = stage.params.as_ref().map(|params| text::cut(params.text(), PARAMS_WIDTH));
        [index.to_string(), stage.method.to_string(), text::or_dash(result), text::or_dash(params)]
    });
    table(&["STAGE", "METHOD", "RESULT", "PARAMS"], rows)
}

pub fn step(step: &Step) -> [String; 4] {
    let outcome = step.error.as_ref().map_or_else(|| step.result.to_string(), Failure::to_string);
    [
        step.name.to_string(),
        step.stage.to_string(),
        brief(step.finished_at.since(step.started_at)),
        text::cut(&outcome, 80),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(json: &str) -> String {
        result(&json.parse().unwrap())
    }

    #[test]
    fn links_are_shown_under_their_message() {
        let links = r#"{"links": [{"text": "Report", "url": "https://example.com/r"}], "msg": "Ready"}"#;
        assert_eq!(shown(links), "Ready\nReport: https://example.com/r");
    }

    #[test]
    fn no_part_of_any_other_result_is_lost() {
        assert_eq!(shown(r#""a\nb""#), "a\nb");
        for json in [r#"{"links":[],"msg":"a","more":1}"#, r#"{"links":[]}"#, r#"[[],"a"]"#, "1e400", "null"] {
            assert_eq!(shown(json), json);
        }
    }
}
