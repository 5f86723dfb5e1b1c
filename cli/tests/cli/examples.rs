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
