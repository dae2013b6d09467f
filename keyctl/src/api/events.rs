//! `/v1/events`.

use std::convert::Infallible;
use std::future::ready;

use axum::extract::Query;
use axum::http::HeaderMap;
use axum::response::IntoResponse;
use axum::response::sse::{self, KeepAlive, Sse};
use futures_util::{StreamExt, stream};

use super::ServiceState;
use crate::events::Reader;
use crate::problem::{Cause, Problem};

const MAX_READERS: usize = 256;

/// Follow what happens, as server-sent events.
#[utoipa::path(get, path = "/v1/events", tag = "operation",
    params(("call" = Option<String>, Query, description = "Only the events of this call, and events_lost"),
        ("Last-Event-ID" = Option<u64>, Header, description = "Resume after this event; 0 for all that are kept")),
    responses((status = 200, description = "An endless stream", body = String, content_type = "text/event-stream")))]
pub async fn read_events(
    service: ServiceState,
    // Release 0.1.0 ignores the query, so unknown parameters are no error here.
    Query(query): Query<Vec<(String, String)>>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let last = headers.get("last-event-id").filter(|id| !id.is_empty());
    let last = last.map(|id| {
        let id = id.to_str().ok().and_then(|id| id.parse().ok());
        id.ok_or_else(|| {
            Cause::Malformed
                .because("is not an event's id")
                .within("Last-Event-ID")
        })
    });
    if service.history.readers() >= MAX_READERS {
        return Err(Cause::Limit.because(format_args!("{MAX_READERS} clients are reading events")));
    }
    let read = |mut reader: Reader| async { Some((stream::iter(reader.read().await?), reader)) };
    let events = stream::unfold(service.history.reader(last.transpose()?), read).flatten();
    // Quotes within a string are escaped, so this text can only be the field itself.
    let call = query.into_iter().find(|(name, _)| name == "call");
    let field = call.map(|(_, id)| format!(r#""call":{}"#, serde_json::Value::from(id)));
    let events = events.filter(move |(_, event)| {
        let is_wanted = field.iter().all(|field| event.json.contains(field));
        ready(is_wanted || event.kind == "events_lost")
    });
    let events = events.map(|(id, event)| {
        let frame = sse::Event::default().id(id.to_string());
        frame.event(&event.kind).data(&event.json)
    });
    // Some clients and proxies show nothing, not even the head, before a first byte of the body.
    let opening = stream::iter([sse::Event::default().comment("events follow")]);
    let frames = opening.chain(events).map(Ok::<_, Infallible>);
    Ok(Sse::new(frames).keep_alive(KeepAlive::default()))
}
