//! The queues of ready tasks. The tasks are in SQL; memory holds only each queue's length and where it starts.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, HashMap},
};

use baton_shared::TaskId;

use crate::{
    lifecycle::{Queue, Target},
    store::{LaneRead, Position},
};

#[derive(Default)]
pub struct Lanes {
    lanes: foldhash::HashMap<Queue, Lane>,
    /// For each target, its queues in the order in which they are served.
    order: BTreeMap<Target, Line>,
    turns: u64,
}

#[derive(Default)]
struct Line {
    queues: BTreeMap<(Reverse<i32>, u64), Queue>,
    waiting: usize,
}

struct Lane {
    length: usize,
    turn: u64,
    /// No member that is only in SQL comes before this.
    floor: Position,
    /// The members that are in memory.
    resident: BTreeMap<Position, TaskId>,
    /// How many of its rows in SQL have been loaded in this cycle, and so may no longer be members.
    loaded: usize,
}

/// How many to take from which queue, in order.
pub type Plan = Vec<(Queue, usize)>;

impl Lanes {
    /// Adds `count` members, which are in SQL from `floor` on.
    pub fn grow(&mut self, queue: &Queue, count: usize, floor: Position) {
        let line = self.order.entry(queue.target.clone()).or_default();
        line.waiting += count;
        if let Some(lane) = self.lanes.get_mut(queue) {
            (lane.length, lane.floor) = (lane.length + count, lane.floor.min(floor));
            return;
        }
        self.turns += 1;
        line.queues.insert((Reverse(queue.priority), self.turns), queue.clone());
        self.lanes.insert(
            queue.clone(),
            Lane { length: count, turn: self.turns, floor, resident: BTreeMap::new(), loaded: 0 },
        );
    }

    fn shrink(&mut self, queue: &Queue, count: usize) {
        let (Some(lane), Some(line)) = (self.lanes.get_mut(queue), self.order.get_mut(&queue.target)) else { return };
        (lane.length, line.waiting) = (lane.length - count, line.waiting - count);
        if lane.length == 0 {
            line.queues.remove(&(Reverse(queue.priority), lane.turn));
            self.lanes.remove(queue);
        }
        if line.queues.is_empty() {
            self.order.remove(&queue.target);
        }
    }

    pub fn join(&mut self, queue: &Queue, position: Position, id: &TaskId) {
        self.grow(queue, 1, (i64::MAX, 0));
        self.lanes.get_mut(queue).map(|lane| lane.resident.insert(position, id.clone()));
    }

    pub fn leave(&mut self, queue: &Queue, position: Position) {
        if self.lanes.get_mut(queue).is_some_and(|lane| lane.resident.remove(&position).is_some()) {
            self.shrink(queue, 1);
        }
    }

    /// A member has been read from SQL.
    pub fn loaded(&mut self, queue: &Queue, position: Position, id: &TaskId) {
        match self.lanes.get_mut(queue).filter(|lane| lane.resident.len() < lane.length) {
            Some(lane) => drop(lane.resident.insert(position, id.clone())),
            None => self.join(queue, position, id),
        }
        if let Some(lane) = self.lanes.get_mut(queue) {
            lane.loaded += 1;
        }
    }

    /// A member has left memory, and is in SQL alone.
    pub fn evicted(&mut self, queue: &Queue, position: Position) {
        if let Some(lane) = self.lanes.get_mut(queue) {
            lane.resident.remove(&position);
            lane.floor = lane.floor.min(position);
        }
    }

    /// This cycle's changes to the queue are in SQL.
    pub fn committed(&mut self, queue: &Queue) {
        if let Some(lane) = self.lanes.get_mut(queue) {
            lane.loaded = 0;
        }
    }

    /// Targets in order, from `from` on.
    pub fn targets_from(&self, from: Target) -> impl Iterator<Item = &Target> {
        self.order.range(from..).map(|(target, _)| target)
    }

