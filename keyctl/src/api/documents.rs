//! `/v1/documents` and `/v1/groups`: what a group management server sends (TS 24.481).

use axum::http::{HeaderMap, StatusCode};
use axum::{Extension, Json};
use mcx_documents::MAX_SIZE;
use serde::Deserialize;
use utoipa::IntoParams;

use super::ServiceState;
use super::extract::{At, Body, Params, content_type, query_uri};
use crate::events::Actor;
use crate::model::{GroupRecord, Uri};
use crate::problem::Problem;
use crate::service::documents::{self, Outcomes};
use crate::service::groups::{self, GroupPage};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DocumentQuery {
    /// The group of key payloads for which neither the message nor the document names one.
    #[serde(default, deserialize_with = "query_uri")]
    group: Option<Uri>,
}

/// Take group and GKTP documents: alone, in an xcap-diff notification or in a multipart body.
#[utoipa::path(post, path = "/v1/documents", tag = "groups", params(DocumentQuery),
    request_body(content = String, content_type = "application/xml"),
    responses((status = 200, description = "A result for each part", body = Outcomes)))]
pub async fn post_documents(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    Params(query): Params<DocumentQuery>,
    headers: HeaderMap,
    Body(body): Body<MAX_SIZE>,
) -> Result<Json<Outcomes>, Problem> {
    let content_type = content_type(&headers).map(String::from);
    let outcomes = documents::receive(&service, body, content_type, query.group, by);
    outcomes.await.map(Json)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct GroupQuery {
    /// By default 100; more than 1,000 counts as 1,000.
    #[param(minimum = 1)]
    limit: Option<usize>,
    /// The `next` of the page before.
    after: Option<String>,
}

/// List the groups whose documents are held, in the order of their URIs.
#[utoipa::path(get, path = "/v1/groups", tag = "groups", params(GroupQuery),
    responses((status = 200, description = "One page", body = GroupPage)))]
pub async fn list_groups(
    service: ServiceState,
    Params(query): Params<GroupQuery>,
) -> Result<Json<GroupPage>, Problem> {
    let page = groups::list_groups(&service, query.after, query.limit);
    page.await.map(Json)
}

/// Show what is held of a group's document.
#[utoipa::path(get, path = "/v1/groups/{uri}", tag = "groups", params(("uri" = String, Path)),
    responses((status = 200, description = "The group", body = Object)))]
pub async fn get_group(
    service: ServiceState,
    At(uri): At<Uri>,
) -> Result<Json<GroupRecord>, Problem> {
    documents::get_group(&service, uri).await.map(Json)
}

/// Forget a group's document, and with it the limits on its calls. Its keys stay.
#[utoipa::path(delete, path = "/v1/groups/{uri}", tag = "groups", params(("uri" = String, Path)),
    responses((status = 204, description = "Forgotten")))]
pub async fn delete_group(
    service: ServiceState,
    Extension(by): Extension<Actor>,
    At(uri): At<Uri>,
) -> Result<StatusCode, Problem> {
    documents::delete_group(&service, uri, by).await?;
    Ok(StatusCode::NO_CONTENT)
}
