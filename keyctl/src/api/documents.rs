//! `/v1/documents` and `/v1/groups`: what a group management server sends (TS 24.481).

use std::sync::Arc;

use axum::http::{HeaderMap, StatusCode, header};
use axum::{Extension, Json};
use futures_util::{StreamExt, stream};
use mcx_documents::gms::{self, Item, KeyKind, Payload};
use mcx_documents::{ErrorKind, MAX_SIZE};
use mcx_keys::KeyType;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{At, Body, Params, query_uri};
use super::mikey::{self, Taken};
use super::{App, Shared};
use crate::engine::Scope;
use crate::events::Actor;
use crate::identity::Hints;
use crate::model::{GroupRecord, Uri};
use crate::plan::{Planned, Put, View, groups};
use crate::problem::{Cause, Problem};

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct DocumentQuery {
    /// The group of key payloads for which neither the message nor the document names one.
    #[serde(default, deserialize_with = "query_uri")]
    group: Option<Uri>,
}

#[derive(Default, Serialize, ToSchema)]
pub struct Outcomes {
    /// One for each group document, key payload and other part, in the order of the body.
    results: Vec<Outcome>,
    /// How many of them have a `problem`.
    refused: usize,
}

#[derive(Serialize, ToSchema)]
struct Outcome {
    kind: Kind,
    /// The group's URI, the payload's `id` attribute, or the name of what was skipped.
    #[serde(skip_serializing_if = "Option::is_none")]
    name: Option<String>,
    /// The HTTP status that this part would have had alone.
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<Taken>,
    #[serde(skip_serializing_if = "Option::is_none")]
    problem: Option<Problem>,
}

#[derive(Serialize, ToSchema)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Key,
    Group,
    GroupRemoved,
    Unrelated,
    Unreadable,
}

impl Outcomes {
    /// A passing fault ends the request, since the whole body can safely be sent again.
    fn add(
        &mut self,
        kind: Kind,
        name: Option<String>,
        result: Result<(Put, Option<Taken>), Problem>,
    ) -> Result<(), Problem> {
        let (status, key, problem) = match result {
            Ok((put, key)) => (StatusCode::from(put).as_u16(), key, None),
            Err(problem) if problem.is_temporary() => return Err(problem),
            Err(problem) => (problem.status, None, Some(problem)),
        };
        self.refused += usize::from(problem.is_some());
        self.results.push(Outcome {
            kind,
            name,
            status,
            key,
            problem,
        });
        Ok(())
    }
}

impl From<mcx_documents::Error> for Problem {
    fn from(error: mcx_documents::Error) -> Self {
        match error.kind() {
            ErrorKind::Encoding | ErrorKind::Syntax => Cause::Malformed.because(error),
            _ => Cause::Invalid.because(error),
        }
    }
}

/// Take group and GKTP documents: alone, in an xcap-diff notification or in a multipart body.
#[utoipa::path(post, path = "/v1/documents", tag = "groups", params(DocumentQuery),
    request_body(content = String, content_type = "application/xml"),
    responses((status = 200, description = "A result for each part", body = Outcomes)))]
