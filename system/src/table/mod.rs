//! The machine's processes, from `/proc` or from `ps`.

mod proc;
pub mod ps;

use std::{collections::HashSet, time::Duration};

use crate::has_proc;

#[derive(Debug, PartialEq)]
pub struct Process {
    pub id: i32,
    pub parent: i32,
    pub group: i32,
    pub session: i32,
    /// It may be out by [`precision`].
    pub age: Duration,
}

/// Those that have not ended.
pub fn processes() -> Vec<Process> {
    if has_proc() { proc::processes() } else { ps::processes() }
}

pub fn precision() -> Duration {
    if has_proc() { 2 * proc::TICK } else { Duration::from_secs(1) }
}

/// Those of `ids` that were started with `entry`, a `NAME=value` with no space, in their environment.
pub fn having_in_environment(ids: Vec<i32>, entry: &str) -> HashSet<i32> {
    if has_proc() {
        ids.into_iter().filter(|id| proc::has_in_environment(*id, entry)).collect()
    } else {
        ps::having_in_environment(&ids, entry)
    }
}

/// The bytes that a process holds in memory.
pub fn resident_bytes(id: i32) -> Option<u64> {
    if has_proc() { proc::resident_bytes(id) } else { resident_bytes_on_mac(id).or_else(|| ps::resident_bytes(id)) }
}

/// It may be asked after each call, which is too often to start `ps`.
#[cfg(target_os = "macos")]
fn resident_bytes_on_mac(id: i32) -> Option<u64> {
    let size = size_of::<libc::proc_taskinfo>() as i32;
    // SAFETY: the struct is plain numbers, and the call is told its size.
    unsafe {
        let mut task: libc::proc_taskinfo = std::mem::zeroed();
        (libc::proc_pidinfo(id, libc::PROC_PIDTASKINFO, 0, (&raw mut task).cast(), size) == size)
            .then_some(task.pti_resident_size)
    }
}

#[cfg(not(target_os = "macos"))]
fn resident_bytes_on_mac(_: i32) -> Option<u64> {
    None
}
