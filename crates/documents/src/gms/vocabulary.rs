//! The rules that group documents and GKTP documents share (TS 24.481 7.2.8, 7.7.8).

use crate::error::excerpt;
use crate::xml::Element;
use crate::{Error, ErrorKind};

/// The elements of TS 24.481 7.2.2 and 7.7.2, many of which concern only call control.
const SPECIFIED: &str = "\
    GKTP GKTPs GMK-GKTPs MKFC-GKTPs on-network-regrouped-GKTPs \
    actions allow-MCPTT-emergency-alert allow-MCPTT-emergency-call allow-imminent-peril-call \
    allow-initiate-conference anyExt conditions constituent-MCPTT-group-ID \
    constituent-MCPTT-group-IDs display-name encoding entry group group-media identity \
    is-list-member join-handling level-within-group-hierarchy level-within-user-hierarchy list \
    list-service mcptt-speech off-network-IP-multicast-address off-network-PDN-type \
    off-network-ProSe-emergency-call-media-PPPP off-network-ProSe-emergency-call-signalling-PPPP \
    off-network-ProSe-imminent-peril-call-media-PPPP \
    off-network-ProSe-imminent-peril-call-signalling-PPPP off-network-ProSe-layer-2-group-id \
    off-network-ProSe-media-PPPP off-network-ProSe-relay-service-code \
    off-network-ProSe-signalling-PPPP off-network-hang-timer \
    off-network-in-progress-emergency-state-cancellation-timeout \
    off-network-in-progress-imminent-peril-state-cancellation-timeout \
    off-network-maximum-duration off-network-queue-usage \
    on-network-action-upon-expiration-of-timeout-for-acknowledgement-of-required-members \
    on-network-allow-conference-state on-network-allow-getting-affiliation-list \
    on-network-allow-getting-member-list on-network-disabled on-network-group-priority \
    on-network-hang-timer on-network-in-progress-emergency-state-cancellation-timeout \
    on-network-in-progress-imminent-peril-state-cancellation-timeout on-network-invite-members \
    on-network-max-participant-count on-network-maximum-duration \
    on-network-minimum-number-to-start on-network-recvonly on-network-regrouped \
    on-network-required on-network-temporary \
    on-network-timeout-for-acknowledgement-of-required-members owner participant-type \
    preferred-voice-encodings protect-floor-control-signalling protect-media \
    require-multicast-floor-control-signalling rule ruleset service supported-services \
    user-priority";

pub(super) const EXTENSIONS: &str = "anyExt";
pub(super) const TEMPORARY_GROUP: &str = "temporary-MCPTT-group-ID";

/// A vendor's extension is not mistaken for a standard element of the same local name.
pub(super) fn is_standard(element: Element) -> bool {
    element.namespace().is_none_or(is_standard_namespace)
}

/// Servers misspell namespaces with capitals, blanks and other schemes, so it is enough that one
/// names a standards body.
pub(super) fn is_standard_namespace(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(char::is_whitespace, "");
    let mut words = name.split(|c: char| !c.is_ascii_alphanumeric());
    let is_preamble = |word: &str| ["", "urn", "http", "https", "www"].contains(&word);
    (words.find(|word| !is_preamble(word)))
        .is_none_or(|word| ["3gpp", "oma", "openmobilealliance", "ietf"].contains(&word))
}

/// The standard elements in `parent`, with those inside an `anyExt` in its place. That is where
/// later releases put what they add, and where some servers put a user's rights.
pub(super) fn children(parent: Element) -> std::vec::IntoIter<Element> {
    let mut found = Vec::new();
    for child in parent.children() {
        if child.is(EXTENSIONS) {
            found.extend(children(child));
        } else if is_standard(child) {
            found.push(child);
        }
    }
    found.into_iter()
}

pub(super) fn has_child(parent: Element, name: &str) -> bool {
    children(parent).any(|child| child.is(name))
}

pub(super) fn list_service(root: Element) -> Result<Element, Error> {
    if root.is("list-service") {
        return Ok(root);
    }
    root.required("list-service")
}

/// An element that limits who may do what, and so must never be passed over.
struct Restriction {
    name: &'static str,
    /// The element in which it has its meaning.
    parent: &'static str,
}

const RESTRICTIONS: [Restriction; 4] = [
    Restriction {
        name: "on-network-disabled",
        parent: "list-service",
    },
    Restriction {
        name: "on-network-max-participant-count",
        parent: "list-service",
    },
    Restriction {
        name: "on-network-recvonly",
        parent: "entry",
    },
    Restriction {
        name: "user-priority",
        parent: "entry",
    },
];

fn restriction(element: Element) -> Option<&'static Restriction> {
    RESTRICTIONS.iter().find(|known| element.is(known.name))
}

/// Refuses a group document in which a restriction stands where it would not be read.
pub(super) fn check_restrictions_placed(root: Element) -> Result<(), Error> {
    for element in root.descendants() {
        let Some(Restriction { parent, .. }) = restriction(element) else {
            continue;
        };
        let around = element.ancestors().find(|outer| !outer.is(EXTENSIONS));
        let is_read =
            |outer: Element| outer.is(parent) && (is_standard(outer) || !outer.is("entry"));
        if !around.is_some_and(is_read) {
            return Err(element.invalid(format!("belongs in a standard <{parent}>")));
        }
    }
    Ok(())
}

/// Refuses all of `root` if an element in it is unknown and marked `must-understand`, or is a
/// restriction in a namespace that is not known.
pub(super) fn check_understood(root: Element) -> Result<(), Error> {
    let is_doubtful = |&element: &Element| restriction(element).is_some() && !is_standard(element);
    if let Some(element) = root.descendants().find(is_doubtful) {
        let namespace = excerpt(element.namespace().unwrap_or_default());
        return Err(element.invalid(format!(
            "is in the namespace \"{namespace}\", not in urn:3gpp:ns:mcpttGroupInfo:1.0"
        )));
    }
    let marked = |element: &Element| {
        element
            .attribute("must-understand")
            .is_some_and(|value| value == "1" || value.eq_ignore_ascii_case("true"))
    };
    let known = |element: Element| {
        is_standard(element) && SPECIFIED.split(' ').any(|name| element.is(name))
    };
    match root
        .descendants()
        .filter(marked)
        .find(|&element| !known(element))
    {
        Some(element) => Err(element.error(
            ErrorKind::Unsupported,
            "is marked must-understand and is not known, so the document is ignored",
        )),
        None => Ok(()),
    }
}

/// The user or group that an attribute names.
pub(super) fn uri(element: Element, attribute: &str) -> Result<String, Error> {
    let value = element.attribute(attribute);
    clear_uri(
        element,
        value.ok_or_else(|| element.invalid(format!("has no {attribute} attribute")))?,
    )
}

/// A protected URI (TS 33.179 9.3.4.3) would pass for a stranger, and end the real member's leg.
pub(super) fn clear_uri(element: Element, uri: &str) -> Result<String, Error> {
    if uri.contains(";iv=") && uri.contains(";key-id=") {
        return Err(element.error(
            ErrorKind::Unsupported,
            "has an encrypted URI; decrypt the document first",
        ));
    }
    Ok(element.bounded(uri)?.to_owned())
}
