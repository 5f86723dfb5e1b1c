//! Says what to change where YAML cannot be read. The parser's own words name the token at which it gave up.

use crate::Invalid;

pub(super) fn explain(text: &str, error: &serde_yaml::Error) -> Invalid {
    let message = error.to_string();
    let line = error.location().map_or(0, |at| at.line());
    let numbered = || (1..).zip(text.lines()).take(line);
    // The parser reads on past such a key, and gives up on a later line.
    let odd_space = numbered().find(|(_, text)| text.contains(":\u{A0}"));
    let advice = match odd_space {
        Some((line, _)) => Some((line, "the space after `:` is a no-break space; type a plain one")),
        None => numbered().last().and_then(|(line, text)| Some((line, advise(text, &message)?))),
    };
    match advice {
        Some((line, advice)) => Invalid::at(format!("line {line}"), format!("not valid YAML: {advice}")),
        None => Invalid::new(format!("not valid YAML: {message:.600}")),
    }
}

fn advise(line: &str, message: &str) -> Option<&'static str> {
    let indentation = &line[..line.len() - line.trim_start_matches(|c: char| c.is_whitespace() || c == '-').len()];
    let says = |part| message.contains(part);
    let cannot_start = says("cannot start any token");
    Some(match () {
        () if line.starts_with("```") => "take out the ``` lines, which belong to Markdown",
        () if indentation.contains('\t') && (cannot_start || says("tab character")) => {
            "indent with spaces, not with a tab"
        }
        () if !indentation.is_ascii() => "indent with plain spaces; this line has others, as text from a web page can",
        () if says("while scanning an alias") => {
            r#"put quotes around text that starts with `*`, as in cron: "*/5 * * * *""#
        }
        () if cannot_start && line.contains(['@', '`', '%']) => {
            r#"put quotes around text that starts with @, ` or %, as in cron: "@daily""#
        }
        () if says("unknown escape character") || says("expected hexadecimal number") => {
            r"in double quotes a backslash starts an escape; use single quotes, as in 'C:\Users' or '\d+'"
        }
        () if says("mapping values are not allowed") => {
            "a `: ` is out of place; put quotes around text that has one, or line this key up with its neighbours"
        }
        _ => return None,
    })
}
