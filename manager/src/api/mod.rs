//! The HTTP API.

mod access;
mod extract;
mod problem;
mod status;
mod tasks;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use axum::{
    Router,
    http::{Method, StatusCode},
    middleware,
    routing::{get, post},
    serve::ListenerExt,
};
use baton_shared::config::{HttpSettings, Listen, Secret};
use tokio::{net::TcpListener, sync::Semaphore};

use self::problem::Problem;
use crate::runtime::Node;

/// How long a stop waits for replies that are on their way.
const PARTING: Duration = Duration::from_secs(3);

/// What every handler is given.
pub struct Api {
    pub node: Arc<Node>,
    token: Option<Secret>,
    /// Kilobytes of request bodies that may be in memory at once.
    room: Arc<Semaphore>,
}

pub type State = axum::extract::State<Arc<Api>>;

pub struct Server {
    pub address: SocketAddr,
    listener: TcpListener,
    token: Option<Secret>,
}

impl Server {
    pub async fn bind(settings: &HttpSettings) -> anyhow::Result<Option<Self>> {
        let Listen::On(listen) = &settings.listen else { return Ok(None) };
        let addresses = tokio::net::lookup_host(listen)
            .await
            .with_context(|| format!("HttpService.listen: cannot resolve {listen}"))?;
        let addresses: Vec<_> = addresses.collect();
        if settings.token.is_none() && addresses.iter().any(|address| !address.ip().is_loopback()) {
            bail!(
                "HttpService.listen: {listen} is beyond loopback, where anyone could submit tasks; set a `token`, or listen on 127.0.0.1"
            );
        }
        let listener = TcpListener::bind(addresses.as_slice())
            .await
            .with_context(|| format!("HttpService.listen: cannot listen on {listen}"))?;
        Ok(Some(Self { address: listener.local_addr()?, listener, token: settings.token.clone() }))
    }

    pub async fn serve(self, node: Arc<Node>) {
        tracing::info!(address = %self.address, "listening");
        let stop = node.shutdown.stop.clone();
        let api = Arc::new(Api { node, token: self.token, room: Arc::new(Semaphore::new(extract::ROOM_KB)) });
        let listener = self.listener.tap_io(|connection| drop(connection.set_nodelay(true)));
        let serving = axum::serve(listener, router(api)).with_graceful_shutdown(stop.clone().cancelled_owned());
        let overdue = async {
            stop.cancelled().await;
            tokio::time::sleep(PARTING).await;
        };
        tokio::select! {
            _ = serving => {}
            () = overdue => {}
        }
    }
}

fn router(api: Arc<Api>) -> Router {
    Router::new()
        .route("/v1/tasks", post(tasks::submit).get(tasks::list))
        .route("/v1/tasks/{id}", get(tasks::get).patch(tasks::patch).delete(tasks::delete))
        .route("/v1/tasks/{id}/history", get(tasks::history))
        .route("/v1/tasks/{id}/overall_results", get(tasks::overall_results))
        .route("/v1/tasks/{id}/cancel", post(tasks::cancel))
        .route("/v1/tasks/{id}/pause", post(tasks::pause))
        .route("/v1/tasks/{id}/resume", post(tasks::resume))
        .route("/v1/tasks/{id}/retry", post(tasks::retry))
        .route("/v1/tasks/{id}/reset", post(tasks::reset))
        .route("/v1/tasks/{id}/message", post(tasks::message))
        .route("/v1/executors", get(status::executors))
        .route("/v1/stats", get(status::stats))
        .route("/healthz", get(status::healthz))
        .route("/readyz", get(status::readyz))
        .fallback(async || Problem::new(StatusCode::NOT_FOUND, "there is no such route"))
        .method_not_allowed_fallback(async |method: Method| {
            Problem::new(StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}"))
        })
        .layer(middleware::from_fn_with_state(api.clone(), access::guard))
        .with_state(api)
}
