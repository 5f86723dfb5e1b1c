//! Whether any row has been set aside, and whether the manager's counts agree with the rows.

use baton_manager::Manager;
use baton_shared::config::Config;

use super::Findings;

/// More miscounts than this are only counted.
const SHOWN: usize = 10;

pub async fn check(config: &Config, mend: bool, findings: &mut Findings) {
    let audit = match Manager::new(config.clone()).audit(mend).await {
        Ok(audit) => audit,
        Err(error) if mend => {
            return findings.fault("counts", format!("{error:#}"), "see that a manager runs, and try again");
        }
        Err(error) => return findings.warn("counts", format!("not checked: {error:#}"), "try again"),
    };
    if audit.set_aside_count > 0 {
        let detail = format!("{} set aside, such as {}", audit.set_aside_count, audit.set_aside.join("; "));
        findings.warn(
            "rows",
            detail,
            "end the lock, or change the constraint or trigger; the manager tries again by itself",
        );
    }
    let (count, first) =
        (audit.miscounts.len(), audit.miscounts.iter().take(SHOWN).cloned().collect::<Vec<_>>().join("; "));
    match count {
        0 => findings.ok("counts", "they agree with the rows"),
        _ if mend => findings.ok("counts", format!("mended {count}: {first}")),
        _ => findings.fault(
            "counts",
            format!("{count} wrong: {first}"),
            "run this again with --mend, while a manager runs",
        ),
    }
}
