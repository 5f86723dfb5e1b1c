//! Names the holder of a lease so that a manager restarted on the same machine need not wait for it to lapse.

use rustix::{io::Errno, process::Pid};

/// Where a process id means the same as it does here: this boot, and this namespace. Linux only.
fn machine() -> Option<String> {
    let boot = std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{}/{}", boot.trim(), std::fs::read_link("/proc/self/ns/pid").ok()?.display()))
}

pub fn name() -> String {
    format!("{} {} {:x}", machine().unwrap_or_default(), std::process::id(), fastrand::u64(..))
}

/// A wrong guess would cost a needless takeover and no more, since the epoch fences the old holder.
pub fn is_dead(holder: &str) -> bool {
    let mut parts = holder.split(' ');
    let is_here = machine().is_some_and(|machine| parts.next() == Some(&machine));
    let pid = parts.next().and_then(|pid| Pid::from_raw(pid.parse().ok().filter(|pid| *pid > 0)?));
    is_here && pid.is_some_and(|pid| rustix::process::test_kill_process(pid) == Err(Errno::SRCH))
}
