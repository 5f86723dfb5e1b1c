//! Names the holder of a lease so that a manager restarted on the same machine need not wait for it to lapse.

use std::sync::LazyLock;

use baton_system::machine;

static HERE: LazyLock<Option<String>> = LazyLock::new(machine::id_scope);

pub fn name() -> String {
    format!("{} {} {:x}", HERE.as_deref().unwrap_or_default(), std::process::id(), fastrand::u64(..))
}

/// A wrong guess would cost a needless takeover and no more, since the epoch fences the old holder.
pub fn is_dead(holder: &str) -> bool {
    let mut parts = holder.split(' ');
    let is_here = HERE.is_some() && parts.next() == HERE.as_deref();
    is_here && parts.next().and_then(|id| id.parse().ok()).is_some_and(machine::has_no_process)
}
