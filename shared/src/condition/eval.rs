//! Decides a condition.

use std::cmp::Ordering;

use regex_lite::RegexBuilder;
use serde_json::value::RawValue;

use super::{Aggregate, Operator, Test};
use crate::{
    Failure, Invalid, Json, json,
    template::{self, Scope},
};

pub(super) fn test(rule: &Test, value: &RawValue, scope: &Scope) -> Result<bool, Failure> {
    match rule {
        Test::All(rules) => none_gives(false, rules.iter().map(|rule| test(rule, value, scope))),
        Test::Any(rules) => none_gives(true, rules.iter().map(|rule| test(rule, value, scope))).map(|none| !none),
        Test::Not(rule) => test(rule, value, scope).map(|holds| !holds),
        Test::At(path, rule) => {
            let found = path.start(scope).map(|(root, keys)| follow(root.raw(), keys)).unwrap_or_default();
            test(rule, found.raw(), scope)
        }
        Test::Compare(operator, operand) => {
            compare(*operator, value, template::render(operand, scope)?.raw()).map_err(|error| {
                Failure::new(Failure::TEMPLATE, format!("the condition's operand {operand:.200}: {error}"))
            })
        }
        Test::Aggregate(kind, rule) => aggregate(*kind, rule, value, scope),
    }
}

fn none_gives(unwanted: bool, mut outcomes: impl Iterator<Item = Result<bool, Failure>>) -> Result<bool, Failure> {
    outcomes.find(|outcome| *outcome != Ok(!unwanted)).transpose().map(|found| found.is_none())
}

/// A missing key gives null, and a name applied to a list is applied to each of its items.
fn follow(value: &RawValue, keys: &[String]) -> Json {
    let Some((key, rest)) = keys.split_first() else { return value.into() };
    match json::items(value) {
        Some(items) if key.parse::<usize>().is_err() => {
            Json::of(&items.into_iter().map(|item| follow(item, keys)).collect::<Vec<_>>())
        }
        _ => json::child(value, key).map(|child| follow(child, rest)).unwrap_or_default(),
    }
}

/// Fails where the operand is of the wrong kind, whatever the value.
pub(super) fn compare(operator: Operator, value: &RawValue, operand: &RawValue) -> Result<bool, Invalid> {
    let ordered = |wanted: fn(Ordering) -> bool| match operand.get().as_bytes().first() {
        Some(b'[' | b'{' | b't' | b'f') => Err(Invalid::new("expected a number or text")),
        _ => Ok(order(value, operand).is_some_and(wanted)),
    };
    match operator {
        Operator::Eq => Ok(equal(value, operand)),
        Operator::Ne => Ok(!equal(value, operand)),
        Operator::Gt => ordered(Ordering::is_gt),
        Operator::Ge => ordered(Ordering::is_ge),
        Operator::Lt => ordered(Ordering::is_lt),
        Operator::Le => ordered(Ordering::is_le),
        Operator::In => contains(operand, value).ok_or_else(|| Invalid::new("expected a list, an object or text")),
        Operator::Has => Ok(contains(value, operand).unwrap_or(false)),
        Operator::Match | Operator::Like => {
            let pattern = json::string(operand).ok_or_else(|| Invalid::new("expected a pattern, as text"))?;
            let pattern = if operator == Operator::Like { like(&pattern) } else { pattern };
            let pattern = RegexBuilder::new(&pattern).size_limit(64 * 1024).build();
            let pattern = pattern.map_err(|error| Invalid::new(format!("not a regular expression: {error}")))?;
            Ok(json::string(value).is_some_and(|text| pattern.is_match(&text)))
        }
    }
}

fn like(pattern: &str) -> String {
    format!("(?s)^{}$", regex_lite::escape(pattern).replace('%', ".*").replace('_', "."))
}

fn contains(whole: &RawValue, part: &RawValue) -> Option<bool> {
    if let Some(items) = json::items(whole) {
        return Some(items.into_iter().any(|item| equal(item, part)));
    }
    let part = json::string(part);
    match json::members(whole) {
        Some(members) => Some(members.iter().any(|(key, _)| Some(key) == part.as_ref())),
        None => json::string(whole).map(|text| part.is_some_and(|part| text.contains(&part))),
    }
}

