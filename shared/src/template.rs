//! References such as `[kws.order]` or `[0.path]` in a stage's params.

use std::collections::HashMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::{
    Failure, Invalid, Json,
    budget::{Budget, Exhausted},
    json::{self, Value},
    limits,
};

/// What a task is given from outside its own stages.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inputs {
    /// With `index`, set for a subtask of `_MAP_`. It is absent when the item is null.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub item: Option<Json>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub index: Option<u32>,
    /// The last result of each task in `depends_on`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub deps: Vec<Json>,
}

impl Inputs {
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

/// Everything that references can name.
#[derive(Debug, Clone, Copy)]
pub struct Scope<'a> {
    pub id: &'a str,
    pub job_id: &'a str,
    pub kws: Option<&'a Json>,
    pub results: &'a [Json],
    pub inputs: &'a Inputs,
    /// The executor's `data` setting.
    pub executor: Option<&'a Json>,
}

/// A dotted path from one of the roots of a [`Scope`].
#[derive(Debug, Clone, PartialEq)]
pub struct Path(Vec<String>);

impl Path {
    pub const ROOTS: [&str; 7] = ["kws", "id", "job_id", "executor", "item", "index", "deps"];

    pub fn parse(text: &str) -> Option<Self> {
        let root = text.split('.').next()?;
        let known = Self::ROOTS.contains(&root) || (!root.is_empty() && root.bytes().all(|byte| byte.is_ascii_digit()));
        let well_formed = !text.contains(['[', ']']) && !text.split('.').any(str::is_empty);
        (known && well_formed).then(|| Self(text.split('.').map(str::to_owned).collect()))
    }

    pub fn root(&self) -> &str {
        &self.0[0]
    }

    /// The stage whose result it looks into.
    pub fn stage(&self) -> Option<usize> {
        (!Self::ROOTS.contains(&self.root())).then(|| self.root().parse().unwrap_or(usize::MAX))
    }
}

impl std::fmt::Display for Path {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(&self.0.join("."))
    }
}

enum Special {
    Reference {
        path: Path,
        default: Option<Json>,
    },
    /// A reference between backticks, less the backticks.
    Quoted(String),
}

fn reference(text: &str) -> Option<Special> {
    let inner = text.strip_prefix('[')?.strip_suffix(']')?;
    let Some((path, default)) = inner.split_once(':') else {
        return Some(Special::Reference { path: Path::parse(inner)?, default: None });
    };
    let default = match serde_json::from_str::<&RawValue>(default) {
        Ok(value) => value.into(),
        Err(_) if default.contains(['[', ']']) => return None,
        Err(_) => Json::string(default),
    };
    Some(Special::Reference { path: Path::parse(path)?, default: Some(default) })
}

/// The strings in `text` that are not plain. Keys never count.
fn specials(text: &str) -> impl Iterator<Item = (json::Token<'_>, Special)> {
    // Most params have none, which is far quicker to see than their tokens are.
    let mut marks = memchr::memchr3_iter(b'[', b'`', b'\\', text.as_bytes());
    let text = if marks.any(|at| text.as_bytes()[..at].ends_with(b"\"")) { text } else { "" };
    json::tokens(text).filter_map(|token| {
        let candidate = ["\"[", "\"`", "\"\\u00"].iter().any(|start| token.text.starts_with(start));
        if !candidate || text[token.start + token.text.len()..].trim_start().starts_with(':') {
            return None;
        }
        let string: String = serde_json::from_str(token.text).ok()?;
        let special = match string.strip_prefix('`').and_then(|rest| rest.strip_suffix('`')) {
            Some(inner) => reference(inner).map(|_| Special::Quoted(inner.to_owned())),
            None => reference(&string),
        };
        Some((token, special?))
    })
}

/// The paths that `value` refers to.
pub fn references(value: &RawValue) -> impl Iterator<Item = Path> {
    specials(value.get()).filter_map(|(_, special)| match special {
        Special::Reference { path, .. } => Some(path),
        Special::Quoted(_) => None,
    })
}

/// Replaces each reference by the value it names, in one pass: what is put in is never looked at again.
pub fn render(value: &Json, scope: &Scope) -> Result<Json, Failure> {
    let budget = Budget::default();
    Reader::new(scope, &budget).plan(value)?.write(&budget)
}

