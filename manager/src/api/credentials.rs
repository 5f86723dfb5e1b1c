//! Named keys and sessions: making them, and knowing one when it comes back.
//!
//! A manager keeps those that are in use in memory, and asks the database every second whether they still exist.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use axum::http::StatusCode;
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use baton_shared::{Label, Timestamp, lock};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_util::sync::CancellationToken;

use super::{
    Api,
    access::Access,
    problem::{Outcome, Problem},
};
use crate::store::{AuditRow, CredentialKind, CredentialRow, Rights};

const CONFIRM_EVERY: Duration = Duration::from_secs(1);
/// What the database has not confirmed for so long is not trusted, since it may have been revoked.
const TRUSTED_FOR: Duration = Duration::from_secs(4);
/// How often a use is written down, and how long one that is not in use stays in memory.
const MINUTE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct InUse(Mutex<HashMap<Label, Known>>);

struct Known {
    hash: String,
    access: Access,
    used: Instant,
    /// When a use was last written down.
    noted: Option<Instant>,
}

/// Even a request that is under way must not go on trusting it.
impl Drop for Known {
    fn drop(&mut self) {
        self.access.revoked.iter().for_each(|token| token.cancel());
    }
}

/// A secret is 32 random bytes, so a quick hash is enough.
fn hash(token: &str) -> String {
    URL_SAFE_NO_PAD.encode(Sha256::digest(token))
}

