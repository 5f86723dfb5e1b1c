//! Runs the programs of `tests/libraries/scenarios.yaml`, which describes their language, as a user would write each part.

use std::{fs::File, io::Write, num::NonZeroU32, path::Path, time::Duration};

use baton_executor::{Context, Failure, Side, TaskSpec};
use baton_shared::{Json, Span};
use futures_util::future::{BoxFuture, select_all, try_join_all};
use serde::Deserialize;
use serde_json::{Value, json};

type Outcome = Result<Value, Failure>;

#[derive(Deserialize)]
pub struct Params {
    program: Value,
}

#[derive(Deserialize)]
struct Stamped {
    #[serde(default = "new_id")]
    id: String,
}

fn new_id() -> String {
    format!("{:032x}", fastrand::u128(..))
}

pub async fn interpret(params: Params, ctx: Context) -> Outcome {
    trace(&ctx, json!({"call": ctx.attempt()}))?;
    run(&ctx, &params.program, String::new()).await
}

fn trace_file(ctx: &Context) -> String {
    format!("{}.trace", ctx.task_id())
}

fn trace(ctx: &Context, line: Value) -> Result<(), Failure> {
    Ok(File::options().create(true).append(true).open(trace_file(ctx))?.write_all(format!("{line}\n").as_bytes())?)
}

fn list(value: &Value) -> &[Value] {
    value.as_array().map_or(&[], Vec::as_slice)
}

fn seconds(value: &Value) -> Option<Duration> {
    Json::of(value).decode().ok().map(Span::get)
}

async fn take_milliseconds(value: &Value) {
    if let Some(time) = seconds(value) {
        tokio::time::sleep(time / 1000).await;
    }
}

/// It is none for what is to be let pass.
fn kind_of(error: &Failure) -> Option<&str> {
    match error.kind.as_str() {
        "invalid_step" => None,
        "Declined" => Some("declined"),
        kind @ ("timeout" | "subtask_failed" | "cancelled") => Some(kind),
        _ => Some("other"),
    }
}

fn subtask(ctx: &Context, program: &Value, id: &Value) -> Result<TaskSpec, Failure> {
    let mut task = json!({"commands": [{"method": "interpret", "params": {"program": program}}]});
    if let Some(id) = id.as_str() {
        task["id"] = json!(format!("{}-{id}", ctx.task_id()));
    }
    Ok(TaskSpec::parse(&task.to_string())?)
}

fn run<'a>(ctx: &'a Context, program: &'a Value, path: String) -> BoxFuture<'a, Outcome> {
    Box::pin(async move {
        let mut values = Vec::new();
        for (index, part) in list(program).iter().enumerate() {
            let path = if path.is_empty() { index.to_string() } else { format!("{path}.{index}") };
            values.push(match durable(ctx, part).await.transpose() {
                Some(outcome) => {
                    let error = outcome.as_ref().err().and_then(kind_of).map(|kind| json!({"error": kind}));
                    if let Some(value) = outcome.as_ref().ok().or(error.as_ref()) {
                        trace(ctx, json!({"saw": path, "value": value}))?;
                    }
                    outcome?
                }
                None => control(ctx, part, &path).await?,
            });
        }
        Ok(Value::Array(values))
    })
}

/// Does a step or a wait. It gives none for any other part.
async fn durable(ctx: &Context, part: &Value) -> Result<Option<Value>, Failure> {
    let kinds = ["step", "sleep", "receive", "call", "gather", "first"];
    let Some((kind, name)) = kinds.into_iter().find_map(|kind| Some((kind, part[kind].as_str()?))) else {
        return Ok(None);
    };
    let timeout = seconds(&part["timeout"]);
    Ok(Some(match (kind, part["type"].as_str()) {
        ("step", _) => step(ctx, name, part).await?,
        ("sleep", _) => json!(ctx.sleep(name, seconds(&part["for"]).unwrap_or_default()).await?),
        ("receive", Some("bool")) => json!(ctx.receive::<bool>(name, timeout).await?),
        ("receive", Some(_)) => json!(ctx.receive::<Stamped>(name, timeout).await?.id),
        ("receive", None) => ctx.receive(name, timeout).await?,
        ("call", _) => ctx.call(name, &subtask(ctx, &part["task"], &part["id"])?).await?,
        ("gather", _) => gather(ctx, name, part).await?,
        _ => first(ctx, name, list(&part["sides"])).await?,
    }))
}

