//! Equality and order of values, and an index that finds an equal one.

use std::{
    cmp::Ordering,
    hash::{DefaultHasher, Hash, Hasher},
};

use super::Value;
use crate::budget::{Budget, Exhausted};

impl Value {
    pub fn equals(&self, other: &Self, budget: &Budget) -> Result<bool, Exhausted> {
        budget.spend(1)?;
        match (self, other) {
            (Self::List(a), Self::List(b)) => {
                let (a, b) = (a.items(budget)?, b.items(budget)?);
                Ok(a.len() == b.len() && all(a.iter().zip(b).map(|(a, b)| a.equals(b, budget)))?)
            }
            (Self::Object(a), Self::Object(b)) => {
                let same = |(a, b): (&(String, Self), &(String, Self))| {
                    budget.read(a.0.len())?;
                    Ok(a.0 == b.0 && a.1.equals(&b.1, budget)?)
                };
                let (a, b) = (a.by_name(budget)?, b.by_name(budget)?);
                Ok(a.len() == b.len() && all(a.zip(b).map(same))?)
            }
            _ => match self.order(other, budget)? {
                Some(order) => Ok(order.is_eq()),
                None => Ok(self.written() == other.written()),
            },
        }
    }

    /// Text is ordered with text and numbers with numbers; integers exactly.
    pub fn order(&self, other: &Self, budget: &Budget) -> Result<Option<Ordering>, Exhausted> {
        if let (Some(a), Some(b)) = (self.number(), other.number()) {
            budget.spend(1 + (a.len() + b.len()) / 8)?;
            return Ok(order_numbers(a, b));
        }
        budget.read(self.written().len().min(other.written().len()))?;
        Ok(self.text(budget)?.zip(other.text(budget)?).map(|(a, b)| a.cmp(b)))
    }
}

/// Stops at the first that is false or an error.
pub(crate) fn all<E>(mut outcomes: impl Iterator<Item = Result<bool, E>>) -> Result<bool, E> {
    outcomes.find(|outcome| !matches!(outcome, Ok(true))).unwrap_or(Ok(true))
}

/// Stops at the first that is true or an error.
pub(crate) fn any<E>(mut outcomes: impl Iterator<Item = Result<bool, E>>) -> Result<bool, E> {
    outcomes.find(|outcome| !matches!(outcome, Ok(false))).unwrap_or(Ok(false))
}

/// Whether it is negative, and its digits.
fn integer(number: &str) -> Option<(bool, &str)> {
    let digits = number.trim_start_matches('-');
    digits.bytes().all(|byte| byte.is_ascii_digit()).then_some((digits.len() < number.len(), digits))
}

fn order_numbers(a: &str, b: &str) -> Option<Ordering> {
    match (integer(a), integer(b)) {
        (Some((negative, a)), Some((also_negative, b))) if negative == also_negative => {
            let order = (a.len(), a).cmp(&(b.len(), b));
            Some(if negative { order.reverse() } else { order })
        }
        _ => a.parse::<f64>().ok()?.partial_cmp(&b.parse().ok()?),
    }
}

/// The positions of a list's items, in the order of their hashes.
#[derive(Debug)]
pub(crate) struct Set(Vec<(u64, usize)>);

/// Long integers that round to one float differ from each other, yet each equals that float written as a decimal. So an
/// item is kept under its digits for integers to find, and under its rounded value for decimals to find.
#[derive(Hash)]
enum Key<'a> {
    Digits(&'a str),
    RoundedInteger(u64),
    Other(u64),
}

impl Set {
    const STEPS: usize = 4;

    pub fn of(items: &[Value], budget: &Budget) -> Result<Self, Exhausted> {
        budget.spend(items.len() * Self::STEPS)?;
        let mut entries = Vec::with_capacity(items.len());
        for (index, item) in items.iter().enumerate() {
            let rough = rough_hash(item, budget)?;
            match long_integer(item) {
                Some(digits) => {
                    entries.extend([Key::Digits(digits), Key::RoundedInteger(rough)].map(|key| (hash(key), index)));
                }
                None => entries.push((hash(Key::Other(rough)), index)),
            }
        }
        entries.sort_unstable();
        Ok(Self(entries))
    }

    pub fn has(&self, items: &[Value], sought: &Value, budget: &Budget) -> Result<bool, Exhausted> {
        budget.spend(2 * Self::STEPS)?;
        let rough = rough_hash(sought, budget)?;
        let hashes =
            [Key::Other(rough), long_integer(sought).map_or(Key::RoundedInteger(rough), Key::Digits)].map(hash);
        let candidates = hashes.into_iter().flat_map(|wanted| {
            let first = self.0.partition_point(|(hash, _)| *hash < wanted);
            self.0[first..].iter().take_while(move |(hash, _)| *hash == wanted)
        });
        any(candidates.map(|(_, index)| items[*index].equals(sought, budget)))
    }
}

fn long_integer(value: &Value) -> Option<&str> {
    value.number().filter(|number| integer(number).is_some_and(|(_, digits)| digits.len() > f64::DIGITS as usize))
}

/// Its keys are fixed, so the steps that a search takes are the same every time. A collision only costs steps.
fn hash(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The same for any two values that are equal.
fn rough_hash(value: &Value, budget: &Budget) -> Result<u64, Exhausted> {
    budget.spend(1)?;
    match value {
        Value::List(list) => {
            list.items(budget)?.iter().try_fold(0, |so_far, item| Ok(hash((so_far, rough_hash(item, budget)?))))
        }
        Value::Object(object) => object.by_name(budget)?.try_fold(1, |so_far, (name, member)| {
            budget.read(name.len())?;
            Ok(hash((so_far, name, rough_hash(member, budget)?)))
        }),
        _ => {
            budget.read(value.written().len())?;
            Ok(match value.number().and_then(|number| number.parse::<f64>().ok()) {
                // Adding zero turns -0 into 0.
                Some(number) => hash((number + 0.0).to_bits()),
                None => hash(value.text(budget)?.unwrap_or(value.written())),
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integers_of_any_size_are_ordered_exactly() {
        let huge = |sign, last| format!("{sign}1{}{last}", "0".repeat(400));
        let rising =
            [huge("-", 1), huge("-", 0), "-9".into(), "0".into(), "9".into(), "10".into(), huge("", 0), huge("", 1)];
        assert!(rising.windows(2).all(|pair| order_numbers(&pair[0], &pair[1]) == Some(Ordering::Less)));
    }
}
