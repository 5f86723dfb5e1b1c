//! The lines that a call has logged since they were last sent. If they come too fast, the first and the last are kept.

use std::{collections::VecDeque, sync::Mutex};

use baton_shared::{Timestamp, api::LogLevel, limits, lock, text::cut_in_middle, wire::LogLine};
use tokio::sync::Notify;

/// For each of the two parts.
const KEPT_BYTES: usize = 4 * limits::LOG_REPORT_BYTES;

#[derive(Default)]
pub struct LogBuffer {
    state: Mutex<State>,
    added: Notify,
}

#[derive(Default)]
struct State {
    first: Vec<LogLine>,
    first_bytes: usize,
    left_out: u64,
    last: VecDeque<LogLine>,
    last_bytes: usize,
}

impl LogBuffer {
    pub fn add(&self, level: LogLevel, mut message: String) {
        if message.len() > limits::LOG_LINE_BYTES {
            message = cut_in_middle(&message, limits::LOG_LINE_BYTES).into_owned();
        }
        let (line, state) = (LogLine(Timestamp::now().millis(), level, message), &mut *lock(&self.state));
        if state.first.is_empty() {
            self.added.notify_one();
        }
        if state.first_bytes < KEPT_BYTES {
            state.first_bytes += line.size();
            return state.first.push(line);
        }
        state.last_bytes += line.size();
        state.last.push_back(line);
        while state.last_bytes > KEPT_BYTES
            && let Some(oldest) = state.last.pop_front()
        {
            (state.last_bytes, state.left_out) = (state.last_bytes - oldest.size(), state.left_out + 1);
        }
    }

    pub async fn added(&self) {
        self.added.notified().await;
    }

    /// Each list is for one report.
    pub fn take(&self) -> Vec<Vec<LogLine>> {
        let State { first, left_out, last, .. } = std::mem::take(&mut *lock(&self.state));
        let note = |next: &LogLine| LogLine(next.0, LogLevel::Warning, format!("… {left_out} lines are left out …"));
        let gap = last.front().filter(|_| left_out > 0).map(note);
        let (mut reports, mut room) = (Vec::<Vec<_>>::new(), 0);
        for line in first.into_iter().chain(gap).chain(last) {
            if line.size() > room {
                reports.push(Vec::new());
                room = limits::LOG_REPORT_BYTES;
            }
            room -= line.size();
            reports.last_mut().into_iter().zip([line]).for_each(|(report, line)| report.push(line));
        }
        reports
    }
}