async fn step(ctx: &Context, name: &str, part: &Value) -> Outcome {
    let tag = part["tag"].as_str().unwrap_or(name);
    let work = || async {
        let line = json!({"ran": tag, "key": ctx.idempotency_key()});
        trace(ctx, line)?;
        take_milliseconds(&part["ms"]).await;
        let Some(fails) = part["fails"].as_u64() else { return Ok(json!(tag)) };
        let lines = std::fs::read_to_string(trace_file(ctx))?;
        let runs =
            lines.lines().filter(|line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["ran"] == tag));
        if runs.count() as u64 <= fails { Err(Failure::new("Declined", tag)) } else { Ok(json!(tag)) }
    };
    let Some(options) = part.get("options") else { return ctx.step(name, work).await };
    let mut using = ctx.using().max_retries(options["max_retries"].as_u64().unwrap_or(0) as u32);
    using = seconds(&options["retry_delay"]).map_or(using, |delay| using.retry_delay(delay));
    seconds(&options["timeout"]).map_or(using, |limit| using.timeout(limit)).step(name, work).await
}

async fn gather(ctx: &Context, name: &str, part: &Value) -> Outcome {
    let tasks = list(&part["tasks"]).iter().map(|program| subtask(ctx, program, &Value::Null));
    let tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    let concurrency = part["concurrency"].as_u64().and_then(|most| NonZeroU32::new(most as u32));
    if part["settled"] != true {
        return ctx.gather(name, &tasks, concurrency).await.map(Value::Array);
    }
    let failed = |error: Failure| {
        let task: Value = error.details.and_then(|task| task.decode().ok()).unwrap_or_default();
        json!({"failed": task["error"]["type"]})
    };
    Ok(ctx
        .gather_settled(name, &tasks, concurrency)
        .await?
        .into_iter()
        .map(|each| each.unwrap_or_else(failed))
        .collect())
}

async fn first(ctx: &Context, name: &str, sides: &[Value]) -> Outcome {
    let tasks = sides.iter().map(|side| subtask(ctx, &side["task"], &side["id"])).collect::<Result<Vec<_>, _>>()?;
    let sides = sides.iter().zip(&tasks).map(|(side, task)| {
        let timer = || seconds(&side["timer"]).map(Side::Timer);
        let kind = side["message"].as_str().map(Side::Message).or_else(timer).unwrap_or(Side::Task(task));
        (side["name"].as_str().unwrap_or_default(), kind)
    });
    let won = ctx.first(name, &sides.collect::<Vec<_>>()).await?;
    Ok(json!([won.name(), won.value::<Value>()?]))
}

async fn control<'a>(ctx: &'a Context, part: &'a Value, path: &str) -> Outcome {
    let branch = |index: usize, program: &'a Value| run(ctx, program, format!("{path}.{index}"));
    let branches =
        |kind: &str| list(&part[kind]).iter().enumerate().map(|(index, it)| branch(index, it)).collect::<Vec<_>>();
    let kinds = ["patched", "continue", "all", "race", "try", "loop", "busy", "limit", "fail", "deployed"];
    let kind = kinds.into_iter().find(|kind| part.get(kind).is_some()).unwrap_or_default();
    let (value, text) = (&part[kind], part[kind].as_str().unwrap_or_default());
    match kind {
        "patched" if ctx.patched(text) => branch(0, &part["then"]).await,
        "patched" => branch(1, &part["else"]).await,
        "continue" => ctx.continue_as_new(&subtask(ctx, value, &Value::Null)?).await,
        "all" => try_join_all(branches(kind)).await.map(Value::Array),
        "race" => {
            let (outcome, index, _) = select_all(branches(kind)).await;
            Ok(json!([index, outcome?]))
        }
        "try" => {
            let mut outcome = branch(0, value).await;
            if let Some((kind, catch)) = outcome.as_ref().err().and_then(kind_of).zip(part.get("catch")) {
                outcome = branch(1, catch).await.map(|value| json!([kind, value]));
            }
            branch(2, &part["finally"]).await.and(outcome)
        }
        "loop" => {
            let mut values = Vec::new();
            for turn in 0..value.as_u64().unwrap_or(0) {
                values.push(branch(turn as usize, &part["do"]).await?);
            }
            Ok(Value::Array(values))
        }
        "busy" if part["once"] == true && ctx.attempt() > 1 => Ok(Value::Null),
        "busy" => {
            take_milliseconds(value).await;
            Ok(Value::Null)
        }
        "limit" => {
            let limited = tokio::time::timeout(seconds(value).unwrap_or_default(), branch(0, &part["do"]));
            limited.await.unwrap_or_else(|_| Ok(json!("late")))
        }
        "fail" => Err(Failure::new(text, "as planned").permanent()),
        "deployed" if Path::new(&format!("{}.deployed", ctx.task_id())).exists() => branch(0, value).await,
        "deployed" => branch(1, &part["before"]).await,
        _ => Err(Failure::new("probe", format!("{part} is not a part")).permanent()),
    }
}
