//! Encodings, and the limits on XML.

use mcx_documents::kms::Response;
use mcx_documents::{ErrorKind, MAX_SIZE, decode_text};

use crate::samples::{init, utf16};

#[test]
fn utf8_and_utf16_read_the_same_with_or_without_a_mark() {
    let text = "name = \"Süd 🚒\"\r\n";
    for form in [text.to_owned(), format!("\u{feff}{text}")] {
        assert_eq!(decode_text(form.as_bytes()).unwrap(), text);
        assert_eq!(decode_text(&utf16(&form, u16::to_le_bytes)).unwrap(), text);
        assert_eq!(decode_text(&utf16(&form, u16::to_be_bytes)).unwrap(), text);
    }
    assert_eq!(decode_text(b"").unwrap(), "");
}

#[test]
fn other_bytes_are_refused_with_their_line() {
    for (bytes, expected) in [
        (&b"a\nb\nS\xfcd"[..], "line 3: the text is not valid UTF-8"),
        (b"a\0\n\0b", "line 2: the text is not valid UTF-16LE"),
        (b"ab\n\0", "line 2: the text holds a NUL byte"),
        (b"\xff\xfe\0\0a\0\0\0", "line 1: the text is UTF-32"),
    ] {
        let message = decode_text(bytes).unwrap_err().to_string();
        assert_eq!(message, format!("{expected}; save it as UTF-8"));
    }
}

#[test]
fn xml_in_any_marked_or_declared_encoding_gives_the_same_result() {
    let declared = |label| format!("<?xml version='1.0' encoding='{label}'?>\n{}", init());
    let latin1 = declared("ISO-8859-1").chars().map(|c| c as u8).collect();
    let clean = Response::parse(init().as_bytes(), &[]).unwrap();
    for bytes in [
        latin1,
        utf16(&declared("UTF-16"), u16::to_le_bytes),
        utf16(&format!("\u{feff}{}", declared("UTF-8")), u16::to_be_bytes),
        declared("utf-16").into_bytes(),
        format!("\n\n{}", declared("UTF-8"))
            .replace('\n', "\r\n")
            .into_bytes(),
    ] {
        assert_eq!(Response::parse(&bytes, &[]).unwrap(), clean);
    }
    let unknown = Response::parse(declared("EBCDIC").as_bytes(), &[]).unwrap_err();
    assert!(
        unknown.to_string().contains("\"EBCDIC\" is unknown"),
        "{unknown}"
    );
}

#[test]
fn limits_are_enforced() {
    let attributes: String = (0..65).map(|i| format!(" a{i}='>'")).collect();
    let namespaces: String = (0..33)
        .map(|i| format!("<a xmlns:a{i}='u' xmlns:b{i}='u'>"))
        .collect();
    for (text, cause) in [
        ("<a>".repeat(100_000), "64 levels"),
        ("<a b='/>'>".repeat(65), "64 levels"),
        (format!("<a{attributes}/>"), "64 attributes"),
        (namespaces, "64 namespace declarations"),
        (format!("<a>{}</a>", "<b/>".repeat(500_000)), "500000 nodes"),
        (" ".repeat(MAX_SIZE + 1), "8 MiB"),
    ] {
        let error = Response::parse(text.as_bytes(), &[]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Limit, "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}

#[test]
fn dtds_entities_and_broken_markup_are_refused_with_their_line() {
    for (text, line, cause) in [
        (
            "<?xml version='1.0'?>\n<!DOCTYPE a [<!ENTITY e 'x'>]><a>&e;</a>",
            2,
            "DTDs",
        ),
        ("<a>\r\n\r\n&e;</a>", 3, "unknown entity"),
        ("<a>\n<b></c></a>", 2, "expected 'b'"),
        ("<a>\n<b>\n", 2, "cut short"),
    ] {
        let error = Response::parse(text.as_bytes(), &[]).unwrap_err();
        assert_eq!(error.line(), Some(line), "{error}");
        assert!(error.to_string().contains(cause), "{error}");
    }
}
