//! `/v1/keys`: listing, provisioning and revoking.

use axum::http::StatusCode;
use axum::{Extension, Json};
use mcx_keys::{CsId, KeyId, KeyType, Rand, Tgk};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::extract::{At, Params, Strict, page, query_uri};
use super::{App, Shared};
use crate::engine::Scope;
use crate::events::Actor;
use crate::model::{IndexRange, KeyRecord, KeyState, Origin, Secret, Signer, Uri};
use crate::plan::keys::{self, Offer};
use crate::plan::{Put, View};
use crate::problem::Problem;
use crate::time::{Time, wall_clock};

/// A key, without its secret.
#[derive(Serialize, ToSchema)]
pub struct Key {
    #[serde(rename = "type")]
    #[schema(value_type = String, pattern = "^(gmk|pck|csk|spk|mkfc|mscck|musik)$")]
    key_type: KeyType,
    #[schema(value_type = String)]
    key_id: KeyId,
    pub state: KeyState,
    origin: Origin,
    #[serde(skip_serializing_if = "Option::is_none")]
    user: Option<Uri>,
    /// The hash that stands for an owner who is still hidden.
    #[serde(skip_serializing_if = "Option::is_none")]
    uid: Option<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    groups: Vec<Uri>,
    cs_id: u8,
    received: Time,
    activation: Time,
    #[serde(skip_serializing_if = "Option::is_none")]
    expiry: Option<Time>,
    /// When it stops or stopped serving: by expiry, replacement or revocation.
    #[serde(skip_serializing_if = "Option::is_none")]
    until: Option<Time>,
    #[serde(skip_serializing_if = "Option::is_none")]
    srtcp_indexes: Option<[u32; 2]>,
}

impl Key {
    pub fn new(view: View, key: &KeyRecord) -> Self {
        let keys = view.state.keys();
        let hidden = key.hidden_user.as_ref().filter(|_| key.user.is_none());
        Self {
            key_type: key.key_type,
            key_id: key.id,
            state: keys.state(key, view.now),
            origin: key.origin,
            user: key.user.clone(),
            uid: hidden.map(|hidden| hex::encode(hidden.uid)),
            groups: key.groups.clone(),
            cs_id: key.cs_id.0,
            received: Time(key.received),
            activation: Time(key.activation),
            expiry: key.expiry.map(Time),
            until: key.end.map(|end| end.at).or(keys.until(key)).map(Time),
            srtcp_indexes: key.indexes.map(|range| [range.start, range.end - 1]),
        }
    }
}

/// Stores a key and puts it in force.
pub async fn take(app: &App, offer: Offer, by: Actor) -> Result<(Put, Key), Problem> {
    let id = offer.id;
    let plan = move |view: View| keys::offer(view, &offer, &by);
    let reply = move |view: View, put| Ok((put, Key::new(view, keys::find(view, id)?)));
    app.engine.change(Scope::Keys, plan, reply).await
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct KeyRequest {
    #[schema(value_type = String, pattern = "^[0-9a-fA-F]{32}$")]
    key: Tgk,
    #[schema(value_type = String, pattern = "^([0-9a-fA-F]{2}){1,255}$")]
    rand: Rand,
    /// The owner of a CSK or PCK.
    user: Option<Uri>,
    /// Of a GMK, MKFC or MuSiK.
    #[serde(default)]
    groups: Vec<Uri>,
    /// Short for `groups` with one entry.
    group: Option<Uri>,
    /// By default that of the `[cs_ids]` settings.
    cs_id: Option<u8>,
    /// By default now.
    activation: Option<Time>,
    expiry: Option<Time>,
    /// The first and last SRTCP index that this relay may seal with. It cannot change later.
    #[schema(min_items = 2, max_items = 2)]
    srtcp_indexes: Option<[u32; 2]>,
}

impl KeyRequest {
    fn into_offer(mut self, id: KeyId) -> Result<Offer, Problem> {
        use KeyType::{Csk, Gmk, Mkfc, Musik, Pck};
        let key_type = id.key_type().ok_or_else(|| {
            Problem::invalid("key_id", "its first digit, the purpose tag, must be 0 to 6")
        })?;
        self.groups.extend(self.group);
        let misplaced = [
            (
                "user",
                self.user.is_some() && !matches!(key_type, Csk | Pck),
            ),
            (
                "groups",
                !self.groups.is_empty() && !matches!(key_type, Gmk | Mkfc | Musik),
            ),
            ("cs_id", self.cs_id.is_some() && key_type == Pck),
            (
                "srtcp_indexes",
                self.srtcp_indexes.is_some() && matches!(key_type, Gmk | Pck),
            ),
        ];
        if let Some((field, _)) = misplaced.iter().find(|(_, misplaced)| *misplaced) {
            let detail = format_args!("does not apply to a key of type {key_type}");
            return Err(Problem::invalid(field, detail));
        }
        check_times(self.activation, self.expiry)?;
        let secret = Secret {
            key: self.key,
            rand: self.rand,
        };
        Ok(Offer {
            cs_id: self.cs_id.map(CsId),
            owner: Signer {
                uri: self.user,
                hidden: None,
            },
            groups: self.groups,
            activation: self.activation.map(|time| time.0),
            expiry: self.expiry.map(|time| time.0),
            indexes: self.srtcp_indexes.map(index_range).transpose()?,
            ..Offer::new(id, key_type, secret, Origin::Provisioned)
        })
    }
}

pub fn check_times(activation: Option<Time>, expiry: Option<Time>) -> Result<(), Problem> {
    let start = activation.map_or(0, |time| time.0).max(wall_clock());
    if expiry.is_some_and(|expiry| expiry.0 <= start) {
        return Err(Problem::invalid(
            "expiry",
            "must be after both now and the activation",
        ));
    }
    Ok(())
}

fn index_range([first, last]: [u32; 2]) -> Result<IndexRange, Problem> {
    if first > last || last >= IndexRange::LIMIT {
        return Err(Problem::invalid(
            "srtcp_indexes",
            "needs first <= last < 2^31",
        ));
    }
    Ok(IndexRange {
        start: first,
        end: last + 1,
    })
}

/// Provision a key directly. The first digit of its id gives its type.
#[utoipa::path(put, path = "/v1/keys/{key_id}", tag = "keys",
    params(("key_id" = String, Path, pattern = "^[0-6][0-9a-fA-F]{7}$")), request_body = KeyRequest,
    responses((status = 201, description = "New", body = Key), (status = 200, description = "Already held", body = Key)))]
