//! What an HTTP request must pass before any route sees it.
//!
//! A page on another site can make an operator's browser send requests here. `Origin` and
//! `Sec-Fetch-Site` give those away, unless the site has pointed its own name at this address
//! (DNS rebinding), and then `Host` does.

use std::{net::IpAddr, sync::Arc, time::Duration};

use axum::{
    Router,
    body::{self, Body},
    extract::{DefaultBodyLimit, Request, State},
    http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header, uri::Authority},
    middleware::{self, Next},
    response::{IntoResponse, Response},
};
use futures_util::StreamExt;
use slotwise_topology::link;
use subtle::ConstantTimeEq;
use tokio::time::timeout;
use tower_http::set_header::SetResponseHeaderLayer;

use crate::{Config, Problem, plane::Plane};

/// Routers report script bodies, as arrays of numbers.
const LINK_BODY_BYTES: usize = 64 << 20;
const BODY_WAIT: Duration = Duration::from_secs(10);
/// A change that takes longer still runs to its end.
const ANSWER_WAIT: Duration = Duration::from_secs(600);

const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
                      require-trusted-types-for 'script'";

const PROTECTIONS: [(&str, &str); 7] = [
    ("cache-control", "no-store"),
    ("content-security-policy", POLICY),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("x-content-type-options", "nosniff"),
    ("x-frame-options", "DENY"),
];

/// Puts every route behind the checks, and gives every answer the protective headers.
pub fn guarded(routes: Router, plane: Arc<Plane>) -> Router {
    // The guard has its own limit, which refuses with a problem document.
    let routes = routes
        .layer(DefaultBodyLimit::disable())
        .layer(middleware::from_fn_with_state(plane, guard));
    PROTECTIONS.into_iter().fold(routes, |routes, (name, value)| {
        let (name, value) = (HeaderName::from_static(name), HeaderValue::from_static(value));
        routes.layer(SetResponseHeaderLayer::overriding(name, value))
    })
}

async fn guard(State(plane): State<Arc<Plane>>, request: Request, next: Next) -> Response {
    let mut response =
        pass(&plane.config, request, next).await.unwrap_or_else(Problem::into_response);
    plane.answers.count(response.status());
    if response.status() == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

async fn pass(config: &Config, request: Request, next: Next) -> Result<Response, Problem> {
    let (parts, body) = request.into_parts();
    let path = parts.uri.path();
    let host = parts.uri.authority().map(Authority::as_str).or(text(&parts.headers, "host"));
    admit(config, path, host.unwrap_or_default(), &parts.headers)?;

    let limit = if path == link::PATH { LINK_BODY_BYTES } else { config.max_http_body_bytes };
    let slow = |_| {
        Problem::new(
            StatusCode::REQUEST_TIMEOUT,
            format!("the body did not arrive within {BODY_WAIT:?}"),
        )
    };
    let body = timeout(BODY_WAIT, read(body, limit)).await.map_err(slow)??;
    let stuck = |_| {
        Problem::unavailable(format!(
            "there was no answer within {ANSWER_WAIT:?}; the request may still take effect"
        ))
    };
    timeout(ANSWER_WAIT, next.run(Request::from_parts(parts, body))).await.map_err(stuck)
}

async fn read(body: Body, limit: usize) -> Result<Body, Problem> {
    let within = |length: u64| match length <= limit as u64 {
        true => Ok(()),
        false => Err(Problem::new(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("the body is longer than {limit} bytes; send less, or raise --max-http-body"),
        )),
    };
    within(body::HttpBody::size_hint(&body).lower())?;
    let (mut chunks, mut bytes) = (body.into_data_stream(), Vec::new());
    while let Some(chunk) = chunks.next().await {
        let chunk =
            chunk.map_err(|_| Problem::new(StatusCode::BAD_REQUEST, "the body broke off"))?;
        within((bytes.len() + chunk.len()) as u64)?;
        bytes.extend_from_slice(&chunk);
    }
    Ok(bytes.into())
}

fn admit(config: &Config, path: &str, host: &str, headers: &HeaderMap) -> Result<(), Problem> {
    let forbidden = |detail: &str| Err(Problem::new(StatusCode::FORBIDDEN, detail));
    if path == link::PATH {
        // Browsers put an Origin on every POST, so routers may use any name for this host.
        if headers.contains_key(header::ORIGIN) {
            return forbidden("the routers' link takes no requests from browsers");
        }
        return check_token(config, headers);
    }
    if !is_ours(config, host) {
        return forbidden(&format!(
            "this server does not answer to the host {host:.100}; use its IP address, or start it \
             with --http-host and that name"
        ));
    }
    // The dashboard's files are no secret, and must load for it to ask for the token.
    if slotwise_web_ui::file(path).is_some() {
        return Ok(());
    }
    if is_from_elsewhere(config, host, headers) {
        return forbidden("requests from other web sites are refused");
    }
    check_token(config, headers)
}

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or("?"))
}

/// The host of `host:port`, in lower case and without brackets or a final dot.
fn name_in(authority: &str) -> Option<String> {
    let parsed: Authority = authority.parse().ok().filter(|_| !authority.contains('@'))?;
    Some(parsed.host().trim_matches(['[', ']']).trim_end_matches('.').to_ascii_lowercase())
}

fn is_listed(config: &Config, name: &str) -> bool {
    config.allowed_hosts.iter().any(|allowed| name_in(allowed).as_deref() == Some(name))
}

/// Whether no stranger's DNS can stand behind this name.
fn is_ours(config: &Config, host: &str) -> bool {
    name_in(host).is_some_and(|name| {
        name == "localhost" || name.parse::<IpAddr>().is_ok() || is_listed(config, &name)
    })
}

fn is_from_elsewhere(config: &Config, host: &str, headers: &HeaderMap) -> bool {
    let site = text(headers, "sec-fetch-site");
    if !matches!(site, None | Some("same-origin" | "none")) {
        return true;
    }
    let Some(origin) = text(headers, "origin") else { return false };
    let Some(("http" | "https", authority)) = origin.split_once("://") else { return true };
    // A reverse proxy may have rewritten Host. The browser must then vouch for the request.
    let proxied = site.is_some() && name_in(authority).is_some_and(|name| is_listed(config, &name));
    !(authority.eq_ignore_ascii_case(host) || proxied)
}

fn check_token(config: &Config, headers: &HeaderMap) -> Result<(), Problem> {
    let Some(token) = &config.admin_token else { return Ok(()) };
    let value = headers.get(header::AUTHORIZATION).map_or(&[][..], HeaderValue::as_bytes);
    let detail = match value.split_at_checked("Bearer ".len()) {
        Some((scheme, given)) if scheme.eq_ignore_ascii_case(b"Bearer ") => {
            if given.trim_ascii().ct_eq(token.expose().as_bytes()).into() {
                return Ok(());
            }
            "the admin token is wrong"
        }
        _ => {
            "the admin token is needed; send it as `Authorization: Bearer TOKEN`, or give --admin-token"
        }
    };
    Err(Problem::new(StatusCode::UNAUTHORIZED, detail))
}

#[cfg(test)]
mod tests;
