//! Interrupting `baton run`, and going on with `--data`.

use rustix::process::Signal;
use serde_json::json;

use crate::support::{Process, Sandbox, until};

/// Each stage adds its number to `log`. The second then runs until there is a file named `open`.
const TASKS: &str = "
methods:
  step: {command: [sh, -c, 'printf %s $BATON_STAGE >> log']}
  gate: {command: [sh, -c, 'printf %s $BATON_STAGE >> log; while [ -e log ] && [ ! -e open ]; do sleep 0.05; done']}
tasks:
  - commands: [{method: step}, {method: gate}, {method: step}]
";
const RUN: &[&str] = &["run", "tasks.yaml", "--json", "--data", "my state?%41"];

fn at_the_gate(sandbox: &Sandbox, arguments: &[&str]) -> Process {
    let run = sandbox.start(arguments);
    until("the second stage is running", || run.stderr().contains("running gate").then_some(()));
    until("it has logged", || (sandbox.read("log") == "01").then_some(()));
    run
}

fn interrupt(run: &Process, signal: Signal) {
    run.signal(signal);
    until("it is stopping", || run.stderr().contains("Stopping").then_some(()));
}

#[test]
fn after_sigkill_only_the_running_stage_runs_again() {
    let sandbox = Sandbox::with_tasks(TASKS);
    let run = at_the_gate(&sandbox, RUN);
    run.signal(Signal::KILL);
    assert_eq!(run.end().code, None);
    sandbox.write("open", "");
    assert_eq!(sandbox.baton(RUN).exits(0).json()[0]["status"], "FINISHED");
    assert_eq!(sandbox.read("log"), "0112");
    assert!(sandbox.path("my state?%41/baton.db").exists());
}

#[test]
fn after_sigterm_no_stage_runs_again() {
    let sandbox = Sandbox::with_tasks(TASKS);
    let run = at_the_gate(&sandbox, RUN);
    interrupt(&run, Signal::TERM);
    sandbox.write("open", "");
    assert_eq!(run.end().exits(130).says("The same command goes on").stdout, "");
    assert_eq!(sandbox.baton(RUN).exits(0).json()[0]["restarts"], 0);
    assert_eq!(sandbox.read("log"), "012");
}

#[test]
fn a_second_ctrl_c_stops_the_running_stage() {
    let sandbox = Sandbox::with_tasks(TASKS);
    let run = at_the_gate(&sandbox, RUN);
    interrupt(&run, Signal::INT);
    run.signal(Signal::INT);
    run.end().exits(130);
    sandbox.write("open", "");
    sandbox.baton(RUN).exits(0);
    assert_eq!(sandbox.read("log"), "0112");
}

#[test]
fn with_no_data_an_interrupted_run_leaves_nothing() {
    let sandbox = Sandbox::with_tasks(TASKS);
    let run = at_the_gate(&sandbox, &["run", "tasks.yaml"]);
    run.signal(Signal::INT);
    run.end().exits(130).says("--data");
    assert_eq!(std::fs::read_dir(sandbox.path("tmp")).unwrap().count(), 0);
}

#[test]
fn a_run_that_has_ended_is_shown_and_only_new_tasks_run() {
    let sandbox = Sandbox::with_tasks(TASKS);
    sandbox.write("open", "");
    let first = sandbox.baton(RUN).exits(0).json();
    sandbox.write("tasks.yaml", &TASKS.replace("tasks:", "tasks:\n  - commands: [{method: echo, params: new}]"));
    let second = sandbox.baton(RUN).exits(0).json();
    assert_eq!((&second[0]["result"], &second[1]), (&json!(["new"]), &first[0]));
    assert_eq!(sandbox.read("log"), "012");
}

#[test]
fn a_changed_task_under_the_same_id_is_a_conflict() {
    let sandbox = Sandbox::with_tasks("{id: a, commands: [{method: echo, params: 1}]}");
    sandbox.baton(RUN).exits(0);
    sandbox.write("tasks.yaml", "{id: a, commands: [{method: echo, params: 2}]}");
    sandbox.baton(RUN).exits(5).says("give --data a new directory");
}

#[test]
fn two_runs_cannot_share_a_directory() {
    let sandbox = Sandbox::with_tasks(TASKS);
    let run = at_the_gate(&sandbox, RUN);
    sandbox.baton(RUN).exits(3).says("another baton is using");
    sandbox.write("open", "");
    run.end().exits(0);
    assert_eq!(sandbox.read("log"), "012");
}
