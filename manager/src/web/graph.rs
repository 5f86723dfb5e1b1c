//! A graph of dependencies, drawn from left to right.

use std::collections::HashMap;

use baton_shared::{Status, TaskId, api::Graph};
use maud::{Markup, html};

use super::widgets::{cut, status_name, task_url};

const BOX: (usize, usize) = (190, 58);
const CELL: (usize, usize) = (240, 70);

/// With `sees_all` false, a task that is missing may be one of another application.
pub fn draw(graph: &Graph, here: &TaskId, sees_all: bool) -> Markup {
    // A task goes one column after the last that it waits for, and no higher than the first of those.
    let (mut cells, mut heights) = (HashMap::<&TaskId, (usize, usize)>::new(), Vec::new());
    for node in &graph.nodes {
        let before = || node.depends_on.iter().filter_map(|id| cells.get(id));
        let column = before().map(|(column, _)| column + 1).max().unwrap_or(0);
        heights.resize(heights.len().max(column + 1), 0);
        let row = before().map(|(_, row)| *row).min().unwrap_or(0).max(heights[column]);
        heights[column] = row + 1;
        cells.insert(&node.id, (column, row));
    }
    let corner = |id: &TaskId| cells.get(id).map_or((0, 0), |(column, row)| (column * CELL.0 + 2, row * CELL.1 + 2));
    let (columns, rows) = (heights.len(), heights.iter().max().copied().unwrap_or(0));
    let edge = |from: &TaskId, to: &TaskId| {
        let ((x1, y1), (x2, y2)) = (corner(from), corner(to));
        let (x1, y1, y2, bend) = (x1 + BOX.0, y1 + BOX.1 / 2, y2 + BOX.1 / 2, (CELL.0 - BOX.0) / 2);
        format!("M{x1} {y1}C{} {y1} {} {y2} {x2} {y2}m-6 -4l6 4l-6 4", x1 + bend, x2.saturating_sub(bend))
    };
    html! {
        section #graph.card {
            h2 { "Dependencies" }
            div.graph tabindex="0" role="region" aria-label="Dependencies" {
                svg width=((columns * CELL.0 + BOX.0 + 4).saturating_sub(CELL.0)) height=(rows * CELL.1) {
                    @for node in &graph.nodes { @for before in &node.depends_on { path d=(edge(before, &node.id)) {} } }
                    @for node in &graph.nodes {
                        @let (x, y) = corner(&node.id);
                        @let state = node.status.map_or(if sees_all { "not found" } else { "not shown to this token" }, status_name);
                        a class=(node.status.map_or("IDLE", |status| status.as_str())) href=(task_url(&node.id)) data-key=(node.id)
                            aria-current=[(node.id == *here).then_some("true")] {
                            title { (node.id) }
                            rect x=(x) y=(y) width=(BOX.0) height=(BOX.1) rx="6" {}
                            text.name x=(x + 8) y=(y + 17) { (cut(node.method.as_deref().unwrap_or_default(), 24)) }
                            text.id x=(x + 8) y=(y + 33) { (cut(&node.id, 25)) }
                            text.state x=(x + 8) y=(y + 49) {
                                (state) @if let Some(kind) = node.error_type.as_ref().filter(|_| node.status == Some(Status::Failed)) { " " (cut(kind, 15)) }
                            }
                        }
                    }
                }
            }
            @if graph.is_cut { p.quiet { "There are more. Those that have not finished are drawn first." } }
        }
    }
}
