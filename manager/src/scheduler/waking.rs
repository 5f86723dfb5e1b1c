//! Wakes the tasks on lists: the first in the line of an order key, and all that wait for a topic that has a new event.
//! What does not fit in this cycle goes on in the next, under this leader or another.

use baton_shared::TaskId;

use super::{
    effects,
    tasks::{PAGE, Tasks, Waking},
};
use crate::{
    lifecycle::{events, list, order},
    store::{LinkRead, Result, Storage},
};

/// A request can have 10,000 tasks, each with a key of its own.
const MOST_LISTS: usize = 16 * PAGE;

pub async fn wake_lists(tasks: &mut Tasks<impl Storage>) -> Result<()> {
    let wakings = tasks.links().take_wakings(MOST_LISTS);
    if wakings.is_empty() {
        return Ok(());
    }
    tasks.budget().renew();
    let topics = wakings.iter().filter(|(name, _)| !list::is_of_order_key(name)).count();
    let read = |(name, waking): &(TaskId, Waking)| {
        let limit = if list::is_of_order_key(name) { 1 } else { (PAGE / topics).clamp(2, PAGE / 2) };
        LinkRead { list: name.clone(), after: waking.after, limit }
    };
    let reads: Vec<_> = wakings.iter().map(read).collect();
    let pages = tasks.linked(&reads).await?;
    let needed = wakings.iter().zip(&pages).filter(|((_, waking), _)| !waking.is_for_newcomers);
    let needed: Vec<_> = needed.flat_map(|(_, page)| page).map(|(_, id)| id.clone()).collect();
    tasks.try_load(needed.clone()).await?;
    tasks.load(needed.into_iter().next()).await?;
    for (((name, waking), read), page) in wakings.into_iter().zip(reads).zip(pages) {
        let rest = match list::is_of_order_key(&name) {
            true => page.first().and_then(|(place, id)| give_turn(tasks, &name, waking, *place, id)),
            false => wake_page(tasks, &read, waking, &page),
        };
        rest.into_iter().for_each(|rest| tasks.links().go_on_later(name.clone(), rest));
    }
    effects::carry_out(tasks).await
}

/// Gives what is left to do.
fn give_turn(
    tasks: &mut Tasks<impl Storage>,
    line: &TaskId,
    waking: Waking,
    place: i64,
    id: &TaskId,
) -> Option<Waking> {
    match tasks.get(id).and_then(|task| task.turn).filter(|turn| turn.place == place) {
        Some(turn) if turn.has_come => None,
        Some(_) if tasks.update(id, |task, _| order::give_turn(task, place)).is_err() => Some(waking),
        // It may have ended at once, as when it has expired meanwhile.
        Some(_) => {
            let has_left = tasks.get(id).and_then(|task| task.turn).is_none_or(|turn| turn.place != place);
            has_left.then_some(Waking { after: place, ..waking })
        }
        None if waking.is_for_newcomers && tasks.get(id).is_none() => None,
        None if tasks.left_out(id).is_some() => Some(waking),
        // Its row has been changed or deleted from outside.
        None => {
            tasks.set_link(line.clone(), place, None);
            Some(waking)
        }
    }
}

fn wake_page(
    tasks: &mut Tasks<impl Storage>,
    read: &LinkRead,
    mut waking: Waking,
    page: &[(i64, TaskId)],
) -> Option<Waking> {
    for (seq, id) in page {
        match tasks.get(id).filter(|task| task.seq == *seq) {
            Some(_) => drop(tasks.update(id, events::look_again)),
            None if tasks.left_out(id).is_some() => return Some(waking),
            None => tasks.set_link(read.list.clone(), *seq, None),
        }
        waking.after = *seq;
    }
    if page.len() == read.limit {
        Some(waking)
    } else {
        waking.again.then_some(Waking { after: 0, again: false, ..waking })
    }
}
