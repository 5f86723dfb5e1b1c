//! Task and config files as people save them: YAML, JSON or JSON Lines, in UTF-8 or UTF-16.

mod doubts;
mod encoding;
mod node;
mod task_file;
mod unquoted;
mod yaml;
mod yaml_events;
mod yaml_survey;
mod yaml_syntax;

use std::{io::Read, path::Path};

pub use encoding::decode;
pub(crate) use node::{Member, Node};
use serde_json::value::RawValue;
pub use task_file::TaskFile;

use crate::{
    Invalid, Json,
    json::{self, Token},
    limits,
};

/// Reads a file, or standard input for `-`, as text.
pub fn read(path: &Path) -> Result<String, Invalid> {
    let mut bytes = Vec::new();
    let limit = limits::REQUEST_BYTES as u64 + 1;
    let read = match path.to_str() {
        Some("-") => std::io::stdin().take(limit).read_to_end(&mut bytes),
        _ => std::fs::File::open(path).and_then(|file| file.take(limit).read_to_end(&mut bytes)),
    };
    read.map_err(|error| Invalid::new(format!("cannot be read: {error}")))?;
    if bytes.len() > limits::REQUEST_BYTES {
        return Err(Invalid::too_large("the file", limits::REQUEST_BYTES));
    }
    decode(bytes)
}

/// Reads a file that holds one value, and gives it with the file's warnings.
pub fn load<T: serde::de::DeserializeOwned>(path: &Path) -> Result<(T, Vec<Invalid>), Invalid> {
    let mut reading = Reading::of(path);
    let value = read(path).and_then(|text| match reading.documents(&text)?.as_slice() {
        [only] if only.json.is_object() => only.json.decode().map_err(|error| only.locate(error)),
        _ => Err(Invalid::new("expected one map of fields")),
    });
    Ok((value.map_err(|error| in_file(path, error))?, reading.warnings()))
}

/// One value of a file, as JSON.
pub(crate) struct Document {
    pub json: Json,
    /// The tree it came from, which knows its lines.
    source: Option<Node>,
    line: usize,
}

impl Document {
    /// Adds the line, as near as it is known, to an error whose place is within this document.
    pub fn locate(&self, error: Invalid) -> Invalid {
        locate(self.source.as_ref(), self.line, error)
    }
}

pub(crate) fn locate(source: Option<&Node>, start: usize, mut error: Invalid) -> Invalid {
    let line = source.and_then(|node| node.line_of(&error.place)).unwrap_or(start);
    if line > 0 {
        error.place =
            if error.place.is_empty() { format!("line {line}") } else { format!("line {line}: {}", error.place) };
    }
    error
}

/// Puts the file's name before an error's place.
pub fn in_file(path: &Path, mut error: Invalid) -> Invalid {
    let separator = if error.place.is_empty() { "" } else { ": " };
    error.place = format!("{}{separator}{}", path.display(), error.place);
    error
}

/// One file as it is being read.
#[derive(Default)]
pub(crate) struct Reading<'a> {
    path: Option<&'a Path>,
    /// What is read in one way, but may have been meant in another.
    warnings: Vec<Invalid>,
}

impl<'a> Reading<'a> {
    const MOST_WARNINGS: usize = 20;

    pub fn of(path: &'a Path) -> Self {
        Self { path: Some(path), warnings: Vec::new() }
    }

    pub fn warnings(mut self) -> Vec<Invalid> {
        let more = self.warnings.drain(Self::MOST_WARNINGS.min(self.warnings.len())..).count();
        self.warnings.extend((more > 0).then(|| Invalid::new(format!("{more} more warnings are not shown"))));
        match self.path {
            Some(path) => self.warnings.into_iter().map(|warning| in_file(path, warning)).collect(),
            None => self.warnings,
        }
    }

    /// The values in `text`, less empty ones. JSON is tried first, since it is read with no tree and no loss.
    pub fn documents(&mut self, text: &str) -> Result<Vec<Document>, Invalid> {
        let documents = json_documents(text).or_else(|json_error| {
            let nodes = self.yaml(text, Some(json_error))?.into_iter();
            nodes
                .map(|node| Ok(Document { json: node.to_json()?, source: Some(node), line: 0 }))
                .collect::<Result<_, Invalid>>()
        })?;
        for document in &documents {
            self.warnings.extend(doubts::find(document.json.raw()).into_iter().map(|doubt| document.locate(doubt)));
        }
        Ok(documents)
    }

