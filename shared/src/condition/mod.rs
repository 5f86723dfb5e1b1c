//! A stage's `condition`: read and checked here, and decided in `eval`.

mod eval;

use serde_json::value::RawValue;

use crate::{
    Failure, Invalid, Json, json,
    template::{self, Path, Scope},
};

#[derive(Debug)]
pub struct Condition(Test);

#[derive(Debug)]
enum Test {
    All(Vec<Test>),
    Any(Vec<Test>),
    Not(Box<Test>),
    /// Tests the value at a path, in place of the current one.
    At(Path, Box<Test>),
    Compare(Operator, Json),
    Aggregate(Aggregate, Box<Test>),
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Operator {
    Eq,
    Ne,
    Gt,
    Ge,
    Lt,
    Le,
    In,
    Has,
    Match,
    Like,
}

#[derive(Debug, Clone, Copy)]
enum Aggregate {
    Sum,
    Min,
    Max,
    All,
    Any,
    Len,
}

impl Condition {
    pub fn parse(value: &Json) -> Result<Self, Invalid> {
        paths(value.raw()).map(Self)
    }

    /// Fails only where an operand's template has no value, or gives one that its operator cannot use.
    pub fn holds(&self, scope: &Scope) -> Result<bool, Failure> {
        eval::test(&self.0, RawValue::NULL, scope)
    }

