//! Keeps the slots within the limit on open files, so that tasks wait in their queue and do not fail to start.

use baton_shared::config::{ExecutorSettings, MethodConfig};
use baton_system::open_files;

/// Three pipes, and a handle on the process.
const FOR_A_PROCESS: u64 = 4;
/// For Redis, for the runtimes, and for the pipes of a process that is being started.
const RESERVED: u64 = 128;

/// Raises the limit, and lowers each listener's slots in proportion if that is not enough.
pub fn fit(settings: &ExecutorSettings, mut slots: Vec<u32>) -> Vec<u32> {
    let limit = open_files::raise_limit();
    let files = |method: &MethodConfig| if matches!(method, MethodConfig::Command(_)) { FOR_A_PROCESS } else { 1 };
    let Some(for_a_slot) = settings.methods.values().map(files).max() else { return slots };
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get() as u64);
    let workers: u64 = settings.workers.0.iter().map(|pool| pool.processes.map_or(cores, |n| n.get().into())).sum();
    let most = limit.saturating_sub(RESERVED.min(limit / 2) + workers * FOR_A_PROCESS) / for_a_slot;
    let wanted: u64 = slots.iter().copied().map(u64::from).sum();
    if wanted > most {
        slots.iter_mut().for_each(|own| *own = (u64::from(*own) * most / wanted).max(1) as u32);
        let slots: u32 = slots.iter().sum();
        tracing::warn!(limit, slots, wanted, "the hard limit on open files allows fewer slots; raise it for more");
    }
    slots
}
