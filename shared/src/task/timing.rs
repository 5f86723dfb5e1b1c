//! The fields that say when a task may run, apart from its schedule.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{RefOr, Schema},
};

use crate::{Invalid, Label, Span, TimeInput, json, time};

/// By when a task must have begun.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Expiry {
    /// Its submission, or for a cron task the time of each run.
    After(Span),
    At(TimeInput),
}

impl Expiry {
    /// About 31 years, and as UNIX seconds a day in 2001. A number from here on is a time.
    const FIRST_TIME: Span = Span::seconds(1_000_000_000);

    fn read(text: &str) -> Result<Self, Invalid> {
        match (text.parse::<Span>(), text.parse::<TimeInput>()) {
            _ if time::has_capital_m(text) => Err(Invalid::new("its M would be months; write `m` for minutes")),
            (Ok(span), _) if span.get().is_zero() => Err(Invalid::new("must be more than 0")),
            (Ok(span), _) if span < Self::FIRST_TIME => Ok(Self::After(span)),
            (_, Ok(time)) if text.trim().parse::<f64>().is_err() || text.trim().len() >= 10 => Ok(Self::At(time)),
            _ => Err(Invalid::new(format!("`{text:.40}` is neither a duration such as 10m, nor a time"))),
        }
    }
}

impl<'de> Deserialize<'de> for Expiry {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a duration or a time", |text| Self::read(text).map_err(D::Error::custom))
    }
}

impl ToSchema for Expiry {}
impl PartialSchema for Expiry {
    fn schema() -> RefOr<Schema> {
        time::number_or_text("A duration, or a time. A number is seconds, or from 1000000000 on UNIX seconds.")
    }
}

/// How long a task may wait while its application has no live executor.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum QueueTimeout {
    After(Span),
    Never,
}

impl fmt::Display for QueueTimeout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::After(span) => span.fmt(f),
            Self::Never => f.write_str("never"),
        }
    }
}

impl Serialize for QueueTimeout {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::After(span) => span.serialize(output),
            Self::Never => output.serialize_str("never"),
        }
    }
}

impl<'de> Deserialize<'de> for QueueTimeout {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let read = |text: &str| match text.parse::<Span>() {
            _ if text.trim().eq_ignore_ascii_case("never") => Ok(Self::Never),
            _ if time::has_capital_m(text) => Err("its M would be months; write `m` for minutes".to_owned()),
            Ok(span) if span.get().is_zero() => Err("must be more than 0; for no limit, write `never`".to_owned()),
            Ok(span) => Ok(Self::After(span)),
            Err(_) => Err(format!("`{text:.40}` is neither a duration such as 10m, nor `never`")),
        };
        json::with_scalar(input, "a duration or `never`", |text| read(text).map_err(D::Error::custom))
    }
}

impl ToSchema for QueueTimeout {}
impl PartialSchema for QueueTimeout {
    fn schema() -> RefOr<Schema> {
        time::number_or_text("A duration, or `never`. A number is seconds.")
    }
}

/// The task waits until no other with its key has been submitted for `period`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Debounce {
    pub key: Label,
    #[serde(deserialize_with = "time::short")]
    pub period: Span,
    /// From the first submission.
    #[serde(default, deserialize_with = "time::short", skip_serializing_if = "Option::is_none")]
    pub max_wait: Option<Span>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expiry_is_a_duration_or_a_time_and_reads_back_as_the_same() {
        for (text, is_duration) in [("90", true), ("2h", true), ("1893456000", false), ("2030-01-31", false)] {
            let expiry = Expiry::read(text).unwrap();
            assert_eq!(matches!(expiry, Expiry::After(_)), is_duration, "{text}");
            assert_eq!(json::parse::<Expiry>(&json::to_text(&expiry)).unwrap(), expiry);
        }
        for text in ["0", "-1", "5M", "soon", "40years"] {
            assert!(Expiry::read(text).is_err(), "{text}");
        }
    }
}