    /// Every path it reads, operands included.
    pub fn references(&self) -> Vec<Path> {
        self.0.references()
    }
}

impl Test {
    fn references(&self) -> Vec<Path> {
        match self {
            Self::All(tests) | Self::Any(tests) => tests.iter().flat_map(Self::references).collect(),
            Self::Not(test) | Self::Aggregate(_, test) => test.references(),
            Self::At(path, test) => std::iter::once(path.clone()).chain(test.references()).collect(),
            Self::Compare(_, operand) => template::references(operand.raw()).collect(),
        }
    }
}

/// A list is OR of `each` item, and a map is AND of `member`s. Anything else gives `None`.
fn combine(
    value: &RawValue,
    each: fn(&RawValue) -> Result<Test, Invalid>,
    member: fn(&str, &RawValue) -> Result<Test, Invalid>,
) -> Option<Result<Test, Invalid>> {
    if let Some(items) = json::items(value) {
        let tests = items.into_iter().enumerate().map(|(i, item)| each(item).map_err(|e| e.within(format!("[{i}]"))));
        return Some(tests.collect::<Result<_, _>>().map(Test::Any));
    }
    let tests = json::members(value)?.into_iter().map(|(key, value)| member(&key, value).map_err(|e| e.within(key)));
    Some(tests.collect::<Result<_, _>>().map(Test::All))
}

fn paths(value: &RawValue) -> Result<Test, Invalid> {
    let member = |key: &str, value: &RawValue| match Path::parse(key) {
        Some(path) => Ok(Test::At(path, Box::new(operators(value)?))),
        None if key == "not" => Ok(Test::Not(Box::new(paths(value)?))),
        None => Err(Invalid::new(format!("a path starts with a stage's number or one of {}", Path::ROOTS.join(", ")))),
    };
    combine(value, paths, member)
        .unwrap_or_else(|| Err(Invalid::new("expected a map of paths to tests, or a list of them")))
}

fn operators(value: &RawValue) -> Result<Test, Invalid> {
    combine(value, operators, operator).unwrap_or_else(|| Ok(Test::Compare(Operator::Eq, value.into())))
}

fn operator(name: &str, operand: &RawValue) -> Result<Test, Invalid> {
    const KNOWN: [&str; 12] = ["eq", "ne", "gt", "ge", "lt", "le", "in", "has", "match", "like", "not", "agg"];
    let operator = match name {
        "not" => return Ok(Test::Not(Box::new(operators(operand)?))),
        "agg" => return aggregates(operand),
        "eq" => Operator::Eq,
        "ne" => Operator::Ne,
        "gt" => Operator::Gt,
        "ge" => Operator::Ge,
        "lt" => Operator::Lt,
        "le" => Operator::Le,
        "in" => Operator::In,
        "has" => Operator::Has,
        "match" => Operator::Match,
        "like" => Operator::Like,
        _ => return Err(Invalid::unknown("operator", name, &KNOWN)),
    };
    if template::references(operand).next().is_none() {
        eval::compare(operator, RawValue::NULL, operand)?;
    }
    Ok(Test::Compare(operator, operand.into()))
}

fn aggregates(value: &RawValue) -> Result<Test, Invalid> {
    let member = |name: &str, test: &RawValue| {
        let aggregate = match name {
            "sum" => Aggregate::Sum,
            "min" => Aggregate::Min,
            "max" => Aggregate::Max,
            "all" => Aggregate::All,
            "any" => Aggregate::Any,
            "len" => Aggregate::Len,
            _ => return Err(Invalid::unknown("aggregate", name, &["sum", "min", "max", "all", "any", "len"])),
        };
        Ok(Test::Aggregate(aggregate, Box::new(operators(test)?)))
    };
    combine(value, aggregates, member).unwrap_or_else(|| Err(Invalid::new("expected a map such as {max: {lt: 50}}")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::template::tests::in_scope;

    fn holds(text: &str) -> bool {
        in_scope(|scope| Condition::parse(&text.parse().unwrap()).unwrap().holds(scope).unwrap())
    }

    #[test]
    fn conditions_that_hold() {
        for text in [
            r#"{"0.total": {"gt": 100}, "0.items.price": {"agg": {"max": {"lt": 50}}}}"#,
            r#"[{"kws.mode": "slow"}, {"kws.mode": ["odd", "fast"]}]"#,
            r#"{"0.nothing.here": null, "kws.a.b": 0.1, "0.total": {"ge": "[kws.limit]", "le": 1.5e2, "ne": "150"}}"#,
            r#"{"kws.mode": {"in": ["fast"], "has": "as", "match": "^f.s", "like": "f_s%", "not": {"like": "as"}}}"#,
            r#"{"0.items.price": {"has": 10, "eq": [10.0, 45.5], "agg": {"sum": 55.5, "min": 10, "len": 2}}}"#,
            r#"{"0.items.ok": {"agg": {"any": true, "all": false}}, "kws": {"has": "mode"}}"#,
            r#"{"0.items.price": {"agg": {"all": {"gt": 5}, "any": {"gt": 40}}}}"#,
        ] {
            assert!(holds(text), "{text}");
        }
    }

    #[test]
    fn conditions_that_do_not() {
        for text in [
            r#"{"0.total": {"gt": 100}, "kws.mode": "slow"}"#,
            r#"{"0.nothing": {"lt": 5}}"#,
            r#"{"kws.mode": {"gt": 5}}"#,
            r#"{"kws.mode": {"like": "f.st"}}"#,
            r#"{"0.items.price": {"agg": {"all": {"gt": 40}}}}"#,
            r#"{"not": {"0.total": 150}}"#,
            "[]",
        ] {
            assert!(!holds(text), "{text}");
        }
    }

    #[test]
    fn a_malformed_condition_names_its_place() {
        let error = |text: &str| Condition::parse(&text.parse().unwrap()).unwrap_err().to_string();
        assert_eq!(error(r#"{"0.n": {"gte": 1}}"#), "0.n.gte: unknown operator `gte`; did you mean `gt`?");
        assert!(error(r#"[{"0": {"match": "("}}]"#).starts_with("[0].0.match: not a regular expression"));
        assert!(error(r#"{"0": {"in": 5}}"#).starts_with("0.in: expected a list"));
        assert!(error(r#"{"total": 1}"#).starts_with("total: a path starts"));
        assert!(error("true").starts_with("expected a map"));
    }
}
