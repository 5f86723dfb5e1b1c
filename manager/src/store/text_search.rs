//! The filter `q`: which texts it stands for, and where a task has one.

use std::fmt::Write;

use baton_shared::{Json, json};

use crate::lifecycle::Task;

/// How many bytes around a match are shown.
const CONTEXT: usize = 40;
const MOST_MEMBERS: usize = 16;

/// Each is in lower case, and any one of them will do.
type Forms = Vec<String>;

pub struct TextSearch {
    whole: Forms,
    /// If it reads as `order=1042, total=12.5`, which is how lists show params: each of those as JSON has it.
    members: Vec<Forms>,
    /// A task that matches has one of these in its row.
    pub needles: Forms,
}

/// Where a task has the text.
#[derive(Debug, Clone)]
pub struct Match {
    pub field: &'static str,
    pub before: String,
    pub text: String,
    pub after: String,
}

/// As it is, and as it stands inside a JSON string: written plainly, and with all but ASCII escaped.
fn forms(text: &str) -> Forms {
    let quoted = json::to_text(&text);
    let plain = &quoted[1..quoted.len() - 1];
    let escaped = plain.encode_utf16().fold(String::new(), |mut escaped, unit| {
        let _ = if unit < 128 { write!(escaped, "{}", unit as u8 as char) } else { write!(escaped, "\\u{unit:04x}") };
        escaped
    });
    let mut forms = Vec::from([text, plain, &escaped].map(str::to_ascii_lowercase));
    forms.dedup();
    forms
}

/// A name, and the start of a value with no quotes around it.
fn member(part: &str) -> Option<(&str, &str)> {
    let (name, value) = part.split_once('=')?;
    let (name, value) = (name.trim(), value.trim().trim_end_matches('…').trim_matches('"'));
    (!name.is_empty() && !value.is_empty() && !name.contains(['"', ' '])).then_some((name, value))
}

/// Of a value that has a comma, only the start is taken. A list may also have cut the last name short.
fn members(text: &str) -> Vec<(&str, &str)> {
    let mut parts = text.split(", ");
    let first = parts.next().and_then(member);
    first.into_iter().chain(parts.filter_map(member).filter(|_| first.is_some())).take(MOST_MEMBERS).collect()
}

impl TextSearch {
    pub fn new(text: &str) -> Self {
        let text = Some(text.trim()).filter(|text| !text.is_empty()).unwrap_or(text);
        let members = members(text);
        let as_json = |(name, value): &(&str, &str)| {
            let (name, values) = (name.to_ascii_lowercase(), forms(value));
            let starts = [":", ": ", ":\"", ": \""].map(|joint| format!("\"{name}\"{joint}"));
            starts.iter().flat_map(|start| values.iter().map(move |value| format!("{start}{value}"))).collect()
        };
        // What follows a comma inside a value must be there too.
        let rest =
            text.split(", ").filter(|part| !members.is_empty() && member(part).is_none() && !part.ends_with('…'));
        let rest: Vec<_> = rest.map(|part| forms(part.trim_end_matches('"'))).collect();
        let rarest = members.iter().map(|(_, value)| *value).max_by_key(|value| value.len());
        Self {
            whole: forms(text),
            members: members.iter().map(as_json).chain(rest).collect(),
            needles: forms(rarest.unwrap_or(text)),
        }
    }

    pub fn find(&self, task: &Task) -> Option<Match> {
        let fields: Vec<_> = fields(task).map(|(field, text)| (field, text, text.to_ascii_lowercase())).collect();
        let find = |forms: &Forms| {
            fields.iter().find_map(|(field, text, lower)| {
                let (start, end) = forms.iter().find_map(|form| lower.find(form).map(|at| (at, at + form.len())))?;
                let (from, to) =
                    (text.floor_char_boundary(start.saturating_sub(CONTEXT)), text.ceil_char_boundary(end + CONTEXT));
                let dots = |is_cut| if is_cut { "…" } else { "" };
                let before = format!("{}{}", dots(from > 0), &text[from..start]);
                let after = format!("{}{}", &text[end..to], dots(to < text.len()));
                Some(Match { field, before, text: text[start..end].to_owned(), after })
            })
        };
        find(&self.whole).or_else(|| self.members.iter().map(find).collect::<Option<Vec<_>>>()?.into_iter().next())
    }
}

/// What its user wrote, and its error. None of Baton's own names for them is in it.
fn fields(task: &Task) -> impl Iterator<Item = (&'static str, &str)> {
    let (spec, error) = (&task.spec, task.error.as_ref());
    let params = spec.commands.iter().map(|stage| ("params", stage.params.as_ref().map(Json::text)));
    let methods = spec.commands.iter().map(|stage| ("method", Some(stage.method.as_str())));
    let others = [
        ("item", task.origin.inputs.item.as_ref().map(Json::text)),
        ("kws", spec.kws.as_ref().map(Json::text)),
        ("meta", spec.meta.as_ref().map(Json::text)),
        ("description", spec.description.as_deref()),
        ("error", error.map(|error| error.kind.as_str())),
        ("error", error.map(|error| error.message.as_str())),
        ("error", error.and_then(|error| error.details.as_ref()).map(Json::text)),
        ("id", Some(task.id.as_str())),
    ];
    // A large value that has been left out reads as null.
    params.chain(methods).chain(others).filter_map(|(field, text)| Some((field, text.filter(|text| *text != "null")?)))
}
