//! Which machine this is.

use std::fs;

use rustix::{io::Errno, process::Pid};

use crate::{has_proc, table::ps};

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// A word that is the same wherever a process id means what it does here: in this boot, and in this namespace.
pub fn id_scope() -> Option<String> {
    if has_proc() {
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
        return Some(format!("{}/{}", boot.trim(), fs::read_link("/proc/self/ns/pid").ok()?.display()));
    }
    let boot = ps::run(&["-p", "1"], &["lstart"]);
    let host = host_name();
    (!boot.trim().is_empty())
        .then(|| host.split_whitespace().chain(boot.split_whitespace()).collect::<Vec<_>>().join("/"))
}

pub fn has_no_process(id: i32) -> bool {
    id > 0 && Pid::from_raw(id).is_some_and(|id| rustix::process::test_kill_process(id) == Err(Errno::SRCH))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_scope_of_ids_is_one_word_that_does_not_change() {
        let scope = id_scope().unwrap();
        assert!(!scope.contains(char::is_whitespace), "{scope}");
        assert_eq!(id_scope(), Some(scope));
        assert!(!has_no_process(std::process::id() as i32) && !has_no_process(-1) && has_no_process(i32::MAX));
    }
}
