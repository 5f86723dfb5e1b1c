//! The commands that read what a task emits.

use anyhow::Result;
use baton_shared::{
    TaskId,
    api::{EntryKind, StreamEntry},
    json,
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Stream {
    /// The task's id
    id: TaskId,
    /// Begin after the entry with this id
    #[arg(long, default_value_t = 0, value_name = "ID")]
    after: u64,
    #[command(flatten)]
    remote: Remote,
}

impl Stream {
    pub async fn execute(self) -> Result<Exit> {
        let mut stream = self.remote.client()?.stream(&self.id, self.after).await?;
        let mut is_mid_line = false;
        while let Some(entry) = stream.next().await? {
            let words = json::string(entry.value.raw()).filter(|_| entry.kind == EntryKind::Data);
            match words {
                _ if self.remote.json => show::json(&entry)?,
                // Texts run on, as a model's tokens do.
                Some(words) => {
                    show::print_on(text::block(&words))?;
                    is_mid_line = words.chars().next_back().map_or(is_mid_line, |last| last != '\n');
                }
                None => {
                    let start = if std::mem::take(&mut is_mid_line) { "\n" } else { "" };
                    show::print(&format!("{start}{}", text::block(&line(&entry))))?;
                }
            }
        }
        Ok(Exit::Success)
    }
}

fn line(StreamEntry { kind, source, value, .. }: &StreamEntry) -> String {
    match (kind, source) {
        (EntryKind::Data, _) => value.to_string(),
        (EntryKind::Reset, Some(source)) => format!("[reset] what `{source}` has emitted no longer counts"),
        _ => format!("[{}] {value}", json::to_text(kind).trim_matches('"')),
    }
}

#[derive(clap::Args)]
pub struct State {
    /// The task's id
    id: TaskId,
    #[command(flatten)]
    remote: Remote,
}

impl State {
    pub async fn execute(self) -> Result<Exit> {
        show::json(&self.remote.client()?.state(&self.id).await?)?;
        Ok(Exit::Success)
    }
}
