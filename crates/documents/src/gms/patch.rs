//! Changes to a group document, applied to what was kept of it.

use super::diff::{Action, Operation, cannot_apply};
use super::group::{MemberSetting, Setting};
use super::selector::Step;
use super::vocabulary::{EXTENSIONS, TEMPORARY_GROUP, check_understood, clear_uri};
use super::{Group, Item, Member};
use crate::error::excerpt;
use crate::xml::Element;
use crate::{Error, ErrorKind};

/// Elements that bear on media and hold others, so that a change inside them matters.
const STRUCTURES: [&str; 5] = [
    "list",
    "entry",
    "on-network-temporary",
    "on-network-regrouped",
    "supported-services",
];

/// The changes that one entry of a notification makes to one group.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Patch {
    group: String,
    previous_etag: Option<String>,
    new_etag: Option<String>,
    edits: Vec<Edit>,
}

/// One change to a group that affects its media.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Edit {
    Set(Setting),
    PutMember(String, Member),
    SetMember(String, MemberSetting),
    RemoveMember(String),
    LeaveTemporaryGroup(String),
    /// An `anyExt` goes: that of this member, or else the group's.
    DropExtensions(Option<String>),
}

impl Patch {
    /// The id of the group to apply it to.
    pub fn group(&self) -> &str {
        &self.group
    }

    /// The same changes, with each URI spelt as `group` spells it. `is_same` compares two URIs.
    pub fn respelt(&self, group: &Group, is_same: impl Fn(&str, &str) -> bool) -> Self {
        let respell = |uri: &mut String, held: Vec<&String>| {
            if !held.contains(&&*uri)
                && let Some(other) = held.into_iter().find(|other| is_same(uri, other))
            {
                uri.clone_from(other);
            }
        };
        let mut patch = self.clone();
        respell(&mut patch.group, vec![&group.uri]);
        for edit in &mut patch.edits {
            match edit {
                Edit::Set(_) | Edit::DropExtensions(None) => {}
                Edit::PutMember(uri, _)
                | Edit::SetMember(uri, _)
                | Edit::RemoveMember(uri)
                | Edit::DropExtensions(Some(uri)) => {
                    respell(uri, group.members.keys().collect());
                }
                Edit::LeaveTemporaryGroup(uri) => {
                    let regroups = group.regroups.iter();
                    respell(uri, regroups.map(|held| &held.temporary_group).collect());
                }
            }
        }
        patch
    }

    /// The group with all of the changes made. A patch that comes twice changes nothing more.
    ///
    /// Fails if the entity tags show that a notification was missed.
    pub fn apply(&self, group: &Group) -> Result<Group, Error> {
        let refusal = |why: String| {
            Error::new(
                ErrorKind::Invalid,
                format!("the patch for {} {why}", excerpt(&self.group)),
            )
        };
        if group.uri != self.group {
            return Err(refusal(format!("is not for {}", excerpt(&group.uri))));
        }
        if let (Some(held), Some(previous)) = (&group.etag, &self.previous_etag)
            && held != previous
        {
            if group.etag == self.new_etag {
                return Ok(group.clone());
            }
            let previous = excerpt(previous);
            let held = excerpt(held);
            return Err(refusal(format!(
                "follows version {previous}, but we hold {held}; send the whole document"
            )));
        }
        let mut group = group.clone();
        self.edits
            .iter()
            .try_for_each(|edit| edit.apply(&mut group))
            .map_err(refusal)?;
        group.etag.clone_from(&self.new_etag);
        Ok(group)
    }
}

impl Edit {
    fn apply(&self, group: &mut Group) -> Result<(), String> {
        match self {
            Self::Set(setting) => group.set(setting.clone())?,
            Self::PutMember(uri, member) => _ = group.members.insert(uri.clone(), *member),
            Self::RemoveMember(uri) => _ = group.members.remove(uri),
            Self::SetMember(uri, setting) => {
                let stranger = || format!("changes {}, who is not a member", excerpt(uri));
                group
                    .members
                    .get_mut(uri)
                    .ok_or_else(stranger)?
                    .set(*setting);
            }
            Self::LeaveTemporaryGroup(uri) => group
                .regroups
                .retain(|regroup| regroup.temporary_group != *uri),
            Self::DropExtensions(member) => {
                // Where a flag stood is not kept. One that stayed by mistake would mean silence.
                let is_silenced = match member {
                    Some(uri) => group.members.get(uri).is_some_and(|it| it.receive_only),
                    None => group.disabled,
                };
                if is_silenced {
                    return Err(
                        "takes away an <anyExt> that may have held rights; replace the \
                                element around it as a whole"
                            .into(),
                    );
                }
            }
        }
        Ok(())
    }
}

/// Gathers the operations of one entry.
#[derive(Default)]
pub(super) struct Edits {
    /// Set once an operation has given the whole document.
    whole: Option<Group>,
    removed: bool,
    edits: Vec<Edit>,
}

