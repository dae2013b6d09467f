//! The commands that list, add and remove through the API.

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Subcommand};
use reqwest::Method;
use serde_json::{Map, Value};

use super::client::{Client, Target};
use super::open::read_message;
use super::output::{self, Column};

const MAX_BODY_LEN: usize = 16 << 20;

const KEY: &[Column] = &[
    ("ID", "/key_id"),
    ("TYPE", "/type"),
    ("STATE", "/state"),
    ("USER", "/user"),
    ("GROUPS", "/groups"),
    ("ACTIVATION", "/activation"),
    ("UNTIL", "/until"),
];
const CALL: &[Column] = &[
    ("ID", "/id"),
    ("GROUP", "/group"),
    ("MEDIA", "/media"),
    ("FLOOR CONTROL", "/floor_control"),
    ("RTP", "/rtp"),
    ("FLOOR", "/floor"),
    ("LEGS", "/leg_count"),
    ("TALKERS", "/status/talkers"),
    ("RECEIVED", "/status/received"),
    ("SENT", "/status/sent"),
    ("DROPS", "/status/drops"),
    ("CREATED", "/created"),
    ("LAST PACKET", "/last_packet"),
];
const LEG: &[Column] = &[
    ("LEG", "/id"),
    ("USER", "/user"),
    ("RTP", "/rtp"),
    ("FLOOR", "/floor"),
    ("LEARNT", "/status/learnt"),
    ("MEDIA KEY", "/status/media_key"),
    ("FLOOR KEY", "/status/floor_key"),
    ("RECEIVED", "/status/received"),
    ("SENT", "/status/sent"),
    ("DROPS", "/status/drops"),
    ("DIAGNOSIS", "/diagnosis"),
];

#[derive(Debug, Args)]
pub struct Keys {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    action: KeyAction,
}

#[derive(Debug, Subcommand)]
enum KeyAction {
    /// List keys, without their secrets.
    List {
        /// Only this type: gmk, pck, csk, spk, mkfc, mscck or musik.
        #[arg(long = "type", value_name = "TYPE")]
        key_type: Option<String>,
        /// Only this state: pending, active, retiring, expired or revoked.
        #[arg(long)]
        state: Option<String>,
        #[command(flatten)]
        owner: Owner,
    },
    /// Provision a key.
    Add {
        /// 8 hex digits, of which the first gives the type.
        key_id: String,
        /// JSON with "key", "rand" and any other field of the API; - for standard input.
        #[arg(long, value_name = "FILE")]
        from: PathBuf,
        #[command(flatten)]
        owner: Owner,
    },
    /// Revoke a key for good.
    Remove {
        /// 8 hex digits.
        key_id: String,
    },
}

#[derive(Debug, Args)]
struct Owner {
    /// The key's user.
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The key's group.
    #[arg(long, value_name = "URI")]
    group: Option<String>,
}

impl Owner {
    fn fields(self) -> Vec<(&'static str, Option<String>)> {
        vec![("user", self.user), ("group", self.group)]
    }
}

impl Keys {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        let reply = match self.action {
            KeyAction::List {
                key_type,
                state,
                owner,
            } => {
                let filter = [owner.fields(), vec![("type", key_type), ("state", state)]];
                client.list("keys", &filter.concat())?.into()
            }
            KeyAction::Add {
                key_id,
                from,
                owner,
            } => put(&client, &["keys", &key_id], Some(from), owner.fields())?,
            KeyAction::Remove { key_id } => client.call(Method::DELETE, &["keys", &key_id])?,
        };
        Ok(show(&self.target, KEY, &reply))
    }
}

#[derive(Debug, Args)]
pub struct Send {
    /// The message: binary, base64, hex, or text with an a=key-mgmt line; - for standard input.
    file: PathBuf,
    #[command(flatten)]
    owner: Owner,
    #[command(flatten)]
    target: Target,
}

impl Send {
    pub fn run(self) -> anyhow::Result<String> {
        let message = read_message(&self.file)?;
        let client = self.target.connect()?;
        let request = client.request(Method::POST, &["mikey"])?;
        let reply = client.send(request.query(&self.owner.fields()).body(message))?;
        Ok(show(&self.target, KEY, &reply))
    }
}

#[derive(Debug, Args)]
pub struct Calls {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    action: CallAction,
}

#[derive(Debug, Subcommand)]
enum CallAction {
    /// List calls.
    List,
    /// Show a call and its legs, with the likely cause of any trouble.
    Show {
        /// The call's id.
        call: String,
    },
    /// Make or change a call.
    Add {
        /// The call's id.
        call: String,
        /// The group whose GMK the legs use.
        #[arg(long, value_name = "URI")]
        group: Option<String>,
        /// verified or opaque.
        #[arg(long)]
        media: Option<String>,
        /// server, external or none.
        #[arg(long, value_name = "WHO")]
        floor_control: Option<String>,
        /// JSON with any field of the API; - for standard input.
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
    /// End a call.
    Remove {
        /// The call's id.
        call: String,
    },
}

impl Calls {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        let reply = match self.action {
            CallAction::List => client.list("calls", &[])?.into(),
            CallAction::Show { call } if !self.target.json => {
                let call = client.call(Method::GET, &["calls", &call])?;
                return Ok(super::show::call(&call));
            }
            CallAction::Show { call } => client.call(Method::GET, &["calls", &call])?,
            CallAction::Add {
                call,
                group,
                media,
                floor_control,
                from,
            } => {
                let fields = vec![
                    ("group", group),
                    ("media", media),
                    ("floor_control", floor_control),
                ];
                put(&client, &["calls", &call], from, fields)?
            }
            CallAction::Remove { call } => client.call(Method::DELETE, &["calls", &call])?,
        };
        let mut text = show(&self.target, CALL, &reply);
        let legs = legs_of(&reply);
        if !self.target.json && !legs.is_empty() {
            text += &format!("\n{}", output::table(LEG, &legs));
        }
        Ok(text)
    }
}

