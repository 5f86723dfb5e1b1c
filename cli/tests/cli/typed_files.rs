//! Files as people type them: each is read as meant, or refused or warned of in words that say what to change.

use serde_json::json;

use crate::support::{Ended, Sandbox};

fn run(name: &str, text: &str) -> Ended {
    let sandbox = Sandbox::new();
    sandbox.write(name, text);
    sandbox.baton(&["run", name, "--json"])
}

fn doctor(name: &str, text: &str) -> Ended {
    let sandbox = Sandbox::new();
    sandbox.write(name, text);
    sandbox.baton(&["doctor", "--config", name, "--set", "redis_url=unix:///nonexistent"])
}

fn echo_json(params: &str) -> String {
    format!("{{\"commands\": [{{\"method\": \"echo\",\n\"params\": {params}\n}}]}}")
}

#[test]
fn broken_json_is_refused_with_its_line_and_never_run_garbled() {
    for params in ["{\"n\": 1 // one\n}", "{// one\n\"n\": 1}", "[1 /* one */]", "[1// one\n]", "[1 2]", "[true \"b\"]"]
    {
        for name in ["task.json", "task.txt"] {
            run(name, &echo_json(params)).exits(2).says("not valid JSON").says("line 2");
        }
    }
    for params in ["{\"n\": None}", "{\"n\": }", "[1.2.3]", "{\"a\": 1 \"b\": 2}"] {
        run("task.JSON", &echo_json(params)).exits(2).says("not valid JSON").says("line 2");
    }
    run("task.json", &format!("// mine\n{}", echo_json("1"))).exits(2).says("line 1").says("JSON has no comments");
    let config = "[{\"cls\": \"HttpService\",\n\"settings\": {\"token\": 1 // mine\n}}]";
    doctor("config.json", config).exits(1).prints("not valid JSON").prints("line 2");
}

#[test]
fn a_json_file_that_yaml_reads_as_meant_runs_with_a_warning() {
    for text in [&echo_json("[1, \"a // b\",]"), "commands: [{method: echo, params: [1, a // b]}]"] {
        let ended = run("task.json", text).exits(0).says("warning: task.json: not valid JSON").says("read as YAML");
        assert_eq!(ended.json()[0]["result"], json!([[1, "a // b"]]));
    }
}

#[test]
fn a_config_in_json_can_have_any_escape() {
    doctor("c.json", r#"{"vars": {"a": "\ud83d\ude00"}, "services": [{"cls": "TaskManager"}]}"#)
        .prints("a manager named");
}

#[test]
fn minutes_are_not_taken_for_months_nor_a_date_for_seconds() {
    let with = |field: &str| run("task.yaml", &format!("commands: [{{method: echo}}]\n{field}"));
    for field in ["max_exec_timeout: 5M", "retry_delay: 1h 5 M", "reclaim_delay: 5M30s"] {
        with(field).exits(2).says("line 2").says("write `m` for minutes");
    }
    doctor("c.yaml", "- {cls: TaskManager, settings: {lease: 1M}}").exits(1).prints("write `m` for minutes");
    for field in ["next_run: 20240305", "next_run: '202403050900'"] {
        with(field).exits(2).says("line 2").says("write it like 2024-03-05");
    }

    // These could be meant as they are read.
    with("retention: 6M").exits(0).says("warning: task.yaml: line 2: retention: the M of `6M` is read as months");
    with("next_run: 3600").exits(0).says("warning: task.yaml: line 2: next_run: `3600` is read as UNIX seconds");
    let timer = r#"{"commands": [{"method": "_TIMER_", "params": {"timer": "0M"}}]}"#;
    run("task.json", timer).exits(0).says("commands[0].params.timer: the M of `0M`");
    for field in ["retention: 6months", "next_run: 0", "kws: {delay: 5M}", "max_exec_timeout: 2months"] {
        assert!(!with(field).exits(0).stderr.contains("warning"), "{field}");
    }
}

#[test]
fn a_template_with_no_quotes_stays_a_list_with_a_warning() {
    let with = |params: &str| {
        run(
            "task.yaml",
            &format!("kws: {{order: [id]}}\ncommands:\n- method: echo\n- method: echo\n  params:\n    order: {params}"),
        )
    };
    let ended = with("[kws.order]")
        .exits(0)
        .says(r#"warning: task.yaml: line 6: [kws.order] with no quotes is a list; write "[kws.order]""#);
    assert_eq!(ended.json()[0]["result"][1], json!({"order": ["kws.order"]}));
    for params in ["[0]", "[0.path]", "[id]", "[kws.n:5]", "[a, [item]]"] {
        with(params).exits(0).says("line 6").says("with no quotes");
    }
    for params in
        ["'[kws.order]'", "['kws.order']", "[ kws.order ]", "\n    - id", "[id, index]", "[1]", "[0.5]", "[red]"]
    {
        assert!(!with(params).exits(0).stderr.contains("warning"), "{params}");
    }
    let config = "- cls: TaskManager\n  settings:\n    tasks: [{id: a, commands: [{method: echo, params: [id]}]}]";
    doctor("c.yaml", config).prints("c.yaml: line 3: [id] with no quotes");
}

#[test]
fn a_mistake_in_yaml_says_what_to_change() {
    for (line, advice) in [
        ("cron: */5 * * * *", "put quotes around text that starts with `*`"),
        ("cron: * * * * *", "put quotes around text that starts with `*`"),
        ("cron: @daily", "put quotes around text that starts with @"),
        ("\tparams: 1", "indent with spaces"),
        ("  \tparams: 1", "indent with spaces"),
        ("```", "belong to Markdown"),
        ("id:\u{A0}a\npriority: 1", "no-break space"),
        ("description: to do: all", "put quotes around text that has one"),
        (r#"description: "C:\Users\me""#, "use single quotes"),
        (r#"description: "\d+""#, "use single quotes"),
    ] {
        run("task.yaml", &format!("commands:\n- method: echo\n{line}\n"))
            .exits(2)
            .says("task.yaml: line 3")
            .says(advice);
    }
}

#[test]
fn a_date_is_its_midnight_and_keys_that_start_with_x_hold_anchors() {
    let ended = run("task.yaml", "commands: [{method: echo}]\nnext_run: 2024-03-05\ntimezone: Asia/Tokyo").exits(0);
    assert_eq!(ended.json()[0]["next_run"], "2024-03-04T15:00:00Z");
    for tasks in ["tasks: [{<<: *d, priority: 2}]", "<<: *d"] {
        let ended =
            run("task.yaml", &format!("x-defaults: &d\n  commands: [{{method: echo, params: {{x-a: 1}}}}]\n{tasks}"));
        assert_eq!(ended.exits(0).json()[0]["result"], json!([{"x-a": 1}]));
    }
    doctor("c.yaml", "x-lease: &l {lease: 3s}\nservices: [{cls: TaskManager, settings: *l}]").prints("a manager named");
}
