//! Processes as Linux shows them in `/proc`.

use std::{fs, time::Duration};

use super::Process;

/// `/proc` counts time in these.
pub const TICK: Duration = Duration::from_millis(10);

pub fn processes() -> Vec<Process> {
    let now = uptime();
    let read = |entry: fs::DirEntry| {
        let id = entry.file_name().to_str()?.parse().ok()?;
        let stat = fs::read(entry.path().join("stat")).ok()?;
        // The name before these can hold anything.
        let stat = String::from_utf8_lossy(&stat);
        let fields: Vec<_> = stat.rsplit_once(") ")?.1.split(' ').take(20).collect();
        let number = |at: usize| fields.get(at)?.parse().ok();
        let started = Duration::from_millis(fields.get(19)?.parse::<u64>().ok()? * TICK.as_millis() as u64);
        let age = now.saturating_sub(started);
        let process = Process { id, parent: number(1)?, group: number(2)?, session: number(3)?, age };
        (!matches!(fields[0], "Z" | "X")).then_some(process)
    };
    fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(read).collect()
}

fn uptime() -> Duration {
    let text = fs::read_to_string("/proc/uptime").unwrap_or_default();
    let seconds = text.split(' ').next().and_then(|seconds| seconds.parse().ok());
    seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()).unwrap_or_default()
}

pub fn has_in_environment(id: i32, entry: &str) -> bool {
    let environment = fs::read(format!("/proc/{id}/environ")).unwrap_or_default();
    environment.split(|byte| *byte == 0).any(|each| each == entry.as_bytes())
}

pub fn resident_bytes(id: i32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{id}/status")).ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}