#[derive(Debug, Args)]
pub struct Legs {
    #[command(flatten)]
    target: Target,
    #[command(subcommand)]
    action: LegAction,
}

#[derive(Debug, Subcommand)]
enum LegAction {
    /// List the legs of a call.
    List {
        /// The call's id.
        call: String,
    },
    /// Add a leg, or replace one: fields that are not given get their defaults.
    Add {
        /// The call's id.
        call: String,
        /// The leg's id.
        leg: String,
        /// The member's MCPTT ID.
        #[arg(long, value_name = "URI")]
        user: Option<String>,
        /// Where the member receives media.
        #[arg(long, value_name = "IP:PORT")]
        rtp: Option<String>,
        /// Where the member receives floor messages.
        #[arg(long, value_name = "IP:PORT")]
        floor: Option<String>,
        /// JSON with any field of the API; - for standard input.
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
    /// Change some fields of a leg, and keep the others.
    Set {
        /// The call's id.
        call: String,
        /// The leg's id.
        leg: String,
        /// Any field of the API, as in priority=7 or multicast.ttl=4. Without a value, the field
        /// gets its default.
        #[arg(value_name = "FIELD=VALUE", required_unless_present = "from")]
        fields: Vec<String>,
        /// JSON with the fields to change; - for standard input.
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
    /// Remove a leg.
    Remove {
        /// The call's id.
        call: String,
        /// The leg's id.
        leg: String,
    },
}

impl Legs {
    pub fn run(self) -> anyhow::Result<String> {
        let client = self.target.connect()?;
        let reply = match self.action {
            LegAction::List { call } => {
                legs_of(&client.call(Method::GET, &["calls", &call])?).into()
            }
            LegAction::Add {
                call,
                leg,
                user,
                rtp,
                floor,
                from,
            } => {
                let fields = vec![("user", user), ("rtp", rtp), ("floor", floor)];
                put(&client, &["calls", &call, "legs", &leg], from, fields)?
            }
            LegAction::Set {
                call,
                leg,
                fields,
                from,
            } => {
                let mut body = Value::Object(read_object(from)?);
                for field in &fields {
                    assign(&mut body, field)?;
                }
                let request = client.request(Method::PATCH, &["calls", &call, "legs", &leg])?;
                client.send(request.json(&body))?
            }
            LegAction::Remove { call, leg } => {
                client.call(Method::DELETE, &["calls", &call, "legs", &leg])?
            }
        };
        Ok(show(&self.target, LEG, &reply))
    }
}

fn legs_of(call: &Value) -> Vec<Value> {
    let legs = call["legs"].as_object().into_iter().flat_map(Map::values);
    legs.cloned().collect()
}

/// Puts the JSON of `file`, with those of `fields` that were given laid over it.
fn put(
    client: &Client,
    path: &[&str],
    file: Option<PathBuf>,
    fields: Vec<(&str, Option<String>)>,
) -> anyhow::Result<Value> {
    let mut body = read_object(file)?;
    let given = fields
        .into_iter()
        .filter_map(|(name, v)| Some((name.into(), v?.into())));
    body.extend(given);
    client.send(client.request(Method::PUT, path)?.json(&body))
}

/// The JSON object in `file`, or an empty one.
fn read_object(file: Option<PathBuf>) -> anyhow::Result<Map<String, Value>> {
    let Some(file) = file else {
        return Ok(Map::new());
    };
    let object = mcx_keyctl::json::parse(&output::input(&file, MAX_BODY_LEN)?);
    object.with_context(|| file.display().to_string())
}

/// Sets a leg's field from `FIELD=VALUE`. The value is JSON if it can be, and otherwise a string.
fn assign(body: &mut Value, assignment: &str) -> anyhow::Result<()> {
    let split = assignment.split_once('=');
    let (path, text) = split.context("write each field as FIELD=VALUE, such as priority=7")?;
    let path = path.trim().replace('-', "_");
    let mut field = body;
    for name in path.split('.') {
        if !field.is_object() {
            *field = Map::new().into();
        }
        field = &mut field[name];
    }
    *field = match serde_json::from_str(text) {
        _ if text.is_empty() => Value::Null,
        Ok(value) if !mcx_keyctl::leg_field_takes_text(&path) => value,
        _ => text.into(),
    };
    Ok(())
}

pub fn show(target: &Target, columns: &[Column], reply: &Value) -> String {
    match reply {
        Value::Null => String::new(),
        _ if target.json => output::json(reply),
        Value::Array(rows) => output::table(columns, rows),
        row => output::table(columns, [row]),
    }
}
