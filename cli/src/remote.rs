//! The flags of every command that talks to a manager.

use baton_client::Client;
use serde::Serialize;

use crate::{exit::Exit, show};

#[derive(clap::Args)]
pub struct Remote {
    /// The manager's URL
    #[arg(long, env = "BATON_URL", hide_env_values = true, default_value = "http://127.0.0.1:7420")]
    url: String,
    /// A key or a token, if the manager needs one
    #[arg(long, env = "BATON_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub fn client(&self) -> baton_client::Result<Client> {
        let client = Client::new(&self.url)?;
        match self.token() {
            None => Ok(client),
            Some(token) => client.with_token(token),
        }
    }

    pub fn token(&self) -> Option<&str> {
        self.token.as_deref().filter(|token| !token.is_empty())
    }

    /// Prints `value` for scripts, and for people a table, or if it has no rows a hint.
    pub fn list<R: IntoIterator<Item = String>>(
        &self,
        value: &impl Serialize,
        header: &[&str],
        rows: impl ExactSizeIterator<Item = R>,
        hint: &str,
    ) -> anyhow::Result<Exit> {
        match (self.json, rows.len()) {
            (true, _) => show::json(value)?,
            (false, 0) => show::note(hint),
            (false, _) => show::print(&show::table(header, rows))?,
        }
        Ok(Exit::Success)
    }
}