    pub fn waiting(&self, target: &Target) -> usize {
        self.order.get(target).map_or(0, |line| line.waiting)
    }

    /// No task that waits for `target` became due before this.
    pub fn earliest(&self, target: &Target) -> Option<i64> {
        self.order.get(target)?.queues.values().filter_map(|queue| Some(self.lanes.get(queue)?.floor.0)).min()
    }

    /// Shares out `room`: the highest priority first, and within it each queue in turn.
    pub fn plan(&mut self, target: &Target, mut room: usize) -> Plan {
        let Some(line) = self.order.get_mut(target) else { return Plan::new() };
        let (mut plan, mut planned, mut spent) = (Plan::new(), HashMap::<Queue, usize>::new(), Vec::new());
        while room > 0
            && let Some(((priority, _), queue)) = line.queues.pop_first()
            && let Some(lane) = self.lanes.get_mut(&queue)
        {
            let taken = planned.entry(queue.clone()).or_default();
            let alone = line.queues.first_key_value().is_none_or(|((next, _), _)| *next != priority);
            let count = if alone { room.min(lane.length - *taken) } else { 1 };
            (*taken, room) = (*taken + count, room - count);
            plan.push((queue.clone(), count));
            self.turns += 1;
            lane.turn = self.turns;
            if *taken == lane.length {
                spent.push(((priority, lane.turn), queue));
            } else {
                line.queues.insert((priority, lane.turn), queue);
            }
        }
        line.queues.extend(spent);
        plan
    }

    /// What to read so that the first members of each planned queue are in memory.
    pub fn reads<'a>(&self, plans: impl Iterator<Item = &'a Plan>) -> (Vec<Queue>, Vec<LaneRead>) {
        let (mut queues, mut reads, mut places) = (Vec::new(), Vec::<LaneRead>::new(), HashMap::new());
        for (queue, count) in plans.flatten() {
            let Some(lane) = self.lanes.get(queue).filter(|lane| lane.resident.len() < lane.length) else { continue };
            let place = *places.entry(queue).or_insert_with(|| {
                queues.push(queue.clone());
                reads.push(LaneRead { queue: queue.to_string(), from: lane.floor, limit: lane.loaded });
                reads.len() - 1
            });
            reads[place].limit += count;
        }
        (queues, reads)
    }

    /// A read has reached `last`, or with none the end of the queue: so any member still missing was deleted by hand.
    pub fn read_until(&mut self, queue: &Queue, last: Option<Position>) {
        let Some(lane) = self.lanes.get_mut(queue) else { return };
        lane.floor = last.map_or((i64::MAX, 0), |(due, seq)| (due, seq + 1));
        if last.is_none() {
            let missing = lane.length - lane.resident.len();
            self.shrink(queue, missing);
        }
    }

    /// The tasks that a plan names, once its reads are done.
    pub fn members(&self, plan: &Plan) -> Vec<TaskId> {
        let (mut rests, mut members) = (HashMap::new(), Vec::new());
        for (queue, count) in plan {
            if let Some(lane) = self.lanes.get(queue) {
                members.extend(rests.entry(queue).or_insert_with(|| lane.resident.values()).take(*count).cloned());
            }
        }
        members
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn priority_comes_first_and_then_groups_take_turns() {
        let (target, mut lanes) = (Target::App("app".parse().unwrap()), Lanes::default());
        let tasks = [("a", 0), ("a", 0), ("a", 0), ("a", 0), ("b", 0), ("b", 0), ("c", 5), ("d", -1)];
        for (seq, (group, priority)) in (0..).zip(tasks) {
            let queue = Queue { target: target.clone(), priority, share: group.parse().ok() };
            lanes.join(&queue, (0, seq), &format!("{group}{seq}").parse().unwrap());
        }
        let plan = lanes.plan(&target, 7);
        let order: Vec<_> = lanes.members(&plan).iter().map(ToString::to_string).collect();
        assert_eq!(order, ["c6", "a0", "b4", "a1", "b5", "a2", "a3"]);
    }
}
