//! The flags of every command that talks to a manager.

use baton_client::Client;

#[derive(clap::Args)]
pub struct Remote {
    /// The manager's URL
    #[arg(long, env = "BATON_URL", hide_env_values = true, default_value = "http://127.0.0.1:7420")]
    url: String,
    /// The manager's token, if it has one
    #[arg(long, env = "BATON_TOKEN", hide_env_values = true, allow_hyphen_values = true)]
    token: Option<String>,
    /// Print JSON, for scripts
    #[arg(long)]
    pub json: bool,
}

impl Remote {
    pub fn client(&self) -> baton_client::Result<Client> {
        let client = Client::new(&self.url)?;
        match self.token.as_deref() {
            None | Some("") => Ok(client),
            Some(token) => client.with_token(token),
        }
    }
}
