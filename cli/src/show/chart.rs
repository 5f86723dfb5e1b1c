//! Counts over time, as a line of bars for each.

use baton_shared::{
    Timestamp,
    api::{Counts, Point, Range},
};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

pub fn charts(points: &[Point], range: Range) -> String {
    let (period, width) = range.periods();
    let now = points.last().map_or(Timestamp::now(), |last| last.at.max(Timestamp::now()));
    let chart = |name: &str, of: fn(&Counts) -> u64| {
        let value =
            |back| points.iter().find(|point| point.at == range.point(now, back)).map_or(0, |point| of(&point.counts));
        let values: Vec<_> = (0..width).rev().map(value).collect();
        let peak = values.iter().copied().max().unwrap_or(0);
        let bars: String =
            values.iter().map(|&value| if value == 0 { '·' } else { BARS[(value * 7 / peak) as usize] }).collect();
        [name.to_owned(), bars, format!("peak {peak} in {}m", period.as_secs() / 60)]
    };
    super::table(&[], [chart("finished", |counts| counts.finished), chart("failures", |counts| counts.failed)])
}
