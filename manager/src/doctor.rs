//! Checks what is stored while a manager runs, for `baton doctor`. It needs only the database.

use std::time::Duration;

use anyhow::{Context, bail};
use baton_shared::json;

use crate::{
    lifecycle::Refusal,
    scheduler::{Reply, Request, kind},
    store::{Database, GroupError, Miscounts},
};

/// The leader looks for requests in SQL twice in each `refresh_rate`, and ignores those that are older than this.
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// The leader loads each parent whose counts it mends, so one request has only this many.
const MOST_GROUPS: usize = 100;

/// What is wrong with the stored tasks, a sentence each.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Audit {
    pub set_aside_count: u64,
    /// The first few rows that are set aside, and why.
    pub set_aside: Vec<String>,
    pub miscounts: Vec<String>,
}

pub async fn audit(database: &Database, mend: bool) -> anyhow::Result<Audit> {
    let mut session = database.own_session().await?;
    let has_leader = !session.lease().await?.has_lapsed;
    let aside = session.stuck_rows(None, 5).await?;
    let set_aside = aside.rows.iter().map(|row| {
        format!("{} `{}`: {}", if row.is_deleted { "the deletion of" } else { "the task" }, row.id, row.cause)
    });
    let mut found = session.miscounts(kind::MARK).await?;
    found.groups.truncate(MOST_GROUPS);
    let mut miscounts = describe(&found);
    if has_leader {
        let keys = recount(database, mend.then_some(found)).await?;
        miscounts.extend(keys.iter().map(|key| format!("the holders of the concurrency key `{key}` are miscounted")));
    } else if mend && !miscounts.is_empty() {
        bail!("only the leading manager can mend the counts, and none is running");
    }
    Ok(Audit { set_aside_count: aside.count, set_aside: set_aside.collect(), miscounts })
}

fn describe(Miscounts { tally, groups, .. }: &Miscounts) -> Vec<String> {
    let by = |change: i64| format!("{} too {}", change.abs(), if change > 0 { "low" } else { "high" });
    let tally = tally
        .iter()
        .map(|(app, status, _, change)| format!("the count of {status} tasks of `{app}` is {}", by(*change)));
    let groups = groups.iter().map(|GroupError { parent, open, unfinished, .. }| match open {
        0 => format!("the count of subtasks of `{parent}` that did not finish is {}", by(*unfinished)),
        _ => format!("the count of open subtasks of `{parent}` is {}", by(*open)),
    });
    tally.chain(groups).collect()
}

/// Asks the leader through SQL, as a standby does.
async fn recount(database: &Database, miscounts: Option<Miscounts>) -> anyhow::Result<Vec<String>> {
    let (mut session, id) = (database.session().await?, uuid::Uuid::now_v7().to_string());
    session.leave_request(&id, &json::to_text(&Request::Recount(miscounts))).await?;
    let began = tokio::time::Instant::now();
    let reply = loop {
        match session.read_reply(&id).await? {
            None if began.elapsed() < REPLY_TIMEOUT && !session.lease().await?.has_lapsed => {
                tokio::time::sleep(Duration::from_millis(50)).await
            }
            reply => break reply,
        }
    };
    session.remove_request(&id).await?;
    match json::parse::<Result<Reply, Refusal>>(&reply.context("the leading manager did not answer")?)?? {
        Reply::Recounted(keys) => Ok(keys),
        _ => bail!("the leading manager gave a reply of another kind"),
    }
}
