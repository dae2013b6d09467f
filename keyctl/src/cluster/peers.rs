//! Requests to other nodes. They go to the API's own listener, with a pass that is sealed under
//! the store key.

use std::time::Duration;

use anyhow::{Context, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::future::try_join_all;
use reqwest::{Method, RequestBuilder};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::time::{sleep, timeout};

use super::{BEAT, Node, describe};
use crate::model::NodeName;
use crate::problem::{Cause, Problem};
use crate::store::Revision;
use crate::time::{SECOND, wall_clock};

pub const PEER_HEADER: &str = "mcx-peer";

/// What only nodes ask of each other.
pub mod routes {
    pub const OPINION: &str = "/peer/opinion";
    pub const ENFORCED: &str = "/peer/enforced";
    pub const INSPECT: &str = "/peer/inspect";
    pub const EVENTS: &str = "/peer/events";
}

/// How far the nodes' clocks may differ.
const PASS_LIFE: u64 = 300 * SECOND;
/// Beyond the length of a lease.
const CONFIRM_WAIT: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Pass<T> {
    time: u64,
    caller: T,
}

/// A pass is good for one node and route. The query is left out, since clients may respell it.
fn purpose(node: &str, method: &Method, path: &str) -> String {
    format!("peer:{node} {method} {path}")
}

impl Node {
    /// A request to another node, in the name of `caller`.
    pub fn request(
        &self,
        node: &str,
        method: Method,
        target: &str,
        caller: impl Serialize,
    ) -> anyhow::Result<RequestBuilder> {
        let base = self
            .roster
            .borrow()
            .get(node)
            .map(|member| member.pulse.url.clone());
        let url = reqwest::Url::parse(&format!("{}{target}", base.unwrap_or_default()));
        let url = url.with_context(|| format!("node {node} has not said where it is"))?;
        let time = wall_clock();
        let pass = serde_json::to_vec(&Pass { time, caller })?;
        let pass = self.store.seal(&purpose(node, &method, url.path()), &pass);
        let request = self.http.request(method, url);
        Ok(request.header(PEER_HEADER, BASE64_STANDARD.encode(pass)))
    }

    /// The caller that another node's pass names.
    pub fn admit<T: DeserializeOwned>(
        &self,
        pass: &[u8],
        method: &Method,
        path: &str,
    ) -> Result<T, Problem> {
        let open = || {
            let sealed = BASE64_STANDARD.decode(pass).ok()?;
            let plain = self
                .store
                .unseal(&purpose(&self.name, method, path), &sealed)?;
            serde_json::from_slice::<Pass<T>>(&plain).ok()
        };
        match open() {
            Some(pass) if pass.time.abs_diff(wall_clock()) <= PASS_LIFE => Ok(pass.caller),
            Some(_) => {
                Err(Cause::Unauthorized.because("the nodes' clocks are over 5 minutes apart"))
            }
            None => Err(Cause::Unauthorized.because("this is not from a node of the cluster")),
        }
    }

    pub async fn ask<R: DeserializeOwned>(
        &self,
        node: &str,
        route: &str,
        question: &impl Serialize,
    ) -> anyhow::Result<R> {
        let request = self.request(node, Method::POST, route, ())?.json(question);
        let answer = async { request.send().await?.error_for_status()?.json().await };
        answer.await.map_err(|error| anyhow!(describe(error)))
    }

    /// Returns when the relay has all up to `revision` in force.
    pub async fn enforced(&self, revision: Revision) {
        let mut mirrored = self.mirrored.subscribe();
        drop(
            mirrored
                .wait_for(|mirrored| mirrored.enforced >= revision)
                .await,
        );
    }

    /// Returns when all that this node has stored or seen is in force wherever a relay serves.
    pub async fn confirm(&self) -> Result<(), Problem> {
        let mut mirrored = self.mirrored.subscribe();
        let revision = mirrored.borrow().newest;
        let patience = CONFIRM_WAIT + Duration::from_secs(self.lease_s.into());
        let late = |who: &str| {
            Cause::Unconfirmed.because(format_args!(
                "the change is stored, but node {who} has not put it in force; repeat the request"
            ))
        };
        // A node that joins after this revision does not serve before it has the change.
        let seen = async {
            drop(
                mirrored
                    .wait_for(|mirrored| mirrored.applied >= revision)
                    .await,
            )
        };
        timeout(patience, seen)
            .await
            .map_err(|_| late(&self.name))?;
        let names = Vec::from_iter(self.roster.borrow().all().map(|(name, _)| name.clone()));
        let confirm = async |name: &NodeName| {
            let confirmed = timeout(patience, self.confirmed_by(name, revision));
            confirmed.await.map_err(|_| late(name))
        };
        try_join_all(Vec::from_iter(names.iter().map(confirm)))
            .await
            .map(drop)
    }

    /// Asking is quick. A node's pulse says the same within a second, if it cannot be asked.
    async fn confirmed_by(&self, name: &NodeName, revision: Revision) {
        let mut roster = self.roster.subscribe();
        let shown_by_etcd = async {
            loop {
                let member = roster
                    .borrow_and_update()
                    .get(name)
                    .cloned()
                    .unwrap_or_default();
                if member.pulse.enforced >= revision || !(member.live || self.has_vouched_for(name))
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