impl Edits {
    pub fn add(&mut self, operation: &Operation) -> Result<(), Error> {
        let source = operation.source;
        check_understood(source)?;
        let mut steps = operation.path.iter();
        let outer = ["group", "list-service"]
            .iter()
            .zip(&mut steps)
            .all(|(name, step)| step.is(name) || step.is("*"));
        if !outer || steps.any(|step| step.is("*")) {
            return Err(cannot_apply(
                source,
                "the path does not name an element of a group document",
            ));
        }
        let Some(parents) = operation.parents().get(2..) else {
            return self.replace_document(operation);
        };
        // What is inside `anyExt` means what it would outside.
        let parents: Vec<_> = (parents.iter().filter(|step| !step.is(EXTENSIONS)))
            .cloned()
            .collect();
        let parents = parents.as_slice();
        match (operation.action, operation.path.last()) {
            (Action::SetText, Some(step)) if is_structure(step) => {
                return Err(cannot_apply(source, "the element has no text of its own"));
            }
            (Action::Replace | Action::Remove, Some(step)) => {
                self.edits.extend(removal(source, parents, step)?)
            }
            _ => {}
        }
        for (name, element) in operation.content()? {
            self.edits
                .extend(edit(source, parents, name, Some(element))?);
        }
        Ok(())
    }

    fn replace_document(&mut self, operation: &Operation) -> Result<(), Error> {
        let whole = match operation.content()?.as_slice() {
            [] if operation.action == Action::Remove => None,
            [(_, root)] if root.is("group") || root.is("list-service") => Some(Group::read(*root)?),
            _ => {
                return Err(cannot_apply(
                    operation.source,
                    "it does not carry a <group> or a <list-service>",
                ));
            }
        };
        *self = Self {
            removed: whole.is_none(),
            whole,
            edits: Vec::new(),
        };
        Ok(())
    }

    pub fn finish(self, entry: Element, group: Option<String>) -> Result<Item, Error> {
        let etag = |name| {
            entry
                .attribute(name)
                .map(|tag| entry.bounded(tag).map(str::to_owned))
                .transpose()
        };
        let group = self.whole.as_ref().map(|whole| whole.uri.clone()).or(group);
        let patch = Patch {
            group: group.ok_or_else(|| cannot_apply(entry, "it does not name the group"))?,
            previous_etag: etag("previous-etag")?,
            new_etag: etag("new-etag")?,
            edits: self.edits,
        };
        Ok(match self.whole {
            Some(whole) => Item::Group(patch.apply(&whole)?),
            None if self.removed => Item::Removed(patch.group),
            None => Item::Patch(patch),
        })
    }
}

fn is_structure(step: &Step) -> bool {
    STRUCTURES.iter().any(|name| step.is(name))
}

/// `parents` is the path below `list-service`.
fn removal(source: Element, parents: &[Step], step: &Step) -> Result<Option<Edit>, Error> {
    match (parents, step.attribute(TEMPORARY_GROUP)) {
        ([], Some(group)) if step.is("on-network-regrouped") => {
            Ok(Some(Edit::LeaveTemporaryGroup(clear_uri(source, group)?)))
        }
        ([], _) if step.is(EXTENSIONS) => Ok(Some(Edit::DropExtensions(None))),
        ([list, entry], _) if list.is("list") && entry.is("entry") && step.is(EXTENSIONS) => {
            Ok(Some(Edit::DropExtensions(Some(member_uri(source, entry)?))))
        }
        ([list], _) if list.is("list") && step.is("entry") => {
            Ok(Some(Edit::RemoveMember(member_uri(source, step)?)))
        }
        ([list], _) if list.is("list") && !step.is("display-name") => {
            Err(cannot_apply(source, "it is not an <entry>"))
        }
        _ => edit(source, parents, &step.name, None),
    }
}

/// What it means that the child called `name` is now `element`, or is gone. `None` for a part
/// of the document that does not bear on media.
fn edit(
    source: Element,
    parents: &[Step],
    name: &str,
    element: Option<Element>,
) -> Result<Option<Edit>, Error> {
    match parents {
        [] => Ok(Setting::read(name, element)?.map(Edit::Set)),
        [list] if list.is("list") => {
            let member = element.map(Member::read).transpose()?.flatten();
            Ok(member.map(|(uri, member)| Edit::PutMember(uri, member)))
        }
        [list, entry] if list.is("list") && entry.is("entry") => {
            match MemberSetting::read(name, element)? {
                Some(setting) => Ok(Some(Edit::SetMember(member_uri(source, entry)?, setting))),
                None => Ok(None),
            }
        }
        [first, ..] if is_structure(first) => Err(cannot_apply(
            source,
            "replace the element around it as a whole",
        )),
        _ => Ok(None),
    }
}

fn member_uri(source: Element, entry: &Step) -> Result<String, Error> {
    let by_position = || cannot_apply(source, "a member must be selected by its uri");
    clear_uri(source, entry.attribute("uri").ok_or_else(by_position)?)
}
