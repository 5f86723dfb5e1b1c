//! The signals that ask a program to stop.

use std::{io, os::unix::process::ExitStatusExt, process::ExitStatus};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
};

/// Calls `heard` for each SIGTERM and SIGINT, on a thread of its own so that a blocked runtime still hears them.
pub fn on_stop(mut heard: impl FnMut() + Send + 'static) -> io::Result<()> {
    let mut signals = Signals::new([SIGTERM, SIGINT])?;
    std::thread::Builder::new().name("signals".into()).spawn(move || signals.forever().for_each(|_| heard())).map(drop)
}

/// Whether it ended as a program does when it is asked to stop: by such a signal, or with the code that a shell gives.
pub fn was_asked_to_stop(status: ExitStatus) -> bool {
    matches!(status.signal().or(status.code().map(|code| code - 128)), Some(SIGTERM | SIGINT | SIGHUP))
}
