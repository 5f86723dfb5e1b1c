//! The queues of ready tasks. The tasks are in SQL; memory holds only each queue's length and where it starts.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap, HashSet},
};

use baton_shared::{Label, TaskId};

use crate::{
    lifecycle::{Queue, Target},
    store::{Position, QueueRead},
};

/// A key has one for each application and priority that waits for it. So many of them are served at a time.
const MOST_QUEUES_OF_A_KEY: usize = 64;

#[derive(Default)]
pub struct ReadyQueues {
    queues: foldhash::HashMap<Queue, QueueState>,
    /// For each target, its queues in the order in which they are served.
    targets: BTreeMap<Target, TargetQueues>,
    turns: i64,
    /// Those from which this cycle has loaded tasks.
    read: HashSet<Queue>,
    /// For each application, how many wait for a concurrency key or a rate key.
    held: HashMap<String, usize>,
}

#[derive(Default)]
struct TargetQueues {
    order: BTreeMap<(Reverse<i32>, i64), Queue>,
    waiting: usize,
}

struct QueueState {
    length: usize,
    turn: i64,
    /// No member that is only in SQL comes before this.
    start: Position,
    /// The members that are in memory.
    in_memory: BTreeMap<Position, TaskId>,
    /// How many of its rows in SQL have been loaded in this cycle, and so may no longer be members.
    loaded: usize,
}

/// How many to take from which queue, in order.
pub type Plan = Vec<(Queue, usize)>;

impl ReadyQueues {
    /// Adds `count` members, which are in SQL from `start` on.
    pub fn grow(&mut self, queue: &Queue, count: usize, start: Position) {
        let target_queues = self.targets.entry(queue.target.clone()).or_default();
        target_queues.waiting += count;
        queue.held_app().into_iter().for_each(|app| *self.held.entry(app.to_owned()).or_default() += count);
        if let Some(state) = self.queues.get_mut(queue) {
            (state.length, state.start) = (state.length + count, state.start.min(start));
            return;
        }
        self.turns += 1;
        target_queues.order.insert((Reverse(queue.priority), self.turns), queue.clone());
        self.queues.insert(
            queue.clone(),
            QueueState { length: count, turn: self.turns, start, in_memory: BTreeMap::new(), loaded: 0 },
        );
    }

    fn shrink(&mut self, queue: &Queue, count: usize) {
        let (Some(state), Some(target_queues)) = (self.queues.get_mut(queue), self.targets.get_mut(&queue.target))
        else {
            return;
        };
        (state.length, target_queues.waiting) = (state.length - count, target_queues.waiting - count);
        if let Some(app) = queue.held_app()
            && let Some(held) = self.held.get_mut(app)
        {
            *held -= count;
            if *held == 0 {
                self.held.remove(app);
            }
        }
        if state.length == 0 {
            target_queues.order.remove(&(Reverse(queue.priority), state.turn));
            self.queues.remove(queue);
        }
        if target_queues.order.is_empty() {
            self.targets.remove(&queue.target);
        }
    }

    pub fn join(&mut self, queue: &Queue, position: Position, id: &TaskId) {
        self.grow(queue, 1, (i64::MAX, 0));
        self.queues.get_mut(queue).map(|state| state.in_memory.insert(position, id.clone()));
    }

    pub fn leave(&mut self, queue: &Queue, position: Position) {
        if self.queues.get_mut(queue).is_some_and(|state| state.in_memory.remove(&position).is_some()) {
            self.shrink(queue, 1);
        }
    }

    /// A member has been read from SQL.
    pub fn loaded(&mut self, queue: &Queue, position: Position, id: &TaskId) {
        match self.queues.get_mut(queue).filter(|state| state.in_memory.len() < state.length) {
            Some(state) => drop(state.in_memory.insert(position, id.clone())),
            None => self.join(queue, position, id),
        }
        if let Some(state) = self.queues.get_mut(queue) {
            state.loaded += 1;
            self.read.insert(queue.clone());
        }
    }

    /// A member has left memory, and is in SQL alone.
    pub fn evicted(&mut self, queue: &Queue, position: Position) {
        if let Some(state) = self.queues.get_mut(queue) {
            state.in_memory.remove(&position);
            state.start = state.start.min(position);
        }
    }

    /// This cycle's changes are in SQL.
    pub fn committed(&mut self) {
        for queue in self.read.drain() {
            self.queues.entry(queue).and_modify(|state| state.loaded = 0);
        }
    }

    /// Targets in order, from `from` on.
    pub fn targets_from(&self, from: Target) -> impl Iterator<Item = &Target> {
        self.targets.range(from..).map(|(target, _)| target)
    }

    pub fn waiting(&self, target: &Target) -> usize {
        self.targets.get(target).map_or(0, |target_queues| target_queues.waiting)
    }

    /// The group and the length of each of its queues.
    pub fn lengths(&self, target: &Target) -> impl Iterator<Item = (Option<&Label>, usize)> {
        let queues = self.targets.get(target).into_iter().flat_map(|queues| queues.order.values());
        queues.filter_map(|queue| Some((queue.share.as_ref(), self.queues.get(queue)?.length)))
    }

    pub fn held(&self, app: &str) -> usize {
        self.held.get(app).copied().unwrap_or(0)
    }

    pub fn top_priority(&self, target: &Target) -> Option<i32> {
        self.targets.get(target)?.order.values().next().map(|queue| queue.priority)
    }

