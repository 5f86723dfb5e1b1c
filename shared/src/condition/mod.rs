//! A stage's `condition`: read and checked here, and decided in `eval`.

mod ascii;
mod eval;
mod pattern;

use eval::{Evaluation, Operand};

use crate::{
    Failure, Invalid, Json,
    budget::Budget,
    json::Value,
    template::{self, Path, Reader, Scope},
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
    Compare(Comparison),
    Aggregate(Aggregate, Box<Test>),
}

#[derive(Debug)]
struct Comparison {
    operator: Operator,
    operand: Json,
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
        Self::parse_within(value, &Budget::default())
    }

    pub fn parse_within(value: &Json, budget: &Budget) -> Result<Self, Invalid> {
        Parser { budget, checks_operands: true }.paths(&value.clone().into()).map(Self)
    }

    /// For a task that has been checked: its patterns are compiled only if they are reached.
    pub fn of_stage(value: &Json, budget: &Budget) -> Result<Self, Failure> {
        let test = Parser { budget, checks_operands: false }.paths(&value.clone().into());
        budget.spend(0)?;
        test.map(Self).map_err(|error| Failure::new(Failure::INVALID_TASK, error))
    }

    /// Fails where an operand's template has no value, or gives one that its operator cannot use, or the work is too much.
    pub fn holds(&self, scope: &Scope) -> Result<bool, Failure> {
        self.holds_within(scope, &Budget::default())
    }

    pub fn holds_within(&self, scope: &Scope, budget: &Budget) -> Result<bool, Failure> {
        Evaluation::new(Reader::new(scope, budget), budget).test(&self.0, &Value::null())
    }

    /// Every path it reads, operands included.
    pub fn references(&self) -> Vec<Path> {
        let mut paths = Vec::new();
        self.0.add_references(&mut paths);
        paths
    }
}

impl Test {
    fn add_references(&self, paths: &mut Vec<Path>) {
        match self {
            Self::All(tests) | Self::Any(tests) => tests.iter().for_each(|test| test.add_references(paths)),
            Self::Not(test) | Self::Aggregate(_, test) => test.add_references(paths),
            Self::At(path, test) => {
                paths.push(path.clone());
                test.add_references(paths);
            }
            Self::Compare(comparison) => paths.extend(template::references(comparison.operand.raw())),
        }
    }
}

/// What it costs to build a test, and later to prepare its operand.
const TEST_UNITS: usize = 16;

struct Parser<'a> {
    budget: &'a Budget,
    checks_operands: bool,
}

type Parsed = Result<Test, Invalid>;

impl Parser<'_> {
    /// A list is OR of `each` item, and a map is AND of `member`s. Anything else gives `None`.
    fn combine(
        &self,
        value: &Value,
        each: fn(&Self, &Value) -> Parsed,
        member: fn(&Self, &str, &Value) -> Parsed,
    ) -> Result<Option<Test>, Invalid> {
        match value {
            Value::List(list) => {
                let item = |(i, item)| each(self, item).map_err(|error| error.within(format!("[{i}]")));
                list.items(self.budget)?.iter().enumerate().map(item).collect::<Result<_, _>>().map(Test::Any).map(Some)
            }
            Value::Object(object) => {
                let entry =
                    |(key, value): &(String, _)| member(self, key, value).map_err(|e| e.within(format!("{key:.200}")));
                object.members(self.budget)?.iter().map(entry).collect::<Result<_, _>>().map(Test::All).map(Some)
            }
            _ => Ok(None),
        }
    }

    fn paths(&self, value: &Value) -> Parsed {
        let test = self.combine(value, Self::paths, Self::path)?;
        test.ok_or_else(|| Invalid::new("expected a map of paths to tests, or a list of them"))
    }

    fn path(&self, key: &str, value: &Value) -> Parsed {
        self.budget.spend(TEST_UNITS + 2 * key.len())?;
        match Path::parse(key) {
            Some(path) => Ok(Test::At(path, Box::new(self.operators(value)?))),
            None if key == "not" => Ok(Test::Not(Box::new(self.paths(value)?))),
            None => {
                Err(Invalid::new(format!("a path starts with a stage's number or one of {}", Path::ROOTS.join(", "))))
            }
        }
    }

    fn operators(&self, value: &Value) -> Parsed {
        self.combine(value, Self::operators, Self::operator)?.map_or_else(|| self.comparison(Operator::Eq, value), Ok)
    }

    fn operator(&self, name: &str, operand: &Value) -> Parsed {
        const KNOWN: [&str; 12] = ["eq", "ne", "gt", "ge", "lt", "le", "in", "has", "match", "like", "not", "agg"];
        let operator = match name {
            "not" => return Ok(Test::Not(Box::new(self.operators(operand)?))),
            "agg" => return self.aggregates(operand),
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
        self.comparison(operator, operand)
    }

    fn comparison(&self, operator: Operator, value: &Value) -> Parsed {
        self.budget.spend(TEST_UNITS + value.written().len() / 2)?;
        let operand: Json = value.written().parse()?;
        if self.checks_operands && template::references(operand.raw()).next().is_none() {
            Operand::new(operator, value.clone(), self.budget)?;
        }
        Ok(Test::Compare(Comparison { operator, operand }))
    }

    fn aggregates(&self, value: &Value) -> Parsed {
        let test = self.combine(value, Self::aggregates, Self::aggregate)?;
        test.ok_or_else(|| Invalid::new("expected a map such as {max: {lt: 50}}"))
    }

    fn aggregate(&self, name: &str, test: &Value) -> Parsed {
        let aggregate = match name {
            "sum" => Aggregate::Sum,
            "min" => Aggregate::Min,
            "max" => Aggregate::Max,
            "all" => Aggregate::All,
            "any" => Aggregate::Any,
            "len" => Aggregate::Len,
            _ => return Err(Invalid::unknown("aggregate", name, &["sum", "min", "max", "all", "any", "len"])),
        };
        Ok(Test::Aggregate(aggregate, Box::new(self.operators(test)?)))
    }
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
