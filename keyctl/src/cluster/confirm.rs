//! Waits until a change of keys or groups is in force in every relay of the cluster.

use std::time::Duration;

use futures_util::future::try_join_all;
use mcx_etcd::Revision;
use tokio::time::{sleep, timeout};

use super::{BEAT, Node, routes};
use crate::model::NodeName;
use crate::problem::{Cause, Problem};

/// Beyond the length of a lease.
const CONFIRM_WAIT: Duration = Duration::from_secs(10);

impl Node {
    /// Returns when the relay has all up to `revision` in force.
    pub async fn enforced(&self, revision: Revision) {
        let mut progress = self.progress.subscribe();
        drop(
            progress
                .wait_for(|progress| progress.enforced >= revision)
                .await,
        );
    }

    /// Returns when all that this node has stored or seen is in force wherever a relay serves.
    pub async fn confirm(&self) -> Result<(), Problem> {
        let mut progress = self.progress.subscribe();
        let revision = progress.borrow().newest;
        let time_limit = CONFIRM_WAIT + Duration::from_secs(self.lease_s.into());
        let late = |who: &str| {
            Cause::Unconfirmed.because(format_args!(
                "the change is stored, but node {who} has not put it in force; repeat the request"
            ))
        };
        // A node that joins after this revision does not serve before it has the change.
        let seen = async {
            drop(
                progress
                    .wait_for(|progress| progress.applied >= revision)
                    .await,
            )
        };
        timeout(time_limit, seen)
            .await
            .map_err(|_| late(&self.name))?;
        let names: Vec<_> = self
            .roster
            .borrow()
            .all()
            .map(|(name, _)| name.clone())
            .collect();
        let confirm = async |name: &NodeName| {
            let confirmed = timeout(time_limit, self.confirmed_by(name, revision));
            confirmed.await.map_err(|_| late(name))
        };
        try_join_all(names.iter().map(confirm).collect::<Vec<_>>())
            .await
            .map(drop)
    }

    /// Asking is quick. A node's heartbeat says the same within a second, if it cannot be asked.
    async fn confirmed_by(&self, name: &NodeName, revision: Revision) {
        let mut roster = self.roster.subscribe();
        let shown_by_etcd = async {
            loop {
                let member = roster
                    .borrow_and_update()
                    .get(name)
                    .cloned()
                    .unwrap_or_default();
                if member.heartbeat.enforced >= revision
                    || !(member.live || self.promises.covers(name))
                {
                    return;
                }
                drop(timeout(BEAT, roster.changed()).await);
            }
        };
        let told = async {
            if *name == self.name {
                return self.enforced(revision).await;
            }
            while self
                .peers
                .ask::<()>(name, routes::ENFORCED, &revision)
                .await
                .is_err()
            {
                sleep(BEAT).await;
            }
        };
        tokio::select! {
            biased;
            () = shown_by_etcd => {}
            () = told => {}
        }
    }
}