    /// No task that waits for `target` became due before this.
    pub fn earliest(&self, target: &Target) -> Option<i64> {
        let first = |queue| {
            let state: &QueueState = self.queues.get(queue)?;
            Some(state.in_memory.first_key_value().map_or(state.start, |(first, _)| state.start.min(*first)).0)
        };
        self.targets.get(target)?.order.values().filter_map(first).min()
    }

    /// Shares out `room`: the highest priority first, and within it each queue in turn. `allow` says how many of those
    /// that a queue is offered it may have.
    pub fn plan(&mut self, target: &Target, mut room: usize, mut allow: impl FnMut(&Queue, usize) -> usize) -> Plan {
        let Some(target_queues) = self.targets.get_mut(target) else { return Plan::new() };
        if matches!(target, Target::Key(_)) {
            // The first of each may be the only one that can start.
            return target_queues
                .order
                .values()
                .take(MOST_QUEUES_OF_A_KEY)
                .map(|queue| (queue.clone(), room))
                .collect();
        }
        let (mut plan, mut planned, mut spent) = (Plan::new(), HashMap::<Queue, usize>::new(), Vec::new());
        while room > 0
            && let Some(((priority, _), queue)) = target_queues.order.pop_first()
            && let Some(state) = self.queues.get_mut(&queue)
        {
            let taken = planned.entry(queue.clone()).or_default();
            let alone = target_queues.order.first_key_value().is_none_or(|((next, _), _)| *next != priority);
            let count = allow(&queue, if alone { room.min(state.length - *taken) } else { 1 });
            if count == 0 {
                spent.push(((priority, state.turn), queue));
                continue;
            }
            (*taken, room) = (*taken + count, room - count);
            plan.push((queue.clone(), count));
            self.turns += 1;
            state.turn = self.turns;
            if *taken == state.length {
                spent.push(((priority, state.turn), queue));
            } else {
                target_queues.order.insert((priority, state.turn), queue);
            }
        }
        target_queues.order.extend(spent);
        plan
    }

    /// For a queue whose planned task could not be taken after all.
    pub fn give_turn_back(&mut self, queue: &Queue) {
        let (Some(state), Some(TargetQueues { order, .. })) =
            (self.queues.get_mut(queue), self.targets.get_mut(&queue.target))
        else {
            return;
        };
        self.turns += 1;
        order.remove(&(Reverse(queue.priority), std::mem::replace(&mut state.turn, -self.turns)));
        order.insert((Reverse(queue.priority), state.turn), queue.clone());
    }

    /// What to read so that the first members of each planned queue are in memory.
    pub fn reads<'a>(&self, plans: impl Iterator<Item = &'a Plan>) -> (Vec<Queue>, Vec<QueueRead>) {
        let (mut queues, mut reads, mut places) = (Vec::new(), Vec::<QueueRead>::new(), HashMap::new());
        for (queue, count) in plans.flatten() {
            let Some(state) = self.queues.get(queue).filter(|state| state.in_memory.len() < state.length) else {
                continue;
            };
            let place = *places.entry(queue).or_insert_with(|| {
                queues.push(queue.clone());
                reads.push(QueueRead { queue: queue.to_string(), from: state.start, limit: state.loaded });
                reads.len() - 1
            });
            reads[place].limit += count;
        }
        (queues, reads)
    }

    /// All members before `unread` are in memory. With none, all are: so any that is still missing was deleted by hand.
    pub fn read_until(&mut self, queue: &Queue, unread: Option<Position>) {
        let Some(state) = self.queues.get_mut(queue) else { return };
        state.start = unread.unwrap_or((i64::MAX, 0));
        if unread.is_none() {
            let missing = state.length - state.in_memory.len();
            self.shrink(queue, missing);
        }
    }

    /// The tasks that a plan names, once its reads are done, and whether some are missing because a read was cut short at
    /// one of `cuts`. None overtakes those, from the same queue or from a lower priority.
    pub fn members(&self, plan: &Plan, cuts: &HashMap<Queue, Position>) -> (Vec<TaskId>, bool) {
        let (mut rests, mut members, mut cut_priority) = (HashMap::new(), Vec::new(), None);
        for (queue, count) in plan {
            let is_outranked = cut_priority.is_some_and(|priority| queue.priority < priority);
            let Some(state) = self.queues.get(queue).filter(|_| !is_outranked) else { continue };
            let (cut, before) = (cuts.get(queue), members.len());
            let rest =
                rests.entry(queue).or_insert_with(|| state.in_memory.range(..*cut.unwrap_or(&(i64::MAX, i64::MAX))));
            members.extend(rest.take(*count).map(|(_, id)| id.clone()));
            if cut.is_some() && members.len() < before + count {
                cut_priority = Some(queue.priority);
            }
        }
        (members, cut_priority.is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_comes_first_and_then_groups_take_turns() {
        let (target, mut queues) = (Target::App("app".parse().unwrap()), ReadyQueues::default());
        let tasks = [("a", 0), ("a", 0), ("a", 0), ("a", 0), ("b", 0), ("b", 0), ("c", 5), ("d", -1)];
        for (seq, (group, priority)) in (0..).zip(tasks) {
            let queue = Queue { target: target.clone(), priority, share: group.parse().ok() };
            queues.join(&queue, (0, seq), &format!("{group}{seq}").parse().unwrap());
        }
        let plan = queues.plan(&target, 7, |_, count| count);
        let order: Vec<_> = queues.members(&plan, &HashMap::new()).0.iter().map(ToString::to_string).collect();
        assert_eq!(order, ["c6", "a0", "b4", "a1", "b5", "a2", "a3"]);
    }
}
