//! Signing in, by a one-time link or through the identity provider, and signing out.

use axum::{
    Extension, Json,
    extract::{Request, State},
    response::{AppendHeaders, IntoResponse, Redirect, Response},
};
use http::{HeaderMap, HeaderName};
use maud::html;
use scopegate_protocol::{Secret, api::ConsoleLink, text};

use super::{
    HOME, Page, SIGN_IN, Section, Viewer,
    form::Fields,
    session::{self, OIDC_ATTEMPT, SESSION},
};
use crate::{
    access,
    api::{App, auth::Reader},
    audit,
    console::{self, Pass, oidc::Provider},
    error::{Error, Result},
};

/// How long a person may spend at the identity provider.
const ATTEMPT_SECONDS: u64 = 600;

pub(in crate::api) async fn link(
    Reader(key): Reader,
    State(app): State<App>,
) -> Result<Json<ConsoleLink>> {
    let (secret, expires_at) =
        app.platform.change(move |change| console::grant(change, &key, Pass::Link)).await?;
    let url = app.platform.config.console_url(&format!("{SIGN_IN}?link={}", secret.expose()));
    Ok(Json(ConsoleLink { url: Secret::new(&url), expires_at }))
}

/// Opening a link does not spend it, because a chat program or a mail scanner may do that first.
pub(super) async fn offer(State(app): State<App>, query: Fields) -> Page {
    // The attempt's cookie must be set on the host that the provider sends people back to.
    let begin = app.platform.config.console_url("/console/oidc");
    let content = html! {
        @if !query.text("link").is_empty() {
            form method="post" action=(SIGN_IN) {
                input type="hidden" name="link" value=(query.text("link"));
                p { "This link signs you in once, as the API key that made it." }
                button .primary autofocus { "Sign in" }
            }
        } @else {
            @if app.oidc.is_some() {
                p { a .button.primary href=(begin) { "Sign in with your organisation" } }
            }
            p { "For a one-time link, run this where you have an API key:" }
            pre { "scopegate console" }
        }
    };
    Page::new(Section::None, "Sign in", content)
}

pub(super) async fn with_link(State(app): State<App>, request: Request) -> Result<Response> {
    let (head, body) = request.into_parts();
    let link = Secret::new(Fields::read(&head.headers, body).await?.text("link"));
    session::authenticate(&app, &head, &link, Pass::Link).await?;
    let session = app.platform.change(move |change| console::spend(change, &link)).await?;
    Ok(([session_cookie(&app, &session)], Redirect::to(HOME)).into_response())
}

pub(super) async fn begin_oidc(State(app): State<App>) -> Result<Response> {
    let attempt = Secret::generate();
    let url = provider(&app)?.begin(&attempt).await?;
    Ok(([OIDC_ATTEMPT.set(&attempt, ATTEMPT_SECONDS)], Redirect::to(&url)).into_response())
}

pub(super) async fn finish_oidc(
    State(app): State<App>,
    headers: HeaderMap,
    query: Fields,
) -> Result<Response> {
    let provider = provider(&app)?;
    let attempt = OIDC_ATTEMPT
        .read(&headers)
        .ok_or(Error::Unauthenticated("that sign-in has run out; start again"))?;
    if !query.text("error").is_empty() {
        let code = text::excerpt(query.text("error"));
        return Err(Error::Forbidden(format!("the identity provider refused, with {code:?}")));
    }
    let person = provider.finish(&attempt, query.text("state"), query.text("code")).await?;
    let key = app.platform.change(move |change| access::admit_person(change, &person)).await?;
    let key = key.ok_or_else(|| {
        Error::Forbidden("none of the groups in your ID token has a role here; ask an admin".into())
    })?;
    audit::note_key(&key.key);
    let (session, _) =
        app.platform.change(move |change| console::grant(change, &key, Pass::Session)).await?;
    let cookies = AppendHeaders([OIDC_ATTEMPT.clear(), session_cookie(&app, &session)]);
    Ok((cookies, Redirect::to(HOME)).into_response())
}

pub(super) async fn sign_out(
    Extension(viewer): Extension<Viewer>,
    State(app): State<App>,
) -> Result<Response> {
    app.platform.change(move |change| console::end(change, &viewer.session)).await?;
    Ok(([SESSION.clear()], Redirect::to(SIGN_IN)).into_response())
}

fn session_cookie(app: &App, session: &Secret) -> (HeaderName, String) {
    SESSION.set(session, app.platform.config.console.session_ttl().duration().as_secs())
}

fn provider(app: &App) -> Result<&Provider> {
    app.oidc.as_deref().ok_or_else(|| Error::NotFound("no identity provider is configured".into()))
}
