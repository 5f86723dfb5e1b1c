//! A task's stream as server-sent events, and its state.
//!
//! A reader follows entries as they come from Redis, for as long as each follows on its last. Otherwise it reads SQL,
//! which decides: a reader whose last entry is not there, and never will be, is told to begin again.

use std::{convert::Infallible, fmt::Write, sync::Arc, time::Duration};

use axum::{body::Bytes, http::HeaderMap};
use baton_shared::{
    Invalid, Json, TaskId,
    api::{EntryKind, Progress, StreamEntry, TaskState},
    json,
    wire::{Chunk, Emitted, IDS_OF_AN_ATTEMPT},
};
use futures_util::stream;
use serde_json::json;
use tokio::{
    sync::mpsc,
    time::{Instant, sleep_until},
};

use super::{
    Api, State,
    access::Caller,
    events::{COMMENT, KEEP_ALIVE, server_sent},
    extract::Params,
    problem::{Outcome, ok},
};
use crate::{lifecycle::Task, runtime::News, store};

/// How often a reader looks in SQL for entries that it has missed, and how long it waits for them there. Those of an
/// executor that has been expelled never come.
const LOOK_EVERY: Duration = Duration::from_millis(50);
const STORED_WITHIN: Duration = Duration::from_secs(2);

pub async fn state(api: State, params: Params) -> Outcome {
    let task = api.brief_task(&params.path("id")?).await?;
    ok(&TaskState { state: api.node.reader().await?.state_of(&task).await?.unwrap_or_default().1 })
}

pub async fn stream(api: State, caller: Caller, params: Params, headers: HeaderMap) -> Outcome {
    let resumed = headers.get("last-event-id").filter(|id| !id.is_empty()).map(|id| {
        let read = id.to_str().ok().and_then(|id| id.parse::<u64>().ok());
        read.ok_or_else(|| Invalid::at("Last-Event-ID", "is not the id of an entry, which is a whole number"))
    });
    let cursor = resumed.transpose()?.or(params.get("after")?).unwrap_or(0).min(i64::MAX as u64);
    let task = api.brief_task(&params.path("id")?).await?;
    let (id, seq, text) = (task.id.clone(), task.seq, String::new());
    let reader = Reader { api: api.0.clone(), id, seq, cursor, row: 0, text, progress: None, is_new: true };
    // The reader goes on only as fast as its client, and nothing waits for it.
    let (sender, mut receiver) = mpsc::channel(1);
    tokio::spawn(async move {
        tokio::select! {
            _ = reader.run(&sender) => {}
            () = sender.closed() => {}
            () = api.closing(&caller) => {}
        }
    });
    Ok(server_sent(stream::poll_fn(move |cx| receiver.poll_recv(cx).map(|text| text.map(Ok::<_, Infallible>)))))
}

struct Reader {
    api: Arc<Api>,
    id: TaskId,
    seq: i64,
    /// The id of the last entry that it has been given, and a row that is no later than that.
    cursor: u64,
    row: u32,
    /// Yet to be sent.
    text: String,
    progress: Option<Progress>,
    /// It has been given nothing, or has been told to begin again.
    is_new: bool,
}

/// How a look in SQL has ended.
enum Look {
    More,
    CaughtUp,
    /// With the task's status, or none if it has been deleted.
    Ended(Option<baton_shared::Status>),
}

impl Reader {
    async fn run(mut self, sender: &mpsc::Sender<Bytes>) -> Option<()> {
        let api = self.api.clone();
        let (mut following, mut waiter) = (api.node.live.follow(&self.id), api.node.waiters.add(&self.id));
        // News that is ahead of the reader, and until when it waits for what is between.
        let (mut ahead, mut look_at, mut status) = (None::<(Arc<News>, Instant)>, Instant::now(), None);
        sender.send(COMMENT).await.ok()?;
        loop {
            if Instant::now() >= look_at {
                let pause = match Box::pin(self.look()).await {
                    Ok(Look::More) => Duration::ZERO,
                    Ok(Look::CaughtUp) => KEEP_ALIVE,
                    Ok(Look::Ended(found)) => {
                        let status = found.or(status).map_or("DELETED", |status| status.as_str());
                        self.add_own(EntryKind::End, Json::of(&json!({"status": status})));
                        return sender.send(self.text.into()).await.ok();
                    }
                    Err(_) => STORED_WITHIN,
                };
                look_at = Instant::now() + pause;
                if self.text.is_empty() && ahead.is_none() {
                    sender.send(COMMENT).await.ok()?;
                }
            }
            ahead.take_if(|(news, until)| self.take(news) || Instant::now() > *until);
            if ahead.is_some() {
                look_at = look_at.min(Instant::now() + LOOK_EVERY);
            }
            if !self.text.is_empty() {
                sender.send(std::mem::take(&mut self.text).into()).await.ok()?;
            }
            tokio::select! {
                biased;
                news = following.news.recv(), if ahead.is_none() => {
                    ahead = news.ok().map(|news| (news, Instant::now() + STORED_WITHIN));
                }
                ended = waiter.woken() => (status, look_at) = (ended.map(|it| it.task.status).or(status), Instant::now()),
                () = sleep_until(look_at) => {}
            }
        }
    }

