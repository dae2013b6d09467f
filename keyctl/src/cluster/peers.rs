//! Requests to other nodes. They go to the API's own listener, with a token that is sealed under
//! the store key.

use std::sync::Arc;

use anyhow::{Context, anyhow};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use mcx_etcd::describe;
use reqwest::{Method, RequestBuilder, header};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use tokio::sync::watch;

use super::Roster;
use super::store::ClusterStore;
use super::token::{PeerToken, RequestDigest, Tokens};
use crate::model::NodeName;
use crate::problem::{Cause, Problem};

pub const PEER_HEADER: &str = "mcx-peer";

/// What only nodes ask of each other.
pub mod routes {
    pub const QUORUM: &str = "/peer/opinion";
    pub const ENFORCED: &str = "/peer/enforced";
    pub const INSPECT: &str = "/peer/inspect";
    pub const EVENTS: &str = "/peer/events";
}

/// A token opens only for the node and the route that it was sealed for.
fn purpose(node: &str, method: &Method, path: &str) -> String {
    format!("peer:{node} {method} {path}")
}

/// Makes requests to the other nodes, and checks the requests that they make.
pub struct Peers {
    /// This node's own name.
    name: NodeName,
    http: watch::Sender<reqwest::Client>,
    store: Arc<ClusterStore>,
    roster: watch::Receiver<Roster>,
    tokens: Tokens,
}

impl Peers {
    pub(super) fn new(
        name: NodeName,
        http: reqwest::Client,
        store: Arc<ClusterStore>,
        roster: watch::Receiver<Roster>,
    ) -> Self {
        Self {
            name,
            http: watch::Sender::new(http),
            store,
            roster,
            tokens: Tokens::new(),
        }
    }

    /// Has later requests made by `http`, which may trust other certificates.
    pub(super) fn set_http(&self, http: reqwest::Client) {
        self.http.send_replace(http);
    }

    /// A request to another node, in the name of `caller`.
    pub fn request(
        &self,
        node: &str,
        method: Method,
        target: &str,
        body: Bytes,
        caller: impl Serialize,
    ) -> anyhow::Result<RequestBuilder> {
        let base = self
            .roster
            .borrow()
            .get(node)
            .map(|member| member.heartbeat.url.clone());
        let url = reqwest::Url::parse(&format!("{}{target}", base.unwrap_or_default()));
        let url = url.with_context(|| format!("node {node} has not said where it is"))?;
        let digest = RequestDigest::new(url.query(), &body);
        let token = serde_json::to_vec(&self.tokens.issue(caller, digest))?;
        let token = self.store.seal(&purpose(node, &method, url.path()), &token);
        let request = self.http.borrow().request(method, url).body(body);
        Ok(request.header(PEER_HEADER, BASE64_STANDARD.encode(token)))
    }

    /// A request to one of the [`routes`] of another node.
    pub fn query(
        &self,
        node: &str,
        route: &str,
        query: &impl Serialize,
    ) -> anyhow::Result<RequestBuilder> {
        let body = serde_json::to_vec(query)?.into();
        let request = self.request(node, Method::POST, route, body, ())?;
        Ok(request.header(header::CONTENT_TYPE, "application/json"))
    }

    /// The caller that another node's token names. Once the body has been read, [`Self::redeem`]
    /// must follow.
    pub fn admit<T: DeserializeOwned>(
        &self,
        token: &[u8],
        method: &Method,
        path: &str,
    ) -> Result<T, Problem> {
        self.open(token, method, path).map(|token| token.caller)
    }

    /// Checks that a token was made for this very request, and has not been used before.
    pub fn redeem(
        &self,
        token: &[u8],
        method: &Method,
        path: &str,
        request: &RequestDigest,
    ) -> Result<(), Problem> {
        let token = self.open::<IgnoredAny>(token, method, path)?;
        let allow_unbound = !self.roster.borrow().is_all_current();
        self.tokens.redeem(&token, request, allow_unbound)
    }

    fn open<T: DeserializeOwned>(
        &self,
        token: &[u8],
        method: &Method,
        path: &str,
    ) -> Result<PeerToken<T>, Problem> {
        let open = || {
            let sealed = BASE64_STANDARD.decode(token).ok()?;
            let plain = self
                .store
                .unseal(&purpose(&self.name, method, path), &sealed)?;
            serde_json::from_slice(&plain).ok()
        };
        let stranger = || Cause::Unauthorized.because("this is not from a node of the cluster");
        let token = open().ok_or_else(stranger)?;
        self.tokens.check_age(&token)?;
        Ok(token)
    }

    pub async fn ask<R: DeserializeOwned>(
        &self,
        node: &str,
        route: &str,
        query: &impl Serialize,
    ) -> anyhow::Result<R> {
        let request = self.query(node, route, query)?;
        let answer = async { request.send().await?.error_for_status()?.json().await };
        answer.await.map_err(|error| anyhow!(describe(error)))
    }
}
