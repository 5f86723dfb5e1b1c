//! Transactions. Behind a pooler that shares sessions, every query is in one, since only that can carry Baton's settings.

use super::{Result, Session};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Transaction {
    None,
    /// It is around one query. If the next query finds it, that one has failed or was given up.
    OfOneQuery,
    Open,
}

pub(super) enum Purpose {
    Write,
    /// All its queries see one state.
    Snapshot,
}

impl Session {
    /// If it is not committed, the session must be dropped, which closes it.
    pub(super) async fn begin(&mut self, purpose: Purpose) -> Result<()> {
        self.begin_as(Transaction::Open, purpose).await
    }

    /// Gives whether it has begun one.
    pub(super) async fn begin_if_shared(&mut self) -> Result<bool> {
        let is_needed = self.2 != Transaction::Open && self.1.local_settings().is_some();
        if is_needed {
            self.begin_as(Transaction::OfOneQuery, Purpose::Write).await?;
        }
        Ok(is_needed)
    }

    async fn begin_as(&mut self, transaction: Transaction, purpose: Purpose) -> Result<()> {
        let begin = match purpose {
            Purpose::Write => self.pick("BEGIN ISOLATION LEVEL READ COMMITTED", "BEGIN IMMEDIATE"),
            Purpose::Snapshot => self.pick("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", "BEGIN"),
        };
        let undo = if std::mem::replace(&mut self.2, transaction) == Transaction::None { "" } else { "ROLLBACK;" };
        self.script(format!("{undo}{begin};{}", self.1.local_settings().unwrap_or_default())).await
    }

    pub(super) async fn end_transaction(&mut self) -> Result<()> {
        self.script("COMMIT").await?;
        self.2 = Transaction::None;
        Ok(())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.2 != Transaction::None {
            self.close_on_drop();
        }
    }
}
