//! Runs an application's workers for `baton dev`, and with `--reload` starts them again when its code changes.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    pin::pin,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use baton_shared::daemon::Shutdown;
use walkdir::{DirEntry, WalkDir};

use crate::{show, target::NODE_EXTENSIONS};

/// Looking works on every file system, mounted ones in containers too, where notifications do not.
const LOOK_EVERY: Duration = Duration::from_millis(300);

type Sources = BTreeMap<PathBuf, (Option<SystemTime>, u64)>;

/// Calls `run` again after each change of the code under `roots`, until `shutdown`. An error waits for the next change.
pub async fn on_changes(
    roots: &[PathBuf],
    shutdown: Shutdown,
    run: impl AsyncFn(Shutdown) -> Result<()>,
) -> Result<()> {
    while !shutdown.stop.is_cancelled() {
        let own = Shutdown { stop: shutdown.stop.child_token(), hurry: shutdown.hurry.child_token() };
        let before = sources(roots).await;
        let mut running = pin!(run(own.clone()));
        let outcome = tokio::select! {
            outcome = &mut running => outcome,
            Some(file) = shutdown.stop.run_until_cancelled(next_change(roots, &before)) => {
                show::note(format_args!("{} has changed; starting the workers again.", file.display()));
                // Tasks that are running are handed back, and go on with the new code.
                own.stop.cancel();
                own.hurry.cancel();
                running.await
            }
        };
        if let Err(error) = outcome {
            show::note(format_args!("error: {error:#}\nWaiting for the next edit."));
            shutdown.stop.run_until_cancelled(next_change(roots, &before)).await;
        }
    }
    Ok(())
}

async fn next_change(roots: &[PathBuf], before: &Sources) -> PathBuf {
    loop {
        let now = sources(roots).await;
        if let Some(file) = now.keys().chain(before.keys()).find(|file| now.get(*file) != before.get(*file)) {
            return file.clone();
        }
        tokio::time::sleep(LOOK_EVERY).await;
    }
}

async fn sources(roots: &[PathBuf]) -> Sources {
    let roots = roots.to_vec();
    let look = move || {
        let entries = roots.into_iter().flat_map(|root| WalkDir::new(root).into_iter().filter_entry(is_own));
        let stamp = |entry: DirEntry| {
            let about = entry.path().metadata().ok()?;
            Some((entry.into_path(), (about.modified().ok(), about.len())))
        };
        entries.flatten().filter(|entry| is_source(entry.path())).filter_map(stamp).collect()
    };
    tokio::task::spawn_blocking(look).await.unwrap_or_default()
}

/// Not hidden, a cache, or where packages are installed.
fn is_own(entry: &DirEntry) -> bool {
    let name = entry.file_name().to_string_lossy();
    let is_foreign = || {
        entry.file_type().is_dir() && ["pyvenv.cfg", "CACHEDIR.TAG"].iter().any(|sign| entry.path().join(sign).exists())
    };
    entry.depth() == 0
        || !(name.starts_with('.')
            || matches!(&*name, "node_modules" | "__pycache__" | "site-packages")
            || is_foreign())
}

fn is_source(path: &Path) -> bool {
    let extension = path.extension().and_then(|extension| extension.to_str()).unwrap_or_default();
    ["py", "jsx", "tsx"].contains(&extension) || NODE_EXTENSIONS.contains(&extension)
}
