//! A task's history, and its stored form. It is written with every change of the task, so that form is short.

use std::{borrow::Cow, collections::VecDeque};

use baton_shared::{ExecutorId, Status};
use serde::{Deserialize, Deserializer, Serializer, de::Error, ser::SerializeSeq};

/// An entry of history: status, time, stage, attempt, executor and reason.
#[derive(Debug, Clone, PartialEq)]
pub struct Record(pub Status, pub i64, pub u32, pub u32, pub Option<ExecutorId>, pub Option<Cow<'static, str>>);

/// The status is its place in `Status::ALL`, and the time is since the entry before. An empty executor is that entry's.
#[derive(Deserialize)]
struct Stored(usize, i64, u32, u32, #[serde(default)] Option<String>, #[serde(default)] Option<String>);

pub fn serialize<S: Serializer>(history: &VecDeque<Record>, output: S) -> Result<S::Ok, S::Error> {
    let (mut list, mut last) = (output.serialize_seq(Some(history.len()))?, (0, &None));
    for Record(status, at, stage, attempt, executor, reason) in history {
        let (status, after) = (*status as u8, at - last.0);
        match (executor.as_deref().map(|id| if executor == last.1 { "" } else { id }), reason) {
            (None, None) => list.serialize_element(&(status, after, stage, attempt)),
            (executor, None) => list.serialize_element(&(status, after, stage, attempt, executor)),
            (executor, reason) => list.serialize_element(&(status, after, stage, attempt, executor, reason)),
        }?;
        last = (*at, executor);
    }
    list.end()
}

pub fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<VecDeque<Record>, D::Error> {
    let mut history = VecDeque::<Record>::new();
    for Stored(status, after, stage, attempt, executor, reason) in Vec::deserialize(input)? {
        let status = *Status::ALL.get(status).ok_or_else(|| D::Error::custom("an unknown status"))?;
        let at = history.back().map_or(0, |last| last.1).saturating_add(after);
        let executor = executor
            .and_then(|id| if id.is_empty() { history.back()?.4.clone() } else { Some(ExecutorId::unchecked(&id)) });
        history.push_back(Record(status, at, stage, attempt, executor, reason.map(Cow::Owned)));
    }
    Ok(history)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_stays_readable() {
        let text = r#"[[1,1000,0,1],[2,5,0,1,"e"],[7,-2,1,1,"","no"],[8,0,1,1,null,"why"],[6,1,2,2,"e"]]"#;
        let executor = || Some(ExecutorId::unchecked("e"));
        let history = VecDeque::from([
            Record(Status::Queued, 1000, 0, 1, None, None),
            Record(Status::Executed, 1005, 0, 1, executor(), None),
            Record(Status::Failed, 1003, 1, 1, executor(), Some("no".into())),
            Record(Status::Cancelled, 1003, 1, 1, None, Some("why".into())),
            Record(Status::Finished, 1004, 2, 2, executor(), None),
        ]);
        assert_eq!(deserialize(&mut serde_json::Deserializer::from_str(text)).unwrap(), history);
        assert_eq!(serialize(&history, serde_json::value::Serializer).unwrap().to_string(), text);
    }
}
