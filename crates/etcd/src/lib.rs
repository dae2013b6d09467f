//! A client for etcd's JSON gateway.
//!
//! A request goes to the member that answered last, and to the next ones too if that fails or is
//! slow. So any request may be carried out twice, and callers make that harmless.

mod error;
mod http;
mod login;
mod wire;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use reqwest::{Response, Url, header};
use serde::Serialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

pub use self::error::Error;
use self::error::complaint;
pub use self::http::{Lines, describe};
pub use self::login::Login;
use self::login::Session;
pub use self::wire::{Entry, Event, Guard, Lease, Op, Outcome, Page, Revision, end_of};
use self::wire::{Streamed, Watched, base64};

/// Longer than an election takes with etcd's default settings.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(4);
const PAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// When a second member is asked. The time doubles for each further one.
const HEDGE_DELAY: Duration = Duration::from_millis(300);
/// A small request goes to a further member at least this often. One that was handed to a leader
/// which has stalled is lost, and has to be sent again soon after the election.
const LONGEST_HEDGE_DELAY: Duration = Duration::from_millis(600);
const SMALL_REQUEST_LEN: usize = 64 << 10;
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// Every node writes at least once a second, so a watch that is silent for longer is stuck.
const WATCH_SILENCE: Duration = Duration::from_secs(4);
const PAGE_ENTRIES: usize = 10_000;

/// A connection to all members of one etcd cluster.
pub struct Client {
    http: watch::Sender<reqwest::Client>,
    members: Vec<Url>,
    preferred: watch::Sender<usize>,
    login: Option<Login>,
    is_full: AtomicBool,
}

#[derive(Serialize)]
struct Transaction<'a> {
    compare: &'a [Guard],
    success: &'a [Op],
    failure: &'a [Op],
}

impl Client {
    /// `members` are the base URLs of etcd's members, of which there must be at least one.
    pub fn new(http: reqwest::Client, members: Vec<Url>, login: Option<Login>) -> Self {
        assert!(
            !members.is_empty(),
            "an etcd client needs a member to talk to"
        );
        Self {
            http: watch::Sender::new(http),
            members,
            preferred: watch::Sender::new(0),
            login,
            is_full: AtomicBool::new(false),
        }
    }

    /// Has later requests made by `http`, which may have other certificates.
    pub fn set_http(&self, http: reqwest::Client) {
        self.http.send_replace(http);
    }

    pub fn members(&self) -> &[Url] {
        &self.members
    }

    /// Whether etcd has refused a request for want of space, and has taken no write since.
    pub fn is_full(&self) -> bool {
        self.is_full.load(Ordering::Relaxed)
    }

    /// Whether this client has a user, but etcd's authentication is off.
    pub fn is_login_off(&self) -> bool {
        let session = self.login.as_ref().and_then(Login::session);
        matches!(session, Some(Session::NotNeeded))
    }

    /// Reads one key, as it is after every write that was answered before.
    pub async fn get(&self, key: &str) -> Result<Option<Entry>, Error> {
        let range = json!({ "key": base64(key) });
        let mut page: Page = self.call("kv/range", &range, REQUEST_TIMEOUT).await?;
        Ok(page.entries.pop())
    }

    /// As [`Self::get`], for the few keys under `prefix`.
    pub async fn get_all(&self, prefix: &str) -> Result<Page, Error> {
        let range = json!({ "key": base64(prefix), "range_end": base64(end_of(prefix)) });
        self.call("kv/range", &range, REQUEST_TIMEOUT).await
    }

    /// Carries out `then` if all guards hold, and `otherwise` if not.
    ///
    /// To only read, use [`Self::get`]. etcd 3.5.1 refuses a transaction without a write while it
    /// is full, and crashes if one is cancelled, as it is when another member answers first.
    pub async fn transact(
        &self,
        guards: &[Guard],
        then: &[Op],
        otherwise: &[Op],
    ) -> Result<Outcome, Error> {
        let transaction = Transaction {
            compare: guards,
            success: then,
            failure: otherwise,
        };
        let outcome: Outcome = self.call("kv/txn", &transaction, REQUEST_TIMEOUT).await?;
        if outcome.succeeded && then.iter().any(Op::is_put) {
            self.is_full.store(false, Ordering::Relaxed);
        }
        Ok(outcome)
    }

