//! Reads JSON into types, with errors that name the place and the cause.

use std::{fmt, marker::PhantomData, str::FromStr};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{Error, MapAccess, Visitor},
};
use serde_json::value::RawValue;

use crate::Invalid;

pub fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Invalid> {
    // Tracking the path is slow, so only input that has failed pays for it.
    serde_json::from_str(text).map_err(|error| {
        if let Err(syntax) = serde_json::from_str::<&RawValue>(text) {
            return Invalid::new(format!("not valid JSON: {syntax}"));
        }
        match serde_path_to_error::deserialize::<_, T>(&mut serde_json::Deserializer::from_str(text)) {
            Err(found) if found.path().iter().len() > 0 => {
                explain(&error).within(format!("{:.300}", found.path().to_string()))
            }
            _ => explain(&error),
        }
    })
}

fn explain(error: &serde_json::Error) -> Invalid {
    let message = error.to_string();
    // The position is within a fragment, so it would mislead; the path says where.
    let message = message.rsplit_once(" at line ").map_or(message.as_str(), |(message, _)| message);
    for what in ["field", "variant"] {
        if let Some(rest) = message.strip_prefix(&format!("unknown {what} `"))
            && let Some((name, known)) =
                rest.rsplit_once("`, expected ").or_else(|| rest.rsplit_once("`, there are no"))
        {
            let known: Vec<_> = known.split('`').skip(1).step_by(2).collect();
            return Invalid::unknown(if what == "field" { what } else { "value" }, name, &known);
        }
    }
    if let Some((found, kind)) = message.rsplit_once(", expected ")
        && let Some(wanted) = what_to_write(kind)
    {
        let found = found.split_once(": ").map_or(found, |(_, found)| found).replace("floating point", "the decimal");
        return Invalid::new(format!("expected {wanted}, with no quotes, and found {found:.300}"));
    }
    let message = message
        .split_once("expected struct ")
        .map_or(message.to_owned(), |(head, _)| format!("{head}expected an object"));
    Invalid::new(format!("{message:.400}"))
}

/// In place of serde's name for a type.
fn what_to_write(kind: &str) -> Option<&'static str> {
    Some(match kind {
        "a boolean" => "true or false",
        "u32" | "u64" | "usize" => "a whole number from 0 to 2147483647",
        "a nonzero u32" => "a whole number from 1 to 2147483647",
        "i32" | "i64" => "a whole number from -2147483648 to 2147483647",
        "f64" => "a number",
        _ => return None,
    })
}

/// Hands `read` the text of a string, number or boolean. A number keeps the digits it was written with.
pub fn with_scalar<'de, D: Deserializer<'de>, T>(
    input: D,
    what: &str,
    read: impl FnOnce(&str) -> Result<T, D::Error>,
) -> Result<T, D::Error> {
    let raw = Box::<RawValue>::deserialize(input)?;
    let text = raw.get();
    let found = match text.as_bytes().first() {
        Some(b'"') if !text.contains('\\') => return read(&text[1..text.len() - 1]),
        Some(b'"') => return read(&serde_json::from_str::<String>(text).map_err(D::Error::custom)?),
        Some(b'[') => "a list (in YAML, put quotes around text in square brackets)",
        Some(b'{') => "an object",
        Some(b'n') => "null",
        _ => return read(text),
    };
    Err(D::Error::custom(format!("expected {what}, found {found}")))
}

/// For `deserialize_with`: a value that may also come as text, as variables from the command line do.
pub fn from_text<'de, D: Deserializer<'de>, T: FromStr<Err: fmt::Display>>(input: D) -> Result<T, D::Error> {
    with_scalar(input, "a single value", |text| {
        text.parse().map_err(|error| D::Error::custom(format!("`{text:.64}` does not fit here: {error}")))
    })
}

/// A map that keeps the order it was written in.
#[derive(Debug, Clone, PartialEq)]
pub struct Entries<K, V>(pub Vec<(K, V)>);

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Serialize, V: Serialize> Serialize for Entries<K, V> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Entries<K, V> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct InOrder<K, V>(PhantomData<(K, V)>);

        impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for InOrder<K, V> {
            type Value = Entries<K, V>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("an object")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Entries)
            }
        }

        input.deserialize_map(InOrder(PhantomData))
    }
}
