//! Wireshark reads what we write, and we read what it writes.

use std::path::Path;
use std::process::Command;

use crate::samples::*;
use crate::*;

fn tshark(file: &[u8], folder: &Path, args: &str) -> Vec<u8> {
    let path = folder.join("capture");
    std::fs::write(&path, file).unwrap();
    let output = Command::new("tshark")
        .args(["-n", "-r"])
        .arg(path)
        .args(args.split(' '))
        .output()
        .expect("tshark");
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn a_decrypted_capture_opens_as_rtp_and_mcpt() {
    let folder = tempfile::tempdir().unwrap();
    // One file with a section for each link type.
    let mut joined = Vec::new();
    for version in [4, 6] {
        for (link, header) in links(version) {
            let frames = talk_burst()
                .0
                .into_iter()
                .map(|payload| [header.clone(), ip(version, &payload)].concat());
            joined.extend(decrypt(&pcap(link, frames), ""));
        }
    }
    let fields = tshark(
        &decrypt(&joined, KEY_FILE),
        folder.path(),
        "--enable-heuristic rtp_udp -o ip.check_checksum:true -o udp.check_checksum:true -T fields \
         -e udp.checksum.status -e rtp.payload -e rtcp.app.name -e rtcp.mcptt.granted_partys_id -e _ws.expert",
    );
    let control = format!("1\t\tMCPT\t{ENGINE}\t\n");
    let speech = format!("1\t{}\t\t\t\n", hex::encode("engine 7 on scene")).repeat(3);
    assert_eq!(
        String::from_utf8(fields).unwrap(),
        format!("{control}{speech}{control}").repeat(14)
    );
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn wiresharks_formats_give_the_same_report() {
    let (folder, file) = (tempfile::tempdir().unwrap(), capture(talk_burst().0));
    for format in ["pcapng", "nsecpcap"] {
        let converted = tshark(&file, folder.path(), &format!("-F {format} -w -"));
        assert_eq!(explain(&converted, KEY_FILE), explain(&file, KEY_FILE));
    }
}

#[test]
#[ignore = "needs tshark; run by scripts/outside-checks"]
fn wireshark_finds_the_decrypted_speech_in_each_of_our_tunnels() {
    let folder = tempfile::tempdir().unwrap();
    let tunnels = crate::mirrors::tunnelled(&ip(4, &talk_burst().0[1]));
    let (names, frames): (Vec<_>, Vec<_>) = tunnels.into_iter().unzip();
    let fields = tshark(
        &decrypt(&pcap(RAW_IP, frames), KEY_FILE),
        folder.path(),
        "-d udp.port==42000,rtp -d udp.port==7000,ip -d udp.port==8472,vxlan \
         -o ip.check_checksum:true -o udp.check_checksum:true -T fields -e rtp.payload -e _ws.expert",
    );
    let fields = String::from_utf8(fields).unwrap();
    assert_eq!(fields.lines().count(), names.len());
    for (name, line) in names.iter().zip(fields.lines()) {
        assert_eq!(line.trim(), hex::encode("engine 7 on scene"), "{name}");
    }
}
