//! The limit on open files. Its usual soft value of 1,024 is for programs that use `select`, which Baton does not.

use std::sync::OnceLock;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Linux's usual ceiling, and then that of macOS, for when the hard limit is endless.
const CEILINGS: [u64; 2] = [1 << 20, 10_240];

static INHERITED: OnceLock<Rlimit> = OnceLock::new();

/// The limit that the process was started with, which the programs that it starts should get.
pub fn inherited() -> Rlimit {
    *INHERITED.get_or_init(|| getrlimit(Resource::Nofile))
}

/// Raises the limit as far as the system allows, and gives it.
pub fn raise_limit() -> u64 {
    let Rlimit { current, maximum } = inherited();
    let higher = CEILINGS.map(|ceiling| ceiling.min(maximum.unwrap_or(u64::MAX)));
    for wanted in higher.into_iter().filter(|wanted| current.is_some_and(|current| current < *wanted)) {
        if setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum }).is_ok() {
            break;
        }
    }
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX)
}
