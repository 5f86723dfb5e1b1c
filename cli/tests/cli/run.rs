use serde_json::{Value, json};

use crate::support::{Process, Sandbox, column};

#[test]
fn json_is_in_file_order_whatever_order_tasks_end_in() {
    let sandbox = Sandbox::with_tasks(
        "- {id: z, depends_on: [a], commands: [{method: echo, params: '[deps.0]'}]}\n\
         - {id: 'm/ ?#%', commands: [{method: echo, params: 2}]}\n\
         - {id: a, delay: 100ms, commands: [{method: echo, params: 3}]}",
    );
    let tasks = sandbox.baton(&["run", "tasks.yaml", "--json"]).exits(0).json();
    assert_eq!(column(&tasks, "id"), json!(["z", "m/ ?#%", "a"]));
    assert_eq!(column(&tasks, "result"), json!([[3], [2], [3]]));
}

#[test]
fn json_passes_through_byte_for_byte() {
    let value = r#"[1e400,0.10,123456789012345678901234567890,{},[],"\u0000é"]"#;
    let task = format!(r#"{{"commands": [{{"method": "echo", "params": {value}}}]}}"#);
    Sandbox::new().baton_with_input(&["run", "-", "--json"], &task).exits(0).prints(&format!(r#""result":[{value}]"#));
}

#[test]
fn one_failure_gives_exit_1_and_stops_no_other_task() {
    let sandbox = Sandbox::with_tasks(
        "- {id: bad, commands: [{method: echo}, {method: fail, params: {message: out of paper}}]}\n\
         - {id: unknown, commands: [{method: nonesuch}]}\n\
         - {id: good, app_name: any_app, commands: [{method: echo, params: printed}]}",
    );
    let ended = sandbox.baton(&["run", "tasks.yaml"]).exits(1).says("2 of 3 tasks did not finish");
    let ended = ended.prints("bad  FAILED").prints("stage 1 (fail)").prints("out of paper").prints("method_not_found");
    ended.prints("good  FINISHED").prints("\n  printed\n");
}

#[test]
fn a_pipe_gets_results_on_one_side_and_plain_progress_on_the_other() {
    let sandbox = Sandbox::with_tasks(
        r#"{id: a, commands: [{method: echo, params: {msg: "Ready\e[2J", links: [{text: Report, url: /r}]}}]}"#,
    );
    let ended = sandbox.baton(&["run", "tasks.yaml"]).exits(0).says("a: finished (1/1 stages)");
    assert_eq!(ended.stdout.lines().skip(1).collect::<Vec<_>>(), [r"  Ready\u001b[2J", "  Report: /r"]);
    assert!(ended.stderr.lines().all(|line| line.starts_with("a: ") || line.contains("WARN")), "{ended:?}");
    assert!(!ended.stderr.contains(['\x1b', '\r']), "{ended:?}");
}

#[test]
fn nothing_is_left_behind() {
    let sandbox = Sandbox::with_tasks("{retention: 0, commands: [{method: echo}]}");
    sandbox.baton(&["run", "tasks.yaml"]).exits(0);
    let entries = |name| std::fs::read_dir(sandbox.path(name)).unwrap().count();
    assert_eq!((entries("."), entries("tmp")), (2, 0));
}

#[test]
fn a_file_of_the_most_tasks_allowed_runs() {
    let task = |n| format!("{{\"commands\": [{{\"method\": \"echo\", \"params\": {n}}}]}}\n");
    let ended = Sandbox::new().baton_with_input(&["run", "-", "--json"], &(0..10_000).map(task).collect::<String>());
    assert_eq!(ended.code, Some(0), "{}", ended.stderr);
    assert!(column(&ended.json(), "result") == (0..10_000).map(|n| json!([n])).collect::<Value>());
}

#[test]
fn a_bad_file_is_refused_with_its_place_before_anything_runs() {
    let sandbox = Sandbox::new();
    let first = "methods: {touch: {command: [touch, ran]}}\ntasks:\n- commands: [{method: touch}]\n";
    for (second, message) in [
        ("- {comands: []}", "tasks.yaml: line 4: tasks[1].comands: unknown field `comands`; did you mean `commands`?"),
        ("- {cron: '@daily', commands: [{method: echo}]}", "use `baton dev`"),
        ("- {enabled: false, commands: [{method: echo}]}", "use `baton dev`"),
        ("- {depends_on: [nobody], commands: [{method: echo}]}", "nobody"),
    ] {
        sandbox.write("tasks.yaml", &format!("{first}{second}"));
        assert_eq!(sandbox.baton(&["run", "tasks.yaml"]).exits(2).says(message).stdout, "");
    }
    assert!(!sandbox.path("ran").exists());
    sandbox.baton_with_input(&["run", "-"], "# nothing\n").exits(2).says("holds no tasks");
    sandbox.baton(&["run", "absent.yaml"]).exits(2).says("absent.yaml: cannot be read");
}

#[test]
fn callbacks_are_waited_for_and_count_toward_the_exit_code() {
    let sandbox = Sandbox::with_tasks(
        "methods: {touch: {command: [touch, called]}}\n\
         tasks: {commands: [{method: echo}], on_success: {delay: 300ms, commands: [{method: touch}]}}",
    );
    sandbox.baton(&["run", "tasks.yaml"]).exits(0);
    assert!(sandbox.path("called").exists());
    let task = "{commands: [{method: echo}], on_success: {commands: [{method: fail, params: {message: no mail}}]}}";
    sandbox.baton_with_input(&["run", "-"], task).exits(1).says("A callback did not finish").says("no mail");
}

#[test]
fn a_proxy_is_not_used_for_loopback() {
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let sandbox = Sandbox::new();
    let mut command = sandbox.command(&["run", "-"]);
    command.env("http_proxy", format!("http://{}", proxy.local_addr().unwrap()));
    Process::start(command, "commands: [{method: echo}]").end().exits(0);
    assert!(proxy.accept().is_err());
}

#[test]
fn a_method_with_a_reserved_name_is_bad_input() {
    let sandbox = Sandbox::with_tasks("{methods: {echo: {command: [cat]}}, tasks: [{commands: [{method: echo}]}]}");
    sandbox.baton(&["run", "tasks.yaml"]).exits(2).says("reserved");
}
