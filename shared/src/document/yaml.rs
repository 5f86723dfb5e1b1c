//! YAML as a tree that keeps the digits of its numbers and the lines of its keys.

use std::{collections::HashSet, fmt};

use serde::{
    Deserialize, Deserializer,
    de::{DeserializeSeed, Error, MapAccess, SeqAccess, Visitor},
};

use super::{Member, Node, yaml_survey, yaml_syntax};
use crate::{Invalid, Json, limits};

pub(super) fn parse(text: &str) -> Result<Vec<Node>, Invalid> {
    yaml_survey::check(text)?;
    let mut nodes = read(text, &[])?;
    // The library gives a decimal as an f64. A second reading asks for the text of each, so no digit is lost.
    if nodes.iter().any(has_decimal) {
        nodes = read(text, &nodes)?;
    }
    nodes.iter_mut().try_for_each(merge_keys)?;
    Ok(nodes)
}

fn read(text: &str, guides: &[Node]) -> Result<Vec<Node>, Invalid> {
    let source = Source { text, line_ends: text.match_indices('\n').map(|(at, _)| at).collect() };
    let documents = serde_yaml::Deserializer::from_str(text).enumerate();
    let nodes =
        documents.map(|(i, document)| Reader { source: &source, guide: guides.get(i), depth: 0 }.deserialize(document));
    nodes.collect::<Result<_, _>>().map_err(|error| {
        if error.to_string().contains("repetition limit") {
            return Invalid::too_large("what the YAML aliases expand to", limits::REQUEST_BYTES);
        }
        yaml_syntax::explain(text, &error)
    })
}

struct Source<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
}

impl Source<'_> {
    fn offset(&self, borrowed: &str) -> Option<usize> {
        (borrowed.as_ptr() as usize).checked_sub(self.text.as_ptr() as usize).filter(|at| *at <= self.text.len())
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    source: &'a Source<'a>,
    /// The same node from the first reading.
    guide: Option<&'a Node>,
    depth: usize,
}

impl<'a> Reader<'a> {
    fn child<E: Error>(self, index: usize) -> Result<Self, E> {
        // Aliases can nest a value deeper than it is written.
        if self.depth >= yaml_survey::DEPTH {
            return Err(E::custom(yaml_survey::too_deep()));
        }
        let guide: Option<&'a Node> = match self.guide {
            Some(Node::List(items)) => items.get(index),
            Some(Node::Map(members)) => members.get(index).map(|member| &member.value),
            _ => None,
        };
        Ok(Self { guide, depth: self.depth + 1, ..self })
    }
}

fn is_decimal(node: &Node) -> bool {
    matches!(node, Node::Literal(json) if json.text().parse::<f64>().is_ok() && json.text().contains(['.', 'e']))
}

fn has_decimal(node: &Node) -> bool {
    match node {
        Node::List(items) => items.iter().any(has_decimal),
        Node::Map(members) => members.iter().any(|member| has_decimal(&member.value)),
        _ => is_decimal(node),
    }
}

fn json_number(text: &str) -> Option<Node> {
    text.starts_with(|c: char| c == '-' || c.is_ascii_digit()).then(|| text.parse().ok().map(Node::Literal))?
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Node, D::Error> {
        match self.guide.filter(|guide| is_decimal(guide)) {
            Some(rounded) => Ok(json_number(&String::deserialize(input)?).unwrap_or_else(|| rounded.clone())),
            None => input.deserialize_any(self),
        }
    }
}

