use serde::{Serialize, Serializer};

use crate::{Invalid, Json};

/// A YAML value that remembers the lines of its keys.
#[derive(Debug, Clone)]
pub(crate) enum Node {
    /// Null, a boolean or a number, as JSON.
    Literal(Json),
    Text(String),
    List(Vec<Node>),
    Map(Vec<Member>),
}

#[derive(Debug, Clone)]
pub(crate) struct Member {
    pub key: String,
    /// 0 where it is not known.
    pub line: usize,
    pub value: Node,
}

impl Node {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Literal(json) if json.is_null())
    }

    pub fn to_json(&self) -> Result<Json, Invalid> {
        Json::encode(self).map_err(Invalid::new)
    }

    pub fn get(&self, key: &str) -> Option<&Node> {
        let Self::Map(members) = self else { return None };
        members.iter().find(|member| member.key == key).map(|member| &member.value)
    }

    /// The line of the deepest key on a path such as `services[2].settings`.
    pub fn line_of(&self, place: &str) -> Option<usize> {
        let place = place.trim_start_matches('.');
        match self {
            Self::List(items) => {
                let (index, rest) = place.strip_prefix('[')?.split_once(']')?;
                items.get(index.parse::<usize>().ok()?)?.line_of(rest)
            }
            Self::Map(members) => {
                let named = members.iter().find_map(|member| {
                    let rest = place.strip_prefix(&member.key)?;
                    (rest.is_empty() || rest.starts_with(['.', '['])).then_some((member, rest))
                });
                let line = match named {
                    Some((member, "")) => member.line,
                    Some((member, rest)) => member.value.line_of(rest).unwrap_or(member.line),
                    None => members.first()?.line,
                };
                (line > 0).then_some(line)
            }
            _ => None,
        }
    }
}

impl Serialize for Node {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Literal(json) => json.serialize(output),
            Self::Text(text) => output.serialize_str(text),
            Self::List(items) => output.collect_seq(items),
            Self::Map(members) => output.collect_map(members.iter().map(|member| (&member.key, &member.value))),
        }
    }
}
