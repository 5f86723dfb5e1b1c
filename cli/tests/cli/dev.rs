//! `baton dev`, and the client and its commands against it.

use std::time::Duration;

use baton_client::{Client, Status, TaskSpec, api::TaskPatch};
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Sandbox, column, until};

fn get(sandbox: &Sandbox, id: &str) -> Value {
    sandbox.baton(&["get", id, "--json"]).exits(0).json()
}

fn submit(sandbox: &Sandbox, yaml: &str) -> String {
    sandbox.baton_with_input(&["submit", "-"], yaml).exits(0).stdout
}

#[test]
fn a_submitted_task_can_be_read_in_every_way() {
    let mut sandbox = Sandbox::with_tasks(
        "methods: {greet: {command: [echo, hello]}}\ntasks: {id: a/1, app_name: mail, commands: [{method: greet}]}",
    );
    sandbox.write("methods.yaml", "methods: {greet: {command: [echo, hello]}}");
    let _dev = sandbox.dev(&["methods.yaml"]);
    let ended = sandbox.baton(&["submit", "tasks.yaml", "--wait"]).exits(0);
    ended.prints("a/1  FINISHED").prints("\n  hello\n").says("serve only `baton run` and `baton dev`");

    sandbox.baton(&["get", "a/1"]).exits(0).prints("FINISHED").prints("greet").prints("Result\n  hello");
    sandbox
        .baton(&["list", "--app", "mail", "--status", "finished,failed"])
        .exits(0)
        .prints("a/1  mail  FINISHED  1/1");
    assert_eq!(sandbox.baton(&["list", "--status", "failed"]).exits(0).says("No tasks").stdout, "");
    sandbox.baton(&["history", "a/1"]).exits(0).prints("QUEUED");
    let history = sandbox.baton(&["history", "a/1", "--json"]).exits(0).json();
    assert_eq!(history.as_array().unwrap().last().unwrap()["status"], "FINISHED");
    sandbox.baton(&["executors"]).exits(0).prints("greet");
    sandbox.baton(&["stats"]).exits(0).prints("mail").prints("FINISHED");
    assert_eq!(sandbox.baton(&["stats", "--json"]).exits(0).json()["tasks"]["FINISHED"], 1);
}

#[test]
fn a_task_can_be_steered() {
    let mut sandbox = Sandbox::new();
    let _dev = sandbox.dev(&[]);
    assert_eq!(submit(&sandbox, "{id: a, commands: [{method: _MESSAGE_}, {method: echo, params: '[0]'}]}"), "a\n");
    sandbox.baton(&["pause", "a"]).exits(0).prints("a  PAUSED");
    sandbox.baton(&["resume", "a"]).exits(0);
    sandbox.baton(&["message", "a", "yes"]).exits(2).says("text needs quotes");
    sandbox.baton_with_input(&["message", "a", "-"], "{\"n\": 1}\n").exits(0);
    assert_eq!(sandbox.baton(&["get", "a", "--wait", "--json"]).exits(0).json()["result"][1], json!({"n": 1}));

    sandbox.baton(&["reset", "a"]).exits(0);
    sandbox.baton(&["cancel", "nobody", "a"]).exits(4).says("nobody").prints("a  CANCELLED");
    sandbox.baton(&["get", "a", "--wait"]).exits(1).prints("cancelled");
}

#[test]
fn retry_goes_on_from_the_failed_stage() {
    let mut sandbox = Sandbox::with_tasks("methods: {read: {command: [cat, input]}}");
    let _dev = sandbox.dev(&["tasks.yaml"]);
    sandbox.baton_with_input(&["submit", "-", "--wait"], "{id: a, commands: [{method: read}]}").exits(1);
    sandbox.baton(&["list"]).exits(0).prints("`cat` exited with code 1");
    sandbox.write("input", "mended");
    sandbox.baton(&["retry", "a"]).exits(0);
    sandbox.baton(&["get", "a", "--wait"]).exits(0).prints("mended");
    sandbox.baton(&["retry", "a"]).exits(5);
}

#[test]
fn each_refusal_has_its_exit_code() {
    let mut sandbox = Sandbox::with_tasks("{id: a, commands: [{method: echo}]}");
    let dev = sandbox.dev(&["--token", "hunter2"]);
    sandbox.baton(&["list"]).exits(6).says("BATON_TOKEN");
    sandbox.baton(&["list", "--token", "wrong"]).exits(6);
    sandbox.baton(&["get", "a", "--token", "hunter2"]).exits(4);
    let submit = |flag, yaml| sandbox.baton_with_input(&["submit", "-", "--token", "hunter2", flag], yaml);
    assert_eq!(submit("--json", "{id: a, commands: [{method: echo}]}").exits(0).json()[0]["id"], "a");
    submit("--json", "{id: a, commands: [{method: sleep}]}").exits(5);
    submit("--json", "[]").exits(2).says("holds no tasks");
    submit("--wait", "{cron: '@daily', commands: [{method: echo}]}").exits(2).says("without --wait");
    assert!(!dev.stderr().contains("hunter2"));
}

#[test]
fn list_goes_past_one_page() {
    let mut sandbox = Sandbox::new();
    let _dev = sandbox.dev(&[]);
    let task = |n| format!("- {{id: {n}, enabled: false, commands: [{{method: echo}}]}}\n");
    submit(&sandbox, &(0..1200).map(task).collect::<String>());
    let listed = sandbox.baton(&["list", "--limit", "1100", "--json"]).exits(0).says("raise --limit").json();
    assert_eq!(column(&listed, "id"), (100..1200).rev().map(|n| n.to_string()).collect::<Value>());
}