pub async fn post_documents(
    app: Shared,
    Extension(by): Extension<Actor>,
    Params(query): Params<DocumentQuery>,
    headers: HeaderMap,
    Body(body): Body<MAX_SIZE>,
) -> Result<Json<Outcomes>, Problem> {
    let content_type = headers.get(header::CONTENT_TYPE).cloned();
    let read = move || gms::read(&body, content_type.as_ref().and_then(|t| t.to_str().ok()));
    let mut outcomes = Outcomes::default();
    for item in app.pool.run(read).await?? {
        let actor = by.clone();
        let (kind, name, result) = match item {
            Item::Keys(keys) => {
                let group = keys.group.or(query.group.as_ref().map(Uri::to_string));
                take_keys(&app, keys.payloads, group, &by, &mut outcomes).await?;
                continue;
            }
            Item::Group(document) => {
                let (name, document) = (document.uri.clone(), Arc::new(document));
                let set =
                    move |view: View, uri: &Uri| groups::set(view, uri, Some(&document), &actor);
                (
                    Kind::Group,
                    Some(name.clone()),
                    change(&app, &name, set).await,
                )
            }
            Item::Patch(patch) => {
                let name = patch.group().to_owned();
                let apply = move |view: View, uri: &Uri| groups::patch(view, uri, &patch, &actor);
                (
                    Kind::Group,
                    Some(name.clone()),
                    change(&app, &name, apply).await,
                )
            }
            Item::Removed(name) => {
                let remove = move |view: View, uri: &Uri| groups::withdraw(view, uri, &actor);
                (
                    Kind::GroupRemoved,
                    Some(name.clone()),
                    change(&app, &name, remove).await,
                )
            }
            Item::Unrelated(name) => (Kind::Unrelated, Some(name), Ok(Put::Existing)),
            Item::Refused(error) => (Kind::Unreadable, None, Err(error.into())),
        };
        outcomes.add(kind, name, result.map(|put| (put, None)))?;
    }
    Ok(Json(outcomes))
}

fn group_uri(name: &str) -> Result<Uri, Problem> {
    name.parse().map_err(|why| Problem::invalid("group", why))
}

async fn change(
    app: &App,
    group: &str,
    plan: impl Fn(View, &Uri) -> Planned<Put> + Send + 'static,
) -> Result<Put, Problem> {
    let uri = group_uri(group)?;
    let plan = move |view: View| plan(view, &uri);
    app.engine
        .change(Scope::Groups, plan, |_, put| Ok(put))
        .await
}

/// Opens the payloads side by side, and stores their keys in order.
async fn take_keys(
    app: &App,
    payloads: Vec<Payload>,
    group: Option<String>,
    by: &Actor,
    outcomes: &mut Outcomes,
) -> Result<(), Problem> {
    let open = |payload: Payload| {
        let group = payload.temporary_group.or(group.clone());
        let key_type = Some(match payload.kind {
            KeyKind::Gmk => KeyType::Gmk,
            KeyKind::Mkfc => KeyType::Mkfc,
        });
        let opening = async move {
            let (message, group) = (
                payload.message?,
                group.as_deref().map(group_uri).transpose()?,
            );
            let hints = Hints {
                group,
                key_type,
                ..Hints::default()
            };
            Ok::<_, Problem>((mikey::open(app, message.clone(), hints).await, message))
        };
        async move { (payload.id, opening.await) }
    };
    let opened = stream::iter(payloads).map(open).buffered(app.pool.width());
    // Collected first: an opening that is not polled would keep its place on a core.
    for (name, opened) in opened.collect::<Vec<_>>().await {
        let result = match opened {
            Ok((opened, message)) => mikey::take(app, &message, opened, by).await,
            Err(problem) => Err(problem),
        };
        outcomes.add(Kind::Key, name, result.map(|(put, key)| (put, Some(key))))?;
    }
    Ok(())
}

/// Show what is held of a group's document.
#[utoipa::path(get, path = "/v1/groups/{uri}", tag = "groups", params(("uri" = String, Path)),
    responses((status = 200, description = "The group", body = Object)))]
pub async fn get_group(app: Shared, At(uri): At<Uri>) -> Result<Json<GroupRecord>, Problem> {
    let read = move |view: View| Ok(Json(groups::find(view, &uri)?.clone()));
    app.engine.read(read).await
}

/// Forget a group's document, and with it the limits on its calls. Its keys stay.
#[utoipa::path(delete, path = "/v1/groups/{uri}", tag = "groups", params(("uri" = String, Path)),
    responses((status = 204, description = "Forgotten")))]
pub async fn delete_group(
    app: Shared,
    Extension(by): Extension<Actor>,
    At(uri): At<Uri>,
) -> Result<StatusCode, Problem> {
    let forget = move |view: View, uri: &Uri| {
        groups::find(view, uri)?;
        groups::set(view, uri, None, &by)
    };
    change(&app, uri.as_str(), forget).await?;
    Ok(StatusCode::NO_CONTENT)
}