/// Spends as much of `budget` as rendering `value` would, but builds nothing. Any other fault is left for `render`.
pub fn pay_for(value: &Json, scope: &Scope, budget: &Budget) -> Result<(), Exhausted> {
    budget.read(Reader::new(scope, budget).plan(value).map_or(0, |plan| plan.size))
}

/// Reads a scope for one evaluation. However many references lead into a value, it is parsed once.
pub(crate) struct Reader<'a> {
    scope: &'a Scope<'a>,
    budget: &'a Budget,
    roots: HashMap<Root, Option<Value>>,
}

#[derive(PartialEq, Eq, Hash)]
enum Root {
    Named(String),
    Stage(usize),
    Dependency(usize),
}

/// What a template will become, known before any of it is copied.
struct Plan<'a> {
    template: &'a Json,
    replacements: Vec<(json::Token<'a>, Value)>,
    size: usize,
}

/// What it costs to read a reference, apart from its length.
const REFERENCE_UNITS: usize = 16;

impl<'a> Reader<'a> {
    pub fn new(scope: &'a Scope, budget: &'a Budget) -> Self {
        Self { scope, budget, roots: HashMap::new() }
    }

    /// The value at the path's root, and the keys that are left to follow.
    pub fn start<'p>(&mut self, path: &'p Path) -> Result<Option<(Value, &'p [String])>, Exhausted> {
        let (root, keys) = match (path.stage(), &path.0[1..]) {
            (Some(stage), keys) => (Root::Stage(stage), keys),
            (None, [index, keys @ ..]) if path.root() == "deps" => {
                (Root::Dependency(index.parse().unwrap_or(usize::MAX)), keys)
            }
            (None, keys) => (Root::Named(path.root().to_owned()), keys),
        };
        if let Some(known) = self.roots.get(&root) {
            return Ok(known.clone().map(|value| (value, keys)));
        }
        let value = self.open(&root)?;
        self.roots.insert(root, value.clone());
        Ok(value.map(|value| (value, keys)))
    }

    fn open(&self, root: &Root) -> Result<Option<Value>, Exhausted> {
        let Scope { id, job_id, kws, results, inputs, executor } = *self.scope;
        // Text is searched for escapes.
        let value = |json: Json| {
            self.budget.read(if json.text().starts_with('"') { json.text().len() } else { 0 }).map(|()| json.into())
        };
        let json = match root {
            Root::Stage(stage) => results.get(*stage).cloned(),
            Root::Dependency(index) => inputs.deps.get(*index).cloned(),
            Root::Named(name) => match name.as_str() {
                "kws" => Some(kws.cloned().unwrap_or_else(|| Json::of(&json::Entries::<u8, u8>::default()))),
                "id" => Some(Json::string(id)),
                "job_id" => Some(Json::string(job_id)),
                "executor" => executor.cloned(),
                "item" => inputs.index.map(|_| inputs.item.clone().unwrap_or_default()),
                "index" => inputs.index.map(|index| Json::of(&index)),
                _ => {
                    return Ok(Some(Value::gathered(
                        inputs.deps.iter().cloned().map(value).collect::<Result<_, _>>()?,
                    )));
                }
            },
        };
        json.map(value).transpose()
    }

    fn find(&mut self, path: &Path) -> Result<Option<Value>, Exhausted> {
        let Some((root, keys)) = self.start(path)? else { return Ok(None) };
        let child =
            |value: Option<_>, key: &String| value.map_or(Ok(None), |value| Value::child(value, key, self.budget));
        Ok(keys.iter().try_fold(Some(&root), child)?.cloned())
    }

    fn plan<'t>(&mut self, template: &'t Json) -> Result<Plan<'t>, Failure> {
        let fail = |message: String| Failure::new(Failure::TEMPLATE, message);
        let mut plan = Plan { template, replacements: Vec::new(), size: template.text().len() };
        self.budget.spend(plan.size / 4)?;
        for (token, special) in specials(template.text()) {
            self.budget.spend(REFERENCE_UNITS + token.text.len() / 2)?;
            let found = match special {
                Special::Quoted(inner) => Json::string(&inner).into(),
                Special::Reference { path, default } => {
                    self.find(&path)?.or(default.map(Value::from)).ok_or_else(|| {
                        fail(format!(
                            "[{path:.200}] names no value; give it one, or a default as in [{path:.200}:null]"
                        ))
                    })?
                }
            };
            plan.size = plan.size - token.text.len() + found.size();
            if plan.size > limits::REQUEST_BYTES {
                return Err(fail(Invalid::too_large("what the templates give", limits::REQUEST_BYTES).cause));
            }
            plan.replacements.push((token, found));
        }
        Ok(plan)
    }

    /// As [`render`], but a template that is one reference copies nothing.
    pub fn value_of(&mut self, template: &Json) -> Result<Value, Failure> {
        let plan = self.plan(template)?;
        plan.sole_value().cloned().map_or_else(|| plan.write(self.budget).map(Value::from), Ok)
    }
}

