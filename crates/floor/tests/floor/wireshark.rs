//! A message's values under the names that Wireshark gives them.

use mcx_floor::{Kind, Message};

/// Fields that describe the layout and not a value.
const LAYOUT: [&str; 9] = [
    "fld_id",
    "fld_len",
    "loc_type",
    "num_ssrc",
    "num_users",
    "user_id_len",
    "padding",
    "spare16",
    "length",
];

/// Short names and values, sorted.
pub type Values = Vec<(String, String)>;

/// Keeps the values among the fields of a dissection.
pub fn dissected<'a>(fields: impl Iterator<Item = (&'a str, &'a str)>) -> Values {
    let mut values: Values = fields
        .filter_map(|(name, value)| Some((name.strip_prefix("rtcp.")?, value)))
        .map(|(name, value)| {
            (
                name.trim_start_matches("app_data.")
                    .trim_start_matches("mcptt."),
                value,
            )
        })
        .filter(|(name, _)| !LAYOUT.contains(name))
        .map(|(name, value)| (name.into(), value.into()))
        .collect();
    values.sort();
    values
}

/// What [`dissected`] should give for a message.
pub fn expected(m: &Message<'_>) -> Values {
    fn text(value: Option<impl ToString>) -> Option<String> {
        value.map(|value| value.to_string())
    }
    let cause = match (m.kind, m.ack_required) {
        (Kind::Deny, false) => "rej_cause.floor_deny",
        (Kind::Revoke, _) => "rej_cause.floor_revoke",
        _ => "rej_cause",
    };
    let single = [
        ("version", text(Some(2))),
        ("pt", text(Some(204))),
        ("length_check", text(Some(1))),
        ("app.name", text(Some("MCPT"))),
        (
            "app.subtype",
            text(Some(m.kind.subtype() + 16 * u8::from(m.ack_required))),
        ),
        ("ssrc.identifier", Some(format!("{:#010x}", m.sender_ssrc))),
        ("priority", text(m.priority)),
        ("duration", text(m.duration_secs)),
        (cause, text(m.reject_cause)),
        ("rej_phrase", text(m.reject_phrase)),
        (
            "queue_pos_inf",
            text(m.queue_info.map(|info| info.position)),
        ),
        (
            "queue_pri_lev",
            text(m.queue_info.map(|info| info.priority)),
        ),
        ("granted_partys_id", text(m.granted_party)),
        ("perm_to_req_floor", text(m.may_request.map(u8::from))),
        ("user_id", text(m.user_id)),
        ("queue_size", text(m.queue_size)),
        ("msg_seq_num", text(m.sequence)),
        ("queued_user_id", text(m.queued_user_id)),
        ("source", text(m.source.map(|source| source.0))),
        ("msg_type", text(m.acked_subtype)),
        ("floor_ind", text(m.indicator.map(|bits| bits.0))),
        ("rtcp", text(m.ssrc)),
    ];
    let users = m.granted_users.iter().flat_map(|list| list.iter());
    let ssrcs = m.granted_ssrcs.iter().flat_map(|list| list.iter());
    let mut values: Values = single
        .into_iter()
        .chain(users.map(|user| ("user_id", text(Some(user)))))
        .chain(ssrcs.map(|ssrc| ("rtcp", text(Some(ssrc)))))
        .filter_map(|(name, value)| Some((name.into(), value?)))
        .collect();
    values.sort();
    values
}
