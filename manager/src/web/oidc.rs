//! OpenID Connect's code flow, with PKCE. The provider is asked only while someone signs in, and nothing of it is kept,
//! so a change of its keys holds at once.

use std::{fmt::Display, io, time::Duration};

use axum::http::StatusCode;
use baton_shared::{Label, config::OidcSettings, http, limits::MIB, text::cut};
use openidconnect::{
    AdditionalClaims, AuthType, AuthorizationCode, ClientId, ClientSecret, CsrfToken, EndpointMaybeSet, EndpointNotSet,
    EndpointSet, HttpRequest, HttpResponse, IdToken, IssuerUrl, Nonce, OAuth2TokenResponse, PkceCodeChallenge,
    PkceCodeVerifier, RedirectUrl, RequestTokenError, Scope, TokenResponse, UserInfoClaims,
    core::{
        CoreAuthenticationFlow, CoreClient, CoreClientAuthMethod, CoreGenderClaim, CoreJweContentEncryptionAlgorithm,
        CoreJwsSigningAlgorithm, CoreProviderMetadata,
    },
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use tokio::sync::Semaphore;
use url::Url;

use crate::api::{Outcome, Problem};

const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
/// Anybody can begin a sign-in, so this bounds what they can make a manager send.
static REQUESTS: Semaphore = Semaphore::const_new(16);

type Client =
    CoreClient<EndpointSet, EndpointNotSet, EndpointNotSet, EndpointNotSet, EndpointMaybeSet, EndpointMaybeSet>;
type Token = IdToken<OtherClaims, CoreGenderClaim, CoreJweContentEncryptionAlgorithm, CoreJwsSigningAlgorithm>;

#[derive(Debug, Serialize, Deserialize)]
struct OtherClaims(Map<String, Value>);

impl AdditionalClaims for OtherClaims {}

#[derive(Serialize, Deserialize)]
pub struct Secrets {
    pub state: String,
    nonce: Nonce,
    verifier: PkceCodeVerifier,
}

pub struct Person {
    pub actor: Label,
    pub subject: String,
    /// None if the provider sent no such claim.
    pub groups: Option<Vec<String>>,
}

pub fn refused(cause: impl Display) -> Problem {
    Problem::new(StatusCode::FORBIDDEN, format!("The sign-in was refused: {cause}."))
}

/// With its causes. These never have the body of a reply, where a token could be.
fn described(error: impl std::error::Error + Send + Sync + 'static) -> String {
    cut(&format!("{:#}", anyhow::Error::new(error)), 400)
}

fn unavailable(error: impl std::error::Error + Send + Sync + 'static) -> Problem {
    let cause = described(error);
    tracing::warn!(cause, "cannot use the identity provider");
    Problem::new(StatusCode::BAD_GATEWAY, format!("The identity provider cannot be used now: {cause}."))
}

pub fn groups_claim(settings: &OidcSettings) -> &str {
    settings.groups_claim.as_deref().unwrap_or("groups")
}

async fn send(request: HttpRequest) -> io::Result<HttpResponse> {
    let failed = |error| io::Error::other(http::describe(error));
    let _place = REQUESTS.try_acquire().map_err(|_| io::Error::other("too many sign-ins are under way"))?;
    let mut request = reqwest::Request::try_from(request).map_err(failed)?;
    *request.timeout_mut() = Some(REPLY_TIMEOUT);
    let mut reply = http::client(request.url()).map_err(failed)?.execute(request).await.map_err(failed)?;
    let mut whole = HttpResponse::default();
    (*whole.status_mut(), *whole.headers_mut()) = (reply.status(), reply.headers().clone());
    while let Some(part) = reply.chunk().await.map_err(failed)? {
        whole.body_mut().extend(part);
        if whole.body().len() > MIB {
            return Err(io::Error::other("its reply is larger than 1 MiB"));
        }
    }
    Ok(whole)
}

/// With the scopes to ask for.
async fn client(settings: &OidcSettings, callback: &str) -> Outcome<(Client, Vec<String>)> {
    let issuer = IssuerUrl::new(settings.issuer.clone()).map_err(unavailable)?;
    let provider = CoreProviderMetadata::discover_async(issuer, &send).await.map_err(unavailable)?;
    // Some providers send groups only if asked, and others refuse a scope that they do not know.
    let knows_groups =
        provider.scopes_supported().is_some_and(|all| all.iter().any(|scope| scope.as_str() == "groups"));
    let usual =
        || ["email", "profile"].into_iter().chain(knows_groups.then_some("groups")).map(str::to_owned).collect();
    let methods = provider.token_endpoint_auth_methods_supported();
    let takes_basic = methods.is_none_or(|methods| methods.contains(&CoreClientAuthMethod::ClientSecretBasic));
    let secret = settings.client_secret.as_ref().map(|secret| ClientSecret::new(secret.expose().to_owned()));
    let client = CoreClient::from_provider_metadata(provider, ClientId::new(settings.client_id.clone()), secret)
        .set_auth_type(if takes_basic { AuthType::BasicAuth } else { AuthType::RequestBody })
        .set_redirect_uri(RedirectUrl::new(callback.to_owned()).map_err(unavailable)?);
    Ok((client, settings.scopes.clone().unwrap_or_else(usual)))
}

/// Gives the address to send the browser to, and what `finish` will need.
pub async fn begin(settings: &OidcSettings, callback: &str) -> Outcome<(Url, Secrets)> {
    let (client, scopes) = client(settings, callback).await?;
    let (challenge, verifier) = PkceCodeChallenge::new_random_sha256();
    let (address, state, nonce) = client
        .authorize_url(CoreAuthenticationFlow::AuthorizationCode, CsrfToken::new_random, Nonce::new_random)
        .add_scopes(scopes.into_iter().filter(|scope| scope != "openid").map(Scope::new))
        .set_pkce_challenge(challenge)
        .url();
    Ok((address, Secrets { state: state.into_secret(), nonce, verifier }))
}

pub async fn finish(settings: &OidcSettings, callback: &str, secrets: Secrets, code: String) -> Outcome<Person> {
    let (client, _) = client(settings, callback).await?;
    let exchange = client.exchange_code(AuthorizationCode::new(code)).map_err(unavailable)?;
    let tokens =
        exchange.set_pkce_verifier(secrets.verifier).request_async(&send).await.map_err(|error| match error {
            RequestTokenError::ServerResponse(said) => {
                refused(format!("the provider did not accept its code ({})", cut(&said.to_string(), 300)))
            }
            // The parser's message may quote a token.
            RequestTokenError::Parse(error, _) => {
                refused(format!("the provider's reply cannot be read, at `{}`", error.path()))
            }
            other => unavailable(other),
        })?;
    let token = tokens.id_token().and_then(|token| token.to_string().parse::<Token>().ok());
    let token = token.ok_or_else(|| refused("the provider sent no ID token"))?;
    let claims = token.claims(&client.id_token_verifier(), &secrets.nonce);
    let claims = claims.map_err(|error| refused(format!("its ID token is not valid. {}", described(error))))?;
    let (subject, mut all) = (claims.subject().clone(), serde_json::to_value(claims).unwrap_or_default());
    // A provider may keep these for its user info.
    if (claim(&all, groups_claim(settings)).is_none() || claims.email().is_none())
        && let Ok(request) = client.user_info(tokens.access_token().clone(), Some(subject.clone()))
    {
        let info: Result<UserInfoClaims<OtherClaims, CoreGenderClaim>, _> = request.request_async(&send).await;
        match info.map(serde_json::to_value) {
            // What the ID token says comes last, and so holds.
            Ok(Ok(Value::Object(info))) => {
                all = info.into_iter().chain(all.as_object().cloned().unwrap_or_default()).collect()
            }
            Err(error) if claim(&all, groups_claim(settings)).is_none() => return Err(unavailable(error)),
            _ => {}
        }
    }
    // Anybody may have typed an address that is not verified.
    let email = all["email"].as_str().filter(|_| all["email_verified"] != false);
    let names = [email, all["preferred_username"].as_str().filter(|_| all["email"].is_null()), Some(subject.as_str())];
    let actor = names.into_iter().flatten().find_map(|name| format!("user:{name}").parse().ok());
    let groups = claim(&all, groups_claim(settings)).map(|groups| {
        let each = groups.as_array().map_or(std::slice::from_ref(groups), Vec::as_slice);
        each.iter().map(|group| group.as_str().map_or_else(|| group.to_string(), str::to_owned)).collect()
    });
    Ok(Person {
        actor: actor.ok_or_else(|| refused("its ID token has no usable name"))?,
        subject: cut(&subject, 255),
        groups,
    })
}

/// A claim's own name may have dots, as Auth0's do.
fn claim<'a>(claims: &'a Value, name: &str) -> Option<&'a Value> {
    claims.get(name).or_else(|| name.split('.').try_fold(claims, Value::get))
}
