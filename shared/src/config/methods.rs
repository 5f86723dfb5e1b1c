//! Methods that a config or a task file registers.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use super::{Count, Secret, Size};
use crate::{Invalid, Json, Span, json, task::keyword};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum MethodConfig {
    Command(CommandMethod),
    Http(HttpMethod),
}

keyword!(
    /// How to read a command's standard output.
    Output { #[default] Text = "text", Json = "json" }
);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct CommandMethod {
    #[serde(deserialize_with = "argument_list")]
    pub command: Vec<String>,
    #[serde(default)]
    pub output: Output,
    #[serde(default)]
    pub env: BTreeMap<String, Secret>,
    pub cwd: Option<PathBuf>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct HttpMethod {
    pub url: Secret,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
}

/// A pool of long-lived processes.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct WorkerConfig {
    #[serde(deserialize_with = "argument_list")]
    pub command: Vec<String>,
    /// With none, one for each core.
    pub processes: Option<Count>,
    /// The most calls at once in each process. With none, as many as the worker says that it takes.
    pub concurrency: Option<Count>,
    /// With none, each of these three is the executor's.
    #[serde(default, deserialize_with = "crate::time::short")]
    pub cancel_grace: Option<Span>,
    pub max_calls: Option<Count>,
    pub max_memory: Option<Size>,
    #[serde(default)]
    pub env: BTreeMap<String, Secret>,
    pub cwd: Option<PathBuf>,
}

impl WorkerConfig {
    pub fn new(command: Vec<String>) -> Self {
        let (processes, concurrency, cancel_grace, max_calls, max_memory, env, cwd) = Default::default();
        Self { command, processes, concurrency, cancel_grace, max_calls, max_memory, env, cwd }
    }
}

/// A list of pools, or a map of them by name.
#[derive(Debug, Clone, Default)]
pub struct Workers(pub Vec<WorkerConfig>);

impl<'de> Deserialize<'de> for Workers {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        let pools = match value.is_object() {
            true => value
                .decode::<json::Entries<String, _>>()
                .map(|named| named.0.into_iter().map(|(_, pool)| pool).collect()),
            false => value.decode(),
        };
        pools.map(Self).map_err(D::Error::custom)
    }
}

impl<'de> Deserialize<'de> for MethodConfig {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let value = Json::deserialize(input)?;
        let http = |value: Json| {
            let method: HttpMethod = value.decode()?;
            method.url.check_http().map_err(|error| error.within("url")).map(|()| Self::Http(method))
        };
        let method = match json::child(value.raw(), "http") {
            Some(_) if json::members(value.raw()).is_some_and(|members| members.len() > 1) => {
                Err(Invalid::new("a method with `http` has no other field; put `url` and `headers` inside it"))
            }
            Some(url) if json::string(url).is_some() => http(Json::of(&json::Entries(vec![("url", url)]))),
            Some(settings) => http(settings.into()).map_err(|error| error.within("http")),
            None if json::child(value.raw(), "url").is_some() => http(value),
            None if value.is_object() => value.decode().map(Self::Command),
            None => Err(Invalid::new("expected {command: [program, argument, ...]} or {http: {url: ...}}")),
        };
        method.map_err(D::Error::custom)
    }
}

fn argument_list<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<String>, D::Error> {
    let value = Json::deserialize(input)?;
    if !value.text().starts_with('[') {
        return Err(D::Error::custom(
            "expected a list such as [gzip, -k, \"[params.path]\"], since no shell splits it",
        ));
    }
    let arguments: Vec<Secret> = value.decode().map_err(D::Error::custom)?;
    match arguments.first().map(Secret::expose) {
        None | Some("") => Err(D::Error::custom("needs at least the name of a program")),
        Some(program) if program.starts_with("[params") => {
            Err(D::Error::custom("a task's params cannot choose the program"))
        }
        Some(_) => Ok(arguments.iter().map(|argument| argument.expose().to_owned()).collect()),
    }
}
