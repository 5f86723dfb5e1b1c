//! Times and durations, to the millisecond.

use std::{fmt, ops::Add, str::FromStr, time::Duration};

use chrono::{DateTime, NaiveDate, NaiveDateTime, NaiveTime, SecondsFormat, Utc};
use jiff::tz::{AmbiguousOffset, Offset};
use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{DeserializeOwned, Error},
};
use utoipa::{
    PartialSchema, ToSchema,
    openapi::{ObjectBuilder, RefOr, Schema, Type, schema::SchemaType},
};

use crate::{Invalid, Json, json, zones::Zone};

/// Milliseconds since 1970, written as RFC 3339 in UTC.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(i64);

impl Timestamp {
    /// The end of the year 9999, the last that RFC 3339 can write.
    const LAST: i64 = 253_402_300_799_000;

    pub fn now() -> Self {
        Self::from_millis(Utc::now().timestamp_millis())
    }

    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, Self::LAST))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn to_utc(self) -> DateTime<Utc> {
        DateTime::from_timestamp_millis(self.0).unwrap_or_default()
    }

    /// Zero if `earlier` is later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0 - earlier.0).unwrap_or(0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self::from_millis(self.0.saturating_add(i64::try_from(span.as_millis()).unwrap_or(i64::MAX)))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.to_utc().to_rfc3339_opts(SecondsFormat::AutoSi, true))
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        TimeInput::deserialize(input).map(|time| time.resolve(&Zone::UTC))
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(self)
    }
}

/// A time as a user gives it: UNIX seconds, RFC 3339 with or without an offset, or a date for its midnight.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TimeInput {
    Exact(Timestamp),
    Local(NaiveDateTime),
}

impl TimeInput {
    /// A local time that repeats is its first occurrence; one that is skipped is the end of the gap.
    pub fn resolve(self, zone: &Zone) -> Timestamp {
        match self {
            Self::Exact(time) => time,
            Self::Local(local) => {
                let millis = local.and_utc().timestamp_millis();
                Timestamp::from_millis(in_zone(millis, zone).unwrap_or(millis))
            }
        }
    }
}

/// The time at which the zone's clocks show what clocks in UTC show at `millis`.
fn in_zone(millis: i64, zone: &Zone) -> Option<i64> {
    let shown = Offset::UTC.to_datetime(jiff::Timestamp::from_millisecond(millis).ok()?);
    let choices = zone.0.to_ambiguous_timestamp(shown);
    let (is_skipped, earlier) = (matches!(choices.offset(), AmbiguousOffset::Gap { .. }), choices.earlier().ok()?);
    Some(if is_skipped { zone.0.following(earlier).next()?.timestamp() } else { earlier }.as_millisecond())
}

/// Digits such as 20240305 or 202403050900. As UNIX seconds they are in 1970, or thousands of years away.
fn as_compact_date(text: &str) -> Option<NaiveDate> {
    let fits = matches!(text.len(), 8 | 12) && text.starts_with("20") && text.bytes().all(|byte| byte.is_ascii_digit());
    fits.then(|| NaiveDate::parse_from_str(&text[..8], "%Y%m%d").ok())?
}

impl FromStr for TimeInput {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let text = text.trim();
        if let Some(date) = as_compact_date(text) {
            let advice = format!("write it like {date} or {date}T09:00:00Z");
            return Err(Invalid::new(format!("`{text}` looks like a date, but a number is UNIX seconds; {advice}")));
        }
        if let Ok(seconds) = text.parse::<f64>() {
            let millis = (seconds * 1000.0).round();
            if !(0.0..=Timestamp::LAST as f64).contains(&millis) {
                return Err(Invalid::new(format!("`{text:.40}` is not between 1970 and 9999 as UNIX seconds")));
            }
            return Ok(Self::Exact(Timestamp(millis as i64)));
        }
        if let Ok(time) = text.parse::<DateTime<Utc>>() {
            return Ok(Self::Exact(Timestamp::from_millis(time.timestamp_millis())));
        }
        let local = text.replacen([' ', 't'], "T", 1);
        let read = ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M"].map(|form| NaiveDateTime::parse_from_str(&local, form));
        // With fewer digits, 05-03-27 would be a day in the year 5.
        let date = || NaiveDate::parse_from_str(text, "%Y-%m-%d").ok().filter(|_| text.find('-') == Some(4));
        read.into_iter()
            .find_map(Result::ok)
            .or_else(|| Some(date()?.and_time(NaiveTime::MIN)))
            .map(Self::Local)
            .ok_or_else(|| {
                Invalid::new(format!(
                    "`{text:.40}` is not a time; write it like 2030-01-31T09:00:00Z, or as UNIX seconds"
                ))
            })
    }
}

impl<'de> Deserialize<'de> for TimeInput {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a time", |text| text.parse().map_err(D::Error::custom))
    }
}

impl Serialize for TimeInput {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Exact(time) => time.serialize(output),
            Self::Local(local) => output.collect_str(local),
        }
    }
}

/// A duration, read from seconds or from text such as `2h 30m`, and written as seconds.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(Duration);

