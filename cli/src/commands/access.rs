//! The commands for tokens, keys, sessions and the audit log.

use anyhow::Result;
use baton_client::AuditFilter;
use baton_shared::{
    AppName, Span,
    api::{AuditEntry, Credential, NewKey, NewToken, Scope},
};

use crate::{
    exit::Exit,
    remote::Remote,
    show::{self, text},
};

#[derive(clap::Args)]
pub struct Token {
    /// What it may do
    #[arg(long, alias = "scope", required = true, value_delimiter = ',')]
    scopes: Vec<Scope>,
    /// The applications and boards that it is for [default: all]
    #[arg(long, alias = "app", value_delimiter = ',', value_name = "NAMES")]
    apps: Option<Vec<AppName>>,
    /// How long it lasts [default: 1h]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Span>,
    #[command(flatten)]
    remote: Remote,
}

impl Token {
    pub async fn execute(self) -> Result<Exit> {
        let request = NewToken { scopes: self.scopes, apps: self.apps, ttl: self.ttl };
        let token = self.remote.client()?.create_token_with(&request).await?;
        if self.remote.json {
            show::json(&token)?;
        } else {
            show::print(&token.token)?;
            show::note(format_args!("It expires at {}.", token.expires_at));
        }
        Ok(Exit::Success)
    }
}

#[derive(clap::Args)]
#[command(group(clap::ArgGroup::new("change").args(["scopes", "revoke"]).requires("name")))]
pub struct Keys {
    /// The key to show, make or revoke; with none, all are shown
    name: Option<AppName>,
    /// Make it with these scopes, and print its token, which is never shown again
    #[arg(long, alias = "scope", value_delimiter = ',')]
    scopes: Option<Vec<Scope>>,
    /// The applications and boards that it is for [default: all]
    #[arg(long, alias = "app", requires = "scopes", value_delimiter = ',', value_name = "NAMES")]
    apps: Option<Vec<AppName>>,
    /// How long it lasts [default: until it is revoked]
    #[arg(long, requires = "scopes", value_name = "DURATION")]
    ttl: Option<Span>,
    /// Have every manager refuse it, within five seconds
    #[arg(long)]
    revoke: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Keys {
    pub async fn execute(self) -> Result<Exit> {
        let client = self.remote.client()?;
        if let Some((name, scopes)) = self.name.clone().zip(self.scopes) {
            let key = client.create_key(&NewKey { name, scopes, apps: self.apps, ttl: self.ttl }).await?;
            return if self.remote.json { show::json(&key) } else { show::print(&key.token) }.map(|()| Exit::Success);
        }
        let mut keys = client.keys().await?;
        keys.retain(|key| self.name.as_deref().is_none_or(|name| [&*key.name, &*key.id].contains(&name)));
        match (&self.name, &keys[..]) {
            (Some(name), []) => {
                show::note(format_args!("error: there is no key named `{name}`"));
                Ok(Exit::NotFound)
            }
            (_, [key, ..]) if self.revoke => Ok(client.revoke_key(&key.id).await.map(|()| Exit::Success)?),
            _ => list(&self.remote, &keys, "There are no keys. Make one with `baton keys NAME --scopes read,submit`."),
        }
    }
}

fn list(remote: &Remote, all: &[Credential], hint: &str) -> Result<Exit> {
    let row = |each: &Credential| {
        let may =
            each.scopes.iter().map(ToString::to_string).chain(each.groups.iter().map(|group| format!("group:{group}")));
        let apps = each
            .apps
            .as_ref()
            .map_or("all".to_owned(), |apps| Vec::from_iter(apps.iter().map(AppName::as_str)).join(","));
        [
            each.id.to_string(),
            each.name.to_string(),
            Vec::from_iter(may).join(","),
            if each.groups.is_empty() { apps } else { "-".to_owned() },
            each.created_by.to_string(),
            text::or_dash(each.last_used_at.map(|at| format!("{} ago", text::age(at)))),
            text::or_dash(each.expires_at),
        ]
    };
    remote.list(&all, &["ID", "NAME", "MAY", "APPS", "MADE BY", "LAST USED", "EXPIRES"], all.iter().map(row), hint)
}

#[derive(clap::Args)]
pub struct Sessions {
    /// Only this person's, by their address, or the one with this id
    who: Option<String>,
    /// End them, at every manager
    #[arg(long, requires = "who")]
    end: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Sessions {
    pub async fn execute(self) -> Result<Exit> {
        let (client, mut sessions, mut cursor) = (self.remote.client()?, Vec::new(), None);
        let is_meant = |session: &Credential| {
            let names = [&session.id, &session.name, session.name.trim_start_matches("user:")];
            self.who.as_ref().is_none_or(|who| names.iter().any(|name| name.eq_ignore_ascii_case(who)))
        };
        loop {
            let page = client.sessions(None, cursor.as_deref()).await?;
            sessions.extend(page.sessions.into_iter().filter(is_meant));
            cursor = page.next;
            if cursor.is_none() {
                break;
            }
        }
        if !self.end {
            return list(&self.remote, &sessions, "There is no such session.");
        }
        for session in &sessions {
            client.end_session(&session.id).await?;
        }
        show::note(format_args!("Ended {} session{}.", sessions.len(), if sessions.len() == 1 { "" } else { "s" }));
        Ok(if sessions.is_empty() { Exit::NotFound } else { Exit::Success })
    }
}

#[derive(clap::Args)]
pub struct Audit {
    /// Only what was done to the task, schedule, type or application of this id or name
    target: Option<String>,
    /// Only by this actor, such as user:ada@example.com or key:ci
    #[arg(long)]
    actor: Option<String>,
    /// Only this action, such as task.cancel or tasks.delete
    #[arg(long)]
    action: Option<String>,
    /// How many to show
    #[arg(long, default_value_t = 50, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    limit: u32,
    #[command(flatten)]
    remote: Remote,
}

impl Audit {
    pub async fn execute(self) -> Result<Exit> {
        let (client, mut filter, mut entries) = (self.remote.client()?, AuditFilter::default(), Vec::new());
        // An address alone is what people type.
        let actor = self
            .actor
            .map(|actor| if actor.contains('@') && !actor.contains(':') { format!("user:{actor}") } else { actor });
        (filter.actor, filter.action, filter.target) = (actor, self.action, self.target);
        while (entries.is_empty() || filter.cursor.is_some()) && (entries.len() as u32) < self.limit {
            filter.limit = Some((self.limit - entries.len() as u32).min(1_000));
            let page = client.audit(&filter).await?;
            if page.entries.is_empty() {
                break;
            }
            entries.extend(page.entries);
            filter.cursor = page.next;
        }
        let row = |AuditEntry { at, actor, action, target, details }: &AuditEntry| {
            [
                at.to_string(),
                actor.to_string(),
                action.to_string(),
                text::or_dash(target.as_ref()),
                text::cut(details.text(), 120),
            ]
        };
        self.remote.list(
            &entries,
            &["AT", "ACTOR", "ACTION", "TARGET", "DETAILS"],
            entries.iter().map(row),
            "There is no such entry.",
        )
    }
}
