//! The HTTP API. A handler reads its request, calls one function of [`crate::service`], and writes
//! the reply. The doc comments of handlers and their types are the text of `openapi.json`.

mod access;
mod auth;
mod backup;
mod calls;
mod cluster;
mod console;

mod credentials;
mod description;
mod documents;
mod event_schema;
mod events;
mod extract;
mod forward;
mod issue;
mod keys;
mod listen;
mod lobby;
mod log;
mod mikey;
mod oidc;
mod peer;
mod sdp;
mod sessions;
mod status;

mod xml;

use std::sync::Arc;

use axum::http::{Method, StatusCode, header};
use axum::routing::get;
use axum::{Json, Router, middleware};
use bytes::Bytes;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

pub use self::auth::Token;
pub use self::credentials::Credentials;
use self::description::{Description, complete, offer_plain_text};
pub use self::listen::{Certificate, Listener};
pub use self::lobby::Entrance;
use crate::plan::Put;
use crate::problem::{Cause, Problem};
use crate::service::{Service, Stored};

type ServiceState = axum::extract::State<Arc<Service>>;

pub fn router(service: Arc<Service>, token: Token) -> Router {
    let (guarded, mut description) = OpenApiRouter::with_openapi(Description::openapi())
        .routes(routes!(calls::list_calls))
        .routes(routes!(
            calls::put_call,
            calls::get_call,
            calls::delete_call
        ))
        .routes(routes!(
            calls::put_leg,
            calls::patch_leg,
            calls::get_leg,
            calls::delete_leg
        ))
        .routes(routes!(calls::order_floor))
        .routes(routes!(sdp::post_offer))
        .routes(routes!(sdp::invite))
        .routes(routes!(sdp::post_answer))
        .routes(routes!(sdp::leave))
        .routes(routes!(sessions::list_sessions))
        .routes(routes!(
            sessions::put_session,
            sessions::get_session,
            sessions::delete_session
        ))
        .routes(routes!(sdp::post_session_offer))
        .routes(routes!(mikey::post_mikey))
        .routes(routes!(keys::list_keys, issue::generate_key, keys::log_off))
        .routes(routes!(keys::put_key, keys::get_key, keys::revoke_key))
        .routes(routes!(issue::issue_messages))
        .routes(routes!(xml::encrypt_xml))
        .routes(routes!(xml::decrypt_xml))
        .routes(routes!(xml::sign_xml))
        .routes(routes!(xml::verify_xml))
        .routes(routes!(documents::post_documents))
        .routes(routes!(documents::list_groups))
        .routes(routes!(documents::get_group, documents::delete_group))
        .routes(routes!(events::read_events))
        .routes(routes!(access::get_access))
        .routes(routes!(status::get_status))
        .routes(routes!(status::drain))
        .routes(routes!(log::get_log, log::put_log))
        .routes(routes!(cluster::get_cluster))
        .routes(routes!(oidc::begin_login, oidc::finish_login))
        .routes(routes!(backup::get_backup))
        .split_for_parts();
    let (open, probes) = OpenApiRouter::new()
        .routes(routes!(status::metrics))
        .routes(routes!(status::healthz))
        .routes(routes!(status::readyz))
        .split_for_parts();
    description.merge(probes);
    let description = Bytes::from(complete(&description));
    let describe = async move || ([(header::CONTENT_TYPE, "application/json")], description);
    guarded
        .route("/openapi.json", get(describe))
        .method_not_allowed_fallback(wrong_method)
        .fallback(async || Cause::NotFound.because("there is no such route; see /openapi.json"))
        .layer(middleware::from_fn_with_state(
            service.clone(),
            forward::dispatch,
        ))
        .layer(middleware::from_fn_with_state(
            auth::Gate::new(service.clone(), token),
            auth::guard,
        ))
        .layer(middleware::from_fn(offer_plain_text))
        .merge(peer::router(&service))
        .merge(
            open.merge(console::router())
                .method_not_allowed_fallback(wrong_method),
        )
        .with_state(service)
}

async fn wrong_method(method: Method) -> Problem {
    Cause::Method.because(format_args!("this route does not take {method}"))
}

fn status_of(put: Put) -> StatusCode {
    StatusCode::from_u16(put.status()).expect("200 and 201 are valid statuses")
}

/// The reply to a request that made something, or found it there.
fn created_or_ok<T>(stored: Stored<T>) -> (StatusCode, Json<T>) {
    (status_of(stored.put), Json(stored.shown))
}
