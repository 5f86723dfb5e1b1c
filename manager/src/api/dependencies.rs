//! The tasks that a task waits for and holds up: drawing them, and retrying them together.

use std::collections::{HashMap, HashSet, VecDeque};

use baton_shared::{
    Failure, Status, TaskId,
    api::{Graph, GraphNode},
};

use super::{
    Api, State,
    access::{Access, Caller},
    extract::Params,
    problem::{Outcome, ok},
};
use crate::{
    lifecycle::{Rollback, Task, control::Command, dependencies::was_cancelled_by_one},
    scheduler::Request,
    store::Detail,
};

const MOST_NODES: usize = 60;
/// Of one task, in each direction.
const MOST_NEIGHBOURS: usize = 500;
const LONGEST_CHAIN: usize = 500;

pub async fn graph(api: State, caller: Caller, params: Params) -> Outcome {
    ok(&api.graph(&caller, api.brief_task(&params.path("id")?).await?).await?)
}

impl Api {
    /// The tasks that are joined to this one by `depends_on`. Those that have finished are shown, but not followed.
    pub async fn graph(&self, access: &Access, root: Task) -> Outcome<Graph> {
        let cause = self.first_cause(access, &root).await?;
        let (mut reader, mut to_follow) =
            (self.node.reader().await?, VecDeque::from_iter([root].into_iter().chain(cause)));
        let mut seen: HashSet<_> = to_follow.iter().map(|task| task.id.clone()).collect();
        let (mut nodes, mut finished, mut is_cut) = (Vec::new(), Vec::new(), false);
        while let Some(task) = to_follow.pop_front() {
            let mut ids: Vec<_> =
                task.blockers().chain(task.spec.depends_on()).take(MOST_NEIGHBOURS).cloned().collect();
            ids.extend(reader.dependents(&task.id, 0, MOST_NEIGHBOURS).await?.into_iter().map(|(_, id)| id));
            nodes.push(node(&task));
            let has_room = nodes.len() + to_follow.len() < MOST_NODES;
            is_cut |= !has_room && ids.iter().any(|id| !seen.contains(id));
            ids.retain(|id| has_room && seen.insert(id.clone()));
            let mut found = reader.brief_tasks(&ids).await?;
            found.retain(|other| access.sees(other.app()));
            let unknown =
                ids.iter().filter(|id| task.spec.depends_on().contains(id) && found.iter().all(|it| it.id != **id));
            let blank = |id: &TaskId| GraphNode {
                id: id.clone(),
                status: None,
                method: None,
                error_type: None,
                depends_on: Vec::new(),
            };
            finished.extend(unknown.map(blank));
            found.sort_by_key(|other| (other.status != Status::Failed, other.seq));
            for other in found {
                match other.status {
                    Status::Finished => finished.push(node(&other)),
                    _ if nodes.len() + to_follow.len() < MOST_NODES => to_follow.push_back(other),
                    _ => is_cut = true,
                }
            }
        }
        nodes.extend(finished);
        is_cut |= nodes.len() > MOST_NODES;
        nodes.truncate(MOST_NODES);
        Ok(Graph { nodes: in_order(nodes), is_cut })
    }

    /// The task at the far end of the dependencies that hold this one up, if there are any. One that has ended comes first.
    pub async fn first_cause(&self, access: &Access, task: &Task) -> Outcome<Option<Task>> {
        let (mut reader, mut cause) = (self.node.reader().await?, None::<Task>);
        for _ in 0..LONGEST_CHAIN {
            let ids: Vec<_> = cause.as_ref().unwrap_or(task).blockers().take(MOST_NEIGHBOURS).cloned().collect();
            let found = if ids.is_empty() { Vec::new() } else { reader.brief_tasks(&ids).await? };
            let found = found.into_iter().filter(|other| other.status != Status::Finished && access.sees(other.app()));
            match found.min_by_key(|other| (other.status != Status::Failed, !other.is_done(), other.seq)) {
                Some(other) if other.id != task.id => cause = Some(other),
                _ => break,
            }
        }
        Ok(cause)
    }

