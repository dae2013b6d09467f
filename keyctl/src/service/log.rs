//! Showing and changing what this node's two processes log.

use mcx_link::{RelayInfo, Reply, Request, log_filter};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Service;
use crate::problem::{Cause, Problem};
use crate::relay::RelayState;

#[derive(Serialize, ToSchema)]
pub struct LogFilters {
    sidecar: String,
    /// Missing while the relay is away, or too old to tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    relay: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct LogChange {
    /// `error`, `warn`, `info`, `debug` or `trace`, or filters such as `info,mcx_keyctl=debug`.
    #[schema(examples("info"))]
    filter: String,
    /// By default both.
    process: Option<Process>,
}

#[derive(Clone, Copy, PartialEq, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Process {
    Sidecar,
    Relay,
}

/// The filters that are in force.
pub async fn filters(service: &Service) -> Result<LogFilters, Problem> {
    Ok(LogFilters {
        sidecar: log_filter::apply(None)?,
        relay: ask_relay(service, None).await.ok(),
    })
}

/// Puts a filter in force until its process ends.
pub async fn change(service: &Service, change: LogChange) -> Result<LogFilters, Problem> {
    // The relay goes first, since it may be away, and a refusal must change nothing.
    if change.process != Some(Process::Sidecar) {
        ask_relay(service, Some(change.filter.clone())).await?;
    }
    if change.process != Some(Process::Relay) {
        log_filter::apply(Some(&change.filter))?;
    }
    filters(service).await
}

async fn ask_relay(service: &Service, new: Option<String>) -> Result<String, Problem> {
    let connection = match service.engine.relay() {
        RelayState::Ready(connection) => connection,
        RelayState::Away(why) => {
            let detail = format_args!("{why}; the sidecar's filter can be changed alone");
            return Err(Cause::RelayAway.because(detail));
        }
    };
    let knows_request = |info: &RelayInfo| info.features.iter().any(|f| f == RelayInfo::LOG_FILTER);
    if !connection.info().is_some_and(knows_request) {
        return Err(Cause::NotUpgraded.because("the relay is too old to change its log filter"));
    }
    match connection.request(Request::LogFilter { new }).await?? {
        Reply::LogFilter(filter) => Ok(filter),
        _ => Err(Cause::Internal.because("the relay gave another kind of answer")),
    }
}