impl Plan<'_> {
    fn sole_value(&self) -> Option<&Value> {
        self.replacements.first().filter(|_| self.template.text().starts_with('"')).map(|(_, value)| value)
    }

    fn write(&self, budget: &Budget) -> Result<Json, Failure> {
        let unchanged = self.replacements.is_empty().then_some(self.template);
        if let Some(json) = unchanged.or_else(|| self.sole_value()?.whole()) {
            return Ok(json.clone());
        }
        budget.read(self.size)?;
        let (text, mut output, mut copied) = (self.template.text(), String::with_capacity(self.size), 0);
        for (token, value) in &self.replacements {
            output.push_str(&text[copied..token.start]);
            value.write(&mut output);
            copied = token.start + token.text.len();
        }
        output.push_str(&text[copied..]);
        Json::from_text(output).map_err(|error| Failure::new(Failure::TEMPLATE, error))
    }
}

/// The value that [`render`] turns into `value`. Backticks cannot escape a string that has them already, so each special
/// string becomes the default of `[id.0]`, which never names a value.
pub fn escape(value: &Json) -> Json {
    let text = value.text();
    let (mut output, mut copied) = (String::new(), 0);
    for (token, _) in specials(text) {
        output.extend([&text[copied..token.start], Json::string(&format!("[id.0:{}]", token.text)).text()]);
        copied = token.start + token.text.len();
    }
    if copied == 0 {
        return value.clone();
    }
    (output + &text[copied..]).parse().unwrap_or_else(|_| value.clone())
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub(crate) fn in_scope<T>(run: impl FnOnce(&Scope) -> T) -> T {
        let json = |text: &str| text.parse::<Json>().unwrap();
        let kws = json(r#"{"a":{"b":0.10},"mode":"fast","sly":"[kws.mode]","limit":100}"#);
        let results =
            [json(r#"{"total":150,"items":[{"price":10,"ok":true},{"price":45.5,"ok":false}]}"#), json("null")];
        let inputs = Inputs { item: None, index: Some(3), deps: vec![json(r#"{"x":1}"#)] };
        let data = json(r#"{"zone":"eu"}"#);
        run(&Scope { id: "t", job_id: "j", kws: Some(&kws), results: &results, inputs: &inputs, executor: Some(&data) })
    }

    fn rendered(text: &str) -> Result<String, Failure> {
        in_scope(|scope| render(&text.parse().unwrap(), scope).map(|json| json.to_string()))
    }

    #[test]
    fn a_whole_reference_becomes_its_value() {
        let params = r#"["[kws.a.b]","[0.items.1.price]","[1]","[id]","[job_id]","[executor.zone]","[item]","[index]","[deps.0.x]"]"#;
        assert_eq!(rendered(params).unwrap(), r#"[0.10,45.5,null,"t","j","eu",null,3,1]"#);
    }

    #[test]
    fn a_default_is_json_or_else_text() {
        assert_eq!(rendered(r#"["[kws.x:5]","[kws.x:a:b]","[kws.x:[]]","[kws.x:]"]"#).unwrap(), r#"[5,"a:b",[],""]"#);
        assert_eq!(rendered(r#""[kws.x]""#).unwrap_err().kind, "template");
    }

    #[test]
    fn what_is_escaped_comes_back_to_the_letter() {
        let text = r#"{"[0]":["[0]","`[0]`","``[0]``","\u005bid]","[kws.x:\"a\"]","[id.0:1]",0.10,"plain"]}"#;
        assert_eq!(rendered(escape(&text.parse().unwrap()).text()).unwrap(), text);
    }

    #[test]
    fn everything_else_is_plain_text() {
        let plain = r#"{"[0]":["[WARN]","see [0]","[0] [1]","[1, 2]","[]","`x`","[kws.a:1] or [kws.b:2]"]}"#;
        assert_eq!(rendered(plain).unwrap(), plain);
        assert_eq!(rendered(r#"["`[0]`","[kws.sly]"]"#).unwrap(), r#"["[0]","[kws.mode]"]"#);
    }
}
