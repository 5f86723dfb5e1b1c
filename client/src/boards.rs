//! The routes under `/v1/boards`.

use std::time::Duration;

use baton_shared::{
    Json, TaskId,
    api::{ClaimCall, ClaimRequest, Claimed, Job, Jobs, NewJob},
};
use reqwest::{Method, Response};

use crate::{Client, Result, transport::Call};

/// One job board.
#[derive(Debug, Clone)]
pub struct Board {
    client: Client,
    name: String,
}

/// The right to work on a job. If it was asked for with `hold`, it lapses when this is dropped.
#[derive(Debug)]
pub struct Claim {
    board: Board,
    claimed: Claimed,
    _held: Option<Response>,
}

impl Client {
    pub fn board(&self, name: &str) -> Board {
        Board { client: self.clone(), name: name.to_owned() }
    }
}

impl Board {
    fn call(&self, method: Method, rest: &[&str]) -> Call<'_> {
        self.client.call(method, &[&["v1", "boards", &self.name, "jobs"], rest].concat())
    }

    pub async fn post(&self, job: &NewJob) -> Result<Job> {
        self.call(Method::POST, &[]).body(job).read().await
    }

    pub async fn get(&self, id: &TaskId) -> Result<Job> {
        self.call(Method::GET, &[id]).read().await
    }

    /// The first 100 jobs that have not ended, by priority and then age.
    pub async fn jobs(&self) -> Result<Vec<Job>> {
        self.call(Method::GET, &[]).read().await.map(|reply: Jobs| reply.jobs)
    }

    /// The same of those that can be claimed, waiting for up to `wait` if there are none.
    pub async fn unclaimed(&self, wait: Duration) -> Result<Vec<Job>> {
        self.call(Method::GET, &[]).query("unclaimed", Some(true)).wait(wait).read().await.map(|reply: Jobs| reply.jobs)
    }

    /// It is refused with 409 if another owner was first.
    pub async fn claim(&self, id: &TaskId, request: &ClaimRequest) -> Result<Claim> {
        let call = self.call(Method::POST, &[id, "claim"]).body(request);
        let (claimed, held) = match request.hold {
            true => call.first_line().await.map(|(claimed, response)| (claimed, Some(response)))?,
            false => (call.read().await?, None),
        };
        Ok(Claim { board: self.clone(), claimed, _held: held })
    }
}

impl Claim {
    /// The job as it was claimed, with the logbook of earlier owners.
    pub fn job(&self) -> &Job {
        &self.claimed.job
    }

    /// Starts its `expiry` again.
    pub async fn extend(&self) -> Result<Job> {
        self.call("extend", ClaimCall::default()).await
    }

    pub async fn log(&self, entry: Json) -> Result<Job> {
        self.call("logbook", ClaimCall { entry: Some(entry), ..ClaimCall::default() }).await
    }

    /// Finishes the job.
    pub async fn consume(&self, result: Json) -> Result<Job> {
        self.call("consume", ClaimCall { result: Some(result), ..ClaimCall::default() }).await
    }

    /// Returns the job to its board.
    pub async fn abandon(&self) -> Result<Job> {
        self.call("abandon", ClaimCall::default()).await
    }

    /// Fails the job for good.
    pub async fn trash(&self, reason: &str) -> Result<Job> {
        self.call("trash", ClaimCall { reason: Some(reason.to_owned()), ..ClaimCall::default() }).await
    }

    async fn call(&self, verb: &str, body: ClaimCall) -> Result<Job> {
        let body = ClaimCall { claim: Some(self.claimed.claim.clone()), ..body };
        self.board.call(Method::POST, &[&self.job().id, verb]).body(&body).read().await
    }
}
