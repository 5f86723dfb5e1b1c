//! Processes as `ps` shows them. Only flags and columns that both macOS and procps have are used.

use std::{
    collections::HashSet,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
    sync::Once,
    time::Duration,
};

use super::Process;

/// Some versions of `ps` refuse a longer list.
const IDS_AT_ONCE: usize = 200;

/// With no headings. `which` chooses the processes.
pub fn run(which: &[&str], columns: &[&str]) -> String {
    let mut ps = Command::new("/bin/ps");
    // In a group of its own, so that Ctrl-C does not cut its answer short.
    ps.args(which).env_clear().stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null()).process_group(0);
    for column in columns {
        ps.args(["-o", &format!("{column}=")]);
    }
    let output = crate::one_start_at_a_time(|| ps.spawn()).and_then(Child::wait_with_output).inspect_err(|error| {
        static ONCE: Once = Once::new();
        ONCE.call_once(|| tracing::warn!(%error, "with no /proc and no /bin/ps, only process groups can be stopped, and max_memory is not kept"));
    });
    output.map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

pub fn processes() -> Vec<Process> {
    let listed = run(&["-A"], &["pid", "ppid", "pgid", "stat", "etime"]);
    // On macOS, the column for it is always 0. rustix cannot give 0, which is a session from outside the container.
    // SAFETY: it takes and gives plain numbers.
    let with_session = |process: Process| Process { session: unsafe { libc::getsid(process.id) }, ..process };
    listed.lines().filter_map(parse).map(with_session).collect()
}

fn parse(line: &str) -> Option<Process> {
    let [id, parent, group, state, age] = line.split_whitespace().collect::<Vec<_>>().try_into().ok()?;
    // `[[days-]hours:]minutes:seconds`
    let parts = age.rsplit([':', '-']).zip([1, 60, 3600, 86_400]);
    let seconds = parts.map(|(part, unit)| part.parse::<u32>().ok().map(|count| u64::from(count) * unit));
    let age = Duration::from_secs(seconds.sum::<Option<u64>>()?);
    let process =
        Process { id: id.parse().ok()?, parent: parent.parse().ok()?, group: group.parse().ok()?, session: 0, age };
    (!state.starts_with(['Z', 'X'])).then_some(process)
}

pub fn having_in_environment(ids: &[i32], entry: &str) -> HashSet<i32> {
    let with_environment = if cfg!(target_vendor = "apple") { "-E" } else { "e" };
    let mut found = HashSet::new();
    for ids in ids.chunks(IDS_AT_ONCE) {
        let list = ids.iter().map(i32::to_string).collect::<Vec<_>>().join(",");
        let listed = run(&[with_environment, "-ww", "-p", &list], &["pid", "command"]);
        let marked = listed.lines().filter(|line| line.split(' ').any(|word| word == entry));
        let marked = marked.filter_map(|line| line.split_whitespace().next()?.parse().ok());
        found.extend(marked.filter(|id: &i32| ids.contains(id)));
    }
    found
}

pub fn resident_bytes(id: i32) -> Option<u64> {
    Some(1024 * run(&["-p", &id.to_string()], &["rss"]).trim().parse::<u64>().ok()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_read_with_any_age_and_ended_processes_are_left_out() {
        let age = |line| parse(line).map(|process| process.age.as_secs());
        assert_eq!(age("  501     1   501 Ss         00:07"), Some(7));
        assert_eq!(age("  501     1   501 R+      02:03:04"), Some(7384));
        assert_eq!(age("99999   501   501 U    12-00:00:01"), Some(1_036_801));
        for line in ["7 1 7 Z+ 00:07", "7 1 7 S", "7 1 7 S -", ""] {
            assert_eq!(parse(line), None, "{line}");
        }
    }

    #[test]
    fn ps_knows_this_process() {
        let id = std::process::id() as i32;
        let own = processes().into_iter().find(|process| process.id == id).unwrap();
        assert_eq!(own.parent, std::os::unix::process::parent_id() as i32);
        assert!(own.session >= 0 && own.age < Duration::from_secs(600));
        assert!(resident_bytes(id).unwrap() > 100_000);
        assert_eq!(having_in_environment(&[id, 1], "CARGO_PKG_NAME=baton-system"), HashSet::from([id]));
        assert_eq!(having_in_environment(&[id], "CARGO_PKG_NAME=baton"), HashSet::new());
    }
}
