//! The key file, as people write it.

use mcx_capture::{Keys, MAX_KEY_FILE_LEN};

use crate::samples::*;
use crate::*;

#[test]
fn a_file_from_windows_reads_the_same() {
    let capture = capture(talk_burst().0);
    let text = format!("\u{feff}# Löschzug Süd\n\n{KEY_FILE}")
        .replace("key ", " KEY\t")
        .replace('\n', " # note\r\n");
    let wide: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [text.as_bytes(), &wide] {
        let mut keys = Keys::default();
        keys.read(file).unwrap();
        let found = mcx_capture::explain(&capture[..], keys, None).unwrap();
        assert_eq!(found.to_string(), report(&capture, KEY_FILE).to_string());
    }
}

#[test]
fn hex_may_have_colons_blanks_prefixes_and_line_breaks() {
    let capture = capture(talk_burst().0);
    let spell = |hex: &str, prefix: &str, separator: &str, width: usize| {
        let groups = hex.as_bytes().chunks(width);
        let groups = groups.map(|group| format!("{prefix}{}", str::from_utf8(group).unwrap()));
        groups.collect::<Vec<_>>().join(separator)
    };
    for (prefix, separator, width) in [
        ("", ":", 2),
        ("", " ", 2),
        ("", " ", 8),
        ("0x", "", 32),
        ("0x", ", ", 2),
        ("", "\r\n  ", 15),
    ] {
        let word = |word: &str| match hex::decode(word) {
            Ok(_) => spell(word, prefix, separator, width),
            Err(_) => word.to_owned(),
        };
        let line = |line: &str| line.split(' ').map(word).collect::<Vec<_>>().join(" ") + "\n";
        let file: String = KEY_FILE.lines().map(line).collect();
        assert_eq!(
            explain(&capture, &file),
            explain(&capture, KEY_FILE),
            "{file}"
        );
    }
}

#[test]
fn a_fault_names_its_line_and_quotes_nothing() {
    let faults = [
        ("5ec2e75ec2e75ec2e75ec2e75ec2e700", "a line begins with"),
        ("key 0abc1234 5ec2e7", "KEY-ID KEY RAND"),
        (
            "key 5ec2e75ec2e75ec2e75ec2e75ec2e700 0abc1234 55",
            "8 hex digits",
        ),
        ("key 0abc1234 5ec2e7 55", "32 hex digits"),
        (
            "key 0abc1234 5ec2e75ec2e75ec2e75ec2e75ec2e700 55 5ec2e7",
            "may follow",
        ),
        (
            "key 0abc1234 5ec2e75ec2e75ec2e75ec2e75ec2e700 55 cs_id=256",
            "0 to 255",
        ),
        ("gateway 5ec2e7 AEAD_AES_128_GCM", "the suite must be"),
        ("gateway AEAD_AES_128_GCM 5ec2e7AA", "needs 28 bytes"),
        ("gateway AEAD_AES_128_GCM 5ec2e7!", "base64"),
    ];
    for (line, cause) in faults {
        let error = Keys::default()
            .read(format!("# keys\r\n\r\n{line}").as_bytes())
            .unwrap_err()
            .to_string();
        assert!(
            error.starts_with("line 3: ") && error.contains(cause) && !error.contains("5ec2e7"),
            "{error}"
        );
    }
}

#[test]
fn a_file_past_the_limit_is_refused() {
    let error = Keys::default()
        .read(&vec![b' '; MAX_KEY_FILE_LEN + 1])
        .unwrap_err();
    assert!(error.to_string().contains("over the limit"));
}

#[test]
fn an_empty_file_is_refused() {
    let error = Keys::default().read(b"# keys\n").unwrap_err();
    assert_eq!(error.to_string(), "the file holds no key or user");
}
