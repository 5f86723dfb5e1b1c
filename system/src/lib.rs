//! What Baton asks of the operating system. No other crate tells Linux from macOS.
//!
//! Linux is asked through `/proc` and calls of its own. Other systems are asked through `ps` and POSIX calls. With
//! `_BATON_NO_PROC=1` in the environment Linux is asked in that way too, which is how that code is tested.

#[cfg(not(unix))]
compile_error!("Baton's programs run on Linux and macOS. On Windows, build and run them in WSL.");

mod group;
pub mod machine;
pub mod open_files;
pub mod signals;
mod startup;
mod table;
mod tree;
mod watchdog;

use std::{
    path::Path,
    sync::{LazyLock, Mutex},
};

pub use group::Group;
pub use table::resident_bytes;
pub use tree::ProcessTree;

const NO_PROC: &str = "_BATON_NO_PROC";

/// Whether to use the calls that only Linux has.
fn is_linux() -> bool {
    static IS: LazyLock<bool> = LazyLock::new(|| cfg!(target_os = "linux") && std::env::var_os(NO_PROC).is_none());
    *IS
}

/// For making pipes and starting processes. macOS cannot make a pipe that is closed on `exec` in one call, so another
/// thread's child could inherit one, and keep it open.
fn one_start_at_a_time<T>(start: impl FnOnce() -> T) -> T {
    static STARTING: Mutex<()> = Mutex::new(());
    let _turn = (!is_linux()).then(|| STARTING.lock());
    start()
}

fn has_proc() -> bool {
    static HAS: LazyLock<bool> = LazyLock::new(|| is_linux() && Path::new("/proc/self/stat").exists());
    *HAS
}