#[test]
fn a_restart_keeps_tasks_and_follows_edits_of_the_file() {
    let tasks = "- {id: nightly, cron: '0 3 1 1 *', commands: [{method: echo}]}\n- commands: [{method: echo}]";
    let mut sandbox = Sandbox::with_tasks(tasks);
    let dev = sandbox.dev(&["tasks.yaml"]);
    until("one has finished", || sandbox.baton(&["list"]).stdout.contains("FINISHED").then_some(()));
    dev.signal(Signal::TERM);
    dev.end().exits(0);
    assert!(sandbox.path("baton.db").exists());

    sandbox.write("tasks.yaml", &tasks.replace("0 3", "0 4"));
    let _dev = sandbox.dev(&["tasks.yaml"]);
    assert_eq!(get(&sandbox, "nightly")["cron"], "0 4 1 1 *");
    assert_eq!(column(&sandbox.baton(&["list", "--json"]).json(), "attempt"), json!([0, 1]));
}

#[test]
fn an_edit_replaces_a_task_that_was_running() {
    let mut sandbox = Sandbox::with_tasks("{id: a, commands: [{method: sleep, params: {seconds: 290}}]}");
    let dev = sandbox.dev(&["tasks.yaml"]);
    until("it runs", || (get(&sandbox, "a")["status"] == "EXECUTED").then_some(()));
    drop(dev);
    sandbox.write("tasks.yaml", "{id: a, commands: [{method: echo, params: edited}]}");
    let _dev = sandbox.dev(&["tasks.yaml"]);
    sandbox.baton(&["get", "a", "--wait"]).exits(0).prints("edited");
}

#[test]
fn a_wait_outlasts_a_restart_of_the_manager() {
    let mut sandbox = Sandbox::with_tasks("{id: a, commands: [{method: _MESSAGE_}]}");
    let dev = sandbox.dev(&[]);
    let waiting = sandbox.start(&["submit", "tasks.yaml", "--wait"]);
    until("it waits", || waiting.stderr().contains("a: waiting").then_some(()));
    drop(dev);
    until("it has noticed", || waiting.stderr().contains("trying again").then_some(()));
    let address = sandbox.url.as_ref().unwrap().replace("http://", "");
    let dev = sandbox.start(&["dev", "--listen", &address]);
    until("it is back", || dev.stdout().contains(&address).then_some(()));
    sandbox.baton(&["message", "a", "\"at last\""]).exits(0);
    waiting.end().exits(0).prints("at last");
}

#[tokio::test]
async fn the_client_patches_waits_for_and_deletes_a_task() {
    let mut sandbox = Sandbox::new();
    let _dev = sandbox.dev(&[]);
    let client = Client::new(sandbox.url.as_ref().unwrap()).unwrap();
    client.healthy().await.unwrap();
    client.ready().await.unwrap();
    let spec = |text| TaskSpec::parse(text).unwrap();
    let id = client.submit(&spec(r#"{"enabled": false, "commands": [{"method": "echo"}]}"#)).await.unwrap().id;

    let patience = Duration::from_secs(180);
    let other = client.submit_and_wait(&spec(r#"{"commands": [{"method": "echo"}]}"#), patience).await.unwrap();
    assert_eq!(other.status, Status::Finished);
    assert!(client.patch(&id, &TaskPatch { enabled: Some(true), ..Default::default() }).await.unwrap().enabled);
    assert_eq!(client.wait(&id, patience).await.unwrap().status, Status::Finished);
    client.delete(&id).await.unwrap();
    assert_eq!(client.get(&id).await.unwrap_err().problem().unwrap().status, 404);
}

#[test]
fn limits_types_tokens_and_purging_are_managed() {
    let mut sandbox = Sandbox::new();
    let _dev = sandbox.dev(&["--token", "main"]);
    let baton = |line: &str, input| {
        sandbox.baton_with_input(&Vec::from_iter(line.split(' ').chain(["--token", "main"])), input)
    };
    baton("apps mailer --pause --max-concurrency 20", "").exits(0).prints("yes");
    baton("apps mailer --rate-limit 100", "").exits(2).says("COUNT/PERIOD");
    let limits = json!({"paused": false, "max_concurrency": 20, "rate_limit": {"count": 100, "per": 60}});
    baton("apps mailer --resume --rate-limit 100/m", "").exits(0).prints("100/1m");
    assert_eq!(baton("apps --json", "").exits(0).json()["mailer"], limits);
    assert_eq!(baton("apps mailer --max-concurrency none --json", "").json()["mailer"]["max_concurrency"], json!(null));

    baton("types", "").exits(0).says("no types");
    baton("types mail --set -", "max_retrys: 5").exits(2).says("line 1").says("max_retries");
    baton("types mail --set -", "{app_name: mailer, commands: [{method: echo, params: '[kws]'}]}").exits(0);
    baton("submit - --wait", "{type: mail, kws: {to: ops}}").exits(0).prints(r#"{"to":"ops"}"#);
    baton("types mail --delete", "").exits(5).says("in use");

    let token = baton("token --scopes read --apps mailer --ttl 1h", "").exits(0).stdout;
    sandbox.baton(&["list", "--token", token.trim()]).exits(0).prints("FINISHED");
    sandbox.baton(&["purge", "--older-than", "0", "--token", token.trim()]).exits(6).says("manage");
    baton("purge", "").exits(2).says("--older-than");
    baton("purge --older-than 1h", "").exits(0).prints("Deleted 0 tasks.");
    baton("purge --older-than 0", "").exits(0).prints("Deleted 1 task.");
    baton("types mail --delete", "").exits(0);
    baton("types mail", "").exits(4);
}
