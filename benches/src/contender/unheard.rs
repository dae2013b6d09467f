//! mcx with its listeners behind the null card, where nobody hears them.

use std::net::SocketAddr;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use mcx_keys::KeyType;
use mcx_loadgen::interrupt;
use mcx_loadgen::lab::{Api, Deployment, Key};
use mcx_loadgen::traffic::{Call, Generator, Member};
use mcx_srtp::Suite;
use serde_json::{Map, json};

use super::{Contender, ours};
use crate::case::Case;
use crate::null_card;
use crate::stage::Stage;

pub struct Unheard {
    pub deployment: Deployment,
    /// It has only the talkers.
    pub generator: Generator,
}

impl Unheard {
    pub(super) fn start(stage: &Stage, contender: Contender, case: Case) -> Result<Self> {
        let deployment = ours::deploy(stage, contender, case)?;
        let mut generator = stage.generator()?;
        let talker = generator.seats(1)?[0];
        let listeners = null_card::listeners(&stage.network, case.calls().listeners);
        for number in 0..case.calls().count {
            interrupt::check()?;
            generator.add(set_up(deployment.api(), case, number, talker, &listeners)?);
        }
        Ok(Self {
            deployment,
            generator,
        })
    }
}

fn set_up(
    api: &Api,
    case: Case,
    number: usize,
    talker: SocketAddr,
    listeners: &[SocketAddr],
) -> Result<Call> {
    let name = |name: &str| format!("sip:{name}.call-{number}@lab.example.org");
    let gmk = Key::random(KeyType::Gmk);
    api.put_group_key(&gmk, &name("group"))?;
    let changes_group = case.calls().second_group > 0;
    if changes_group {
        api.put_group_key(&Key::random(KeyType::Gmk), &name("other-group"))?;
    }

    let leg = |unit: &str, rtp| json!({ "user": name(unit), "rtp": rtp, "rtcp_mux": true });
    let gateway_key = || BASE64_STANDARD.encode(rand::random::<[u8; 28]>());
    let mut legs = Map::new();
    legs.insert("talker".into(), leg("talker", talker));
    for (seat, &address) in listeners.iter().enumerate() {
        let unit = format!("unit-{seat}");
        let mut leg = leg(&unit, address);
        if case.has_own_keys() {
            leg["stream"] = "single".into();
            leg["srtp"] = json!({
                "suite": Suite::Aes128Gcm.to_string(),
                "receive_key": gateway_key(),
                "send_key": gateway_key(),
            });
        } else if changes_group {
            leg["group"] = name("other-group").into();
        }
        legs.insert(unit, leg);
    }
    let body = json!({
        "group": name("group"), "floor_control": "none", "rtp_port_only": true, "legs": legs,
    });
    let relay = api.put_call(&format!("call-{number}"), &body)?.rtp;
    let member = Member {
        group: 0,
        relay_port: relay.port(),
    };
    let members = vec![member; listeners.len() + 1];
    Ok(Call::new(
        relay,
        members,
        vec![gmk.media_key(&name("talker"))],
    ))
}
