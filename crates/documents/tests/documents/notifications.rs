//! xcap-diff notifications.

use mcx_documents::Error;
use mcx_documents::gms::{Group, Item, Keys};

use crate::groups::{group, keys, read};
use crate::samples::*;

const SERVICE: &str = "group/list-service";
const ENGINE: &str = r#"*/*/list/entry[@uri="sip:engine-7@example.org"]"#;

fn version(etag: &str, group: Group) -> Group {
    Group {
        etag: Some(etag.into()),
        ..group
    }
}

fn apply(text: &str, to: &Group) -> Result<Group, Error> {
    match &read(text)[..] {
        [Item::Patch(patch)] => patch.apply(to),
        other => panic!("{other:?} from {text}"),
    }
}

#[test]
fn a_whole_group_comes_in_any_form() {
    let element = notification(&format!(
        "<element sel='{GROUP_SEL}/~~/group'>{GROUP}</element>"
    ));
    assert_eq!(read(&element), [Item::Group(group())]);
    for text in [
        patch(GROUP),
        patch(&format!("<replace sel='*'>{GROUP}</replace>")),
    ] {
        assert_eq!(read(&text), [Item::Group(version("2", group()))]);
    }
}

#[test]
fn a_patch_gives_what_the_edited_document_would() {
    let engine =
        r#"<entry uri="sip:engine-7@example.org"><gi:user-priority>3</gi:user-priority></entry>"#;
    let ladder = "<entry uri='sip:ladder/2@example.org'><gi:on-network-recvonly/></entry>";
    let regrouped = r#"gi:on-network-regrouped[@temporary-MCPTT-group-ID="sip:flood@example.org"]"#;
    for (operations, edited) in [
        (
            format!("<remove sel='{ENGINE}' ws='before'/>"),
            GROUP.replace(engine, ""),
        ),
        (
            format!("<replace sel='{ENGINE}'>{ladder}</replace>"),
            GROUP.replace(engine, ladder),
        ),
        (
            format!("<add sel='/{SERVICE}/list'>{ladder}</add>"),
            GROUP.replace("<list>", &format!("<list>{ladder}")),
        ),
        (
            format!("<add sel='*/*/list/entry[1]' pos='after'>{ladder}</add>"),
            GROUP.replace("<list>", &format!("<list>{ladder}")),
        ),
        (
            format!("<replace sel='{ENGINE}/gi:user-priority/text()'>9</replace>"),
            GROUP.replace(">3<", ">9<"),
        ),
        (
            format!("<remove sel='{ENGINE}/gi:user-priority'/>"),
            GROUP.replace(">3<", "><"),
        ),
        (
            format!("<add sel='{SERVICE}'><gi:on-network-disabled/></add>"),
            GROUP.replace("<list>", "<gi:on-network-disabled/><list>"),
        ),
        (
            format!("<remove sel='{SERVICE}/gi:protect-floor-control-signalling'/>"),
            GROUP.replace(">false<", ">true<"),
        ),
        (
            format!("<remove sel='{SERVICE}/{regrouped}'/>"),
            GROUP.replace("gi:on-network-regrouped", "v:gone"),
        ),
        (
            format!("<remove sel='{SERVICE}/ruleset/rule[1]'/>"),
            GROUP.into(),
        ),
        (
            "<remove xmlns:v='urn:example:vendor' sel='*/*/v:list'/>".into(),
            GROUP.into(),
        ),
        ("<body-not-changed/>".into(), GROUP.into()),
    ] {
        let [Item::Group(expected)] = &read(&edited)[..] else {
            panic!("{edited}")
        };
        let patched = apply(&patch(&operations), &version("1", group()));
        assert_eq!(
            patched.unwrap(),
            version("2", expected.clone()),
            "{operations}"
        );
    }
}

#[test]
fn rights_inside_extensions_are_patched() {
    let entry = "*/*/list/entry[@uri=\"sip:engine-7@example.org\"]";
    let operations = format!(
        "<add sel='*/*'><anyExt><on-network-disabled/></anyExt></add>\
         <add sel='{entry}/anyExt'><on-network-recvonly/></add>"
    );
    let patched = apply(&patch(&operations), &version("1", group())).unwrap();
    assert!(patched.disabled && patched.members["sip:engine-7@example.org"].receive_only);

    let operation = "<remove sel='*/*/anyExt/on-network-disabled'/>";
    let enabled = apply(&patch(operation), &version("1", patched.clone())).unwrap();
    assert!(!enabled.disabled);

    for parent in ["*/*", entry] {
        let removal = patch(&format!("<remove sel='{parent}/anyExt'/>"));
        let error = apply(&removal, &version("1", patched.clone())).unwrap_err();
        assert!(
            error.to_string().contains("may have held rights"),
            "{error}"
        );
        let unchanged = apply(&removal, &version("1", group())).unwrap();
        assert_eq!(unchanged.members, group().members);
    }
}

