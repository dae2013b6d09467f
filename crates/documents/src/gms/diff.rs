//! xcap-diff notifications (RFC 5874, RFC 5875), brought down to operations on a document.

use super::patch::Edits;
use super::selector::{Application, Selector, Step, patch_path};
use super::vocabulary::{check_understood, children, clear_uri};
use super::{Item, Keys, keys};
use crate::error::excerpt;
use crate::xml::Element;
use crate::{Error, ErrorKind};

/// The most changes in a notification. Each may become an item, with a copy of its group's id.
const MAX_CHANGES: usize = 16_384;

/// One change, whichever form of notification it came in.
pub(super) struct Operation<'a> {
    /// The element that states it, for error messages.
    pub source: Element<'a>,
    /// From the root of the document.
    pub path: Vec<Step>,
    pub action: Action,
}

/// What an operation does to the part of the document that it selects.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Action {
    /// The children of `source` become children of the element at `path`.
    Add,
    /// The child of `source` takes the place of the element at `path`.
    Replace,
    /// The text of `source` becomes that of the element at `path`.
    SetText,
    Remove,
}

pub(super) fn read(root: Element) -> Result<Vec<Item>, Error> {
    let mut changes = root
        .children()
        .flat_map(|entry| entry.children().skip(1).chain([entry]));
    if let Some(extra) = changes.nth(MAX_CHANGES) {
        return Err(extra.error(
            ErrorKind::Limit,
            format!("is past the limit of {MAX_CHANGES} changes"),
        ));
    }
    if let Some(encrypted) = root.all("EncryptedData").next() {
        return Err(cannot_apply(encrypted, "decrypt the notification first"));
    }
    let entries = children(root)
        .map(|entry| read_entry(entry).unwrap_or_else(|error| vec![Item::Refused(error)]));
    Ok(entries.flatten().collect())
}

/// Names the thing that `source` selects, and why it stays as it is.
pub(super) fn cannot_apply(source: Element, why: &str) -> Error {
    let cause = match source.attribute("sel") {
        Some(sel) => format!("for {} cannot be applied: {why}", excerpt(sel)),
        None => format!("cannot be applied: {why}"),
    };
    source.error(ErrorKind::Unsupported, cause)
}

fn read_entry(entry: Element) -> Result<Vec<Item>, Error> {
    let selector = Selector::read(entry)?;
    let holds = |test: fn(Element) -> bool| entry.descendants().any(test);
    let is_keys = selector.application == Application::Keys
        || selector
            .path
            .iter()
            .any(|step| keys::is_container(&step.name))
        || holds(|element| keys::is_container(element.name()));
    let is_group =
        selector.application == Application::Groups || holds(|element| element.is("list-service"));
    if !is_keys && !is_group {
        if selector.group.is_some() {
            return Err(cannot_apply(entry, "the kind of document is not known"));
        }
        return Ok(vec![Item::Unrelated(excerpt(
            entry.attribute("sel").unwrap_or_default(),
        ))]);
    }
    let operations = operations(entry, selector.path)?;
    let named = operations
        .iter()
        .flatten()
        .find_map(|operation| operation.path.get(1)?.attribute("uri"));
    let group = match selector.group {
        None => named.map(|uri| clear_uri(entry, uri)).transpose()?,
        group => group,
    };
    if is_keys {
        let results = operations
            .into_iter()
            .map(|operation| read_keys(&operation?, group.clone()));
        return Ok(results
            .map(|keys| keys.map_or_else(Item::Refused, Item::Keys))
            .collect());
    }
    // Half of a patch would leave a document that the server never had.
    let mut edits = Edits::default();
    operations
        .into_iter()
        .try_for_each(|operation| edits.add(&operation?))?;
    Ok(vec![edits.finish(entry, group)?])
}