fn equal(a: &RawValue, b: &RawValue) -> bool {
    if let (Some(a), Some(b)) = (json::items(a), json::items(b)) {
        return a.len() == b.len() && a.iter().zip(b).all(|(a, b)| equal(a, b));
    }
    if let (Some(mut a), Some(mut b)) = (json::members(a), json::members(b)) {
        a.sort_by(|x, y| x.0.cmp(&y.0));
        b.sort_by(|x, y| x.0.cmp(&y.0));
        return a.len() == b.len() && a.iter().zip(b).all(|(a, b)| a.0 == b.0 && equal(a.1, b.1));
    }
    a.get() == b.get() || order(a, b) == Some(Ordering::Equal)
}

/// Text is ordered with text and numbers with numbers; integers exactly.
fn order(a: &RawValue, b: &RawValue) -> Option<Ordering> {
    if let (Some(a), Some(b)) = (json::string(a), json::string(b)) {
        return Some(a.cmp(&b));
    }
    let [(a_sign, a_digits), (b_sign, b_digits)] =
        [a, b].map(|n| n.get().split_at(usize::from(n.get().starts_with('-'))));
    if a_sign == b_sign && a_digits.bytes().chain(b_digits.bytes()).all(|byte| byte.is_ascii_digit()) {
        let order = (a_digits.len(), a_digits).cmp(&(b_digits.len(), b_digits));
        return Some(if a_sign.is_empty() { order } else { order.reverse() });
    }
    a.get().parse::<f64>().ok()?.partial_cmp(&b.get().parse().ok()?)
}

fn aggregate(kind: Aggregate, rule: &Test, value: &RawValue, scope: &Scope) -> Result<bool, Failure> {
    let items = json::items(value).unwrap_or_default();
    let present = || items.iter().copied().filter(|item| item.get() != "null");
    let extreme = |wanted| present().reduce(|a, b| if order(b, a) == Some(wanted) { b } else { a }).map(Json::from);
    let each = || items.iter().map(|item| test(rule, item, scope));
    let total = match kind {
        Aggregate::Sum => sum(&present().collect::<Vec<_>>()),
        Aggregate::Min => extreme(Ordering::Less),
        Aggregate::Max => extreme(Ordering::Greater),
        Aggregate::Len => {
            let other =
                json::members(value).map(|all| all.len()).or(json::string(value).map(|text| text.chars().count()));
            Some(Json::of(&other.unwrap_or(items.len())))
        }
        Aggregate::All if !value.get().starts_with('[') => return Ok(false),
        Aggregate::All if asks_for_truth(rule) => Some(Json::of(&items.iter().all(|item| truthy(item)))),
        Aggregate::Any if asks_for_truth(rule) => Some(Json::of(&items.iter().any(|item| truthy(item)))),
        Aggregate::All => return none_gives(false, each()),
        Aggregate::Any => return none_gives(true, each()).map(|none| !none),
    };
    test(rule, total.unwrap_or_default().raw(), scope)
}

fn sum(items: &[&RawValue]) -> Option<Json> {
    let exact = items.iter().try_fold(0i128, |total, item| total.checked_add(item.get().parse().ok()?));
    let rounded = || items.iter().map(|item| item.get().parse::<f64>().ok()).sum::<Option<f64>>();
    exact.map(|total| Json::of(&total)).or_else(|| rounded().map(|total| Json::of(&total)))
}

/// `{all: false}` asks whether all items are true; any other test is put to each item.
fn asks_for_truth(rule: &Test) -> bool {
    match rule {
        Test::Compare(Operator::Eq | Operator::Ne, operand) => matches!(operand.text(), "true" | "false"),
        Test::All(rules) => matches!(rules.as_slice(), [rule] if asks_for_truth(rule)),
        _ => false,
    }
}

fn truthy(value: &RawValue) -> bool {
    !matches!(value.get(), "null" | "false" | "\"\"" | "[]" | "{}") && value.get().parse::<f64>() != Ok(0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_of_any_size_are_ordered_exactly() {
        let huge = |sign, last| format!("{sign}1{}{last}", "0".repeat(400));
        let rising =
            [huge("-", 1), huge("-", 0), "-9".into(), "0".into(), "9".into(), "10".into(), huge("", 0), huge("", 1)];
        let rising = rising.map(|text| text.parse::<Json>().unwrap());
        assert!(rising.windows(2).all(|pair| order(pair[0].raw(), pair[1].raw()) == Some(Ordering::Less)));
    }
}
