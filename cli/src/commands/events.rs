//! The commands for events.

use std::path::Path;

use anyhow::Result;
use baton_client::PublishedFilter;
use baton_shared::{
    Json, Label,
    api::{Event, NewEvent},
    document,
    text::glimpse,
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Publish {
    /// The event's name
    event: Label,
    /// Its data, as JSON; `-` is standard input
    #[arg(default_value = "null", allow_hyphen_values = true)]
    data: String,
    /// What it is about, such as the id of an order
    #[arg(long)]
    key: Option<Label>,
    /// The same id again does nothing
    #[arg(long)]
    id: Option<Label>,
    /// The group of the tasks that it starts
    #[arg(long)]
    group: Option<Label>,
    #[command(flatten)]
    remote: Remote,
}

impl Publish {
    pub async fn execute(self) -> Result<Exit> {
        let text = if self.data == "-" { document::read(Path::new("-"))? } else { self.data };
        let mut event = NewEvent::new(self.event, text.parse::<Json>().map_err(|error| error.within("the data"))?);
        (event.key, event.id, event.group) = (self.key, self.id, self.group);
        let published = self.remote.client()?.publish(&event).await?;
        if self.remote.json {
            return show::json(&published).map(|()| Exit::Success);
        }
        let count = published.started.len();
        show::note(format_args!(
            "The event {} has started {count} task{}.",
            published.id,
            if count == 1 { "" } else { "s" }
        ));
        published.started.iter().try_for_each(|id| show::print(&text::line(id)))?;
        Ok(Exit::Success)
    }
}

#[derive(clap::Args)]
pub struct Published {
    /// Only events of this name
    event: Option<String>,
    /// Only with this key
    #[arg(long)]
    key: Option<String>,
    /// How many to show
    #[arg(long, default_value_t = 50, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    #[command(flatten)]
    remote: Remote,
}

impl Published {
    pub async fn execute(self) -> Result<Exit> {
        let (client, mut filter, mut events) = (self.remote.client()?, PublishedFilter::default(), Vec::new());
        (filter.event, filter.key) = (self.event, self.key);
        loop {
            filter.limit = Some((self.limit - events.len() as u32).min(1_000));
            let page = client.published(&filter).await?;
            events.extend(page.events);
            filter.cursor = page.next;
            if filter.cursor.is_none() || events.len() as u32 >= self.limit {
                break;
            }
        }
        let row = |event: &Event| {
            let woken = format!("{}{}", event.woken.len(), if event.has_more_woken { "+" } else { "" });
            let (at, name, key) =
                (event.published_at.to_string(), event.event.to_string(), text::or_dash(event.key.as_ref()));
            [at, name, key, event.started.len().to_string(), woken, glimpse(&event.data, 60)]
        };
        let header = ["PUBLISHED", "EVENT", "KEY", "STARTED", "WOKEN", "DATA"];
        self.remote.list(&events, &header, events.iter().map(row), "No such event is kept.")
    }
}
