//! What call control says of a leg's part in floor control, beyond its priority.

use mcx_link::{FloorOptions, Role};

use super::leg::require;
use crate::model::{CallRecord, LegOptions, Uri};
use crate::problem::Problem;

/// A field of a floor message has one byte for its length.
const MAX_ALIAS_LEN: usize = 255;

/// Checks the options of a leg with this `role`, and applies the call's list of multi-talkers.
pub fn resolve(
    call: &CallRecord,
    options: &LegOptions,
    role: &Role,
) -> Result<FloorOptions, Problem> {
    let alias = options.alias.as_ref().map(Uri::shared);
    let fits = alias
        .as_ref()
        .is_none_or(|text| text.len() <= MAX_ALIAS_LEN);
    require(fits, "alias", "a floor message holds at most 255 bytes")?;
    let is_plain_gateway = *role == Role::Member
        && options.srtp.is_some()
        && options.user.is_none()
        && options.controller != Some(true)
        && options.connect.is_none();
    let detail = "needs srtp, and is not for a user, a trunk, a controller or a multicast leg";
    require(!options.recorder || is_plain_gateway, "recorder", detail)?;
    let is_unlisted = |listed: &Vec<Uri>| {
        let user = options.user.as_ref();
        *role == Role::Member && user.is_none_or(|user| !listed.contains(user))
    };
    Ok(FloorOptions {
        emergency: options.emergency,
        alias,
        anonymous: options.anonymous,
        initiator: options.initiator,
        may_cancel_queued: options.may_cancel_queued,
        may_revoke: options.may_revoke,
        recorder: options.recorder,
        never_multi_talker: call.multi_talkers.as_ref().is_some_and(is_unlisted),
    })
}
