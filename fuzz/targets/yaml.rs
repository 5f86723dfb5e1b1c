//! A task file or a config is read or refused, and a task that is read survives being stored.
#![no_main]

use baton_shared::{
    TaskSpec,
    config::Config,
    document::{TaskFile, decode},
    json,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = decode(bytes.to_vec()) else { return };
    if let Err(error) = Config::parse(&text, &[], &|_| None) {
        assert!(!error.cause.is_empty());
    }
    for task in TaskFile::parse(&text).into_iter().flat_map(|file| file.tasks) {
        assert_eq!(TaskSpec::parse(&json::to_text(&task)), Ok(task));
    }
});
