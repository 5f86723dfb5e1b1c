//! Compares the counts that are stored, of tasks and of subtasks, with the rows that they count.
//!
//! It reads one snapshot while the leader goes on. The leader keeps the counts by adding to them, so a difference in the
//! snapshot is still the difference later, and can be mended by adding it.

use std::time::Duration;

use baton_shared::{Label, Status, TaskId};
use serde::{Deserialize, Serialize};

use super::{Counted, Lookup, Result, Session, Storage, Tally, state, tally::BLOCK};
use crate::lifecycle::SubtaskGroup;

/// It reads the whole table.
const SCAN_TIMEOUT: Duration = Duration::from_secs(3_600);
/// A `job_id` comes first in a state and is a UUID, so this cannot match anything that a user wrote.
const IS_DONE: &str = "substr(state, 1, 60) LIKE '%,\"done\":true%'";

/// What must be added to the counts to make them right.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Miscounts {
    /// The registry's mark of the last mending. If that has changed, these may have been added already.
    pub after: String,
    /// An application, a status, a `seq` in the block, and the difference.
    pub tally: Vec<(String, Status, i64, i64)>,
    pub groups: Vec<GroupError>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct GroupError {
    pub parent: TaskId,
    pub group: i64,
    pub open: i64,
    pub unfinished: i64,
}

impl Miscounts {
    pub const MARK: &str = "mended";
}

impl GroupError {
    /// `rows` counts the members that are open, that have finished, and that have ended otherwise.
    pub fn of(parent: &TaskId, group: &SubtaskGroup, [open, finished, unfinished]: [i64; 3]) -> Option<Self> {
        let (spawned, counted_open, counted_unfinished) =
            (i64::from(group.spawned), i64::from(group.open), i64::from(group.unfinished));
        // A member that has been deleted counts as finished only if it was counted so.
        let deleted = (spawned - open - finished - unfinished).max(0);
        let finished = (spawned - counted_open - counted_unfinished).clamp(finished, finished + deleted);
        let (open, unfinished) = (open - counted_open, (spawned - open - finished).max(0) - counted_unfinished);
        (open != 0 || unfinished != 0).then(|| Self { parent: parent.clone(), group: group.id, open, unfinished })
    }
}

impl Session {
    /// For a session that is closed afterwards.
    pub async fn miscounts(&mut self, mark_kind: &str) -> Result<Miscounts> {
        self.begin(super::transaction::Purpose::Snapshot).await?;
        self.script(self.pick("SET LOCAL enable_seqscan = on; SET LOCAL statement_timeout = 0", "")).await?;
        self.look_for_set_aside().await?;
        let mark = self.registry(mark_kind).await?.into_iter().find(|(name, _)| name == Miscounts::MARK);
        let (tally, groups) = (self.tally_errors().await?, self.group_errors().await?);
        self.end_transaction().await?;
        Ok(Miscounts { after: mark.map(|(_, value)| value).unwrap_or_default(), tally, groups })
    }

    async fn tally_errors(&mut self) -> Result<Vec<(String, Status, i64, i64)>> {
        let stored = Tally::read(&self.tallies().await?);
        let sql = format!(
            "SELECT app_name, status, CASE WHEN status IN ('QUEUED', 'EXECUTED') THEN seq / {BLOCK} * {BLOCK} ELSE 0 END, count(*)
             FROM {} WHERE shelf >= 0 GROUP BY 1, 2, 3",
            self.all_tasks()
        );
        let rows = self.query_within(SCAN_TIMEOUT, sql, &[]).await?;
        let rows = rows.iter().map(|row| {
            let (app, status) = (Label::unchecked(&row.text(0)), row.text(1).parse().unwrap_or_default());
            (Counted { app, status, seq: row.int(2) }, row.int(3))
        });
        Ok(stored.differences(rows))
    }

    async fn group_errors(&mut self) -> Result<Vec<GroupError>> {
        let tasks = self.all_tasks();
        // A parent that has failed keeps its counts, for a retry.
        let sql = format!(
            "SELECT id FROM {tasks} WHERE status <> 'FINISHED' AND (state LIKE '%\"family\":{{%' OR state LIKE '%\"groups\":[%')"
        );
        let parents = self.query_within(SCAN_TIMEOUT, sql, &[]).await?;
        let members = format!(
            "SELECT count(*) FILTER (WHERE NOT {IS_DONE}), count(*) FILTER (WHERE {IS_DONE} AND status = 'FINISHED'),
                count(*) FILTER (WHERE {IS_DONE} AND status <> 'FINISHED'), count(*) FILTER (WHERE state LIKE '%{{\"Tell\":%')
             FROM {tasks} WHERE parent_id = $1 AND seq > $2 AND options LIKE $3"
        );
        let mut errors = Vec::new();
        for id in parents.iter().map(|row| TaskId::unchecked(&row.text(0))) {
            let row = self.tasks(Lookup::Brief(std::slice::from_ref(&id))).await?.pop();
            for group in
                row.and_then(|row| state::read(&row.row.state).ok()).map(|task| task.groups).unwrap_or_default()
            {
                let is_member = format!("%\"family\":{},%", group.id);
                let values = [id.as_str().into(), group.after.into(), is_member.as_str().into()];
                let counts = self.query_within(SCAN_TIMEOUT, members.as_str(), &values).await?;
                // A member that has yet to tell its parent of its end is rightly still counted as it was.
                let counts =
                    counts.first().filter(|row| row.int(3) == 0).map(|row| [row.int(0), row.int(1), row.int(2)]);
                errors.extend(counts.and_then(|counts| GroupError::of(&id, &group, counts)));
            }
        }
        Ok(errors)
    }
}
