//! Redis, its streams, and who is reading them.

use std::collections::HashMap;

use baton_shared::{
    config::Config,
    streams::{Link, Result, Streams},
    wire::LEADER,
};
use redis::{FromRedisValue, Value, cmd};

use super::Findings;

/// A leader sends itself a tick four times a second, so its consumer is never idle for this many milliseconds.
const SILENT: u64 = 3_000;

type Row = HashMap<String, Value>;

pub async fn check(config: &Config, findings: &mut Findings) {
    let fix = "see that it is running, and correct RedisTransportService.url or the variable redis_url";
    let outcome = match Streams::redis(&config.redis) {
        Ok(streams) => {
            let asked =
                async { streams.check_setup(&config.env).await.and(ask(config, &mut streams.link(), findings).await) };
            asked.await.map_err(|error| error.to_string())
        }
        Err(error) => Err(error.to_string()),
    };
    outcome.unwrap_or_else(|error| findings.fault("redis", error, fix));
}

async fn ask(config: &Config, link: &mut Link, findings: &mut Findings) -> Result<()> {
    link.query::<Value>(&cmd("PING")).await?;
    match link.query::<Value>(&cmd("INFO")).await {
        Ok(info) => judge_server(&texts(info).join("\n"), findings),
        Err(error) => {
            findings.warn("redis", error, "allow this user INFO, or check the version and the eviction policy yourself")
        }
    }
    for listener in config.for_manager().map(|(_, listeners)| listeners).unwrap_or_default() {
        let stream = config.stream(&listener.topic);
        own_stream(link, &stream, config.group_of(&listener), findings).await?;
    }
    let Ok((executor, listeners)) = config.for_executor() else { return Ok(()) };
    for listener in &listeners {
        own_stream(link, &config.stream(&listener.topic), config.group_of(listener), findings).await?;
    }
    for stream in config.manager_streams(executor) {
        if is_read(link, &stream).await? {
            findings.ok("manager", format!("a manager is reading {stream}"));
        } else {
            let fix = "start `baton manager`, or make `manager_namespace` its name, \
                       and `env` and `manager_topic` the same as its own";
            findings.fault("manager", format!("no manager is reading {stream}, where this executor writes"), fix);
        }
    }
    Ok(())
}

/// A cluster answers with a map of its nodes' replies.
fn texts(reply: Value) -> Vec<String> {
    match reply {
        Value::Map(nodes) => nodes.into_iter().flat_map(|(_, reply)| texts(reply)).collect(),
        one => String::from_redis_value(one).into_iter().collect(),
    }
}

fn judge_server(info: &str, findings: &mut Findings) {
    let field = |name: &str| {
        info.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix(':')).unwrap_or_default()
    };
    let version = field("redis_version");
    match version.split('.').next().and_then(|major| major.parse::<u32>().ok()) {
        // Valkey gives the version of Redis that it began from.
        Some(7..) if !field("valkey_version").is_empty() => {
            findings.ok("redis", format!("Valkey {}, in place of version {version}", field("valkey_version")));
        }
        Some(7..) => findings.ok("redis", format!("version {version}")),
        _ => findings.fault("redis", format!("version {version} is too old"), "upgrade to Redis 7 or later"),
    }
    match field("maxmemory_policy") {
        "noeviction" => findings.ok("redis", "it evicts nothing"),
        policy => findings.warn(
            "redis",
            format!(
                "with the policy {policy} it may evict streams, which delays tasks and loses an unread create_task"
            ),
            "set `maxmemory-policy noeviction`",
        ),
    }
}

fn field<T: FromRedisValue + Default>(row: &Row, name: &str) -> T {
    row.get(name).and_then(|value| T::from_redis_value(value.clone()).ok()).unwrap_or_default()
}

async fn groups(link: &mut Link, stream: &str) -> Result<Vec<String>> {
    Ok(link.info(stream, "GROUPS", None).await?.iter().map(|group| field(group, "name")).collect())
}

/// Whether a manager has read the stream lately.
async fn is_read(link: &mut Link, stream: &str) -> Result<bool> {
    for group in groups(link, stream).await? {
        if link
            .info(stream, "CONSUMERS", Some(&group))
            .await?
            .iter()
            .any(|consumer| field::<String>(consumer, "name") == LEADER && field::<u64>(consumer, "idle") < SILENT)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

async fn own_stream(link: &mut Link, stream: &str, group: &str, findings: &mut Findings) -> Result<()> {
    let groups = groups(link, stream).await?;
    for other in groups.iter().filter(|other| *other != group) {
        if !link.info(stream, "CONSUMERS", Some(other)).await?.is_empty() {
            let detail = format!("{stream} is also read by the group `{other}`, so an entry may be handled twice");
            let fix = format!(
                "give all its readers one `group_id`; if that group is unused, run XGROUP DESTROY {stream} {other}"
            );
            findings.fault("streams", detail, fix);
            return Ok(());
        }
    }
    match groups.iter().any(|own| own == group) {
        true => findings.ok("streams", format!("{stream} has the group `{group}`")),
        false => findings.ok("streams", format!("{stream} gets the group `{group}` at the first start")),
    }
    Ok(())
}
