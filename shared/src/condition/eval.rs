//! Decides a condition.

use std::{
    cmp::Ordering,
    collections::{HashMap, hash_map::Entry},
};

use super::{Aggregate, Comparison, Operator, Test, pattern::Pattern};
use crate::{
    Failure, Invalid, Json,
    budget::{Budget, Exhausted},
    json::{Value, all, any},
    template::Reader,
};

pub(super) struct Evaluation<'a> {
    reader: Reader<'a>,
    budget: &'a Budget,
    /// Each is rendered and compiled when it is first needed, and serves every item of an aggregate.
    operands: HashMap<*const Comparison, Operand>,
}

pub(super) struct Operand {
    value: Value,
    pattern: Option<Box<Pattern>>,
}

impl<'a> Evaluation<'a> {
    pub fn new(reader: Reader<'a>, budget: &'a Budget) -> Self {
        Self { reader, budget, operands: HashMap::new() }
    }

    pub fn test(&mut self, rule: &Test, value: &Value) -> Result<bool, Failure> {
        self.budget.spend(1)?;
        match rule {
            Test::All(rules) => all(rules.iter().map(|rule| self.test(rule, value))),
            Test::Any(rules) => any(rules.iter().map(|rule| self.test(rule, value))),
            Test::Not(rule) => self.test(rule, value).map(|holds| !holds),
            Test::At(path, rule) => {
                let found =
                    self.reader.start(path)?.map(|(root, keys)| follow(&root, keys, self.budget)).transpose()?;
                self.test(rule, &found.unwrap_or_else(Value::null))
            }
            Test::Compare(comparison) => self.compare(comparison, value),
            Test::Aggregate(kind, rule) => self.aggregate(*kind, rule, value),
        }
    }

    fn compare(&mut self, comparison: &Comparison, value: &Value) -> Result<bool, Failure> {
        let Comparison { operator, operand: written } = comparison;
        let (kept, budget) = (&mut self.operands, self.budget);
        let operand = match kept.entry(comparison) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => {
                let operand = Operand::new(*operator, self.reader.value_of(written)?, budget);
                place.insert(operand.map_err(|error| match budget.spend(0) {
                    Ok(()) => {
                        Failure::new(Failure::TEMPLATE, format!("the condition's operand {written:.200}: {error}"))
                    }
                    Err(exhausted) => exhausted.into(),
                })?)
            }
        };
        Ok(operand.compare(*operator, value, budget)?)
    }

    fn aggregate(&mut self, kind: Aggregate, rule: &Test, value: &Value) -> Result<bool, Failure> {
        let budget = self.budget;
        let items = if let Value::List(list) = value { list.items(budget)? } else { &[] };
        let total = match kind {
            Aggregate::Sum => sum(items, budget)?,
            Aggregate::Min => extreme(items, Ordering::Less, budget)?,
            Aggregate::Max => extreme(items, Ordering::Greater, budget)?,
            Aggregate::Len => Json::of(&length(value, budget)?).into(),
            Aggregate::All if !matches!(value, Value::List(_)) => return Ok(false),
            Aggregate::All if asks_for_truth(rule) => Json::of(&all(items.iter().map(|i| truthy(i, budget)))?).into(),
            Aggregate::Any if asks_for_truth(rule) => Json::of(&any(items.iter().map(|i| truthy(i, budget)))?).into(),
            Aggregate::All => return all(items.iter().map(|item| self.test(rule, item))),
            Aggregate::Any => return any(items.iter().map(|item| self.test(rule, item))),
        };
        budget.spend(NEW_VALUE_UNITS)?;
        self.test(rule, &total)
    }
}

const NEW_VALUE_UNITS: usize = 6;

impl Operand {
    /// Fails where the operand is of the wrong kind, whatever the value.
    pub fn new(operator: Operator, value: Value, budget: &Budget) -> Result<Self, Invalid> {
        let has_parts = matches!(value, Value::List(_) | Value::Object(_));
        let pattern = match operator {
            Operator::Gt | Operator::Ge | Operator::Lt | Operator::Le
                if has_parts || matches!(value.written(), "true" | "false") =>
            {
                return Err(Invalid::new("expected a number or text"));
            }
            Operator::In if !has_parts && value.text(budget)?.is_none() => {
                return Err(Invalid::new("expected a list, an object or text"));
            }
            Operator::Match | Operator::Like => {
                let text = value.text(budget)?.ok_or_else(|| Invalid::new("expected a pattern, as text"))?;
                let compile = if operator == Operator::Like { Pattern::like } else { Pattern::regex };
                Some(Box::new(compile(text, budget)?))
            }
            _ => None,
        };
        Ok(Self { value, pattern })
    }

