//! A radio's dealings with the sidecar: finding its call, joining it, and leaving.

use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde_json::{Value, json};

use super::PCMU;
use crate::lab::{Api, CallAddresses};

/// A call that a radio made, and that others were still in when it left, ends by itself.
const IDLE_TIMEOUT_S: u32 = 3600;
const WATCH_INTERVAL: Duration = Duration::from_secs(1);

/// What a radio has to know of a call.
#[derive(Deserialize)]
pub struct CallFacts {
    pub codec: Option<String>,
    pub floor_control: String,
    pub media: String,
    pub rtp: std::net::SocketAddr,
}

/// A radio's place in a call.
pub struct Membership<'a> {
    api: &'a Api,
    pub call: CallFacts,
    leg_path: String,
    has_made_call: bool,
}

impl<'a> Membership<'a> {
    /// Finds the call. If there is none and a `group` is given, makes one.
    pub fn open(api: &'a Api, call: &str, leg: &str, group: Option<&str>) -> Result<Self> {
        ensure!(
            !matches!(call, "" | "." | ".."),
            "{call:?} cannot be the id of a call"
        );
        let path = format!("/v1/calls/{}", utf8_percent_encode(call, NON_ALPHANUMERIC));
        let found = api.find(&path)?;
        let has_made_call = found.is_none();
        let reply = match found {
            Some(reply) => reply,
            None => {
                let missing = || format!("there is no call {call:?}; with --group URI it is made");
                let group = group.with_context(missing)?;
                let call =
                    json!({ "group": group, "codec": PCMU, "idle_timeout_s": IDLE_TIMEOUT_S });
                api.put(&path, &call)?
            }
        };
        Ok(Self {
            api,
            call: CallFacts::deserialize(&reply).context("the answer is not that of a sidecar")?,
            leg_path: format!("{path}/legs/{leg}"),
            has_made_call,
        })
    }

    /// Gives the addresses at which the relay takes the leg's packets.
    pub fn join(&self, leg: &Value) -> Result<CallAddresses> {
        let reply = self.api.put(&self.leg_path, leg)?;
        let mut relay = CallAddresses::deserialize(&reply["relay"])
            .context("the reply to the leg lacks the relay's addresses")?;
        if leg.get("floor").is_none() {
            relay.floor = None;
        }
        Ok(relay)
    }

    /// Gets a message when somebody else has ended the leg, which no packet would tell.
    pub fn watch(&self) -> Receiver<()> {
        let (sender, ended) = mpsc::channel();
        let api = self.api.clone();
        let path = self.leg_path.clone();
        thread::spawn(move || {
            // The call goes on while the sidecar is away.
            while !matches!(api.find(&path), Ok(None)) {
                thread::sleep(WATCH_INTERVAL);
            }
            sender.send(())
        });
        ended
    }

    /// Also ends the call, if the radio made it and nobody else is in it.
    pub fn leave(self) -> Result<()> {
        let path = format!(
            "{}/leave?end_if_empty={}",
            self.leg_path, self.has_made_call
        );
        self.api.post(&path, &Value::Null).map(drop)
    }
}
