//! `/v1/log`.

use axum::Json;

use super::ServiceState;
use super::extract::Strict;
use crate::problem::Problem;
use crate::service::log::{self, LogChange, LogFilters};

/// Show what this node's sidecar and relay log.
#[utoipa::path(get, path = "/v1/log", tag = "operation",
    responses((status = 200, description = "The filters", body = LogFilters)))]
pub async fn get_log(service: ServiceState) -> Result<Json<LogFilters>, Problem> {
    log::filters(&service).await.map(Json)
}

/// Change what they log, until they are restarted or upgraded.
#[utoipa::path(put, path = "/v1/log", tag = "operation", request_body = LogChange,
    responses((status = 200, description = "The filters", body = LogFilters)))]
pub async fn put_log(
    service: ServiceState,
    Strict(change): Strict<LogChange, 4096>,
) -> Result<Json<LogFilters>, Problem> {
    log::change(&service, change).await.map(Json)
}