    /// The same as trees, which know their lines.
    pub fn trees(&mut self, text: &str) -> Result<Vec<Node>, Invalid> {
        let nodes = match json_documents(text) {
            Ok(_) => self.yaml(&without_surrogates(text), None)?,
            Err(json_error) => self.yaml(text, Some(json_error))?,
        };
        for node in &nodes {
            let doubts = doubts::find(node.to_json()?.raw());
            self.warnings.extend(doubts.into_iter().map(|doubt| locate(Some(node), 0, doubt)));
        }
        Ok(nodes)
    }

    fn yaml(&mut self, text: &str, json_error: Option<Invalid>) -> Result<Vec<Node>, Invalid> {
        let extension = self.path.and_then(|path| path.extension()?.to_str()).map(str::to_lowercase);
        let is_named_json = matches!(extension.as_deref(), Some("json" | "jsonl" | "ndjson" | "jsonc"));
        let mut nodes = match json_error.filter(|_| is_named_json || looks_like_json(text)) {
            Some(error) => {
                let nodes = near_json(text, &error, is_named_json)?;
                self.warnings.extend(is_named_json.then(|| Invalid::new(format!("{error}; it is read as YAML"))));
                nodes
            }
            None => yaml::parse(text)?,
        };
        self.warnings.extend(unquoted::templates(text));
        // As in Compose files, these keys are only a place for anchors.
        for node in &mut nodes {
            if let Node::Map(members) = node {
                members.retain(|member| !member.key.starts_with("x-"));
            }
        }
        nodes.retain(|node| !node.is_null());
        Ok(nodes)
    }
}

/// JSON can write an emoji as a pair of escapes, which YAML refuses.
fn without_surrogates(text: &str) -> String {
    let (mut output, mut copied) = (String::new(), 0);
    for token in json::tokens(text).filter(|token| token.text.contains("\\ud") || token.text.contains("\\uD")) {
        if let Ok(string) = serde_json::from_str::<String>(token.text) {
            output.extend([&text[copied..token.start], Json::string(&string).text()]);
            copied = token.start + token.text.len();
        }
    }
    output + &text[copied..]
}

fn looks_like_json(text: &str) -> bool {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with("//"));
    let mut marks = lines.flat_map(str::chars).filter(|c| !c.is_whitespace()).skip_while(|c| *c == '[');
    marks.next() == Some('{') && matches!(marks.next(), Some('"' | '/'))
}

/// Reads broken JSON as YAML only where that cannot change its meaning, as with a comma after the last item.
fn near_json(text: &str, error: &Invalid, is_named_json: bool) -> Result<Vec<Node>, Invalid> {
    let has = |is_it: fn(&str) -> bool| json::tokens(text).any(|token: Token| is_it(token.text));
    // Python writes these into JSON, and YAML would read them as text.
    if has(|word| matches!(word, "NaN" | "Infinity" | "-Infinity")) {
        return Err(Invalid::new(format!("{error}; JSON has no NaN or Infinity, so write null or text")));
    }
    let starts_as_json = text.trim_start().starts_with(['{', '[', '/']);
    // YAML's complaint about broken JSON points at the wrong place.
    let nodes = yaml::parse(text).map_err(|own| if starts_as_json { with_advice(text, error) } else { own })?;
    // With no quotes on its first key, it is YAML under another name.
    let is_strict = is_named_json && looks_like_json(text);
    if starts_as_json && unquoted::garbles_json(text, is_strict) { Err(with_advice(text, error)) } else { Ok(nodes) }
}

fn with_advice(text: &str, error: &Invalid) -> Invalid {
    match json::tokens(text).any(|token| token.text.starts_with("//") || token.text.starts_with("/*")) {
        true => Invalid::new(format!("{error}; JSON has no comments, so take them out, or write the file in YAML")),
        false => error.clone(),
    }
}

fn json_documents(text: &str) -> Result<Vec<Document>, Invalid> {
    let (mut documents, mut line, mut counted) = (Vec::new(), 1, 0);
    for value in serde_json::Deserializer::from_str(text).into_iter::<&RawValue>() {
        let value = value.map_err(|error| Invalid::new(format!("not valid JSON: {error}")))?;
        let start = value.get().as_ptr() as usize - text.as_ptr() as usize;
        line += text[counted..start].matches('\n').count();
        counted = start;
        if documents.len() == limits::REQUEST_TASKS {
            return Err(Invalid::new(format!("more than the limit of {} tasks in a request", limits::REQUEST_TASKS)));
        }
        // A line number helps only where the value is all on that line.
        let line = if value.get().contains('\n') { 0 } else { line };
        documents.push(Document { json: value.into(), source: None, line });
    }
    Ok(documents)
}
