//! Files at a limit are read, and files past it are refused with its name.

use baton_shared::{
    config::Config,
    document::TaskFile,
    limits::{MIB, YAML_VALUES},
};

const TASK: &str = r#"{"commands": [{"method": "echo"}]}"#;

#[track_caller]
fn assert_refused(text: &str, cause: &str) {
    let error = TaskFile::parse(text).unwrap_err().to_string();
    assert!(error.contains(cause), "{error}");
}

fn with_meta(meta: &str) -> String {
    format!("commands: [{{method: echo}}]\nmeta:\n  {meta}")
}

#[test]
fn depth_is_limited_in_every_style() {
    let styles: [fn(usize) -> String; 4] = [
        |levels| format!("{}1{}", "[".repeat(levels), "]".repeat(levels)),
        |levels| format!("{}1{}", "[']', ".repeat(levels), "]".repeat(levels)),
        |levels| format!("{}1", "- ".repeat(levels)),
        |levels| (0..levels).map(|level| format!("{}a:\n  ", " ".repeat(level))).collect(),
    ];
    for style in styles {
        assert!(TaskFile::parse(&with_meta(&style(63))).is_ok());
        assert!(TaskFile::parse(&format!("tasks:\n- {}", with_meta(&style(63)).replace('\n', "\n  "))).is_ok());
        assert_refused(&with_meta(&style(64)), "64 levels");
        assert_refused(&with_meta(&style(3_000)), "64 levels");
    }
    let chain: String = (0..100).map(|n| format!("- &l{} [*l{n}]\n  ", n + 1)).collect();
    assert_refused(&with_meta(&format!("- &l0 x\n  {chain}")), "64 levels");
}

#[test]
fn tasks_are_counted_in_every_form() {
    let forms: [fn(usize) -> String; 4] = [
        |count| format!("[{}]", vec![TASK; count].join(",")),
        |count| format!("{TASK}\n").repeat(count),
        |count| format!("- {TASK}\n").repeat(count),
        |count| format!("---\n{TASK}\n").repeat(count),
    ];
    for form in forms {
        assert_eq!(TaskFile::parse(&form(10_000)).unwrap().tasks.len(), 10_000);
        assert_refused(&form(10_001), "limit of 10000 tasks");
    }
}

#[test]
fn size_is_limited_with_aliases_expanded() {
    assert_refused(&with_meta(&"x".repeat(4 * MIB)), "the task is larger than the limit of 4 MiB");
    assert_refused(&with_meta(&format!("[&a {}, {}]", "x".repeat(MIB), "*a,".repeat(5))), "limit of 4 MiB");
    assert_refused(&with_meta(&format!("[&a {}, {}]", "x".repeat(MIB), "*a,".repeat(65))), "aliases expand");
    let bomb: String = (0..30).map(|n| format!("- &l{} [*l{n}, *l{n}, *l{n}]\n  ", n + 1)).collect();
    assert_refused(&with_meta(&format!("- &l0 []\n  {bomb}")), "aliases expand");
    assert_refused(&with_meta(&format!("[{}]", "1,".repeat(YAML_VALUES))), "2000000 keys and values");
}

#[test]
fn variables_cannot_multiply_or_nest_without_end() {
    let error = |uses: usize| {
        let level = |n: usize| format!("  v{}: [{}]\n", n + 1, format!("'[v{n}]',").repeat(uses));
        let text = format!("vars:\n  v0: {}\n{}", "x".repeat(100), (0..100).map(level).collect::<String>());
        Config::parse(&text, &[], &|_| None).unwrap_err().cause
    };
    assert!(error(9).contains("what the variables expand to"));
    assert!(error(1).contains("64 levels"));
}