fn operations(entry: Element, path: Vec<Step>) -> Result<Vec<Result<Operation, Error>>, Error> {
    let whole = |path, action| {
        Ok(vec![Ok(Operation {
            source: entry,
            path,
            action,
        })])
    };
    if entry.is("element") {
        let gone = matches!(entry.attribute("exists"), Some("false" | "0"));
        return whole(
            path,
            if gone {
                Action::Remove
            } else {
                Action::Replace
            },
        );
    }
    if !entry.is("document") {
        return Err(cannot_apply(
            entry,
            "only documents and elements are followed",
        ));
    }
    match children(entry).next() {
        None if !entry.is_empty() => {
            Err(cannot_apply(entry, "its content is encrypted or not XML"))
        }
        None if entry.attribute("new-etag").is_none()
            && entry.attribute("previous-etag").is_some() =>
        {
            whole(path, Action::Remove)
        }
        None => Err(cannot_apply(
            entry,
            "it carries no content; fetch the document and send that",
        )),
        // Not in RFC 5874, but it saves a server's subscribers the fetch.
        Some(first)
            if first.is("group")
                || first.is("list-service")
                || keys::is_container(first.name()) =>
        {
            whole(path, Action::Replace)
        }
        Some(_) => Ok(children(entry)
            .filter(|child| !child.is("body-not-changed"))
            .map(patch_operation)
            .collect()),
    }
}

/// RFC 5261 §4.3 to §4.5.
fn patch_operation(source: Element) -> Result<Operation, Error> {
    let mut path = patch_path(source)?;
    let on_text = path.pop_if(|step| step.is("text()")).is_some();
    let on_attribute = source.attribute("type").is_some()
        || path
            .iter()
            .any(|step| step.name.contains(['@', '(']) || step.name.contains("::"));
    let beside = matches!(source.attribute("pos"), Some("before" | "after"));
    let action = match source.name() {
        _ if on_attribute => {
            return Err(cannot_apply(
                source,
                "only elements and their text can be patched",
            ));
        }
        "add" if source.children().next().is_some() => Action::Add,
        "replace" if on_text => Action::SetText,
        "replace" => Action::Replace,
        "remove" if !on_text => Action::Remove,
        _ => return Err(cannot_apply(source, "the operation is not supported")),
    };
    if action == Action::Add && beside && !on_text {
        path.pop();
    }
    Ok(Operation {
        source,
        path,
        action,
    })
}

impl<'a> Operation<'a> {
    /// The path of the element whose children change.
    pub fn parents(&self) -> &[Step] {
        match (self.action, self.path.split_last()) {
            (Action::Add, _) | (_, None) => &self.path,
            (_, Some((_, parents))) => parents,
        }
    }

    /// The elements that are put there, each with its name.
    pub fn content(&self) -> Result<Vec<(&str, Element<'a>)>, Error> {
        match (self.action, self.path.last()) {
            (Action::Remove, _) => Ok(Vec::new()),
            (Action::SetText, Some(step)) => Ok(vec![(&step.name, self.source)]),
            _ if self.source.children().next().is_none() => {
                Err(cannot_apply(self.source, "it carries no element"))
            }
            _ if self.source.all("EncryptedData").next().is_some() => Err(cannot_apply(
                self.source,
                "it is encrypted; decrypt the notification first",
            )),
            _ => Ok(children(self.source).map(|e| (e.name(), e)).collect()),
        }
    }
}

fn read_keys(operation: &Operation, group: Option<String>) -> Result<Keys, Error> {
    let source = operation.source;
    if operation.action == Action::Remove {
        return Err(cannot_apply(
            source,
            "a key stays until it expires or is revoked",
        ));
    }
    check_understood(source)?;
    let mut keys = Keys {
        group,
        payloads: Vec::new(),
    };
    keys.read_below(operation.parents(), &operation.content()?)?;
    if operation.action == Action::SetText {
        let (Some(payload), Some(step)) = (keys.payloads.first_mut(), operation.path.last()) else {
            return Err(cannot_apply(
                source,
                "only the text of a <GKTP> can be replaced",
            ));
        };
        payload.id = step.attribute("id").map(str::to_owned);
    }
    Ok(keys)
}
