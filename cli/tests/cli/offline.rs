//! Commands that need no manager, or find none.

use std::{io::Write, net::TcpListener};

use crate::support::{Sandbox, closed_pipe};

#[test]
fn cron_prints_utc_times_across_a_change_of_clocks() {
    let flags = ["--timezone", "America/New_York", "--after", "2030-03-09 12:00:00", "--count", "2"];
    let ended = Sandbox::new().baton(&[&["cron", "30 2 * * *"], &flags[..]].concat()).exits(0);
    assert_eq!(ended.stdout, "2030-03-10T07:00:00Z\n2030-03-11T06:30:00Z\n");
}

#[test]
fn cron_refuses_what_it_cannot_follow() {
    let sandbox = Sandbox::new();
    sandbox.baton(&["cron", "0 0 30 2 *"]).exits(2).says("can never fire");
    sandbox.baton(&["cron", "@daily", "--timezone", "Mars"]).exits(2).says("--timezone: unknown time zone `Mars`");
    sandbox.baton(&["cron", "@daily", "--after", "soon"]).exits(2).says("`soon` is not a time");
}

#[test]
fn completions_know_the_commands() {
    Sandbox::new().baton(&["completions", "bash"]).exits(0).prints("executors").prints("--timezone");
}

#[test]
fn a_closed_pipe_changes_no_exit_code() {
    let sandbox = Sandbox::with_tasks("commands: [{method: fail, params: {message: broken}}]");
    let cases: [(&[&str], _); 4] =
        [(&["cron", "@daily"], 0), (&["completions", "zsh"], 0), (&["run", "tasks.yaml"], 1), (&["run", "absent"], 2)];
    for (arguments, code) in cases {
        let mut command = sandbox.command(arguments);
        let status = command.env("RUST_LOG", "debug").stdout(closed_pipe()).stderr(closed_pipe()).status().unwrap();
        assert_eq!(status.code(), Some(code), "{arguments:?}");
    }
}

#[test]
fn a_manager_that_does_not_answer_is_named_without_secrets() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let sandbox = Sandbox::new();
    let list = sandbox.start(&["list", "--url", &format!("http://me:hunter2@{address}"), "--token", "hunter2"]);
    drop(listener.accept().unwrap());
    let ended = list.end().exits(3).says(&format!("http://{address}")).says("baton dev");
    assert!(!ended.stderr.contains("hunter2"), "{ended:?}");
}

#[test]
fn a_server_that_is_no_manager_is_told_apart() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let sandbox = Sandbox::new();
    let get = sandbox.start(&["get", "a", "--url", &format!("http://{}", listener.local_addr().unwrap())]);
    let (mut socket, _) = listener.accept().unwrap();
    socket.peek(&mut [0]).unwrap();
    socket.write_all(b"HTTP/1.1 404 Not Found\r\ncontent-length: 6\r\n\r\n<html>").unwrap();
    get.end().exits(3).says("404").says("URL of a Baton manager");
}
