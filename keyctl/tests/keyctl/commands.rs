//! The operator's commands.

use clap::Parser;
use mcx_cli::Command;
use mcx_mikey::{ErrorMessage, ErrorNumber, Timestamp};
use serde_json::{Value, json};

use crate::support::domain::*;
use crate::support::*;

#[derive(Parser)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

pub fn keyctl(line: &str) -> Result<String, String> {
    let cli = Cli::try_parse_from(["keyctl"].into_iter().chain(line.split(' '))).unwrap();
    cli.command.execute().map_err(|error| format!("{error:#}"))
}

/// Runs a command against the rig's sidecar.
pub fn keyctl_at(rig: &Rig, line: &str) -> Result<String, String> {
    let token = rig.path("api.token");
    keyctl(&format!(
        "{line} --url {} --token-file {}",
        rig.url(""),
        token.display()
    ))
}

/// Writes a vector's message and KMS documents, and gives the command that opens them.
fn open_command(rig: &Rig, input: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap().to_owned();
    let numbers = |kms: &Value| ["period", "offset"].map(|name| kms[name].as_u64().unwrap());
    let certificate = |kms: &Value| {
        let [period, offset] = numbers(kms);
        certificate_xml(
            &text(&kms["uri"]),
            period,
            offset,
            &text(&kms["z_public"]),
            &text(&kms["kpak"]),
            "",
        )
    };
    let (kms, message) = (&input["kms"], mcx_vectors::bytes(&input["message"]));
    let period = input["period_no"].as_u64().unwrap_or_else(|| {
        // A message that is cut short still has its timestamp, once it is padded to its length.
        let stamp = (0..=129).map(|missing| {
            let whole = [&message[..], &vec![0; missing]].concat();
            ErrorMessage::answering(&whole, ErrorNumber(0), Timestamp::from_ntp(0)).timestamp
        });
        let stamp = stamp.max_by_key(|stamp| stamp.ntp()).unwrap();
        let [period, offset] = numbers(kms);
        (stamp.unix() + 2_208_988_800 - offset) / period
    });
    let (user, rsk) = (text(&input["responder_uri"]), text(&input["responder_rsk"]));
    let external = input
        .get("initiator_kms")
        .map(certificate)
        .unwrap_or_default();
    let files = [
        rig.write("message", message),
        rig.write(
            "keys.xml",
            response(
                "KmsKeyProv",
                &key_set_xml(&text(&kms["uri"]), &user, period, &rsk, ""),
            ),
        ),
        rig.write("init.xml", response("KmsInit", &certificate(kms))),
        rig.write("cache.xml", response("KmsCertCache", &external)),
    ];
    format!("mikey open {}", files.join(" --kms "))
}

#[test]
fn mikey_open_agrees_with_every_vector() {
    let (rig, files) = (Rig::stopped(""), mcx_vectors::files("mikey"));
    let cases = files
        .iter()
        .flat_map(|(_, file)| file["vectors"].as_array().unwrap());
    let cases = Vec::from_iter(cases.filter(|case| case["kind"] == "i_message"));
    assert_eq!(files.is_empty(), cases.is_empty());
    for case in cases {
        let (name, command) = (&case["name"], open_command(&rig, &case["input"]));
        let result = keyctl(&format!("{command} --json --show-keys"));
        if case["class"] == "must_reject" {
            let error = result.unwrap_err();
            assert!(error.contains("/message: "), "{name}: {error}");
            continue;
        }
        let shown: Value =
            serde_json::from_str(&result.unwrap_or_else(|e| panic!("{name}: {e}"))).unwrap();
        let expect = &case["expect"];
        let expected = |field| {
            expect["stated"][field]
                .as_str()
                .or(expect["computed"][field].as_str())
                .unwrap()
        };
        let expected = ["key_type", "key_id", "key"].map(|field| expected(field).to_lowercase());
        assert_eq!(
            json!([shown["type"], shown["key_id"], shown["key"]]),
            json!(expected),
            "{name}"
        );
        if name == "gmk" {
            let table = keyctl(&command).unwrap();
            assert!(
                table.contains(&expected[1]) && !table.contains(&expected[2]),
                "{table}"
            );
        }
    }
}