pub async fn put_key(
    app: Shared,
    Extension(by): Extension<Actor>,
    At(id): At<KeyId>,
    Strict(request): Strict<KeyRequest>,
) -> Result<(StatusCode, Json<Key>), Problem> {
    let (put, key) = take(&app, request.into_offer(id)?, by).await?;
    Ok((put.into(), Json(key)))
}

/// Show a key, without its secret.
#[utoipa::path(get, path = "/v1/keys/{key_id}", tag = "keys",
    params(("key_id" = String, Path, pattern = "^[0-9a-fA-F]{8}$")),
    responses((status = 200, description = "The key", body = Key)))]
pub async fn get_key(app: Shared, At(id): At<KeyId>) -> Result<Json<Key>, Problem> {
    let read = move |view: View| Ok(Json(Key::new(view, keys::find(view, id)?)));
    app.engine.read(read).await
}

/// Revoke a key for good. After the reply, nothing passes under it.
#[utoipa::path(delete, path = "/v1/keys/{key_id}", tag = "keys",
    params(("key_id" = String, Path, pattern = "^[0-9a-fA-F]{8}$")),
    responses((status = 204, description = "Revoked")))]
pub async fn revoke_key(
    app: Shared,
    Extension(by): Extension<Actor>,
    At(id): At<KeyId>,
) -> Result<StatusCode, Problem> {
    let plan = move |view: View| Ok(keys::revoke(view, [keys::find(view, id)?], &by));
    app.engine.apply(Scope::Keys, plan).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct LogOff {
    #[serde(deserialize_with = "query_uri")]
    #[param(value_type = String, required = true)]
    user: Option<Uri>,
}

/// Revoke all CSKs of a user who has logged off.
#[utoipa::path(delete, path = "/v1/keys", tag = "keys", params(LogOff),
    responses((status = 204, description = "The user has no CSK any more")))]
pub async fn log_off(
    app: Shared,
    Extension(by): Extension<Actor>,
    Params(LogOff { user }): Params<LogOff>,
) -> Result<StatusCode, Problem> {
    let plan = move |view: View| {
        let csks = user.iter().flat_map(|user| view.state.csks_of(user));
        Ok(keys::revoke(view, csks, &by))
    };
    app.engine.apply(Scope::Keys, plan).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct KeyQuery {
    /// By default 100; more than 1,000 counts as 1,000.
    #[param(minimum = 1)]
    limit: Option<usize>,
    /// The `next` of the page before.
    #[param(value_type = Option<String>, pattern = "^[0-9a-fA-F]{8}$")]
    after: Option<KeyId>,
    #[serde(rename = "type")]
    #[param(value_type = Option<String>, pattern = "^(gmk|pck|csk|spk|mkfc|mscck|musik)$")]
    key_type: Option<KeyType>,
    state: Option<KeyState>,
    #[serde(default, deserialize_with = "query_uri")]
    user: Option<Uri>,
    #[serde(default, deserialize_with = "query_uri")]
    group: Option<Uri>,
}

#[derive(Serialize, ToSchema)]
pub struct KeyPage {
    keys: Vec<Key>,
    #[schema(value_type = Option<String>)]
    next: Option<KeyId>,
}

/// List keys and tombstones, in the order of their ids.
#[utoipa::path(get, path = "/v1/keys", tag = "keys", params(KeyQuery),
    responses((status = 200, description = "One page", body = KeyPage)))]
pub async fn list_keys(
    app: Shared,
    Params(query): Params<KeyQuery>,
) -> Result<Json<KeyPage>, Problem> {
    let read = move |view: View| {
        let held = view.state.keys();
        let wanted = |key: &&KeyRecord| {
            query.key_type.is_none_or(|wanted| wanted == key.key_type)
                && query.user.iter().all(|user| key.owner().is(user.as_str()))
                && query.group.iter().all(|group| key.groups.contains(group))
                && query.state.is_none_or(|s| s == held.state(key, view.now))
        };
        let (keys, more) = page(held.after(query.after).filter(wanted), query.limit)?;
        Ok(Json(KeyPage {
            next: keys.last().filter(|_| more).map(|key| key.id),
            keys: keys.into_iter().map(|key| Key::new(view, key)).collect(),
        }))
    };
    app.engine.read(read).await
}
