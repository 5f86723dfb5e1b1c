//! Random input that is close enough to the real thing to get past the first check.

use baton_shared::Json;
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
    sample::{Index, select},
};

pub fn quoted(text: &str) -> String {
    Json::string(text).to_string()
}

/// JSON of any size of number and any script, with `text` for its strings and `key` for its keys.
pub fn json_of(
    text: impl Strategy<Value = String> + 'static,
    key: impl Strategy<Value = String> + Clone + 'static,
) -> impl Strategy<Value = String> {
    let leaf = prop_oneof![
        "null|true|false|0",
        r"-?[1-9][0-9]{0,45}(\.[0-9]{1,25})?([eE][+-]?[0-9]{1,3})?",
        text.prop_map(|text| quoted(&text)),
    ];
    leaf.prop_recursive(4, 24, 4, move |value| {
        let member = |(key, value): (String, String)| format!("{}:{value}", quoted(&key));
        prop_oneof![
            vec(value.clone(), 0..4).prop_map(|items| format!("[{}]", items.join(","))),
            btree_map(key.clone(), value, 0..4)
                .prop_map(move |members| format!("{{{}}}", Vec::from_iter(members.into_iter().map(member)).join(","))),
        ]
    })
}

/// None of its strings is a template.
pub fn plain_json() -> impl Strategy<Value = String> {
    json_of("([^\\[`](?s:.){0,8})?", "(?s:.){0,4}")
}

pub fn word(words: &'static str) -> impl Strategy<Value = String> + Clone {
    select(Vec::from_iter(words.split(' ').map(str::to_owned)))
}

/// One of `samples` with a few pieces cut out, repeated or put in.
pub fn damaged(samples: &'static [&'static str]) -> impl Strategy<Value = String> {
    let marks =
        "[ ] { } \" ' : , - # &a *a <<: ! | > ? \\ \n \r \t \0 \u{FEFF} --- null 0 -1 1e999 18446744073709551616 .nan";
    let edit = (any::<Index>(), 0..6usize, prop_oneof![word(marks), "(?s:.){0,3}"], 0..3usize);
    (select(samples), vec(edit, 1..4)).prop_map(|(sample, edits)| {
        let mut text: Vec<char> = sample.chars().collect();
        for (at, length, insert, copies) in edits {
            let at = at.index(text.len() + 1);
            let cut = at..text.len().min(at + length);
            let piece = text[cut.clone()].repeat(copies);
            text.splice(cut, piece.into_iter().chain(insert.chars()));
        }
        text.into_iter().collect()
    })
}
