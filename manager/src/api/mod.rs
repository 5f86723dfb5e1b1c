//! The HTTP API.

mod access;
mod admin;
mod boards;
mod bulk;
mod credentials;
mod dependencies;
mod errors;
mod events;
mod extract;
mod finding;
mod followers;
mod guard;
mod notifications;
mod openapi;
mod outline;
mod output;
mod problem;
mod public_url;
mod published;
mod reach;
mod records;
mod replays;
mod route_builder;
mod routes;
mod schedules;
mod settings;
mod status;
mod submit;
mod task_tokens;
mod tasks;
mod tokens;

use std::{net::SocketAddr, sync::Arc, time::Duration};

use anyhow::{Context, bail};
use axum::{
    Router,
    http::{HeaderMap, Method, StatusCode},
    middleware,
    serve::ListenerExt,
};
use baton_shared::{
    Timestamp,
    config::{HttpSettings, Listen, PublicUrl},
};
use tokio::net::TcpListener;

pub use self::{
    access::{Access, Caller, Need},
    bulk::{Cursor, scope_for},
    extract::{Form, Params},
    followers::{Followers, add_side_effects},
    problem::{Outcome, Problem},
    records::MOST_APPS,
};
use crate::runtime::Node;

/// How long a stop waits for replies that are on their way.
const PARTING: Duration = Duration::from_secs(3);

/// What every handler is given.
pub struct Api {
    pub node: Arc<Node>,
    pub settings: HttpSettings,
    /// Where browsers reach it, with no `/` at the end.
    pub site: String,
    in_use: credentials::InUse,
    room: extract::Room,
}

impl Api {
    /// By the database's clock.
    pub fn now(&self) -> Timestamp {
        self.node.clocks.read().wall
    }
}

pub type State = axum::extract::State<Arc<Api>>;

pub struct Server {
    pub address: SocketAddr,
    listener: TcpListener,
    settings: HttpSettings,
}

/// Where these settings may listen.
pub async fn addresses(settings: &HttpSettings) -> anyhow::Result<Vec<SocketAddr>> {
    let Listen::On(listen) = &settings.listen else { return Ok(Vec::new()) };
    let addresses = tokio::net::lookup_host(listen)
        .await
        .with_context(|| format!("HttpService.listen: cannot resolve {listen}"))?;
    let addresses: Vec<_> = addresses.collect();
    let is_beyond_loopback = addresses.iter().any(|address| !address.ip().is_loopback());
    if is_beyond_loopback && settings.oidc.is_some() && settings.public_url.is_none() {
        bail!("HttpService.public_url: `oidc` needs it, to tell the provider where to send people back to");
    } else if is_beyond_loopback && settings.token.is_none() && settings.oidc.is_none() {
        bail!(
            "HttpService.listen: {listen} is beyond loopback, where anyone could submit tasks; set a `token`, or listen on 127.0.0.1"
        );
    }
    Ok(addresses)
}

impl Server {
    pub async fn bind(settings: &HttpSettings) -> anyhow::Result<Option<Self>> {
        let Listen::On(listen) = &settings.listen else { return Ok(None) };
        let listener = TcpListener::bind(addresses(settings).await?.as_slice())
            .await
            .with_context(|| format!("HttpService.listen: cannot listen on {listen}"))?;
        Ok(Some(Self { address: listener.local_addr()?, listener, settings: settings.clone() }))
    }

    pub fn site(&self) -> String {
        let public = self.settings.public_url.as_ref().map(|url| format!("{}{}", url.origin(), url.prefix()));
        public.unwrap_or_else(|| format!("http://{}", self.address))
    }

    /// `pages` gives the routes that are served beside the API's, and `around` wraps them all.
    pub async fn serve(
        self,
        node: Arc<Node>,
        pages: fn(&Arc<Api>) -> Router<Arc<Api>>,
        around: fn(&Arc<Api>, Router) -> Router,
    ) {
        tracing::info!(address = %self.address, "listening");
        let stop = node.shutdown.stop.clone();
        let (site, (in_use, room)) = (self.site(), Default::default());
        let api = Arc::new(Api { node, settings: self.settings, site, in_use, room });
        let _confirming = tokio::task::JoinSet::from_iter([api.clone().confirm_credentials()]);
        let listener = self.listener.tap_io(|connection| drop(connection.set_nodelay(true)));
        let routes = public_url::under(
            api.settings.public_url.as_ref().map_or("", PublicUrl::prefix),
            around(&api, router(pages(&api), api.clone())),
        );
        // Given as it is, the router would be copied whole for each connection.
        let serving =
            axum::serve(listener, routes.into_make_service()).with_graceful_shutdown(stop.clone().cancelled_owned());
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

fn router(mut router: Router<Arc<Api>>, api: Arc<Api>) -> Router {
    for route_builder::Route { path, need, query, handler, .. } in routes::table() {
        let guard = move |api: State, request, next| async move {
            guard::check(&api, (path, need, query), request, next).await
        };
        router = router.route(path, handler.route_layer(middleware::from_fn_with_state(api.clone(), guard)));
    }
    // Even these tell nothing to a caller who has not been let in.
    let refuse = async |api: &Api, headers, status, detail: String| {
        api.identify(&headers).await.err().unwrap_or_else(|| Problem::new(status, detail))
    };
    let router = router
        .fallback(async move |api: State, headers: HeaderMap| {
            refuse(&api, headers, StatusCode::NOT_FOUND, "there is no such route".into()).await
        })
        .method_not_allowed_fallback(async move |api: State, headers: HeaderMap, method: Method| {
            refuse(&api, headers, StatusCode::METHOD_NOT_ALLOWED, format!("this route does not take {method}")).await
        })
        .with_state(api.clone());
    if api.settings.cors_origins.is_empty() {
        return router;
    }
    // Around the whole router, which would refuse the method OPTIONS.
    Router::new().fallback_service(router).layer(middleware::from_fn_with_state(api, task_tokens::allow_origins))
}
