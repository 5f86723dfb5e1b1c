//! JSON kept as the text it came in, so that no number or string is changed by passing through.

mod canonical;
mod compare;
mod parse;
mod scan;
mod value;

use std::{borrow::Cow, collections::HashSet, fmt, str::FromStr, sync::Arc};

use compare::Set;
pub(crate) use compare::{all, any};
pub use parse::{Entries, from_text, parse, with_scalar};
pub use scan::{Token, check_depth, tokens};
use serde::{Deserialize, Deserializer, Serialize, de::DeserializeOwned};
use serde_json::value::RawValue;
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, schema::SchemaType},
};
pub(crate) use value::Value;

use crate::Invalid;

/// Any JSON value, on one line. It is cheap to clone, and equal to another with the same text.
#[derive(Clone, Serialize)]
pub struct Json(Arc<RawValue>);

impl Json {
    pub fn null() -> Self {
        Self(RawValue::NULL.to_owned().into())
    }

    pub fn string(text: &str) -> Self {
        Self::of(&text)
    }

    pub fn encode(value: &impl Serialize) -> Result<Self, serde_json::Error> {
        serde_json::value::to_raw_value(value).map(Self::from_raw)
    }

    /// For Baton's own types, which have no maps with odd keys and so always encode.
    pub fn of(value: &impl Serialize) -> Self {
        Self::encode(value).unwrap_or_else(|_| Self::null())
    }

    pub fn decode<T: DeserializeOwned>(&self) -> Result<T, Invalid> {
        parse(self.text())
    }

    pub fn text(&self) -> &str {
        self.0.get()
    }

    pub fn raw(&self) -> &RawValue {
        &self.0
    }

    /// How many clones of it there are, which all share its memory.
    pub fn clones(&self) -> usize {
        Arc::strong_count(&self.0)
    }

    pub fn is_null(&self) -> bool {
        self.text() == "null"
    }

    pub fn is_object(&self) -> bool {
        self.text().starts_with('{')
    }

    /// Refuses a value that is larger than `bytes` or too deep; `what` names it in the message.
    pub fn check(&self, what: &str, bytes: usize) -> Result<(), Invalid> {
        if self.text().len() > bytes {
            return Err(Invalid::too_large(what, bytes));
        }
        check_depth(self.text())
    }

    /// This object with the members of `over` added or replaced. Anything but an object counts as empty.
    #[must_use]
    pub fn merged(&self, over: &Json) -> Self {
        let over = raw_members(over.text());
        let replaced: HashSet<_> = over.iter().map(|(key, _)| key_name(key)).collect();
        let kept = raw_members(self.text()).into_iter().filter(|(key, _)| !replaced.contains(&key_name(key)));
        let mut text = String::from("{");
        for (key, value) in kept.chain(over) {
            text.extend([if text.len() > 1 { "," } else { "" }, key.get(), ":", value.get()]);
        }
        Self::from_text(text + "}").unwrap_or_default()
    }

    /// Text that is the same for two values that differ only in spacing, escapes or the order of keys.
    pub fn canonical(&self) -> String {
        canonical::canonical(self.text())
    }

    /// As `parse`, with one copy fewer.
    pub(crate) fn from_text(text: String) -> Result<Self, serde_json::Error> {
        RawValue::from_string(text).map(Self::from_raw)
    }

    fn from_raw(raw: Box<RawValue>) -> Self {
        if memchr::memchr2(b'\n', b'\r', raw.get().as_bytes()).is_none() {
            return Self(raw.into());
        }
        let line: String = tokens(raw.get()).map(|token| token.text).collect();
        Self(RawValue::from_string(line).unwrap_or(raw).into())
    }
}

/// An object's keys and values as they are written. Anything else has none.
fn raw_members(text: &str) -> Vec<(&RawValue, &RawValue)> {
    text.starts_with('{').then(|| serde_json::from_str::<Entries<_, _>>(text).ok()).flatten().unwrap_or_default().0
}

/// None where it has half of a surrogate pair.
fn decode_string(written: &str) -> Option<Cow<'_, str>> {
    match written.strip_prefix('"')?.strip_suffix('"')? {
        plain if !plain.contains('\\') => Some(plain.into()),
        _ => serde_json::from_str(written).ok().map(Cow::Owned),
    }
}

/// A key that is no text goes by the way it is written, so that it does not hide the other members.
fn key_name(key: &RawValue) -> Cow<'_, str> {
    decode_string(key.get()).unwrap_or(key.get().into())
}

/// An object's members, in order.
pub fn members(value: &RawValue) -> Option<Vec<(String, &RawValue)>> {
    let named = |(key, value)| (key_name(key).into_owned(), value);
    value.get().starts_with('{').then(|| raw_members(value.get()).into_iter().map(named).collect())
}

pub fn items(value: &RawValue) -> Option<Vec<&RawValue>> {
    value.get().starts_with('[').then(|| serde_json::from_str(value.get()).ok())?
}

pub fn string(value: &RawValue) -> Option<String> {
    value.get().starts_with('"').then(|| serde_json::from_str(value.get()).ok())?
}

/// An object's member by name, or a list's item by index.
pub fn child<'a>(value: &'a RawValue, key: &str) -> Option<&'a RawValue> {
    match members(value) {
        Some(members) => members.into_iter().rfind(|(name, _)| name == key).map(|(_, value)| value),
        None => items(value)?.get(key.parse::<usize>().ok()?).copied(),
    }
}

/// Encodes one of Baton's own types.
pub fn to_text(value: &impl Serialize) -> String {
    to_text_of_about(128, value)
}

/// With room for so many bytes from the start, where it is called for every task.
pub fn to_text_of_about(bytes: usize, value: &impl Serialize) -> String {
    let mut text = Vec::with_capacity(bytes);
    serde_json::to_writer(&mut text, value)
        .ok()
        .and_then(|()| String::from_utf8(text).ok())
        .unwrap_or_else(|| "null".to_owned())
}

impl Default for Json {
    fn default() -> Self {
        Self::null()
    }
}

impl From<&RawValue> for Json {
    fn from(raw: &RawValue) -> Self {
        Self::from_raw(raw.to_owned())
    }
}

impl FromStr for Json {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        parse(text)
    }
}

impl<'de> Deserialize<'de> for Json {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        Box::<RawValue>::deserialize(input).map(Self::from_raw)
    }
}

impl PartialEq for Json {
    fn eq(&self, other: &Self) -> bool {
        self.text() == other.text()
    }
}

impl fmt::Display for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.text())
    }
}

impl fmt::Debug for Json {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.text())
    }
}

impl ToSchema for Json {}
impl PartialSchema for Json {
    fn schema() -> RefOr<Schema> {
        ObjectBuilder::new().schema_type(SchemaType::AnyValue).description(Some("Any JSON value.")).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_pass_through_unchanged_on_one_line() {
        let json: Json =
            "[1e400,\r\n 0.10, 123456789012345678901234567890, {}, [], \"a \\\" \\u0000\"]".parse().unwrap();
        assert_eq!(json.text(), r#"[1e400,0.10,123456789012345678901234567890,{},[],"a \" \u0000"]"#);
    }

    #[test]
    fn canonical_text_ignores_form_but_not_value() {
        let canonical = |text: &str| text.parse::<Json>().unwrap().canonical();
        assert_eq!(canonical(r#"{"b": [1, "é"], "a": 2}"#), canonical(r#"{"a":2,"b":[1,"\u00e9"]}"#));
        assert_ne!(canonical(r#"{"a":2}"#), canonical(r#"{"a":"2"}"#));
    }
}
