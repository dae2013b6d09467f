//! What a group document says that bears on media (TS 24.481 7.2.8).
//!
//! Reading a document and patching one both go through [`Setting`] and [`MemberSetting`], so
//! the two cannot disagree on a meaning or a default.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::mem::discriminant;

use serde::{Deserialize, Serialize};

use super::vocabulary::{
    TEMPORARY_GROUP, check_restrictions_placed, check_understood, children, clear_uri, has_child,
    list_service, uri,
};
use crate::error::excerpt;
use crate::xml::Element;
use crate::{Error, ErrorKind};

const MCPTT_ICSI: &str = "urn:urn-7:3gpp-service.ims.icsi.mcptt";
/// Several are allowed, though a group is as a rule in one temporary group at a time.
const MAX_REGROUPS: usize = 64;

/// What a group document says about a group's calls: who may join, and under which rules.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    /// The MCPTT group ID.
    pub uri: String,
    pub name: Option<String>,
    /// The version of the document, if it came in a notification.
    pub etag: Option<String>,
    /// By MCPTT ID. In a temporary group these are the constituent **groups**.
    pub members: BTreeMap<String, Member>,
    pub disabled: bool,
    pub max_participants: Option<u32>,
    pub policy: Policy,
    /// For a temporary group, the groups that it is made of.
    pub constituents: Option<Vec<String>>,
    /// The temporary groups that this group is now part of.
    pub regroups: Vec<Regroup>,
}

/// One user's rights in a group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Member {
    /// Higher wins; none is the lowest.
    pub priority: Option<u8>,
    pub receive_only: bool,
}

/// What a temporary group imposes on the groups in it, and any other group sets for itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Policy {
    /// Higher wins; none is the lowest.
    pub priority: Option<u8>,
    pub protect_media: bool,
    pub protect_floor_control: bool,
    /// Floor control also goes by multicast, and so needs an MKFC or a MuSiK.
    pub multicast_floor_control: bool,
}

/// Protection is required unless the document says otherwise.
impl Default for Policy {
    fn default() -> Self {
        Self {
            priority: None,
            protect_media: true,
            protect_floor_control: true,
            multicast_floor_control: false,
        }
    }
}

/// A temporary group, which joins several groups into one for a time.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Regroup {
    pub temporary_group: String,
    pub constituents: Vec<String>,
    pub policy: Policy,
}

impl Group {
    /// `root` is a `group` or its `list-service`.
    pub(super) fn read(root: Element) -> Result<Self, Error> {
        check_understood(root)?;
        check_restrictions_placed(root)?;
        let service = list_service(root)?;
        // Real documents may lack `supported-services`, but without either this could be a GKTP
        // document with no keys, which must not pass for a group with no members.
        if !has_child(service, "list") && !has_child(service, "supported-services") {
            return Err(service.invalid("has no <list>, <supported-services> or <GKTPs>"));
        }
        let mut group = Self::read_settings(service)?;
        group.uri = uri(service, "uri")?;
        Ok(group)
    }

    fn read_settings(parent: Element) -> Result<Self, Error> {
        let mut group = Self::default();
        let mut seen = HashSet::new();
        // The elements that MCPTT defines come last, and so override those of OMA.
        let (oma, own): (Vec<_>, _) =
            children(parent).partition(|c| c.is("max-participant-count") || c.is("group-priority"));
        for child in oma.into_iter().chain(own) {
            let Some(setting) = Setting::read(child.name(), Some(child))? else {
                continue;
            };
            if !matches!(setting, Setting::Regroup(_) | Setting::Name(_))
                && !seen.insert(child.name())
            {
                return Err(child.invalid("is given twice"));
            }
            group
                .set(setting)
                .map_err(|cause| child.error(ErrorKind::Limit, cause))?;
        }
        Ok(group)
    }

    pub(super) fn set(&mut self, setting: Setting) -> Result<(), String> {
        match setting {
            Setting::Name(name) => self.name = name,
            Setting::Members(members) => self.members = members,
            Setting::Disabled(disabled) => self.disabled = disabled,
            Setting::MaxParticipants(count) => self.max_participants = count,
            Setting::Priority(priority) => self.policy.priority = priority,
            Setting::ProtectMedia(protect) => self.policy.protect_media = protect,
            Setting::ProtectFloorControl(protect) => self.policy.protect_floor_control = protect,
            Setting::MulticastFloorControl(used) => self.policy.multicast_floor_control = used,
            Setting::Constituents(groups) => self.constituents = groups,
            Setting::Regroup(None) => self.regroups.clear(),
            Setting::Regroup(Some(regroup)) => {
                self.regroups
                    .retain(|old| old.temporary_group != regroup.temporary_group);
                if self.regroups.len() >= MAX_REGROUPS {
                    return Err(format!(
                        "puts the group in more than {MAX_REGROUPS} temporary groups"
                    ));
                }
                self.regroups.push(regroup);
            }
        }
        Ok(())
    }
}

/// The meaning of one child of `list-service`, or of its absence.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Setting {
    Name(Option<String>),
    Members(BTreeMap<String, Member>),
    Disabled(bool),
    MaxParticipants(Option<u32>),
    Priority(Option<u8>),
    ProtectMedia(bool),
    ProtectFloorControl(bool),
    MulticastFloorControl(bool),
    Constituents(Option<Vec<String>>),
    Regroup(Option<Regroup>),
}