#[test]
fn keys_calls_and_legs_are_managed() {
    let rig = Rig::with_identity("", "");
    let run = |line: &str| keyctl_at(&rig, line);
    let key = rig.write(
        "key.json",
        json!({"key": secret("00000001"), "rand": "09"}).to_string(),
    );
    assert!(
        run(&format!("keys add 00000001 --from {key} --group {FIRE}"))
            .unwrap()
            .contains("active")
    );
    let csk = rig.write("csk", message("20000001", 1, 0).by(ENGINE));
    assert!(run(&format!("mikey send {csk}")).unwrap().contains(ENGINE));
    assert!(
        run(&format!("calls add a/b --group {FIRE}"))
            .unwrap()
            .contains("127.0.0.1:20000")
    );
    run(&format!(
        "legs add a/b x\u{202e} --user {ENGINE} --rtp 127.0.0.1:5004"
    ))
    .unwrap();
    assert_eq!(run("keys remove 00000001").unwrap(), "");
    let shown = run("calls show a/b").unwrap();
    assert!(
        shown.contains("key 00000001 is revoked") && shown.contains("x\\u{202e}"),
        "{shown}"
    );
    let listed: Value = serde_json::from_str(&run("keys list --json --type gmk").unwrap()).unwrap();
    assert_eq!(
        (listed.as_array().unwrap().len(), &listed[0]["state"]),
        (1, &json!("revoked"))
    );
    run("legs remove a/b ..").unwrap_err();
    run("legs remove a/b x\u{202e}").unwrap();
    assert_eq!(run("legs list a/b --json").unwrap(), "[]\n");
    run("calls remove a/b").unwrap();
    assert_eq!(run("calls list").unwrap().lines().count(), 1);
    assert!(
        run("calls remove a/b")
            .unwrap_err()
            .contains("there is no call a/b")
    );
}

#[test]
fn groups_are_added_listed_shown_and_removed() {
    let rig = Rig::new("");
    let run = |line: &str| keyctl_at(&rig, line);
    for (group, rest) in [
        (POLICE, "<on-network-disabled/>"),
        (FIRE, "<display-name>Süd</display-name>"),
    ] {
        let member = format!("<entry uri='{ENGINE}'><user-priority>3</user-priority></entry>");
        let document =
            format!("<list-service uri='{group}'><list>{member}</list>{rest}</list-service>");
        let added = run(&format!("groups add {}", rig.write("group.xml", document))).unwrap();
        assert!(added.contains(group) && added.contains("201"), "{added}");
    }
    let words = |text: String| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let listed = words(run("groups").unwrap());
    let rows = format!("{FIRE} Süd 1 - false false - {POLICE} - 1 - true false -");
    assert!(listed.ends_with(&rows), "{listed}");
    let shown = words(run(&format!("groups show {FIRE}")).unwrap());
    assert!(shown.ends_with(&format!("{ENGINE} 3 false")), "{shown}");

    assert_eq!(rig.get("/v1/groups?limit=1").is(200)["next"], FIRE);
    let rest = rig.get(&format!("/v1/groups?after={FIRE}")).is(200);
    assert_eq!(
        json!([rest["groups"][0]["uri"], rest["next"]]),
        json!([POLICE, null])
    );

    let refused = "<xcap-diff><document sel='org.openmobilealliance.groups/x'/></xcap-diff>";
    let error = run(&format!("groups add {}", rig.write("diff.xml", refused))).unwrap_err();
    assert!(error.contains("carries no content"), "{error}");
    run(&format!("groups remove {FIRE}")).unwrap();
    assert!(!run("groups list").unwrap().contains(FIRE));
}

#[test]
fn tls_is_served_and_checked() {
    let mut rig = Rig::stopped("tls_certificate_file = 'api.crt'\ntls_key_file = 'api.key'");
    let [ours, other] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap());
    rig.write("api.crt", ours.cert.pem());
    rig.write("api.key", other.signing_key.serialize_pem());
    assert!(rig.start_error().contains("api.key"));
    rig.write("api.key", ours.signing_key.serialize_pem());
    rig.restart();
    let url = rig.url("").replace("http:", "https:");
    let list = |trust: String| keyctl(&format!("keys list --json --url {url} {trust}"));
    assert_eq!(
        list(format!("--config {}", rig.path("keyctl.toml").display())).unwrap(),
        "[]\n"
    );
    let (token, wrong) = (
        rig.path("api.token"),
        rig.write("other.crt", other.cert.pem()),
    );
    let error = list(format!(
        "--token-file {} --ca-file {wrong}",
        token.display()
    ))
    .unwrap_err();
    assert!(error.contains("certificate"), "{error}");
    assert!(rig.http.get(rig.url("/healthz")).send().is_err());
}