    /// Its parent, if that has failed because subtasks such as this one did.
    pub async fn failed_parent(&self, access: &Access, task: &Task) -> Outcome<Option<Task>> {
        let Some(link) = &task.origin.parent else { return Ok(None) };
        let parent = self.node.reader().await?.task_with(Detail::Brief, &link.id).await?;
        Ok(parent.filter(|parent| {
            let is_by_subtasks = parent.error.as_ref().is_some_and(|error| error.kind == Failure::SUBTASK_FAILED);
            let has_failed = parent.status == Status::Failed && parent.is_done();
            has_failed && is_by_subtasks && parent.group(link.group).is_some() && access.sees(parent.app())
        }))
    }

    /// Retries the ancestors that only this task had failed, and gives them. One with other failed subtasks would run
    /// those again too, so it waits for the last of them. One that has been reverted would start over, so it is left.
    pub(super) async fn retry_ancestors(&self, access: &Access, id: &TaskId) -> Outcome<Vec<TaskId>> {
        let (mut task, mut retried) = (self.brief_task(id).await?, Vec::new());
        while let Some(parent) = self.failed_parent(access, &task).await?
            && parent.groups.iter().all(|group| group.unfinished == 0)
            && parent.rollback == Rollback::NotStarted
            && self.command(parent.id.clone(), Command::Retry).await.is_ok()
        {
            retried.push(parent.id.clone());
            task = parent;
        }
        Ok(retried)
    }

    /// Retries the `chosen` tasks that were cancelled because these did not finish, and those after them. Gives how many.
    pub(super) async fn retry_dependents(&self, roots: Vec<TaskId>, chosen: impl Fn(&Task) -> bool) -> Outcome<u64> {
        let (mut count, mut to_follow) = (0, VecDeque::from_iter(roots.into_iter().map(|root| (root, 0))));
        while let Some((id, after)) = to_follow.pop_front() {
            let links = self.node.reader().await?.dependents(&id, after, MOST_NEIGHBOURS).await?;
            if let Some((last, _)) = links.get(MOST_NEIGHBOURS - 1) {
                to_follow.push_front((id, *last));
            }
            let ids: Vec<_> = links.into_iter().map(|(_, id)| id).collect();
            let mut tasks = self.node.reader().await?.brief_tasks(&ids).await?;
            tasks.retain(|task| task.status == Status::Cancelled && was_cancelled_by_one(task) && chosen(task));
            let ids: Vec<_> = tasks.into_iter().map(|task| task.id).collect();
            let revived = self.node.count(&ids, |ids| Request::CommandAll(ids, Command::Retry)).await?;
            count += revived;
            // One that another dependency still holds back is reached again by way of that.
            to_follow.extend(ids.into_iter().filter(|_| revived > 0).map(|id| (id, 0)));
        }
        Ok(count)
    }
}

fn node(task: &Task) -> GraphNode {
    GraphNode {
        id: task.id.clone(),
        status: Some(task.status),
        method: task.first_method().cloned(),
        error_type: task.error.as_ref().map(|error| error.kind.clone()),
        depends_on: task.spec.depends_on().to_vec(),
    }
}

/// An id can be used again after a deletion, so there may be a cycle, which is then broken anywhere.
fn in_order(mut nodes: Vec<GraphNode>) -> Vec<GraphNode> {
    let mut is_placed: HashMap<_, _> = nodes.iter().map(|node| (node.id.clone(), false)).collect();
    let mut ordered = Vec::new();
    while !nodes.is_empty() {
        let is_ready = |node: &GraphNode| node.depends_on.iter().all(|id| is_placed.get(id) != Some(&false));
        let mut node = nodes.remove(nodes.iter().position(is_ready).unwrap_or(0));
        node.depends_on.retain(|id| is_placed.get(id) == Some(&true));
        is_placed.insert(node.id.clone(), true);
        ordered.push(node);
    }
    ordered
}
