//! `/v1/access`.

use axum::{Extension, Json};
use mcx_identity::Caller;
use serde::Serialize;
use utoipa::ToSchema;

#[derive(Serialize, ToSchema)]
pub struct Access {
    /// Whom a JWT names. Missing for the token of `api.token_file`.
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<String>,
    /// The token may change things too, and not only read them.
    write: bool,
}

/// Show what the caller's token allows, so that a program need not try a change to learn it.
#[utoipa::path(get, path = "/v1/access", tag = "operation",
    responses((status = 200, description = "The token's rights", body = Access)))]
pub async fn get_access(Extension(caller): Extension<Option<Caller>>) -> Json<Access> {
    Json(Access {
        write: caller.as_ref().is_none_or(|caller| caller.may_write),
        subject: caller.map(|caller| caller.subject),
    })
}
