//! Task and config files as people save them: YAML, JSON or JSON Lines, in UTF-8 or UTF-16.

mod encoding;
mod node;
mod task_file;
mod yaml;
mod yaml_survey;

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

/// Reads a file that holds one value.
pub fn load<T: serde::de::DeserializeOwned>(path: &Path) -> Result<T, Invalid> {
    let value = read(path).and_then(|text| match documents(&text)?.as_slice() {
        [only] if only.json.is_object() => only.json.decode().map_err(|error| only.locate(error)),
        _ => Err(Invalid::new("expected one map of fields")),
    });
    value.map_err(|error| in_file(path, error))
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

/// The values in `text`, less empty ones. JSON is tried first, since it is read with no tree and no loss.
pub(crate) fn documents(text: &str) -> Result<Vec<Document>, Invalid> {
    let json_error = match json_documents(text) {
        Ok(documents) => return Ok(documents),
        Err(error) => error,
    };
    // YAML reads most JSON, but its complaint about broken JSON points at the wrong place.
    let mut marks = text.chars().filter(|c| !c.is_whitespace()).skip_while(|c| *c == '[');
    let looks_like_json = marks.next() == Some('{') && marks.next() == Some('"');
    // Python writes these into JSON, and YAML would read them as text.
    let is_odd_number = |token: Token| matches!(token.text, "NaN" | "Infinity" | "-Infinity");
    if looks_like_json && json::tokens(text).any(is_odd_number) {
        return Err(Invalid::new(format!("{json_error}; JSON has no NaN or Infinity, so write null or text")));
    }
    let nodes = trees(text).map_err(|error| if looks_like_json { json_error } else { error })?;
    nodes.into_iter().map(|node| Ok(Document { json: node.to_json()?, source: Some(node), line: 0 })).collect()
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

/// The YAML documents in `text`, less empty ones.
pub(crate) fn trees(text: &str) -> Result<Vec<Node>, Invalid> {
    Ok(yaml::parse(text)?.into_iter().filter(|node| !node.is_null()).collect())
}
