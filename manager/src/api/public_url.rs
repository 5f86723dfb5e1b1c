//! Serves the API and the dashboard under the path of `public_url` as well as at the root. Handlers know nothing of it.

use std::sync::Arc;

use axum::{
    Router,
    body::{Body, to_bytes},
    extract::{Request, State},
    http::{HeaderValue, StatusCode, header},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};

/// `prefix` is like `/baton`, or empty.
pub fn under(prefix: &str, router: Router) -> Router {
    if prefix.is_empty() {
        return router;
    }
    // A layer of the router itself would run only once the route had been chosen.
    Router::new().fallback_service(router).layer(middleware::from_fn_with_state(Arc::from(prefix), translate))
}

async fn translate(State(prefix): State<Arc<str>>, mut request: Request, next: Next) -> Response {
    let rest = request.uri().path_and_query().and_then(|target| target.as_str().strip_prefix(&*prefix));
    let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']));
    if let Some(Ok(uri)) = rest.map(|rest| format!("/{}", rest.strip_prefix('/').unwrap_or(rest)).parse()) {
        *request.uri_mut() = uri;
    }
    let (mut parts, body) = next.run(request).await.into_parts();
    for (name, start) in [(header::LOCATION, ""), (header::SET_COOKIE, "; Path=")] {
        let header::Entry::Occupied(mut values) = parts.headers.entry(name) else { continue };
        for value in values.iter_mut() {
            // An address at another site, such as the identity provider's, stays as it is.
            let text = value.to_str().ok().filter(|text| !start.is_empty() || text.starts_with('/'));
            let moved = text.map(|text| text.replacen(&format!("{start}/"), &format!("{start}{prefix}/"), 1));
            if let Some(Ok(moved)) = moved.map(HeaderValue::try_from) {
                *value = moved;
            }
        }
    }
    if !parts.headers.get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html")) {
        return Response::from_parts(parts, body);
    }
    let Ok(page) = to_bytes(body, usize::MAX).await else { return StatusCode::INTERNAL_SERVER_ERROR.into_response() };
    // Quotes are escaped in all text and values, so these are found only where an attribute begins.
    let page = [" href=\"", " action=\""].iter().fold(String::from_utf8_lossy(&page).into_owned(), |page, start| {
        page.replace(&format!("{start}/"), &format!("{start}{prefix}/"))
    });
    parts.headers.remove(header::CONTENT_LENGTH);
    Response::from_parts(parts, Body::from(page))
}
