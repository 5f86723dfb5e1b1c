use std::{fs, path::Path};

use serde_json::json;
use sha2::{Digest, Sha256};

use crate::support::{Sandbox, column};

fn example(name: &str) -> String {
    fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../examples").join(name)).unwrap()
}

#[test]
fn hello_greets_the_world() {
    Sandbox::with_tasks(&example("hello.yaml")).baton(&["run", "tasks.yaml"]).exits(0).prints(r#"{"hello":"world"}"#);
}

#[test]
fn archive_reports_the_true_size_and_checksum_of_what_it_wrote() {
    let sandbox = Sandbox::with_tasks(&example("archive.yaml"));
    let sources = ["shared", "manager", "executor"];
    for source in sources {
        assert!(Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(source).is_dir(), "{source}");
        fs::create_dir_all(sandbox.path(source).join("src")).unwrap();
        sandbox.write(&format!("{source}/Cargo.toml"), source);
        sandbox.write(&format!("{source}/src/a file.rs"), source);
    }
    let tasks = sandbox.baton(&["run", "tasks.yaml", "--json"]).exits(0).json();
    for (index, source) in sources.into_iter().enumerate() {
        let archive = format!("target/archive/{source}.tar.gz");
        let bytes = fs::read(sandbox.path(&archive)).unwrap();
        let sha256: String = Sha256::digest(&bytes).iter().map(|byte| format!("{byte:02x}")).collect();
        let expected = json!({"archive": archive, "files": 2, "bytes": bytes.len(), "sha256": sha256});
        assert_eq!(tasks[index]["result"][3], expected);
    }
}

#[test]
fn archive_fails_where_there_are_no_sources() {
    let tasks = Sandbox::with_tasks(&example("archive.yaml")).baton(&["run", "tasks.yaml", "--json"]).exits(1).json();
    assert_eq!(column(&column(&tasks, "error"), "stage"), json!([0, 0, 0]));
}

#[test]
fn word_count_links_to_a_report_of_every_page() {
    let sandbox = Sandbox::with_tasks(&example("word-count.yaml"));
    fs::create_dir(sandbox.path("docs")).unwrap();
    sandbox.write("docs/a.md", "one two");
    sandbox.write("docs/the \"b\".md", "one\ntwo three\n");
    sandbox.baton(&["run", "tasks.yaml"]).exits(0).prints("5 words").prints("/target/word-count.json");
    let pages = json!([{"page": "docs/a.md", "words": 2}, {"page": "docs/the \"b\".md", "words": 3}]);
    assert_eq!(sandbox.read("target/word-count.json").parse::<serde_json::Value>().unwrap(), json!({"pages": pages}));
}

#[test]
fn approval_ships_a_large_order_only_once_it_is_approved() {
    let mut sandbox = Sandbox::with_tasks(&example("approval.yaml"));
    let _dev = sandbox.dev(&["tasks.yaml"]);
    sandbox.baton(&["message", "order-1042", r#"{"approved": false}"#]).exits(0);
    sandbox.baton(&["get", "order-1042", "--wait"]).exits(1).prints("was not approved");
    sandbox.baton(&["reset", "order-1042"]).exits(0);
    sandbox.baton(&["message", "order-1042", r#"{"approved": true, "by": "finance"}"#]).exits(0);
    let order = sandbox.baton(&["get", "order-1042", "--wait", "--json"]).exits(0).json();
    assert_eq!(order["result"][3], json!({"shipped": "order-1042", "approved_by": "finance"}));

    let small = Sandbox::with_tasks(&example("approval.yaml").replace("1250", "20"));
    small.baton(&["run", "tasks.yaml"]).exits(0).prints(r#""approved_by":"nobody""#);
}

#[test]
fn booking_undoes_what_it_had_booked() {
    let sandbox = Sandbox::with_tasks(&example("booking.yaml"));
    let trip = sandbox.baton(&["run", "tasks.yaml", "--json"]).exits(1).json()[0].take();
    assert_eq!((&trip["status"], &trip["reverted"]), (&json!("FAILED"), &json!(true)));
    let log = "run flight\nrun hotel\nrun car\nrevert car\nrevert hotel\nrevert flight\n";
    assert_eq!(sandbox.read("target/bookings/log"), log);
    assert_eq!(fs::read_dir(sandbox.path("target/bookings")).unwrap().count(), 1, "only the log is left");
}