    /// False if entries are missing before it.
    fn take(&mut self, news: &News) -> bool {
        match news {
            News::Entries(chunk) => self.follow(chunk, Emitted::shown) || chunk.last() <= self.cursor,
            News::Large(last) => *last <= self.cursor,
            News::Progress(progress) => {
                self.add_progress(progress);
                true
            }
        }
    }

    fn follow(&mut self, chunk: &Chunk, show: impl Fn(&Emitted) -> Option<StreamEntry>) -> bool {
        let Some(entries) = chunk.following(self.cursor) else { return false };
        entries.iter().filter_map(show).for_each(|entry| self.add(&entry));
        self.cursor = chunk.last();
        true
    }

    async fn look(&mut self) -> store::Result<Look> {
        let mut sql = self.api.node.reader().await?;
        let Some(task) = sql.task_with(store::Detail::Brief, &self.id).await?.filter(|task| task.seq == self.seq)
        else {
            return Ok(Look::Ended(None));
        };
        let output = task.output.clone().unwrap_or_default();
        let (rows, is_from_start) = (self.row.max(output.rows.start)..output.rows.end, self.cursor == 0);
        let is_behind = self.cursor < output.place.last;
        let page = if is_behind { sql.output_of(&self.id, rows, self.cursor).await? } else { Vec::new() };
        let is_given_state = |(id, row): (u64, Option<u32>)| match row {
            Some(row) => id > self.cursor && page.iter().any(|(number, _)| *number == row),
            None => is_from_start && self.is_new,
        };
        let state = if output.state.is_some_and(is_given_state) { sql.state_of(&task).await? } else { None };
        drop(sql);

        if is_from_start && self.is_new && output.rows.start > 0 {
            self.add_own(EntryKind::Reset, Json::string("the entries of older rounds have been dropped"));
        }
        if let Some((_, value)) = state.as_ref().filter(|_| output.state.is_some_and(|(_, row)| row.is_none())) {
            self.add_own(EntryKind::State, value.clone());
        }
        self.is_new = false;
        // Older rounds may have been dropped.
        self.cursor = page.first().filter(|_| is_from_start).map_or(self.cursor, |(_, first)| first.after);
        let show = |entry: &Emitted| match entry.shown()? {
            // Only the last is kept.
            shown if shown.kind == EntryKind::State => {
                state.clone().filter(|(id, _)| *id == shown.id).map(|(_, value)| StreamEntry { value, ..shown })
            }
            shown => Some(shown),
        };
        let before = self.cursor;
        for (row, chunk) in &page {
            if self.follow(chunk, show) {
                self.row = *row;
            }
        }
        let is_known = if is_behind { self.cursor > before || is_from_start } else { self.may_be_stored(&task) };
        if !is_known && !self.go_past_large_row(&page) {
            self.begin_again();
            return Ok(Look::More);
        }
        if self.cursor < output.place.last && !page.is_empty() {
            return Ok(Look::More);
        }
        if let Some(progress) = task.progress.as_ref().filter(|_| self.progress.is_none()) {
            self.add_progress(progress);
        }
        Ok(if task.is_done() { Look::Ended(Some(task.status)) } else { Look::CaughtUp })
    }

    /// A page can end with the very row that the reader has read to its end.
    fn go_past_large_row(&mut self, page: &[(u32, Chunk)]) -> bool {
        let read = page.last().filter(|(_, chunk)| chunk.last() == self.cursor);
        read.inspect(|(row, _)| self.row = row + 1).is_some()
    }

    /// For a reader that is not behind what is stored.
    fn may_be_stored(&self, task: &Task) -> bool {
        let is_on_its_way = task.open_attempt.is_some() && self.cursor / IDS_OF_AN_ATTEMPT <= task.attempt.into();
        is_on_its_way || self.cursor == task.output.as_ref().map_or(0, |output| output.place.last)
    }

    fn begin_again(&mut self) {
        // The stream may only have been cut back to before that row.
        if std::mem::take(&mut self.row) == 0 {
            let cause = format!("the entry {} is unknown or too old, so the stream begins again", self.cursor);
            (self.cursor, self.is_new) = (0, true);
            self.add_own(EntryKind::Reset, Json::string(&cause));
        }
    }

    fn add_progress(&mut self, progress: &Progress) {
        if self.progress.replace(progress.clone()).as_ref() != Some(progress) {
            self.add_own(EntryKind::Progress, Json::of(progress));
        }
    }

    /// One that is not stored, and so has the id of the entry before it.
    fn add_own(&mut self, kind: EntryKind, value: Json) {
        self.add(&StreamEntry { id: self.cursor, kind, source: None, value });
    }

    fn add(&mut self, entry: &StreamEntry) {
        // JSON can have these only between its values.
        let _ = write!(self.text, "id: {}\ndata: {}\n\n", entry.id, json::to_text(entry).replace(['\n', '\r'], " "));
    }
}
