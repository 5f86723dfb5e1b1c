//! Ids and names. Each is checked once, when it is made, and is cheap to clone.

use std::{borrow::Borrow, fmt, ops::Deref, str::FromStr, sync::Arc};

use serde::{Deserialize, Deserializer, Serialize, de::Error};
use utoipa::ToSchema;

use crate::{Invalid, json, limits};

fn check_text(what: &str, text: &str) -> Result<(), Invalid> {
    if text.is_empty() {
        Err(Invalid::new(format!("{what} cannot be empty")))
    } else if text.len() > limits::NAME_BYTES {
        Err(Invalid::new(format!("{what} is longer than the limit of {} bytes", limits::NAME_BYTES)))
    } else if text.bytes().fold(false, |found, byte| found | byte.is_ascii_control()) {
        Err(Invalid::new(format!("{what} cannot hold control characters")))
    } else {
        Ok(())
    }
}

/// An id is a segment of a URL's path, where clients would resolve these two away.
fn check_id(what: &str, text: &str) -> Result<(), Invalid> {
    if matches!(text, "." | "..") {
        return Err(Invalid::new(format!("{what} cannot be `{text}`")));
    }
    check_text(what, text)
}

fn check_word(what: &str, text: &str) -> Result<(), Invalid> {
    check_text(what, text)?;
    if text.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')) {
        Ok(())
    } else {
        Err(Invalid::new(format!("{what} has only letters, digits, `_` and `-`, which `{text}` does not")))
    }
}

macro_rules! name {
    ($(#[$doc:meta])* $name:ident, $what:literal, $check:ident) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, ToSchema)]
        #[schema(value_type = String)]
        pub struct $name(Arc<str>);

        impl $name {
            /// For text that Baton made or stored itself.
            pub fn unchecked(text: &str) -> Self {
                Self(text.into())
            }

            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = Invalid;

            fn from_str(text: &str) -> Result<Self, Invalid> {
                $check($what, text).map(|()| Self(text.into()))
            }
        }

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                json::with_scalar(input, $what, |text| text.parse().map_err(D::Error::custom))
            }
        }

        impl Deref for $name {
            type Target = str;

            fn deref(&self) -> &str {
                &self.0
            }
        }

        impl Borrow<str> for $name {
            fn borrow(&self) -> &str {
                &self.0
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }
    };
}

name!(
    /// A task's id. A number is read as its digits.
    TaskId, "an id", check_id
);
name!(
    /// An application's name, which is part of its streams' names.
    AppName, "an application name", check_word
);
name!(
    /// One life of an executor process, or the owner of a job.
    ExecutorId, "an owner's id", check_text
);
name!(
    /// Short text that is indexed or compared: a method, group, key, type or user.
    Label, "a name", check_text
);

/// For `deserialize_with`, where ids come from storage: a row that was inserted by SQL keeps even an id that is not valid.
impl TaskId {
    pub fn stored<'de, D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input).map(|id| Self::unchecked(&id))
    }

    pub fn all_stored<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<Self>, D::Error> {
        Vec::<String>::deserialize(input).map(|ids| ids.iter().map(|id| Self::unchecked(id)).collect())
    }
}

impl AppName {
    /// Jobs are filed under a name that no application can have, so the two never mix.
    const BOARD: &str = "board:";

    pub fn of_board(board: &AppName) -> Self {
        Self(format!("{}{board}", Self::BOARD).into())
    }

    /// The board whose jobs are filed under this name, if any.
    pub fn board(&self) -> Option<&str> {
        Self::board_in(&self.0)
    }

    /// As [`board`](Self::board), for a name that is kept as text.
    pub fn board_in(name: &str) -> Option<&str> {
        name.strip_prefix(Self::BOARD)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_is_an_id_with_the_same_digits() {
        for text in ["1042", "1.10", "123456789012345678901234567890"] {
            assert_eq!(json::parse::<TaskId>(text).unwrap().as_str(), text);
        }
    }

    #[test]
    fn what_sql_or_a_stream_name_cannot_hold_is_refused() {
        assert!("a\0b".parse::<TaskId>().is_err());
        assert!("x".repeat(256).parse::<TaskId>().unwrap_err().cause.contains("255 bytes"));
        assert!("x".repeat(255).parse::<TaskId>().is_ok());
        assert!("my.app".parse::<AppName>().is_err());
    }
}
