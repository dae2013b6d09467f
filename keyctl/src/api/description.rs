//! Completes `openapi.json` with what holds for every route, and with what generators of clients
//! need.

use axum::extract::Request;
use axum::http::{HeaderValue, header};
use axum::middleware::Next;
use axum::response::Response;
use serde_json::{Value, json};
use utoipa::OpenApi;

use super::event_schema::Event;
use crate::problem::Problem;

/// Generators know neither of these as a type of reply, so each is also offered as plain text.
const TEXT_TYPES: [&str; 2] = ["application/sdp", "application/xml"];
const PLAIN_TEXT: &str = "text/plain";

#[derive(OpenApi)]
#[openapi(
    info(
        title = "mcx keyctl",
        description = "Calls, legs and keys of an MCPTT media relay."
    ),
    security(("token" = [])),
    components(schemas(Problem, Event))
)]
pub struct Description;

/// The text of `openapi.json`.
pub fn complete(description: &utoipa::openapi::OpenApi) -> String {
    let mut description = json!(description);
    description["components"]["securitySchemes"]["token"] = json!({
        "type": "http",
        "scheme": "bearer",
        "description": "The token of api.token_file, or a JWT of oidc.issuer. A JWT needs the \
                        read scope for GET, and the write scope for the rest.",
    });
    for path in values(&mut description["paths"]) {
        values(path).for_each(complete_operation);
    }
    // utoipa calls a u32 an int32, which has only half of its range.
    (description.to_string()).replace(r#""format":"int32""#, r#""format":"int64""#)
}

fn values(object: &mut Value) -> impl Iterator<Item = &mut Value> {
    (object.as_object_mut().into_iter()).flat_map(|fields| fields.values_mut())
}

fn complete_operation(operation: &mut Value) {
    // SDP, MIKEY and XML are read whatever type they claim, and this is one that generators send.
    if let Some(types) = operation.pointer_mut("/requestBody/content")
        && types.get("application/json").is_none()
    {
        types["application/octet-stream"] =
            json!({ "schema": { "type": "string", "format": "binary" } });
    }
    for types in values(&mut operation["responses"]).filter_map(|reply| reply.get_mut("content")) {
        if TEXT_TYPES.iter().any(|name| types.get(name).is_some()) {
            types[PLAIN_TEXT] = json!({ "schema": { "type": "string" } });
        }
        if let Some(stream) = types.get_mut("text/event-stream") {
            stream["schema"] = json!({ "oneOf": [{ "type": "string" }, schema("Event")] });
        }
    }
    operation["responses"]["default"] = json!({
        "description": "A refusal. Nothing was changed, unless it is unconfirmed or call-moving.",
        "content": { "application/problem+json": { "schema": schema("Problem") } },
    });
}

fn schema(name: &str) -> Value {
    json!({ "$ref": format!("#/components/schemas/{name}") })
}

/// Labels SDP and XML as plain text for a client that accepts nothing else.
pub async fn offer_plain_text(request: Request, next: Next) -> Response {
    let accepted = request.headers().get(header::ACCEPT);
    let wants_text = accepted.is_some_and(|types| types == PLAIN_TEXT);
    let mut response = next.run(request).await;
    if let Some(kind) = response.headers_mut().get_mut(header::CONTENT_TYPE)
        && wants_text
        && TEXT_TYPES
            .iter()
            .any(|name| kind.as_bytes() == name.as_bytes())
    {
        *kind = HeaderValue::from_static("text/plain; charset=utf-8");
    }
    response
}
