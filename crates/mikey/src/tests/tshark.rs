//! Wireshark's reading of what we write.

use std::process::Command;

use super::*;

/// The fields that tshark finds in `message`, read from a file as a datagram to MIKEY's port.
fn dissect(message: &[u8], fields: &[&str]) -> Vec<String> {
    let folder = tempfile::tempdir().unwrap();
    let dump: String = message.iter().map(|byte| format!(" {byte:02x}")).collect();
    std::fs::write(folder.path().join("dump"), format!("000000{dump}\n")).unwrap();
    let run = |command: &mut Command| {
        let output = command
            .current_dir(&folder)
            .output()
            .expect("tshark and text2pcap installed");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    };
    run(Command::new("text2pcap").args(["-u", "2269,2269", "dump", "capture"]));
    let line = run(Command::new("tshark")
        .args(["-n", "-r", "capture", "-T", "fields"])
        .args(fields.iter().flat_map(|field| ["-e", field])));
    line.trim_end_matches('\n')
        .split('\t')
        .map(String::from)
        .collect()
}

fn assert_dissects(message: &[u8], expected: &[(&str, &str)]) {
    let (fields, values): (Vec<_>, Vec<_>) = expected
        .iter()
        .copied()
        .chain([("_ws.malformed", "")])
        .unzip();
    assert_eq!(dissect(message, &fields), values);
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_reads_an_i_message() {
    // Wireshark 4.0 does not step over a GENERIC-ID map.
    let session = SrtpSession {
        policy: 0,
        ssrc: 0xcafe_f00d,
        roc: 0,
    };
    let message = to_server(&full_builder().sessions(SessionMap::SrtpId(vec![session])));
    let csb_id = mcx_keys::guk_id(&key(), KeyId(0x0123_4567), SERVER);
    assert_dissects(
        &message,
        &[
            ("mikey.type", "26"),
            ("mikey.csb_id", &format!("0x{csb_id}")),
            ("mikey.srtp_id.ssrc", "0xcafef00d"),
            ("mikey.t.ntp", "Jan 15, 2027 08:00:00.000000000 UTC"),
            ("mikey.rand.data", &"05".repeat(16)),
            ("mikey.id.role", "1,2,6,7"),
            (
                "mikey.id.data",
                &[ENGINE, SERVER, "kms.example.org", "kms.example.org"].join(","),
            ),
            ("mikey.sp.encr_alg", "6"),
            ("mikey.sakke.idscheme", "2"),
            ("mikey.sakke.len", "273"),
            ("mikey.ext.type", "7,6"),
            ("mikey.sign.type", "2"),
            (
                "mikey.sign.data",
                &hex::encode(&message[message.len() - 129..]),
            ),
        ],
    );
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn tshark_reads_an_error_message() {
    let refused = to_server(&builder(KeyType::Csk));
    let answer =
        ErrorMessage::answering(&refused, ErrorNumber::INVALID_ID, Timestamp::from_unix(NOW));
    assert_dissects(
        &answer.to_bytes().unwrap(),
        &[
            ("mikey.type", "6"),
            ("mikey.csb_id", "0x21234567"),
            ("mikey.err.no", "7"),
        ],
    );
}