impl Span {
    /// A century: far enough, and safe to add to any clock.
    const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn get(self) -> Duration {
        self.0
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(Duration::from_millis(duration.min(Self::LONGEST).as_nanos().div_ceil(1_000_000) as u64))
    }
}

impl FromStr for Span {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let duration = match text.trim().parse::<f64>() {
            // To the nearest millisecond: a float can be a hair above the one that was written.
            Ok(seconds) if seconds >= 0.001 => Some(Duration::from_millis((seconds * 1000.0).round() as u64)),
            Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
            Err(_) => humantime::parse_duration(text.trim()).ok(),
        };
        duration.filter(|duration| *duration <= Self::LONGEST).map(Self::from).ok_or_else(|| {
            Invalid::new(format!(
                "`{text:.40}` is not a duration from 0 to 100 years; write seconds, or text like 500ms, 5m or 2h 30m"
            ))
        })
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_duration(self.0).fmt(f)
    }
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        json::with_scalar(input, "a duration", |text| text.parse().map_err(D::Error::custom))
    }
}

impl Serialize for Span {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        match self.0.subsec_nanos() {
            0 => output.serialize_u64(self.0.as_secs()),
            _ => output.serialize_f64(self.0.as_millis() as f64 / 1000.0),
        }
    }
}

/// The delay before a retry that so many have gone before. It doubles with each, and up to a quarter is added, by `chance`
/// from 0 to 1, so that tasks that failed together do not return together. A `first` above the cap is used unchanged.
pub fn backoff(first: Duration, retries: u32, chance: f64) -> Duration {
    const LONGEST: Duration = Duration::from_secs(600);
    let doubled = first.saturating_mul(2u32.saturating_pow(retries)).min(LONGEST);
    doubled.mul_f64(1.0 + chance / 4.0).min(LONGEST).max(first)
}

/// As in `5M`, which is five months.
pub(crate) fn has_capital_m(text: &str) -> bool {
    text.match_indices('M').any(|(at, _)| {
        text[..at].trim_end().ends_with(|c: char| c.is_ascii_digit())
            && !text[at + 1..].starts_with(char::is_alphabetic)
    })
}

/// For `deserialize_with`: a duration that is never meant in months, so that `5M` is surely a slip.
pub(crate) fn short<'de, D: Deserializer<'de>, T: DeserializeOwned>(input: D) -> Result<T, D::Error> {
    let value = Json::deserialize(input)?;
    if let Some(text) = json::string(value.raw()).filter(|text| has_capital_m(text)) {
        return Err(D::Error::custom(format!("the M of `{text:.40}` would be months; write `m` for minutes")));
    }
    value.decode().map_err(D::Error::custom)
}

/// A duration in its two largest units at most.
pub fn brief(duration: Duration) -> String {
    match duration.as_secs() {
        0 => format!("{}ms", duration.as_millis()),
        1..10 => format!("{:.1}s", duration.as_secs_f64()),
        seconds @ 10..60 => format!("{seconds}s"),
        seconds @ 60..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
        seconds @ 3600..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
        seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
    }
}

pub(crate) fn number_or_text(description: &str) -> RefOr<Schema> {
    let kinds = SchemaType::from_iter([Type::Number, Type::String]);
    ObjectBuilder::new().schema_type(kinds).description(Some(description)).into()
}

impl ToSchema for Span {}
impl PartialSchema for Span {
    fn schema() -> RefOr<Schema> {
        number_or_text("Seconds, or on input text such as `500ms` or `2h 30m`.")
    }
}

impl ToSchema for TimeInput {}
impl PartialSchema for TimeInput {
    fn schema() -> RefOr<Schema> {
        number_or_text("UNIX seconds, or RFC 3339. With no offset it is read in the task's time zone.")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn durations_are_seconds_or_text() {
        for (text, millis) in [("1.5", 1500), ("0.1", 100), ("500ms", 500), ("2h 30m", 9_000_000), ("0", 0)] {
            assert_eq!(text.parse::<Span>().unwrap().get().as_millis(), millis, "{text}");
        }
        for text in ["-1", "soon", "1e400", "NaN", "1000years"] {
            assert!(text.parse::<Span>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_time_with_no_offset_is_local() {
        let zone = crate::zones::zone(Some("America/New_York")).unwrap();
        let read = |text: &str| text.parse::<TimeInput>().unwrap().resolve(&zone).to_string();
        assert_eq!(read("2030-01-31 09:00:00"), "2030-01-31T14:00:00Z");
        assert_eq!(read("2030-01-31 09:00:00+01:00"), "2030-01-31T08:00:00Z");
        assert_eq!(read("1893456000.5"), "2030-01-01T00:00:00.500Z");
        assert_eq!(read("2030-03-10T02:30:00"), "2030-03-10T07:00:00Z");
        assert!("1893456000000".parse::<TimeInput>().is_err(), "milliseconds are a mistake, not a far future");
    }

    #[test]
    fn durations_are_short() {
        let shown = [20, 1500, 59_999, 61_000, 7_260_000, 90_000_000].map(|ms| brief(Duration::from_millis(ms)));
        assert_eq!(shown, ["20ms", "1.5s", "59s", "1m 1s", "2h 1m", "1d 1h"]);
    }
}
