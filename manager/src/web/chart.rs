//! Throughput, failures, wait and duration over time, as bars.

use std::{fmt::Write, time::Duration};

use baton_shared::{
    Timestamp,
    api::{Counts, Point, Range},
    brief,
};
use maud::{Markup, html};

use super::widgets::{number, url};

const HEIGHT: f64 = 40.0;

/// Links to the same page for each range.
pub fn ranges(path: &str, query: &[(&str, &str)], chosen: Range) -> Markup {
    html! {
        nav.ranges aria-label="Range" {
            @for range in Range::ALL {
                a href=(url(path, query.iter().copied().chain([("range", range.as_str())])))
                    aria-current=[(range == chosen).then_some("true")] { "Last " (range.as_str()) }
            }
        }
    }
}

pub fn mean(duration: Option<Duration>) -> String {
    duration.map_or("–".to_owned(), brief)
}

pub fn charts<'a>(points: impl IntoIterator<Item = &'a Point>, range: Range, now: Timestamp) -> Markup {
    let ((period, width), mut total) = (range.periods(), Counts::default());
    let age = |point: &Point| (range.point(now, 0).since(point.at).as_secs() / period.as_secs()) as u32;
    let points: Vec<_> =
        points.into_iter().map(|point| (age(point), point.counts)).filter(|(age, _)| *age < width).collect();
    if points.is_empty() {
        return html! { p.quiet { "Nothing has started or ended in the last " (range.as_str()) "." } };
    }
    points.iter().for_each(|(_, counts)| total += *counts);
    let rate = |count: u64| format!("{} in {}m", number(count), period.as_secs() / 60);
    let time = |millis| brief(Duration::from_millis(millis));
    let millis = |mean: Option<Duration>| mean.unwrap_or_default().as_millis() as u64;
    let chart = |name: &str,
                 colour: &str,
                 summary: String,
                 of: &dyn Fn(&Counts) -> u64,
                 unit: &dyn Fn(u64) -> String| {
        let (peak, mut path) = (points.iter().map(|(_, counts)| of(counts)).max().unwrap_or(0), String::new());
        for (age, counts) in points.iter().filter(|(_, counts)| of(counts) > 0) {
            let height = (of(counts) as f64 / peak as f64 * HEIGHT).max(1.0);
            let _ = write!(path, "M{} {HEIGHT}v-{height:.1}h.8V{HEIGHT}", width - 1 - age);
        }
        html! {
            figure class=(colour) {
                figcaption { (name) " " strong { (summary) } @if peak > 0 { span { "peak " (unit(peak)) } } }
                svg viewBox={ "0 0 " (width) " " (HEIGHT) } preserveAspectRatio="none" aria-hidden="true" { path d=(path) {} }
                div.axis { span { "1 " (range.as_str()) " ago" } span { "now" } }
            }
        }
    };
    html! {
        div.charts {
            (chart("Finished", "FINISHED", number(total.finished), &|counts| counts.finished, &rate))
            (chart("Failed tries", "FAILED", number(total.failed), &|counts| counts.failed, &rate))
            (chart("Mean wait", "QUEUED", mean(total.mean_wait()), &|counts| millis(counts.mean_wait()), &time))
            (chart("Mean duration", "EXECUTED", mean(total.mean_duration()), &|counts| millis(counts.mean_duration()), &time))
        }
    }
}
