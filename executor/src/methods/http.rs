//! A URL as a method: params are POSTed to it, and its answer is the result.

use std::cmp::Reverse;

use anyhow::Context as _;
use baton_shared::{Failure, Invalid, Json, config::HttpMethod, http, json::Entries, limits};
use futures_util::future::BoxFuture;
use reqwest::{
    Client, Request, Response, StatusCode, Url,
    header::{CONTENT_TYPE, HeaderName, HeaderValue},
};

use super::{Method, Outcome, cancelled};
use crate::Context;

/// The type of the failure of a request that got no answer, or one that is not 2xx.
const HTTP: &str = "http";
/// How much of a refusal's body goes into the failure's message.
const QUOTED_BYTES: usize = 1024;
/// 409 is the answer to an `Idempotency-Key` whose first request is still being served.
const MAY_PASS: [StatusCode; 4] =
    [StatusCode::REQUEST_TIMEOUT, StatusCode::CONFLICT, StatusCode::TOO_EARLY, StatusCode::TOO_MANY_REQUESTS];
/// Shorter text is too common to be a secret.
const SHORTEST_SECRET: usize = 6;

pub struct Http {
    client: Client,
    /// With the URL and the configured headers.
    template: Request,
    /// All of the URL that may be shown.
    origin: String,
    /// The longest first. A server may repeat them, as in `Cannot POST /hooks/...`.
    secrets: Vec<String>,
}

impl Method for Http {
    fn takes_batches(&self) -> bool {
        true
    }

    fn call<'a>(&'a self, params: Json, context: &'a Context) -> BoxFuture<'a, Outcome> {
        Box::pin(async move {
            tokio::select! {
                outcome = self.post(params, context) => outcome,
                () = context.stopped() => Err(cancelled()),
            }
        })
    }
}

impl Http {
    pub fn new(config: &HttpMethod) -> anyhow::Result<Self> {
        let url: Url = config.url.expose().parse().context("url")?;
        let client = http::client(&url).context("cannot set up an HTTP client")?;
        // This turns a user and password in the URL into a header.
        let mut template = client.post(url.clone()).build().map_err(reqwest::Error::without_url).context("url")?;
        for (name, value) in &config.headers {
            let place = || format!("headers.{name}");
            let mut value = HeaderValue::from_str(value.expose()).with_context(place)?;
            value.set_sensitive(true);
            template.headers_mut().insert(HeaderName::try_from(name).with_context(place)?, value);
        }
        let in_url = [url.path(), url.query().unwrap_or_default(), url.username(), url.password().unwrap_or_default()];
        let in_headers = template.headers().values().map(|value| String::from_utf8_lossy(value.as_bytes()));
        let wholes: Vec<_> =
            in_headers.chain(in_url.map(Into::into)).chain(url.query_pairs().map(|pair| pair.1)).collect();
        let parts = wholes.iter().flat_map(|whole| whole.split(['/', '&', '=', ' ']).chain([&**whole]));
        let mut secrets: Vec<_> = parts.filter(|part| part.len() >= SHORTEST_SECRET).map(str::to_owned).collect();
        secrets.sort_by_key(|secret| Reverse(secret.len()));
        template.headers_mut().entry(CONTENT_TYPE).or_insert(HeaderValue::from_static("application/json"));
        Ok(Self { client, template, origin: config.url.origin(), secrets })
    }

    fn request(&self, params: &Json, context: &Context) -> Request {
        let mut request = Request::new(self.template.method().clone(), self.template.url().clone());
        request.headers_mut().clone_from(self.template.headers());
        let about = [
            ("idempotency-key", Some(context.idempotency_key())),
            ("baton-task-id", Some(context.task_id().to_string())),
            ("baton-job-id", Some(context.job_id().to_owned())),
            ("baton-stage", Some(context.stage().to_string())),
            ("baton-attempt", Some(context.attempt().to_string())),
            ("baton-action", Some(context.action().as_str().to_owned())),
            ("traceparent", context.traceparent().map(str::to_owned)),
        ];
        for (name, value) in about {
            if let Some(value) = value.and_then(|value| HeaderValue::try_from(value).ok()) {
                request.headers_mut().insert(name, value);
            }
        }
        *request.body_mut() = Some(params.text().to_owned().into());
        request
    }

    async fn post(&self, params: Json, context: &Context) -> Outcome {
        let broken = |error| Failure::new(HTTP, format!("no answer from {}: {}", self.origin, http::describe(error)));
        let mut response = self.client.execute(self.request(&params, context)).await.map_err(broken)?;
        if !response.status().is_success() {
            return Err(self.refusal(response).await);
        }
        let body = read(&mut response, limits::RESULT_BYTES).await.map_err(broken)?;
        if body.len() > limits::RESULT_BYTES {
            let error = Invalid::too_large(&format!("the answer of {}", self.origin), limits::RESULT_BYTES);
            return Err(Failure::new(Failure::RESULT_TOO_LARGE, error).permanent());
        }
        let text = String::from_utf8_lossy(&body);
        let kind = response.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()?.split(';').next());
        let kind = kind.unwrap_or_default().trim().to_ascii_lowercase();
        if text.is_empty() {
            Ok(Json::null())
        } else if kind == "application/json" || kind.ends_with("+json") {
            text.parse()
                .map_err(|error: Invalid| Failure::new(HTTP, format!("the answer of {} is {error}", self.origin)))
        } else {
            Ok(Json::string(&text))
        }
    }

    async fn refusal(&self, mut response: Response) -> Failure {
        let status = response.status();
        // Far enough that a secret which begins in the quoted part is there whole.
        let most = QUOTED_BYTES + self.secrets.first().map_or(0, String::len);
        let body = read(&mut response, most).await.unwrap_or_default();
        let hide = |body: String, secret: &String| body.replace(secret, &"*".repeat(secret.len()));
        let body = self.secrets.iter().fold(String::from_utf8_lossy(&body).into_owned(), hide);
        let body = body[..body.floor_char_boundary(QUOTED_BYTES)].trim();
        let rest = match body {
            _ if status.is_redirection() => ", and redirects are not followed".to_owned(),
            "" => String::new(),
            body => format!(": {body}"),
        };
        let failure = Failure::new(HTTP, format!("{} answered {status}{rest}", self.origin))
            .details(Entries(vec![("status", status.as_u16())]));
        let may_pass = status.is_server_error() || MAY_PASS.contains(&status);
        match http::retry_after(response.headers()) {
            _ if !may_pass => failure.permanent(),
            Some(delay) => failure.retry_after(delay),
            None => failure,
        }
    }
}

/// The body, or enough of it to show that it is longer than `most`.
async fn read(response: &mut Response, most: usize) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= most
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
