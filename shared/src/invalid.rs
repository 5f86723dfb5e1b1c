use std::fmt::{self, Display};

/// Input that is refused: where it is wrong, and why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub struct Invalid {
    /// A path such as `commands[1].params`; empty for the whole input.
    pub place: String,
    pub cause: String,
    /// The input is past a size limit, which HTTP tells apart from other faults.
    pub too_large: bool,
}

impl Invalid {
    pub fn new(cause: impl Display) -> Self {
        Self { place: String::new(), cause: cause.to_string(), too_large: false }
    }

    pub fn at(place: impl Display, cause: impl Display) -> Self {
        Self::new(cause).within(place)
    }

    /// `what` is past a limit of `bytes`.
    pub fn too_large(what: &str, bytes: usize) -> Self {
        let cause = format!("{what} is larger than the limit of {} MiB", bytes / crate::limits::MIB);
        Self { too_large: true, ..Self::new(cause) }
    }

    /// Puts the place inside an outer one.
    pub fn within(mut self, outer: impl Display) -> Self {
        let outer = outer.to_string();
        let joined = outer.is_empty() || self.place.is_empty() || self.place.starts_with('[');
        self.place = format!("{outer}{}{}", if joined { "" } else { "." }, self.place);
        self
    }

    /// Refuses `name`, and suggests the nearest of `known`.
    pub fn unknown(what: &str, name: &str, known: &[&str]) -> Self {
        let name: String = name.chars().take(64).collect();
        let lower = name.to_lowercase();
        let likeness = |other: &str| strsim::jaro_winkler(&lower, &other.to_lowercase());
        Self::new(match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
            Some(near) if likeness(near) > 0.7 => format!("unknown {what} `{name}`; did you mean `{near}`?"),
            Some(_) => format!("unknown {what} `{name}`; expected one of {}", known.join(", ")),
            None => format!("unknown {what} `{name}`; there are none"),
        })
    }
}

impl Display for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.place.is_empty() { f.write_str(&self.cause) } else { write!(f, "{}: {}", self.place, self.cause) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn places_nest() {
        let error = Invalid::at("method", "empty").within("[1]").within("commands").within("");
        assert_eq!(error.to_string(), "commands[1].method: empty");
    }
}
