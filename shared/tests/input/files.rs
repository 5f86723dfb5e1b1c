//! Task and config files as people save them.

use baton_shared::{
    Invalid, Json,
    config::{Config, Scope},
    document::{TaskFile, decode},
};

const TASKS: &str = "\
- id: 1042
  description: |
    Café
    order
  kws: {total: 0.10, zip: '007'}
  restart_policy: FIRST
  commands:
    - method: echo
      params: \"[kws.total]\"
";
const EXPECTED: &str = r#"[{"commands":[{"method":"echo","params":"[kws.total]"}],"id":"1042","kws":{"total":0.10,"zip":"007"},"restart_policy":"FIRST","description":"Café\norder\n"}]"#;

const CONFIG: &str = "\
main: {name: billing}
vars: {lease: 7s}
services:
  - cls: RedisListener
    settings: {topic: manager, scope: USER}
  - cls: TaskManager
    settings:
      lease: \"[lease]\"
";

fn tasks(bytes: impl Into<Vec<u8>>) -> Result<String, Invalid> {
    Ok(Json::of(&TaskFile::parse(&decode(bytes.into())?)?.tasks).to_string())
}

/// The same text, as editors and shells write it.
fn saved(text: &str) -> Vec<Vec<u8>> {
    let layouts = [
        text.to_owned(),
        text.replace('\n', "\r\n"),
        text.replace('\n', "\r"),
        format!("\n\n{text}\n\n"),
        text.trim_end().to_owned(),
        format!("{text}\x1A"),
    ];
    let texts = layouts.into_iter().flat_map(|text| [format!("\u{FEFF}{text}"), text]);
    let encodings = |text: String| {
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        [utf16(u16::to_le_bytes), utf16(u16::to_be_bytes), text.into_bytes()]
    };
    texts.flat_map(encodings).collect()
}

#[test]
fn a_task_file_gives_the_same_tasks_however_it_is_saved() {
    let marked = format!("%YAML 1.2\n---\n# nightly\n{}...\n---\n", TASKS.replace("FIRST", "First"));
    let one_a_line = format!("{}\n", &EXPECTED[1..EXPECTED.len() - 1]);
    for bytes in [TASKS, &marked, EXPECTED, &one_a_line].into_iter().flat_map(saved) {
        assert_eq!(tasks(&*bytes).as_deref(), Ok(EXPECTED), "{}", bytes.escape_ascii());
    }
}

#[test]
fn a_config_gives_the_same_settings_however_it_is_saved() {
    let split = CONFIG.replace("services:", "---\nservices:").replace("USER", "user");
    for bytes in [CONFIG, &split].into_iter().flat_map(saved) {
        let config = Config::parse(&decode(bytes).unwrap(), &[], &|_| None).unwrap();
        let lease = config.manager.unwrap().lease.get().as_secs();
        assert_eq!((config.name.as_str(), config.listeners[0].scope, lease), ("billing", Scope::User, 7));
    }
}

#[test]
fn a_code_page_is_named_as_the_cause() {
    let latin1: Vec<u8> = TASKS.chars().map(|c| c as u8).collect();
    let error = tasks(latin1).unwrap_err().to_string();
    assert!(error.starts_with("line 3: byte 0xE9") && error.contains("legacy encoding"), "{error}");
}

#[test]
fn an_anchor_that_is_given_twice_is_refused_and_not_misread() {
    let error = tasks("commands: [{method: echo}]\nkws:\n  a: &x 1\n  b: &x 2\n  c: *x\n  d: &y 3").unwrap_err();
    assert!(error.to_string().starts_with("line 4: the anchor `&x` is given twice"), "{error}");
    let document = |n| format!("---\ncommands: [{{method: echo, params: [&x {n}, *x]}}]\n");
    let both = tasks(document(1) + &document(2)).unwrap();
    assert!(both.contains("[1,1]") && both.contains("[2,2]"), "{both}");
}

#[test]
fn a_number_that_json_lacks_is_refused_and_not_read_as_text() {
    let with = |value: &str| tasks(format!(r#"{{"commands": [{{"method": "echo", "params": {{"x": {value}}}}}],}}"#));
    for odd in ["NaN", "Infinity", "-Infinity"] {
        assert!(with(odd).unwrap_err().cause.contains("no NaN"));
        assert!(with(&format!("\"{odd}\"")).is_ok());
    }
}

#[test]
fn brackets_in_text_are_not_levels() {
    let text = "\u{1b}[1m".escape_default().to_string().repeat(2_000);
    assert!(tasks(format!("commands: [{{method: echo}}]\ndescription: '{text}'")).unwrap().contains("[1m"));
}
