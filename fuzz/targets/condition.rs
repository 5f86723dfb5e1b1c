//! The first line is a condition or a pattern, and the rest is the value that it tests.
#![no_main]

use baton_fuzz::{in_scope, value};
use baton_shared::{Json, condition::Condition, json, template::escape};

libfuzzer_sys::fuzz_target!(|text: &str| {
    let (rule, tested) = text.split_once('\n').unwrap_or((text, r#"[{"a":[1,"b"]},2,null]"#));
    match (value(rule), value(tested)) {
        (Some(rule), Some(tested)) => check_condition(&rule, &tested),
        _ => check_pattern(rule, tested),
    }
});

fn holds(condition: &str, tested: &Json) -> Option<bool> {
    let condition = Condition::parse(&condition.parse().unwrap()).ok()?;
    in_scope(tested, |scope| condition.holds(scope).ok())
}

fn check_condition(rule: &Json, tested: &Json) {
    let opposite = holds(&format!(r#"{{"not":{rule}}}"#), tested).map(|holds| !holds);
    assert_eq!(holds(rule.text(), tested), opposite);
    assert_eq!(holds(r#"{"0":{"eq":"[kws.a]"}}"#, tested), Some(true));
    // The first search of a list looks at each item, and the second uses an index.
    if json::items(tested.raw()).is_some() {
        let has = format!(r#"{{"has":{}}}"#, escape(rule));
        assert_ne!(
            holds(&format!(r#"[{{"0":{has},"not":{{"0":{has}}}}},{{"not":{{"0":{has}}},"0":{has}}}]"#), tested),
            Some(true)
        );
    }
}

/// The first release searched with `regex-lite`.
fn check_pattern(pattern: &str, text: &str) {
    let condition = format!(r#"{{"0":{{"match":{}}}}}"#, escape(&Json::string(pattern)));
    let found = Condition::parse(&condition.parse().unwrap()).map(|_| holds(&condition, &Json::string(text)));
    let Ok(released) = regex_lite::RegexBuilder::new(pattern).size_limit(64 * 1024).build() else { return };
    match found {
        // It read `a(?i)+` as `a+`, which nobody means.
        Err(error) => assert!(error.cause.contains("repetition operator missing"), "{pattern:?}: {error}"),
        Ok(found) => assert_eq!(found, Some(released.is_match(text)), "{pattern:?} in {text:?}"),
    }
}