/// The id in a token of this kind.
pub fn id_in(kind: CredentialKind, token: &str) -> Option<&str> {
    let (id, _) = token.strip_prefix("baton_")?.strip_prefix(kind.as_str())?.strip_prefix('_')?.split_once('_')?;
    Some(id).filter(|id| id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
}

pub fn refusal(why: &str) -> Problem {
    Problem::new(StatusCode::UNAUTHORIZED, format!("Authorization: the token {why}"))
}

impl Api {
    /// Gives the row to store, and the token, which is stored nowhere.
    pub fn new_credential(
        &self,
        (kind, name): (CredentialKind, Label),
        rights: Rights,
        created_by: Label,
        expires_at: Option<Timestamp>,
    ) -> Outcome<(CredentialRow, String)> {
        let (id, mut secret) = (Label::unchecked(&uuid::Uuid::now_v7().simple().to_string()), [0; 32]);
        getrandom::fill(&mut secret)
            .map_err(|error| Problem::new(StatusCode::SERVICE_UNAVAILABLE, error.to_string()))?;
        let token = format!("baton_{}_{id}_{}", kind.as_str(), URL_SAFE_NO_PAD.encode(secret));
        let (hash, created_at, (parent, last_used_at)) = (hash(&token), self.now(), Default::default());
        let row =
            CredentialRow { id, kind, name, hash, rights, parent, created_by, created_at, expires_at, last_used_at };
        Ok((row, token))
    }

    /// What a key or a session may do. With no `token`, its caller has shown in another way that it comes from that one.
    pub(super) async fn access_by(&self, id: &str, token: Option<&str>) -> Outcome<Access> {
        let given = token.map(hash);
        let fits = |hash: &str| given.as_ref().is_none_or(|given| given.as_bytes().ct_eq(hash.as_bytes()).into());
        let unknown = || refusal("is not valid, or has been revoked");
        if let Some(known) = lock(&self.in_use.0).get_mut(id) {
            fits(&known.hash).then_some(()).ok_or_else(unknown)?;
            known.used = Instant::now();
            return Ok(known.access.clone());
        }
        // Boxed, or every request would hold room for this read.
        let row = Box::pin(async { self.node.reader().await?.credentials(&[Label::unchecked(id)]).await }).await?.pop();
        let row = row.filter(|row| fits(&row.hash)).ok_or_else(unknown)?;
        if row.expires_at.is_some_and(|at| at <= self.now()) {
            return Err(refusal("has expired"));
        }
        let (access, mut in_use) = (self.access_in(&row).ok_or_else(unknown)?, lock(&self.in_use.0));
        let known =
            in_use.entry(row.id).or_insert_with(|| Known { hash: row.hash, access, used: Instant::now(), noted: None });
        Ok(known.access.clone())
    }

    /// None for a session whose main token has been changed.
    fn access_in(&self, row: &CredentialRow) -> Option<Access> {
        let Rights { scopes, apps, groups, main_token } = row.rights.clone();
        if main_token.is_some_and(|mark| !self.marks().any(|own| own == mark)) {
            return None;
        }
        let rights = match groups.is_empty() {
            true => Access { scopes: Some(scopes), apps, ..Access::default() },
            false => self.access_of_groups(&groups),
        };
        let actor = if row.kind == CredentialKind::Key {
            Label::unchecked(&format!("key:{}", row.name))
        } else {
            row.name.clone()
        };
        let (credential, revoked) = (Some(row.id.clone()), Some(Arc::default()));
        Some(Access { expires_at: row.expires_at, credential, revoked, actor: Some(actor), ..rights })
    }

    pub fn access_of_groups(&self, groups: &[String]) -> Access {
        let roles = self.settings.roles.iter().filter(|role| role.groups.iter().any(|group| groups.contains(group)));
        Access::of_roles(roles.cloned().collect())
    }

    /// Gives its name.
    pub async fn revoke(&self, by: &Access, kind: CredentialKind, id: &Label, action: &str) -> Outcome<Label> {
        let missing =
            || Problem::new(StatusCode::NOT_FOUND, format!("there is no {} with the id `{id}`", kind.as_str()));
        let mut session = self.node.reader().await?;
        let row = session
            .credentials(std::slice::from_ref(id))
            .await?
            .pop()
            .filter(|row| row.kind == kind)
            .ok_or_else(missing)?;
        let entry = AuditRow::new(self.now(), &by.actor(), action, Some(id), serde_json::json!({"name": row.name}));
        session.remove_credential(id, &entry).await?;
        lock(&self.in_use.0).remove(id);
        Ok(row.name)
    }

    /// Runs for as long as the API is served.
    pub(super) async fn confirm_credentials(self: Arc<Self>) {
        let mut confirmed_at = Instant::now();
        loop {
            sleep(CONFIRM_EVERY).await;
            let (began, deadline) = (Instant::now(), confirmed_at + TRUSTED_FOR);
            match timeout_at(deadline, self.confirm()).await {
                Ok(Ok(())) => confirmed_at = began,
                _ if Instant::now() + CONFIRM_EVERY < deadline => {}
                _ => {
                    lock(&self.in_use.0).clear();
                    confirmed_at = Instant::now();
                }
            }
        }
    }

    async fn confirm(self: &Arc<Self>) -> crate::store::Result<()> {
        let is_held = |token: &Arc<CancellationToken>| Arc::strong_count(token) > 1;
        lock(&self.in_use.0)
            .retain(|_, known| known.used.elapsed() < 2 * MINUTE || known.access.revoked.iter().any(is_held));
        let ids = Vec::from_iter(lock(&self.in_use.0).keys().cloned());
        if ids.is_empty() {
            return Ok(());
        }
        let alive: HashSet<_> =
            self.node.reader().await?.credentials(&ids).await?.into_iter().map(|row| row.id).collect();
        let (mut in_use, mut uses) = (lock(&self.in_use.0), Vec::new());
        ids.iter().filter(|id| !alive.contains(*id)).for_each(|id| drop(in_use.remove(id)));
        for (id, known) in in_use.iter_mut() {
            if known.noted.is_none_or(|at| at < known.used && at.elapsed() >= MINUTE) {
                known.noted = Some(Instant::now());
                uses.push((
                    id.clone(),
                    Timestamp::from_millis(self.now().millis() - known.used.elapsed().as_millis() as i64),
                ));
            }
        }
        // Apart, since a write may have to wait its turn.
        let node = self.node.clone();
        tokio::spawn(async move {
            for (id, at) in uses {
                node.reader().await?.note_use(&id, at).await?;
            }
            crate::store::Result::<()>::Ok(())
        });
        Ok(())
    }
}