impl Setting {
    /// `None` for an element that does not bear on media.
    pub fn read(name: &str, element: Option<Element>) -> Result<Option<Self>, Error> {
        let value = element.filter(|element| !element.is_empty());
        let protect = || value.map_or(Ok(true), Element::boolean);
        Ok(Some(match name.to_ascii_lowercase().as_str() {
            "display-name" => Self::Name(value.map(Element::short_text).transpose()?),
            "list" => Self::Members(element.map(members).transpose()?.unwrap_or_default()),
            "on-network-disabled" => Self::Disabled(flag(element)?),
            // The shorter names are OMA's, which TS 36.579-1 uses.
            "on-network-max-participant-count" | "max-participant-count" => {
                Self::MaxParticipants(value.map(Element::number).transpose()?)
            }
            "on-network-group-priority" | "group-priority" => {
                Self::Priority(value.map(Element::number).transpose()?)
            }
            "protect-media" => Self::ProtectMedia(protect()?),
            "protect-floor-control-signalling" => Self::ProtectFloorControl(protect()?),
            "require-multicast-floor-control-signalling" => {
                Self::MulticastFloorControl(flag(element)?)
            }
            "on-network-temporary" => Self::Constituents(element.map(constituents).transpose()?),
            "on-network-regrouped" => Self::Regroup(element.map(regroup).transpose()?),
            "supported-services" => return value.map_or(Ok(()), check_service).map(|()| None),
            _ => return Ok(None),
        }))
    }
}

/// The meaning of one child of `entry`, or of its absence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum MemberSetting {
    Priority(Option<u8>),
    ReceiveOnly(bool),
}

impl MemberSetting {
    /// `None` for an element that does not bear on media.
    pub fn read(name: &str, element: Option<Element>) -> Result<Option<Self>, Error> {
        let value = element.filter(|element| !element.is_empty());
        Ok(match name.to_ascii_lowercase().as_str() {
            "user-priority" => Some(Self::Priority(value.map(Element::number).transpose()?)),
            "on-network-recvonly" => Some(Self::ReceiveOnly(flag(element)?)),
            _ => None,
        })
    }
}

impl Member {
    /// One child of `list`, with its URI. `None` for a child that names no member.
    pub(super) fn read(entry: Element) -> Result<Option<(String, Self)>, Error> {
        if ["list", "external", "entry-ref"]
            .iter()
            .any(|name| entry.is(name))
        {
            return Err(entry.error(
                ErrorKind::Unsupported,
                "is not supported: list each member as an <entry>",
            ));
        }
        if !entry.is("entry") {
            return Ok(None);
        }
        let mut member = Self::default();
        let mut seen = HashMap::new();
        for child in children(entry) {
            let Some(setting) = MemberSetting::read(child.name(), Some(child))? else {
                continue;
            };
            if *seen.entry(discriminant(&setting)).or_insert(setting) != setting {
                return Err(child.invalid("is given twice"));
            }
            member.set(setting);
        }
        Ok(Some((uri(entry, "uri")?, member)))
    }

    pub(super) fn set(&mut self, setting: MemberSetting) {
        match setting {
            MemberSetting::Priority(priority) => self.priority = priority,
            MemberSetting::ReceiveOnly(receive_only) => self.receive_only = receive_only,
        }
    }
}

fn members(list: Element) -> Result<BTreeMap<String, Member>, Error> {
    let mut members = BTreeMap::new();
    for entry in children(list) {
        if let Some((uri, member)) = Member::read(entry)?
            && *members.entry(uri.clone()).or_insert(member) != member
        {
            return Err(entry.invalid(format!("lists {} again, with other rights", excerpt(&uri))));
        }
    }
    Ok(members)
}

/// An element that means yes by being there, though some servers write a boolean in it.
fn flag(element: Option<Element>) -> Result<bool, Error> {
    match element {
        Some(element) if !element.text().is_empty() => element.boolean(),
        _ => Ok(element.is_some()),
    }
}

fn constituents(parent: Element) -> Result<Vec<String>, Error> {
    let ids = parent
        .all("constituent-MCPTT-group-IDs")
        .flat_map(|ids| ids.all("constituent-MCPTT-group-ID"));
    ids.map(|id| match id.text().as_str() {
        "" => Err(id.invalid("is empty or encrypted")),
        text => clear_uri(id, text),
    })
    .collect()
}

fn regroup(element: Element) -> Result<Regroup, Error> {
    Ok(Regroup {
        temporary_group: uri(element, TEMPORARY_GROUP)?,
        constituents: constituents(element)?,
        policy: Group::read_settings(element)?.policy,
    })
}

fn check_service(services: Element) -> Result<(), Error> {
    let is_mcptt = |service: Element| {
        service
            .attribute("enabler")
            .is_none_or(|icsi| icsi.eq_ignore_ascii_case(MCPTT_ICSI))
    };
    if services.all("service").any(is_mcptt) || has_child(services, "all-services-except") {
        return Ok(());
    }
    Err(services.error(ErrorKind::Unsupported, "does not include MCPTT"))
}
