//! This cycle's changes to the lists of waiting tasks, and the lists that have tasks to wake.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use baton_shared::TaskId;

use crate::{
    lifecycle::{Link, list},
    store::LinkRead,
};

#[derive(Default)]
pub struct Links {
    /// The task that is now at each place, or none.
    changes: BTreeMap<Link, Option<TaskId>>,
    wakings: HashMap<TaskId, Waking>,
    /// The lists in `wakings`, which take turns.
    turns: VecDeque<TaskId>,
    /// Those that the registry has, and those whose entries there may be out of date.
    stored: BTreeSet<TaskId>,
    unsaved: BTreeSet<TaskId>,
}

/// For an order key, its first task is to have its turn. For a topic, all its tasks are to look for events.
#[derive(Debug, Clone, Copy)]
pub struct Waking {
    /// The place after which it goes on.
    pub after: i64,
    /// Another event has come meanwhile, so it then begins again.
    pub again: bool,
    /// Tasks have only joined the line, and in this cycle. So a first one that is not in memory has its turn already.
    pub is_for_newcomers: bool,
}

impl Links {
    pub fn set(&mut self, link: Link, task: Option<TaskId>) {
        self.changes.insert(link, task);
    }

    /// A task has joined the line of an order key.
    pub(super) fn joined(&mut self, line: TaskId) {
        self.waking(line, true);
    }

    /// The task that had the key has left its line, from this place.
    pub(super) fn left(&mut self, line: TaskId, place: i64) {
        let waking = self.waking(line, false);
        (waking.after, waking.is_for_newcomers) = (place, false);
    }

    pub fn wake_all(&mut self, list: TaskId) {
        let waking = self.waking(list, false);
        waking.again = waking.after > 0;
    }

    fn waking(&mut self, list: TaskId, is_for_newcomers: bool) -> &mut Waking {
        self.unsaved.insert(list.clone());
        self.wakings.entry(list).or_insert_with_key(|list| {
            self.turns.push_back(list.clone());
            Waking { after: 0, again: false, is_for_newcomers }
        })
    }

    pub fn has_wakings(&self) -> bool {
        !self.turns.is_empty()
    }

    /// What is not finished must be given to `go_on_later`.
    pub fn take_wakings(&mut self, most: usize) -> Vec<(TaskId, Waking)> {
        let lists: Vec<_> = self.turns.drain(..most.min(self.turns.len())).collect();
        self.unsaved.extend(lists.iter().filter(|list| self.stored.contains(*list)).cloned());
        lists.into_iter().filter_map(|list| self.wakings.remove_entry(&list)).collect()
    }

    pub fn go_on_later(&mut self, list: TaskId, rest: Waking) {
        let (is_line, has_news) = (list::is_of_order_key(&list), self.wakings.contains_key(&list));
        let waking = self.waking(list, false);
        let after = if is_line { waking.after.max(rest.after) } else { rest.after };
        *waking = Waking { after, again: rest.again || (has_news && !is_line), is_for_newcomers: false };
    }

    pub fn restore(&mut self, list: TaskId, after: i64) {
        self.stored.insert(list.clone());
        self.waking(list, false).after = after;
    }

    /// How many of the rows that a read would find are gone.
    pub(super) fn removed_from(&self, read: &LinkRead) -> usize {
        self.changes_to(read).filter(|(_, task)| task.is_none()).count()
    }

    /// Lays this cycle's changes over the rows that a read has found.
    pub(super) fn merged(&self, read: &LinkRead, stored: Vec<(i64, TaskId)>) -> Vec<(i64, TaskId)> {
        let stored = stored.into_iter().map(|(place, task)| (place, Some(task)));
        let all: BTreeMap<_, _> =
            stored.chain(self.changes_to(read).map(|(place, task)| (place, task.clone()))).collect();
        all.into_iter().filter_map(|(place, task)| Some((place, task?))).take(read.limit).collect()
    }

    fn changes_to(&self, read: &LinkRead) -> impl Iterator<Item = (i64, &Option<TaskId>)> {
        let range = (read.list.clone(), read.after + 1)..=(read.list.clone(), i64::MAX);
        self.changes.range(range).map(|((_, place), task)| (*place, task))
    }

    pub(super) fn take_changes(&mut self) -> BTreeMap<Link, Option<TaskId>> {
        std::mem::take(&mut self.changes)
    }

    /// For each list, where a new leader would have to go on, or none to remove its entry.
    pub(super) fn take_unsaved(&mut self) -> Vec<(TaskId, Option<i64>)> {
        let entry = |list: TaskId| match self.wakings.get_mut(&list) {
            Some(waking) => {
                waking.is_for_newcomers = false;
                self.stored.insert(list.clone());
                Some((list, Some(if waking.again { 0 } else { waking.after })))
            }
            None => self.stored.remove(&list).then_some((list, None)),
        };
        std::mem::take(&mut self.unsaved).into_iter().filter_map(entry).collect()
    }
}
