//! The last ten minutes of an application, as bars.

use std::{fmt::Write, time::Duration};

use baton_shared::{Timestamp, brief};
use maud::{Markup, html};

use super::widgets::number;
use crate::scheduler::Sample;

const HEIGHT: f64 = 40.0;

pub fn charts(samples: &[Sample], now: Timestamp) -> Markup {
    let age = |sample: &Sample| (now.since(sample.at).as_millis() as i64 / Sample::MILLIS) as usize;
    let recent: Vec<_> =
        samples.iter().map(|sample| (age(sample), sample)).filter(|(age, _)| *age < Sample::KEPT).collect();
    if recent.is_empty() {
        return html! { p.quiet { "Nothing has started or ended in the last ten minutes." } };
    }
    let total = |of: fn(&Sample) -> u64| recent.iter().map(|(_, sample)| of(sample)).sum::<u64>();
    let per_second = |count: u32| f64::from(count) * 1_000.0 / Sample::MILLIS as f64;
    let rate = |rate: f64| if rate < 10.0 { format!("{rate:.1}/s") } else { format!("{}/s", number(rate as u64)) };
    let millis = |millis: f64| brief(Duration::from_millis(millis as u64));
    let mean_wait = total(|sample| sample.waited_ms).checked_div(total(|sample| sample.started.into()));
    let series =
        |of: &dyn Fn(&Sample) -> f64| recent.iter().map(|(age, sample)| (*age, of(sample))).collect::<Vec<_>>();
    html! {
        div.charts {
            (chart("Finished", "FINISHED", number(total(|s| s.finished.into())),
                &series(&|s| per_second(s.finished)), rate))
            (chart("Failures", "FAILED", number(total(|s| s.failed.into())), &series(&|s| per_second(s.failed)), rate))
            (chart(
                "Mean wait to start",
                "QUEUED",
                mean_wait.map_or("–".to_owned(), |mean| millis(mean as f64)),
                &series(&|s| s.waited_ms as f64 / f64::from(s.started.max(1))),
                millis,
            ))
        }
    }
}

/// Each bar is its age in samples, and its value.
fn chart(name: &str, colour: &str, summary: String, bars: &[(usize, f64)], unit: impl Fn(f64) -> String) -> Markup {
    let (peak, mut path) = (bars.iter().map(|(_, value)| *value).fold(0.0, f64::max), String::new());
    for (age, value) in bars.iter().filter(|(_, value)| *value > 0.0) {
        let _ =
            write!(path, "M{} {HEIGHT}v-{:.1}h.8V{HEIGHT}", Sample::KEPT - 1 - age, (value / peak * HEIGHT).max(1.0));
    }
    html! {
        figure class=(colour) {
            figcaption { (name) " " strong { (summary) } @if peak > 0.0 { span { "peak " (unit(peak)) } } }
            svg viewBox={ "0 0 " (Sample::KEPT) " " (HEIGHT) } preserveAspectRatio="none" aria-hidden="true" {
                path d=(path) {}
            }
            div.axis { span { "10m ago" } span { "now" } }
        }
    }
}
