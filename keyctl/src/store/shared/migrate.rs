//! Moves an embedded store into etcd.

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};

use super::commit::MAX_OPS;
use super::{MIGRATING, Replica, Shared, Subject};
use crate::model::NodeName;
use crate::settings;
use crate::state::{State, Write};
use crate::store::etcd::Op;
use crate::store::{MOVED_RECORD, Store};

/// Gives the calls to `node`, and returns what was moved. If it breaks off it can be run again.
pub async fn migrate(
    from: &settings::Store,
    to: &settings::Store,
    node: &NodeName,
) -> anyhow::Result<State> {
    let store = Arc::new(Shared::connect(to).await?);
    let (etcd, layout) = (&store.etcd, &store.layout);
    let marker = layout.header(MIGRATING);
    let resumes = etcd.run(&[Op::get(&marker)]).await?.entries().count() > 0;
    let folder = from.path.display();
    ensure!(
        from.path.join("store.redb").exists(),
        "there is no store in {folder}"
    );
    let mut source = Store::open_even_if_moved(from)?;
    ensure!(
        resumes || !source.has_moved()?,
        "the store in {folder} was moved before"
    );
    let mut writes = Vec::new();
    source.load(|write| writes.push(given_to(node, write)))?;
    let reserved = source.backend.reservations()?;
    let (watched, indexes) = (layout.state(), layout.header("indexes/"));
    let unused = etcd.scan(&watched, |entry| match layout.subject(&entry.key) {
        Subject::Lease(other) => Err(anyhow!("node {other} is running; stop it first")),
        Subject::Record(_) if !resumes => Err(anyhow!("etcd already holds keys or calls")),
        _ => Ok(()),
    });
    unused.await?;
    let known = etcd.scan(&indexes, |_| {
        ensure!(resumes, "etcd already holds reserved SRTCP indexes");
        Ok(())
    });
    known.await?;

    etcd.run(&[Op::put(&marker, &[]), Op::delete_all(&watched)])
        .await?;
    for part in reserved.chunks(MAX_OPS) {
        let puts = part
            .iter()
            .map(|(key, reserved)| store.put_reserved(*key, *reserved));
        etcd.run(&Vec::from_iter(puts)).await?;
    }
    let mut state = State::new(0, None);
    writes
        .iter()
        .for_each(|write| drop(state.apply(write.clone())));
    // Revision 0 stands for a node that has no lease, as none has.
    let mut replica = Replica::new(store.clone(), node.clone());
    replica.commit(&state, Some(0), &writes, &[]).await?;

    // Both stores would hand out the same indexes, so the old one closes before the new one opens.
    let moved = [(MOVED_RECORD.into(), Some(Vec::new()))];
    (source.backend.commit(&moved, &[])).context("cannot mark the old store as moved")?;
    etcd.run(&[Op::delete(&marker)]).await?;
    Ok(state)
}

fn given_to(node: &NodeName, write: Write) -> Write {
    match write {
        Write::Call(id, Some(record)) => Write::Call(id, Some(Arc::new(record.given_to(node)))),
        other => other,
    }
}
