//! Finds tasks that depend on themselves.

use std::collections::HashMap;

use baton_shared::TaskSpec;

/// A node on a cycle of `edges`, each of which runs from a task to its dependency.
pub fn find_cycle(nodes: usize, edges: &[(usize, usize)]) -> Option<usize> {
    edges.first()?;
    let (mut blocked, mut dependents) = (vec![0usize; nodes], vec![Vec::new(); nodes]);
    for (task, dependency) in edges {
        blocked[*task] += 1;
        dependents[*dependency].push(*task);
    }
    let mut free: Vec<_> = (0..nodes).filter(|node| blocked[*node] == 0).collect();
    while let Some(node) = free.pop() {
        for dependent in &dependents[node] {
            blocked[*dependent] -= 1;
            free.extend((blocked[*dependent] == 0).then_some(*dependent));
        }
    }
    // What is left is on a cycle or behind one; following its edges for long enough ends on the cycle.
    let next: HashMap<_, _> = edges.iter().copied().filter(|(_, dependency)| blocked[*dependency] > 0).collect();
    (0..nodes).try_fold(blocked.iter().position(|count| *count > 0)?, |node, _| next.get(&node).copied())
}

/// A task also waits for the one before it at its order key. Only beside dependencies can that make a cycle.
pub fn add_order_edges<'a>(specs: impl Iterator<Item = &'a TaskSpec>, edges: &mut Vec<(usize, usize)>) {
    if !edges.is_empty() {
        let mut last = HashMap::new();
        edges.extend(specs.enumerate().filter_map(|(at, spec)| Some((at, last.insert(spec.order_key.as_ref()?, at)?))));
    }
}

#[cfg(test)]
mod tests {
    use super::find_cycle;

    #[test]
    fn only_a_task_on_the_cycle_is_named() {
        assert_eq!(find_cycle(3, &[(0, 1), (0, 2), (1, 2)]), None);
        assert_eq!(find_cycle(2, &[(0, 1), (1, 1)]), Some(1));
        assert!(matches!(find_cycle(4, &[(0, 1), (1, 2), (2, 1), (2, 3)]), Some(1 | 2)));
    }
}