    /// A transaction without guards.
    pub async fn run(&self, ops: &[Op]) -> Result<Outcome, Error> {
        self.transact(&[], ops, &[]).await
    }

    /// Visits the keys under `prefix` in order, as they were at the revision that is returned.
    pub async fn scan(
        &self,
        prefix: &str,
        mut visit: impl FnMut(Entry) -> anyhow::Result<()>,
    ) -> anyhow::Result<Revision> {
        let mut from = prefix.to_owned();
        let mut revision = 0;
        loop {
            let range = json!({
                "key": base64(&from), "range_end": base64(end_of(prefix)),
                "limit": PAGE_ENTRIES, "revision": revision,
            });
            let page: Page = self.call("kv/range", &range, PAGE_TIMEOUT).await?;
            if revision == 0 {
                revision = page.header.revision;
            }
            if let Some(last) = page.entries.last() {
                from = format!("{}\0", last.key);
            }
            page.entries.into_iter().try_for_each(&mut visit)?;
            if !page.more {
                return Ok(revision);
            }
        }
    }

    /// Discards the history before `revision`, unless that has been done.
    pub async fn compact(&self, revision: Revision) -> Result<(), Error> {
        let request = json!({ "revision": revision });
        let answer = self.call::<IgnoredAny>("kv/compaction", &request, REQUEST_TIMEOUT);
        match answer.await {
            Err(error) if error.says("has been compacted") => Ok(()),
            answer => answer.map(drop),
        }
    }

    /// etcd gives a longer lease if this one is too short for its elections.
    pub async fn grant(&self, seconds: u32) -> Result<Lease, Error> {
        let request = json!({ "TTL": seconds });
        self.call("lease/grant", &request, REQUEST_TIMEOUT).await
    }

    pub async fn renew(&self, lease: u64, time_limit: Duration) -> Result<Lease, Error> {
        let request = json!({ "ID": lease.to_string() });
        let answer = self.call::<Streamed<Lease>>("lease/keepalive", &request, time_limit);
        Ok(answer.await?.result)
    }

    pub async fn revoke(&self, lease: u64) -> Result<(), Error> {
        let request = json!({ "ID": lease.to_string() });
        let answer = self.call::<IgnoredAny>("lease/revoke", &request, REQUEST_TIMEOUT);
        answer.await.map(drop)
    }

