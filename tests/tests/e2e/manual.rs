//! What the README, the manual and `config/` tell people to do.

use std::{fs, path::PathBuf};

use baton_shared::{
    config::{Config, ExecutorSettings},
    document::TaskFile,
};
use baton_tests::prelude::*;

fn read(path: &str) -> String {
    fs::read_to_string(repository().join(path)).unwrap()
}

fn pages() -> Vec<PathBuf> {
    let folders =
        ["", "first-steps", "how-to", "reference", "explanation"].map(|name| repository().join("docs").join(name));
    let manual = folders.iter().flat_map(|folder| fs::read_dir(folder).unwrap()).map(|entry| entry.unwrap().path());
    let others = ["README.md", "CONTRIBUTING.md", "bench/README.md"].map(|name| repository().join(name));
    manual.filter(|path| path.extension().is_some_and(|kind| kind == "md")).chain(others).collect()
}

fn blocks<'a>(page: &'a str, language: &str) -> Vec<&'a str> {
    page.split(&format!("```{language}\n")).skip(1).map(|rest| rest.split_once("```").unwrap().0).collect()
}

#[tokio::test]
async fn the_commands_of_the_readme_work() {
    let (world, port, readme) = (World::new(Backend::Postgres).await, Port::reserve(), read("README.md"));
    for directory in ["config", "examples", "shared", "manager", "executor"] {
        assert!(
            program("cp").arg("-r").arg(repository().join(directory)).arg(world.path("")).status().unwrap().success()
        );
    }
    world.write("shop.py", blocks(&readme, "python")[0]);
    // Only the addresses are changed, and what would be built is built already. Other tests check the installing.
    let lines = blocks(&readme, "sh").into_iter().flat_map(str::lines);
    let runnable = lines.filter(|line| !line.starts_with("pip install"));
    let script = Vec::from_iter(runnable)
        .join("\n")
        .replace("cargo run --bin baton --", "baton")
        .replace("redis://127.0.0.1:6379", &world.redis.url)
        .replace("postgres://baton@127.0.0.1/baton", &world.database.url)
        + "\npython3 shop.py";
    let programs = PathBuf::from(binary("baton").get_program()).with_file_name("");
    let mut shell = program("bash");
    shell.current_dir(world.path("")).args(["-ec", &format!("trap 'kill $(jobs -p); wait' EXIT\n{script}")]);
    shell.env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()));
    shell.env("BATON_HTTP_LISTEN", port.address()).env("BATON_URL", format!("http://{}", port.address()));
    shell.env("PYTHONPATH", repository().join("sdk/python/src")).env("PYTHONDONTWRITEBYTECODE", "1");
    let mut shell = Process::spawn("the README's commands", shell);
    assert!(shell.exited().await.success());
    assert_contains(&shell.log(), "archive-manager  FINISHED");
    assert_eq!(shell.log().lines().filter(|line| *line == "shipped").count(), 2, "by `baton dev`, and in production");
    assert_eq!(shell.log().matches("worker: charging 1990 cents").count(), 2, "once in each");
}

#[test]
fn every_config_and_task_in_the_manual_is_valid() {
    let variables = ["webhook_secret", "billing_auth", "oidc_secret"].map(|name| (name, "whsec_AAAA"));
    let variables = variables.into_iter().chain([("slack_url", "https://example.com")]);
    let variables = Vec::from_iter(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let mut counts = (0, 0);
    for path in pages() {
        for block in blocks(&fs::read_to_string(&path).unwrap(), "yaml") {
            let outcome = if block.starts_with("# values.yaml") {
                // `tests/kubernetes/run` installs the chart with it.
                continue;
            } else if block.contains("cls:") {
                counts.0 += 1;
                let config = Config::parse(block, &variables, &|_| None);
                config.and_then(|config| config.for_manager().map(drop).or_else(|_| config.for_executor().map(drop)))
            } else {
                counts.1 += 1;
                TaskFile::parse(block).map(drop)
            };
            outcome.unwrap_or_else(|error| panic!("{}: {error}\n{block}", path.display()));
        }
    }
    assert!(counts.0 >= 6 && counts.1 >= 6, "{counts:?}");
}

#[test]
fn every_link_leads_to_a_file_and_a_heading() {
    let anchor = |heading: &str| {
        heading.trim_start_matches(['#', ' ']).to_lowercase().replace(' ', "-").replace(['`', ',', '\''], "")
    };
    for path in pages() {
        let page = fs::read_to_string(&path).unwrap();
        for link in page.split("](").skip(1).map(|rest| rest.split_once(')').unwrap().0) {
            let (file, heading) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            let has_heading = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == heading)
            };
            assert!(target.exists() && (heading.is_empty() || has_heading()), "{}: {link}", path.display());
        }
    }
}

#[test]
fn the_executors_unit_waits_out_its_grace_and_signals_only_the_executor() {
    let unit = read("config/baton-executor@.service");
    let setting = |name| unit.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let shipped = Config::parse(&read("config/executor.yaml"), &[], &|_| None).unwrap().executor.unwrap();
    for grace in [shipped.shutdown_grace, ExecutorSettings::default().shutdown_grace] {
        assert!(setting("TimeoutStopSec=").parse::<u64>().unwrap() >= grace.get().as_secs() + 15);
    }
    assert_eq!(setting("KillMode="), "mixed");
}

#[test]
fn each_service_has_a_user_of_its_own() {
    // With no `User=`, systemd names a dynamic user after the part of the unit's name before any `@`.
    let user = |file: &str, instance: &str| {
        let named = read(&format!("config/{file}.service"));
        let named = named.lines().find_map(|line| line.strip_prefix("User="));
        named.map_or(file.trim_end_matches('@').to_owned(), |name| name.replace("%i", instance))
    };
    let executors = ["billing", "mail", "manager"].map(|app| user("baton-executor@", app));
    let users = std::collections::BTreeSet::from_iter(executors.into_iter().chain([user("baton-manager", "")]));
    assert_eq!(users.len(), 4, "{users:?}");
}