    fn compare(&mut self, operator: Operator, value: &Value, budget: &Budget) -> Result<bool, Exhausted> {
        let ordered = |wanted: fn(Ordering) -> bool| Ok(value.order(&self.value, budget)?.is_some_and(wanted));
        match operator {
            Operator::Eq => value.equals(&self.value, budget),
            Operator::Ne => value.equals(&self.value, budget).map(|equal| !equal),
            Operator::Gt => ordered(Ordering::is_gt),
            Operator::Ge => ordered(Ordering::is_ge),
            Operator::Lt => ordered(Ordering::is_lt),
            Operator::Le => ordered(Ordering::is_le),
            Operator::In => contains(&self.value, value, budget),
            Operator::Has => contains(value, &self.value, budget),
            Operator::Match | Operator::Like => match (&mut self.pattern, value.text(budget)?) {
                (Some(pattern), Some(text)) => pattern.is_in(text, budget),
                _ => Ok(false),
            },
        }
    }
}

/// A missing key gives null, and a name applied to a list is applied to each of its items.
fn follow(value: &Value, keys: &[String], budget: &Budget) -> Result<Value, Exhausted> {
    let Some((key, rest)) = keys.split_first() else { return Ok(value.clone()) };
    budget.read(key.len())?;
    let found = match value {
        Value::List(list) if key.parse::<usize>().is_err() => {
            let each = list.items(budget)?.iter().map(|item| follow(item, keys, budget));
            Value::gathered(each.collect::<Result<_, _>>()?)
        }
        _ => match value.child(key, budget)? {
            Some(child) => return follow(child, rest, budget),
            None => Value::null(),
        },
    };
    budget.spend(NEW_VALUE_UNITS).map(|()| found)
}

fn contains(whole: &Value, part: &Value, budget: &Budget) -> Result<bool, Exhausted> {
    if let Value::List(list) = whole {
        return list.has(part, budget);
    }
    let Some(part) = part.text(budget)? else { return Ok(false) };
    match whole.text(budget)? {
        Some(text) => budget.spend(1 + (text.len() + part.len()) / 4).map(|()| text.contains(part)),
        None => Ok(whole.child(part, budget)?.is_some()),
    }
}

fn length(value: &Value, budget: &Budget) -> Result<usize, Exhausted> {
    match (value, value.text(budget)?) {
        (Value::List(list), _) => Ok(list.items(budget)?.len()),
        (Value::Object(object), _) => Ok(object.members(budget)?.len()),
        (_, text) => text.map_or(Ok(0), |text| budget.read(text.len()).map(|()| text.chars().count())),
    }
}

fn extreme(items: &[Value], wanted: Ordering, budget: &Budget) -> Result<Value, Exhausted> {
    budget.read(items.len() * 4)?;
    let mut present = items.iter().filter(|item| !item.is_null());
    let Some(first) = present.next() else { return Ok(Value::null()) };
    present.try_fold(first, |a, b| Ok(if b.order(a, budget)? == Some(wanted) { b } else { a })).cloned()
}

/// Exact for integers, and null if an item is not a number.
fn sum(items: &[Value], budget: &Budget) -> Result<Value, Exhausted> {
    let (mut exact, mut rounded) = (Some(0i128), 0.0);
    budget.spend(items.len())?;
    for item in items.iter().filter(|item| !item.is_null()) {
        let Some(number) = item.number() else { return Ok(Value::null()) };
        budget.spend(number.len() / 8)?;
        exact = exact.and_then(|total| total.checked_add(number.parse().ok()?));
        rounded += number.parse().unwrap_or(f64::NAN);
    }
    Ok(exact.map_or_else(|| Json::of(&rounded), |total| Json::of(&total)).into())
}

/// `{all: false}` asks whether all items are true; any other test is put to each item.
fn asks_for_truth(rule: &Test) -> bool {
    match rule {
        Test::Compare(Comparison { operator: Operator::Eq | Operator::Ne, operand }) => {
            matches!(operand.text(), "true" | "false")
        }
        Test::All(rules) => matches!(rules.as_slice(), [rule] if asks_for_truth(rule)),
        _ => false,
    }
}

fn truthy(value: &Value, budget: &Budget) -> Result<bool, Exhausted> {
    budget.read(value.number().map_or(0, str::len))?;
    Ok(match (value, value.number()) {
        (Value::List(_) | Value::Object(_), _) => length(value, budget)? > 0,
        (_, Some(number)) => number.parse() != Ok(0.0),
        _ => !matches!(value.written(), "null" | "false" | "\"\""),
    })
}
