//! Times and durations in a file that are valid, but may not be what was meant.

use serde_json::value::RawValue;

use crate::{Invalid, Stage, TimeInput, json, limits, time::has_capital_m};

/// They hold the user's own values, whatever their keys are called.
const FREE_FORM: [&str; 6] = ["kws", "meta", "condition", "data", "vars", "methods"];
/// September 2001, in UNIX milliseconds. An earlier time is hardly a date.
const LONG_AGO: i64 = 1_000_000_000_000;

pub(super) fn find(value: &RawValue) -> Vec<Invalid> {
    let may_have_any = value.get().contains("next_run") || has_capital_m(value.get());
    if may_have_any { within(value, 0) } else { Vec::new() }
}

fn within(value: &RawValue, depth: usize) -> Vec<Invalid> {
    let mut found = Vec::new();
    if depth > limits::DEPTH {
        return found;
    }
    for (index, item) in json::items(value).into_iter().flatten().enumerate() {
        found.extend(within(item, depth + 1).into_iter().map(|doubt| doubt.within(format!("[{index}]"))));
    }
    let members = json::members(value).unwrap_or_default();
    let method = members.iter().find(|(key, _)| key == "method").and_then(|(_, method)| json::string(method));
    for (key, member) in members {
        let doubts = match key.as_str() {
            "retention" | "failure_retention" | "delay" | "max_timeout" | "timer" => Vec::from_iter(months(member)),
            "next_run" => Vec::from_iter(long_past(member)),
            "params" if !matches!(method.as_deref(), Some(Stage::TIMER | Stage::MAP)) => continue,
            key if FREE_FORM.contains(&key) || key == "items" => continue,
            _ => within(member, depth + 1),
        };
        found.extend(doubts.into_iter().map(|doubt| doubt.within(&key)));
    }
    found
}

fn months(value: &RawValue) -> Option<Invalid> {
    let text = json::string(value).filter(|text| has_capital_m(text))?;
    Some(Invalid::new(format!("the M of `{text:.40}` is read as months; write `m` for minutes, or `months`")))
}

fn long_past(value: &RawValue) -> Option<Invalid> {
    let text = json::string(value).unwrap_or_else(|| value.get().to_owned());
    match text.parse() {
        // 0 is the usual way to say "at once".
        Ok(TimeInput::Exact(time)) if text.trim().parse::<f64>().is_ok() && (1..LONG_AGO).contains(&time.millis()) => {
            let advice = "write a time like 2030-01-31T09:00:00Z, or use `delay`";
            Some(Invalid::new(format!(
                "`{text:.40}` is read as UNIX seconds, which is {time}, so it is due at once; {advice}"
            )))
        }
        _ => None,
    }
}
