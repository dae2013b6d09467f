//! `mcx keyctl groups`.

use std::path::PathBuf;

use anyhow::bail;
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::Value;

use super::client::Target;
use super::manage::show;
use super::output::{self, Column};

const SUMMARY: &[Column] = &[
    ("GROUP", "/uri"),
    ("NAME", "/name"),
    ("MEMBERS", "/member_count"),
    ("LIMIT", "/max_participants"),
    ("DISABLED", "/disabled"),
    ("TEMPORARY", "/temporary"),
    ("VERSION", "/etag"),
];
const GROUP: &[Column] = &[
    ("Group", "/uri"),
    ("  name", "/name"),
    ("  version", "/etag"),
    ("  disabled", "/disabled"),
    ("  participants at most", "/max_participants"),
    ("  priority", "/policy/priority"),
    ("  protects media", "/policy/protect_media"),
    ("  protects floor control", "/policy/protect_floor_control"),
    ("  made of", "/constituents"),
    ("  part of", "/part_of"),
];
const MEMBER: &[Column] = &[
    ("MEMBER", "/uri"),
    ("PRIORITY", "/priority"),
    ("RECEIVE ONLY", "/receive_only"),
];
const OUTCOME: &[Column] = &[
    ("KIND", "/kind"),
    ("NAME", "/name"),
    ("STATUS", "/status"),
    ("KEY", "/key/key_id"),
    ("PROBLEM", "/problem/detail"),
];

#[derive(Debug, Args)]
pub struct Groups {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    action: Option<GroupAction>,
}

#[derive(Debug, Subcommand)]
enum GroupAction {
    /// List the groups whose documents are held. This is the default.
    List,
    /// Show a group's rules and members.
    Show {
        /// The group's URI.
        group: String,
    },
    /// Give the sidecar a group document, a document with group keys, or a notification.
    Add {
        /// The XML, alone or in a multipart body; - for standard input.
        file: PathBuf,
    },
    /// Forget a group's document, and with it the limits on its calls. Its keys stay.
    Remove {
        /// The group's URI.
        group: String,
    },
}

impl Groups {
    pub fn run(self) -> anyhow::Result<String> {
        let target = &self.target;
        let client = target.connect()?;
        match self.action.unwrap_or(GroupAction::List) {
            GroupAction::List => Ok(show(target, SUMMARY, &client.list("groups", &[])?.into())),
            GroupAction::Show { group } => {
                let group = client.call(Method::GET, &["groups", &group])?;
                Ok(match target.json {
                    true => output::json(&group),
                    false => describe(group),
                })
            }
            GroupAction::Add { file } => {
                let body = output::input(&file, mcx_documents::MAX_SIZE)?;
                let request = client.request(Method::POST, &["documents"])?;
                let reply = client.send(request.body(body.to_vec()))?;
                let text = show(target, OUTCOME, &reply["results"]);
                if reply["refused"] != 0 {
                    bail!(
                        "{}: not all of it was taken:\n{}",
                        file.display(),
                        text.trim_end()
                    );
                }
                Ok(text)
            }
            GroupAction::Remove { group } => {
                client.call(Method::DELETE, &["groups", &group])?;
                Ok(String::new())
            }
        }
    }
}

fn describe(mut group: Value) -> String {
    let regroups = group["regroups"].as_array().into_iter().flatten();
    let part_of: Value = regroups.map(|it| it["temporary_group"].clone()).collect();
    let mut members = Vec::new();
    for (uri, rights) in group["members"].as_object().into_iter().flatten() {
        let mut member = rights.clone();
        member["uri"] = uri.as_str().into();
        members.push(member);
    }
    group["part_of"] = part_of;
    let rules = output::fields(GROUP, &group);
    format!("{rules}\n{}", output::table(MEMBER, &members))
}
