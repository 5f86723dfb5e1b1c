//! Everything that the user reads. Results go to standard output, and all else to standard error.

pub mod chart;
pub mod outcome;
pub mod task;
pub mod text;

use std::{
    fmt::Display,
    io::{self, IsTerminal, Write},
};

use anyhow::{Context, Result};
use comfy_table::{Table, presets};
use serde::Serialize;

/// Writes lines of results. A reader that has gone, as `head` does, has all it wants, so that is no error.
pub fn print(text: &str) -> Result<()> {
    print_on(format_args!("{text}\n"))
}

/// With no new line after it.
pub fn print_on(text: impl std::fmt::Display) -> Result<()> {
    let mut output = io::stdout().lock();
    match write!(output, "{text}").and_then(|()| output.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to standard output"),
    }
}

/// Writes a value on one line: byte for byte to a pipe, and with more escapes, of the same meaning, to a terminal.
pub fn json(value: &impl Serialize) -> Result<()> {
    let json = serde_json::to_string(value)?;
    print(&if io::stdout().is_terminal() { text::block(&json) } else { json })
}

/// Writes to standard error, where a failure has nowhere to be reported.
pub fn note(message: impl Display) {
    let _ = io::stderr().write_all(format!("{}\n", text::block(&message.to_string())).as_bytes());
}

/// Says how far some work has got, on a line that the next one replaces. Only a terminal gets it.
pub fn status(message: &str) {
    if io::stderr().is_terminal() {
        let _ = write!(io::stderr(), "\r\x1b[K{}", text::line(message));
    }
}

/// Rows in columns, with no borders and no wrapping, so that `grep` finds whole rows.
pub fn table<R: IntoIterator<Item = String>>(header: &[&str], rows: impl IntoIterator<Item = R>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    if !header.is_empty() {
        table.set_header(header);
    }
    for row in rows {
        table.add_row(row.into_iter().map(|cell| text::line(&cell)).collect::<Vec<_>>());
    }
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_is_one_line_whatever_its_cells_hold() {
        let rows = [["a\nb", "1"], ["日本", "2"]].map(|row| row.map(String::from));
        assert_eq!(table(&["ID", "N"], rows), "ID    N\na\\nb  1\n日本  2");
    }
}