    /// Gives `take` what happens under `prefix` after revision `seen`, in whole revisions, across
    /// lost connections and members. Returns when what comes next was compacted away.
    pub async fn follow(&self, prefix: &str, mut seen: Revision, take: impl Fn(Vec<Event>)) {
        let mut preferred = self.preferred.subscribe();
        loop {
            let member = *preferred.borrow_and_update();
            tokio::select! {
                ended = self.watch(member, prefix, &mut seen, &take) => match ended {
                    Ok(()) => return,
                    Err(error) => tracing::debug!("the watch on etcd ended: {error:#}"),
                },
                _ = preferred.changed() => continue,
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn watch(
        &self,
        member: usize,
        prefix: &str,
        seen: &mut Revision,
        take: &impl Fn(Vec<Event>),
    ) -> anyhow::Result<()> {
        let request = json!({ "create_request": {
            "key": base64(prefix), "range_end": base64(end_of(prefix)), "start_revision": *seen + 1,
        }});
        let opening = self.send(member, "watch", request.to_string().into());
        let mut lines = Lines::new(timeout(WATCH_SILENCE, opening).await??, WATCH_SILENCE);
        loop {
            let Streamed::<Watched> { result } = serde_json::from_slice(&lines.next().await?)?;
            if result.compact_revision > 0 {
                return Ok(());
            }
            if result.canceled {
                if let Some(login) = &self.login {
                    login.set_session(None);
                }
                anyhow::bail!(result.cancel_reason);
            }
            if let Some(last) = result.events.last() {
                *seen = last.entry.revision;
                take(result.events);
            }
        }
    }

    async fn call<R: DeserializeOwned>(
        &self,
        method: &str,
        request: &impl Serialize,
        time_limit: Duration,
    ) -> Result<R, Error> {
        let body = Bytes::from(serde_json::to_vec(request).expect("it has only string keys"));
        let first = *self.preferred.borrow();
        let mut delay = HEDGE_DELAY;
        let is_small = body.len() <= SMALL_REQUEST_LEN && time_limit < PAGE_TIMEOUT;
        let mut failures = BTreeMap::new();
        let ask_around = async {
            let mut tries = FuturesUnordered::new();
            let mut turn = 0;
            loop {
                let member = (first + turn) % self.members.len();
                let body = body.clone();
                tries.push(async move { (member, self.ask(member, method, body).await) });
                turn += 1;
                match timeout(delay, tries.next()).await {
                    Ok(Some((member, Err(Error::Unreachable(cause))))) => {
                        failures.insert(member, cause);
                        if turn >= self.members.len() {
                            sleep(RETRY_PAUSE).await;
                        }
                    }
                    Ok(Some((member, answer))) => {
                        self.prefer(member, first);
                        return answer;
                    }
                    _ if is_small => delay = LONGEST_HEDGE_DELAY.min(delay * 2),
                    _ => delay *= 2,
                }
            }
        };
        let Ok(answer) = timeout(time_limit, ask_around).await else {
            let causes: Vec<_> = failures.into_values().collect();
            return Err(Error::Unreachable(if causes.is_empty() {
                format!("no answer in {time_limit:?}")
            } else {
                causes.join("; ")
            }));
        };
        if matches!(answer, Err(Error::Full(_))) {
            self.is_full.store(true, Ordering::Relaxed);
        }
        answer
    }

    fn prefer(&self, member: usize, instead_of: usize) {
        self.preferred.send_if_modified(|preferred| {
            let changes = *preferred == instead_of && member != instead_of;
            if changes {
                *preferred = member;
            }
            changes
        });
    }

    async fn ask<R: DeserializeOwned>(
        &self,
        member: usize,
        method: &str,
        body: Bytes,
    ) -> Result<R, Error> {
        let answer = self.send(member, method, body).await?.bytes().await?;
        // A stream tells of its failure in the body.
        serde_json::from_slice(&answer).map_err(|_| Error::Unreachable(complaint(&answer)))
    }

    async fn send(&self, member: usize, method: &str, body: Bytes) -> Result<Response, Error> {
        let Some(login) = &self.login else {
            return self.post(member, method, body, None).await;
        };
        let session = match login.session() {
            Some(session) => session,
            None => self.log_in(member, login).await?,
        };
        match self.post(member, method, body, session.token()).await {
            Err(Error::Refused(why)) if Session::has_ended(&why) => {
                login.set_session(None);
                Err(Error::Unreachable(why))
            }
            answer => answer,
        }
    }

    async fn log_in(&self, member: usize, login: &Login) -> Result<Session, Error> {
        let answer = self.post(member, "auth/authenticate", login.request().into(), None);
        let session = match answer.await {
            Err(error) if error.says("authentication is not enabled") => Session::NotNeeded,
            answer => {
                let answer: Value = answer?.json().await?;
                Session::Token(answer["token"].as_str().unwrap_or_default().into())
            }
        };
        login.set_session(Some(session.clone()));
        Ok(session)
    }

    async fn post(
        &self,
        member: usize,
        method: &str,
        body: Bytes,
        token: Option<&str>,
    ) -> Result<Response, Error> {
        let base = self.members[member].as_str().trim_end_matches('/');
        let url = format!("{base}/v3/{method}");
        let mut request = self.http.borrow().post(url).body(body);
        if let Some(token) = token {
            request = request.header(header::AUTHORIZATION, token);
        }
        // A member that has no leader then fails at once, and ends its watches.
        let request = request.header("grpc-metadata-hasleader", "true");
        let response = request.send().await?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(Error::from_reply(base, status, &response.bytes().await?))
    }
}
