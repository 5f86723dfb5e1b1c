//! Decides when an alert has something to say. There is no I/O here.

use std::time::Duration;

use baton_shared::{Timestamp, config::Trouble};
use serde::{Deserialize, Serialize};

use super::trouble::Counts;

/// The pause before each reminder is so many times the last, and the first is `over_after`.
const PAUSE_GROWS_BY: u32 = 4;
/// With the usual `over_after`, the longest pause is over five hours.
const MOST_GROWTHS: u32 = 3;

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The totals of failures that are counted in an incident, or that came before the alert was set up.
    counted: Counts,
    incident: Option<Incident>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
struct Incident {
    began: Timestamp,
    /// The failures so far, or the most that were late at once.
    counts: Counts,
    last_seen: Timestamp,
    messages: u32,
    last_message: Timestamp,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    Began,
    Continues,
    Over,
}

#[derive(Debug)]
pub struct News {
    pub stage: Stage,
    pub began: Timestamp,
    pub counts: Counts,
}

impl State {
    pub fn first(trouble: Trouble, counts: &Counts) -> Self {
        Self { counted: if trouble == Trouble::Failed { counts.clone() } else { Counts::new() }, incident: None }
    }

    /// A new leader does not know when the trouble was last seen.
    pub fn go_on(&mut self, now: Timestamp) {
        self.incident.iter_mut().for_each(|incident| incident.last_seen = now);
    }

    pub fn observe(&mut self, trouble: Trouble, seen: Counts, now: Timestamp) {
        for (app, count) in seen {
            let counted = if trouble == Trouble::Failed { self.counted.insert(app.clone(), count) } else { None };
            let new = count.saturating_sub(counted.unwrap_or(0));
            if new == 0 {
                continue;
            }
            let first =
                || Incident { began: now, counts: Counts::new(), last_seen: now, messages: 0, last_message: now };
            let incident = self.incident.get_or_insert_with(first);
            let total = incident.counts.entry(app).or_default();
            *total = if trouble == Trouble::Failed { *total + new } else { new.max(*total) };
            incident.last_seen = now;
        }
    }

    pub fn news(&self, now: Timestamp, over_after: Duration) -> Option<News> {
        let Incident { began, counts, last_seen, messages, last_message } = self.incident.as_ref()?;
        let pause = over_after.saturating_mul(PAUSE_GROWS_BY.pow(messages.saturating_sub(1).min(MOST_GROWTHS)));
        let stage = match messages {
            0 => Stage::Began,
            _ if now.since(*last_seen) >= over_after => Stage::Over,
            _ if last_seen.since(*last_message) >= pause => Stage::Continues,
            _ => return None,
        };
        Some(News { stage, began: *began, counts: counts.clone() })
    }

    pub fn told(&mut self, news: &News, now: Timestamp) {
        self.incident.take_if(|_| news.stage == Stage::Over);
        if let Some(incident) = &mut self.incident {
            (incident.messages, incident.last_message) = (incident.messages + 1, now);
        }
    }

    /// Whether more than the time has changed.
    pub fn is_worth_storing(&self, before: &Self) -> bool {
        let gist = |state: &Self| state.incident.as_ref().map(|incident| (incident.counts.clone(), incident.messages));
        self.counted != before.counted || gist(self) != gist(before)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_hours_of_failures_give_a_few_messages_and_one_at_their_end() {
        let totals = |count| Counts::from([("shop".to_owned(), count)]);
        let (mut state, mut told) = (State::first(Trouble::Failed, &totals(7)), Vec::new());
        for second in 0..10_000 {
            let now = Timestamp::from_millis(1_000 * second);
            state.observe(Trouble::Failed, totals(7 + second.min(7_200) as u64), now);
            if let Some(news) = state.news(now, Duration::from_secs(300)) {
                state.told(&news, now);
                told.push((second, news.stage, news.counts["shop"]));
            }
        }
        let more = |second| (second, Stage::Continues, second as u64);
        assert_eq!(told, [(1, Stage::Began, 1), more(301), more(1_501), more(6_301), (7_500, Stage::Over, 7_200)]);
    }
}
