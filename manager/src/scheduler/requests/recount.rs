//! Mends the counts that the rules rely on, for `baton doctor`. `store/counts.rs` finds the errors in the stored ones.

use baton_shared::Label;

use crate::{
    lifecycle::{Queue, Refusal, Target, subtasks},
    scheduler::{kind, tasks::Tasks},
    store::{Counted, GroupError, Miscounts, Result, Storage},
};

/// Gives the concurrency keys whose permits were miscounted. With no `miscounts` it mends nothing.
pub async fn recount(
    tasks: &mut Tasks<impl Storage>,
    last_mending: &mut String,
    miscounts: Option<Miscounts>,
) -> Result<Result<Vec<String>, Refusal>> {
    let mend = miscounts.is_some();
    // A manager that has lost its lease would compare its memory with its successor's rows.
    tasks.check_lease_at_next_flush();
    tasks.flush_now();
    if let Some(Miscounts { after, tally, groups }) = miscounts {
        if after != *last_mending {
            return Ok(Err(Refusal::Conflict(
                "the counts have been mended since they were checked; check them again".into(),
            )));
        }
        *last_mending = tasks.context().next_seq().to_string();
        tasks.set_registry(kind::MARK, Miscounts::MARK, Some(last_mending.clone()));
        for (app, status, seq, change) in tally {
            tasks.add_to_tally(&Counted { app: Label::unchecked(&app), status, seq }, change);
        }
        for GroupError { parent, group, open, unfinished } in groups {
            tasks.load([parent.clone()]).await?;
            let _ = tasks.update(&parent, |task, _| subtasks::mend(task, group, open, unfinished));
        }
    }
    let key_of = |name: Label| match name.parse() {
        Ok(Queue { target: Target::Key(key), .. }) => key.to_string(),
        _ => name.to_string(),
    };
    Ok(Ok(tasks.check_permits(mend).await?.into_iter().map(key_of).collect()))
}