macro_rules! literals {
    ($($visit:ident: $kind:ty),+) => {
        $(fn $visit<E: Error>(self, value: $kind) -> Result<Node, E> {
            Ok(Node::Literal(Json::of(&value)))
        })+
    };
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a value with no `!tag`")
    }

    literals!(visit_bool: bool, visit_i64: i64, visit_u64: u64, visit_i128: i128, visit_u128: u128);

    fn visit_f64<E: Error>(self, value: f64) -> Result<Node, E> {
        if value.is_finite() {
            Ok(Node::Literal(Json::of(&value)))
        } else {
            Err(E::custom(format!("JSON has no {value}")))
        }
    }

    fn visit_unit<E: Error>(self) -> Result<Node, E> {
        Ok(Node::Literal(Json::null()))
    }

    fn visit_none<E: Error>(self) -> Result<Node, E> {
        self.visit_unit()
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Node, E> {
        Ok(Node::Text(text.to_owned()))
    }

    /// A number too large for an f64, such as 1e400, comes here as text with no quotes before it.
    fn visit_borrowed_str<E: Error>(self, text: &'de str) -> Result<Node, E> {
        let unquoted = self.source.offset(text).is_some_and(|at| !self.source.text[..at].ends_with(['"', '\'']));
        let overflows = unquoted && text.parse::<f64>().is_ok_and(f64::is_infinite);
        Ok(overflows.then(|| json_number(text)).flatten().unwrap_or_else(|| Node::Text(text.to_owned())))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Node, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = list.next_element_seed(self.child(items.len())?)? {
            items.push(item);
        }
        Ok(Node::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Node, A::Error> {
        let (mut members, mut seen) = (Vec::new(), HashSet::new());
        while let Some((key, line)) = map.next_key_seed(Key(self.source))? {
            if key != MERGE && !seen.insert(key.clone()) {
                return Err(A::Error::custom(format!("the key `{key:.64}` is given twice")));
            }
            let value = map.next_value_seed(self.child(members.len())?)?;
            members.push(Member { key, line, value });
        }
        Ok(Node::Map(members))
    }
}

/// Reads a key as the text it was written with, and its line.
struct Key<'a>(&'a Source<'a>);

impl<'de> DeserializeSeed<'de> for Key<'_> {
    type Value = (String, usize);

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        input.deserialize_str(self)
    }
}

impl<'de> Visitor<'de> for Key<'_> {
    type Value = (String, usize);

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("text as a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<Self::Value, E> {
        let line = self.0.offset(key).map_or(0, |at| 1 + self.0.line_ends.partition_point(|end| *end < at));
        Ok((key.to_owned(), line))
    }
}

const MERGE: &str = "<<";

/// Applies `<<`: a map's own keys win, and then the earlier of the merged maps.
fn merge_keys(node: &mut Node) -> Result<(), Invalid> {
    let members = match node {
        Node::List(items) => return items.iter_mut().try_for_each(merge_keys),
        Node::Map(members) => members,
        _ => return Ok(()),
    };
    members.iter_mut().try_for_each(|member| merge_keys(&mut member.value))?;
    for merge in members.extract_if(.., |member| member.key == MERGE).collect::<Vec<_>>() {
        let mut taken: HashSet<_> = members.iter().map(|member| member.key.clone()).collect();
        for source in if let Node::List(sources) = merge.value { sources } else { vec![merge.value] } {
            let Node::Map(source) = source else {
                return Err(Invalid::at(format!("line {}", merge.line), "`<<` takes a map or a list of maps"));
            };
            members.extend(source.into_iter().filter(|member| taken.insert(member.key.clone())));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json(text: &str) -> Result<String, Invalid> {
        Ok(parse(text)?[0].to_json()?.to_string())
    }

    #[test]
    fn numbers_keep_their_digits() {
        let numbers = "0.10,1e400,0.1234567890123456789012,1234567890123456789012345678901234567890123,-7";
        assert_eq!(
            json(&format!("- [{numbers}, .5, '1e400', 007]")).unwrap(),
            format!(r#"[[{numbers},0.5,"1e400","007"]]"#)
        );
    }

    #[test]
    fn anchors_and_merge_keys_apply() {
        let text = "a: &a {x: 1.50, y: 1}\nb: {<<: [*a, {x: 9, z: 3}], y: 2}\n0: no";
        assert_eq!(json(text).unwrap(), r#"{"a":{"x":1.50,"y":1},"b":{"y":2,"x":1.50,"z":3},"0":"no"}"#);
    }

    #[test]
    fn what_is_ambiguous_or_endless_is_refused() {
        assert!(json("a: 1\na: 2").unwrap_err().cause.contains("`a` is given twice"));
        assert!(json(&"[".repeat(1_000_000)).unwrap_err().cause.contains("64 levels"));
        assert!(json("&a [*a]").unwrap_err().cause.contains("64 levels"));
        let level = |n: usize| format!("l{}: &l{} [{}]\n", n + 1, n + 1, format!("*l{n},").repeat(9));
        assert!(json(&format!("l0: &l0 x\n{}", (0..12).map(level).collect::<String>())).unwrap_err().too_large);
        assert!(json(&format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a,".repeat(200))).unwrap_err().too_large);
    }
}
