//! A wall clock that is wrong, by way of libfaketime. The monotonic clock is left alone, as when a real one is set.

use std::{fs, path::Path};

use tempfile::TempDir;

use crate::{Setup, program};

pub struct FakeClock(TempDir);

impl FakeClock {
    pub fn ahead_by(minutes: i64) -> Self {
        let clock = Self(TempDir::new().expect("a directory"));
        clock.step_to(minutes);
        clock
    }

    /// From now on it is so many minutes ahead of the true time.
    pub fn step_to(&self, minutes: i64) {
        let draft = self.0.path().join("draft");
        fs::write(&draft, format!("{minutes:+}m\n")).expect("a file");
        fs::rename(draft, self.0.path().join("offset")).expect("a file is replaced");
    }
}

impl<Daemon> Setup<'_, Daemon> {
    pub fn clock(self, clock: &FakeClock) -> Self {
        let faketime = program("faketime");
        let prefix = Path::new(faketime.get_program()).ancestors().nth(2).expect("faketime is in a bin directory");
        let libraries = [prefix.join("lib"), "/usr/lib".into()].into_iter().flat_map(fs::read_dir).flatten().flatten();
        let library =
            libraries.map(|entry| entry.path().join("faketime/libfaketimeMT.so.1")).find(|path| path.exists());
        self.env("LD_PRELOAD", &library.expect("libfaketime is installed").to_string_lossy())
            .env("FAKETIME_TIMESTAMP_FILE", &clock.0.path().join("offset").to_string_lossy())
            .env("FAKETIME_NO_CACHE", "1")
            .env("FAKETIME_DONT_FAKE_MONOTONIC", "1")
    }
}
