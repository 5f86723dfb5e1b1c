//! Reads entries: in one pass if they are as Baton writes them, and otherwise slowly, with errors that say why.

use std::{fmt, marker::PhantomData, str::FromStr};

use serde::{
    Deserialize, Deserializer,
    de::{Error, IgnoredAny, MapAccess, Visitor},
};
use serde_json::value::RawValue;

use super::Message;
use crate::{Invalid, json, limits};

/// Reads an entry's `rpc` field. A bad message in a list does not spoil the others.
pub fn decode(body: &[u8]) -> Vec<Result<Message, Invalid>> {
    #[derive(Deserialize)]
    struct Call<'a> {
        #[serde(borrow)]
        method: std::borrow::Cow<'a, str>,
        #[serde(borrow)]
        params: &'a RawValue,
    }

    let read = |call: Call| Message::read(&call.method, call.params);
    let one = |text: &str| json::parse(text).and_then(read);
    // The largest that an executor writes: a stage's subtasks and its result, after other reports.
    if body.len() > 2 * limits::REQUEST_BYTES {
        return vec![Err(Invalid::too_large("the entry", 2 * limits::REQUEST_BYTES))];
    }
    let Ok(text) = std::str::from_utf8(body) else { return vec![Err(Invalid::new("not UTF-8"))] };
    if !text.trim_start().starts_with('[') {
        return vec![serde_json::from_str(text).map(|Usual(message)| message).or_else(|_| one(text))];
    }
    if let Ok(calls) = serde_json::from_str::<Vec<Usual>>(text) {
        return calls.into_iter().map(|Usual(message)| Ok(message)).collect();
    }
    match json::parse::<Vec<&RawValue>>(text) {
        Ok(calls) => calls.into_iter().map(|call| one(call.get())).collect(),
        Err(error) => vec![Err(error)],
    }
}

/// A call whose `method` comes before its `params`.
struct Usual(Message);

impl<'de> Deserialize<'de> for Usual {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct InOrder;

        impl<'de> Visitor<'de> for InOrder {
            type Value = Usual;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a call")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut call: A) -> Result<Usual, A::Error> {
                let mut method = "";
                while let Some(key) = call.next_key()? {
                    match key {
                        "method" => method = call.next_value()?,
                        // Anything after them is an error, and so is left to the slow way.
                        "params" => return Message::read_next(method, &mut call).map(Usual),
                        _ => drop(call.next_value::<IgnoredAny>()?),
                    }
                }
                Err(A::Error::missing_field("params"))
            }
        }

        input.deserialize_map(InOrder)
    }
}

/// For the names that each task's messages have. It is quicker than their own way, which keeps any number's digits.
pub(super) fn name<'de, D: Deserializer<'de>, T: FromStr<Err = Invalid>>(input: D) -> Result<T, D::Error> {
    struct Name<T>(PhantomData<T>);

    impl<T: FromStr<Err = Invalid>> Visitor<'_> for Name<T> {
        type Value = T;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("text")
        }

        fn visit_str<E: Error>(self, text: &str) -> Result<T, E> {
            text.parse().map_err(E::custom)
        }

        fn visit_u64<E: Error>(self, number: u64) -> Result<T, E> {
            self.visit_str(&number.to_string())
        }
    }

    input.deserialize_any(Name(PhantomData))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::SuspendExecutor;

    #[test]
    fn a_bad_message_in_a_list_fails_alone() {
        let leaving = Message::SuspendExecutor(SuspendExecutor { executor_id: "e".parse().unwrap() });
        let body =
            format!(r#"[7,{{"method":"nope","params":1}},{{"method":"ping","params":{{}}}},{}]"#, leaving.encode());
        let decoded = decode(body.as_bytes());
        assert_eq!(decoded.iter().map(Result::is_ok).collect::<Vec<_>>(), [false, false, false, true]);
        assert_eq!(decoded[3], Ok(leaving));
    }

    #[test]
    fn the_order_of_a_calls_members_does_not_matter() {
        let [method, params] = [r#""method":"suspend_executor""#, r#""params":{"executor_id":"e"}"#];
        let leaving = Message::SuspendExecutor(SuspendExecutor { executor_id: "e".parse().unwrap() });
        for members in
            [[method, params, r#""more":1"#], [params, method, r#""more":1"#], [r#""more":1"#, method, params]]
        {
            assert_eq!(decode(format!("{{{}}}", members.join(",")).as_bytes()), [Ok(leaving.clone())]);
        }
    }
}
