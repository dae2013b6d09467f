//! A backup of the store, while the sidecar runs.

use axum::Json;

use super::Shared;
use crate::problem::{Cause, Problem};
use crate::store::Backup;

/// Get the store's records, sealed under its key, for `mcx keyctl store restore`.
#[utoipa::path(get, path = "/v1/backup", tag = "operation",
    responses((status = 200, description = "The store as of one moment", body = Backup)))]
pub async fn get_backup(app: Shared) -> Result<Json<Backup>, Problem> {
    let failed = |error| Cause::Store.because(format_args!("cannot read the store: {error:#}"));
    if let Some(node) = &app.node {
        node.quorum()?;
        return node.store.backup().await.map(Json).map_err(failed);
    }
    let backup = app.engine.with_store(move |store| {
        let store = store.expect("only a node of a cluster has no store of its own");
        store.backup().map_err(failed)
    });
    backup.await.map(Json)
}
