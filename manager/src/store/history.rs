//! The stored form of a task's history: a list of `[status, time, stage, attempt, executor?, reason?, actor?]`.
//!
//! The status is its place in `Status::ALL`. The time is in milliseconds since the entry before. An empty executor
//! stands for that of the entry before.

use std::{borrow::Cow, collections::VecDeque};

use baton_shared::{ExecutorId, Label, Status, Timestamp};
use serde::{Deserialize, Deserializer, Serializer, de::Error, ser::SerializeSeq};

use crate::lifecycle::HistoryRecord;

type History = VecDeque<HistoryRecord>;

#[derive(Deserialize)]
struct StoredRecord(
    usize,
    i64,
    u32,
    u32,
    #[serde(default)] Option<String>,
    #[serde(default)] Option<String>,
    #[serde(default)] Option<String>,
);

pub fn serialize<S: Serializer>(history: &History, output: S) -> Result<S::Ok, S::Error> {
    let (mut list, mut last_time, mut last_executor) = (output.serialize_seq(Some(history.len()))?, 0, &None);
    for HistoryRecord { status, at, stage, attempt, executor, reason, actor } in history {
        let (status, after) = (*status as u8, at.millis() - last_time);
        match (executor.as_deref().map(|id| if executor == last_executor { "" } else { id }), reason) {
            (executor, reason) if actor.is_some() => {
                list.serialize_element(&(status, after, stage, attempt, executor, reason, actor))
            }
            (None, None) => list.serialize_element(&(status, after, stage, attempt)),
            (executor, None) => list.serialize_element(&(status, after, stage, attempt, executor)),
            (executor, reason) => list.serialize_element(&(status, after, stage, attempt, executor, reason)),
        }?;
        (last_time, last_executor) = (at.millis(), executor);
    }
    list.end()
}

pub fn deserialize<'de, 'a, D: Deserializer<'de>>(input: D) -> Result<Cow<'a, History>, D::Error> {
    let mut history = History::new();
    for StoredRecord(status, after, stage, attempt, executor, reason, actor) in Vec::deserialize(input)? {
        let status = *Status::ALL.get(status).ok_or_else(|| D::Error::custom("an unknown status"))?;
        let at = Timestamp::from_millis(history.back().map_or(0, |last| last.at.millis()).saturating_add(after));
        let executor = executor.and_then(|id| match id.is_empty() {
            true => history.back()?.executor.clone(),
            false => Some(ExecutorId::unchecked(&id)),
        });
        let (reason, actor) = (reason.map(Cow::Owned), actor.as_deref().map(Label::unchecked));
        history.push_back(HistoryRecord { status, at, stage, attempt, executor, reason, actor });
    }
    Ok(Cow::Owned(history))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable() {
        let text = r#"[[1,1000,0,1],[2,5,0,1,"e"],[7,-2,1,1,"","no"],[8,0,1,1,null,"why","key:ci"],[6,1,2,2,"e"]]"#;
        let record = |status, at, stage, attempt, executor: Option<&str>, reason: Option<&'static str>| {
            let (at, executor) = (Timestamp::from_millis(at), executor.map(ExecutorId::unchecked));
            HistoryRecord {
                status,
                at,
                stage,
                attempt,
                executor,
                reason: reason.map(Into::into),
                actor: (status == Status::Cancelled).then(|| Label::unchecked("key:ci")),
            }
        };
        let history = VecDeque::from([
            record(Status::Queued, 1000, 0, 1, None, None),
            record(Status::Executed, 1005, 0, 1, Some("e"), None),
            record(Status::Failed, 1003, 1, 1, Some("e"), Some("no")),
            record(Status::Cancelled, 1003, 1, 1, None, Some("why")),
            record(Status::Finished, 1004, 2, 2, Some("e"), None),
        ]);
        assert_eq!(*deserialize(&mut serde_json::Deserializer::from_str(text)).unwrap(), history);
        assert_eq!(serialize(&history, serde_json::value::Serializer).unwrap().to_string(), text);
    }
}
