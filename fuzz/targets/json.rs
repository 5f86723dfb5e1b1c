//! Scanning, canonical text and merging agree with `serde_json`.
#![no_main]

use baton_shared::{Json, TaskSpec, json};
use serde_json::Value;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let tokens: Vec<_> = json::tokens(text).collect();
    assert!(tokens.iter().all(|token| !token.text.is_empty() && text[token.start..].starts_with(token.text)));
    let _ = (TaskSpec::parse(text), baton_shared::task::split_batch(text));
    let Some(value) = baton_fuzz::value(text) else { return };
    assert!(!value.text().contains(['\n', '\r']));
    let tight: Json = tokens.iter().map(|token| token.text).collect::<String>().parse().unwrap();
    assert_eq!(value.canonical(), plainly_canonical(&value));
    assert!(value.merged(&value).is_object());
    if let Ok(read) = serde_json::from_str::<Value>(text) {
        assert_eq!(serde_json::from_str::<Value>(tight.text()).unwrap(), read);
        assert_eq!(tight.canonical(), value.canonical());
        if read.is_object() {
            assert_eq!(value.merged(&tight).decode::<Value>().unwrap(), read);
        }
    }
});

/// The definition, which is slow for values that are deep.
fn plainly_canonical(value: &Json) -> String {
    if let Ok(json::Entries::<String, Json>(mut members)) = value.decode() {
        members.sort_by(|a, b| a.0.cmp(&b.0));
        let members =
            Vec::from_iter(members.iter().map(|(key, value)| format!("{key:?}:{}", plainly_canonical(value))));
        format!("{{{}}}", members.join(","))
    } else if let Ok(items) = value.decode::<Vec<Json>>() {
        format!("[{}]", Vec::from_iter(items.iter().map(plainly_canonical)).join(","))
    } else {
        value.decode::<String>().map_or_else(|_| value.to_string(), |text| format!("{text:?}"))
    }
}