#[test]
fn an_element_can_stop_existing() {
    let sel =
        format!("{GROUP_SEL}/~~/{SERVICE}/list/entry%5b@uri=%22sip:recorder@example.org%22%5d");
    let patched = apply(
        &notification(&format!("<element sel='{sel}' exists='false'/>")),
        &group(),
    )
    .unwrap();
    assert_eq!(
        Vec::from_iter(patched.members.keys()),
        ["sip:engine-7@example.org"]
    );
}

#[test]
fn a_repeated_patch_is_harmless_and_a_missed_one_is_noticed() {
    let text = patch(&format!("<remove sel='{ENGINE}'/>"));
    assert_eq!(
        apply(&text, &version("2", group())).unwrap(),
        version("2", group())
    );
    let error = apply(&text, &version("0", group()))
        .unwrap_err()
        .to_string();
    assert!(
        error.contains("follows version 1, but we hold 0"),
        "{error}"
    );
    let text = patch(&format!(
        "<remove sel='{ENGINE}'/><add sel='{ENGINE}'><gi:on-network-recvonly/></add>"
    ));
    assert!(
        apply(&text, &group())
            .unwrap_err()
            .to_string()
            .contains("who is not a member")
    );
}

#[test]
fn keys_take_their_meaning_from_the_selector() {
    let query = "?xmlns(k=urn:3gpp:ns:mcpttGKTP:1.0)";
    let regrouped =
        r#"k:on-network-regrouped-GKTPs[@temporary-MCPTT-group-ID="sip:flood@example.org"]"#;
    let text = notification(&format!(
        "<element sel='{KEYS_SEL}/~~/{SERVICE}/k:GKTPs{query}'>{GKTPS}</element>
         <document sel='{KEYS_SEL}' previous-etag='1' new-etag='2'>
           <add sel='*/*/k:GKTPs/k:GMK-GKTPs/{regrouped}'><GKTP id='now'>011a0503</GKTP></add>
           <remove sel='*/*/k:GKTPs/k:GMK-GKTPs/k:GKTP[1]'/>
           <replace sel='*/*/k:GKTPs/k:MKFC-GKTPs/k:GKTP[@id=\"now\"]/text()'>011a0504</replace>
         </document>"
    ));
    let only = |index: usize| {
        Item::Keys(Keys {
            payloads: vec![keys().payloads.remove(index)],
            ..keys()
        })
    };
    let mut items = read(&text);
    assert!(
        matches!(items.remove(2), Item::Refused(error) if error.to_string().contains("k:GKTP[1] cannot be applied"))
    );
    assert_eq!(items, [Item::Keys(keys()), only(2), only(3)]);
}

#[test]
fn deleted_and_unrelated_documents_are_told_apart() {
    let other = "org.3gpp.mcptt.service-config/global/service-config.xml";
    let text = notification(&format!(
        "<document sel='{other}' new-etag='1'/><document sel='{GROUP_SEL}' previous-etag='2'/>"
    ));
    assert_eq!(
        read(&text),
        [
            Item::Unrelated(other.into()),
            Item::Removed("sip:fire@example.org".into())
        ]
    );
}

#[test]
fn what_cannot_be_applied_is_named() {
    let entry = |name: &str, sel: &str, rest: &str| {
        notification(&format!("<{name} sel='{sel}' {rest}</{name}>"))
    };
    for (text, cause) in [
        (
            entry("document", GROUP_SEL, "new-etag='1'>"),
            "fire%40example.org cannot be applied: it carries no content",
        ),
        (
            entry("attribute", GROUP_SEL, ">x"),
            "only documents and elements",
        ),
        (
            entry(
                "element",
                &format!("{KEYS_SEL}/~~/*/*/GKTPs"),
                "><EncryptedData/>",
            ),
            "decrypt the notification first",
        ),
        (
            entry(
                "document",
                "org.openmobilealliance.groups/users/a/b.xml",
                "previous-etag='1'>",
            ),
            "does not name the group",
        ),
        (
            patch("<remove sel='*/*/list/entry[2]'/>"),
            "*/*/list/entry[2] cannot be applied: a member must be selected by its uri",
        ),
        (
            patch("<remove sel='*/*/list/*[2]'/>"),
            "does not name an element",
        ),
        (
            patch("<remove sel='*/*/list/external'/>"),
            "cannot be applied",
        ),
        (
            patch("<remove sel='*/*/list/entry[@uri=\"a'/>"),
            "malformed sel",
        ),
        (
            patch(&format!("<replace sel='{ENGINE}/@uri'>sip:b</replace>")),
            "only elements and their text",
        ),
        (
            patch("<replace sel='*/*/list/text()'> </replace>"),
            "no text of its own",
        ),
        (patch("<replace sel='*/*/list'/>"), "carries no element"),
        (
            patch("<remove sel='*/*/on-network-regrouped/protect-media'/>"),
            "as a whole",
        ),
        (
            patch("<add sel='*/*'><new must-understand='true'/></add>"),
            "must-understand",
        ),
    ] {
        let items = read(&text);
        assert!(
            matches!(&items[..], [Item::Refused(error)] if error.to_string().contains(cause)),
            "{items:?} from {text}"
        );
    }
}
