use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::process::{Command, Stdio};

use mcx_loadgen::lab::Api;
use reqwest::Method;
use serde_json::json;

use super::mock::{Issuer, MockKms, now};
use super::site::*;

fn start(issuer: &Issuer, more: &str) -> Site {
    let secret = issuer.server.file("secret", "hush");
    let oidc = format!(
        "[oidc]\n{}client_id = \"mcx\"\nclient_secret_file = {secret:?}\n{more}",
        reach(&issuer.server, "issuer")
    );
    Site::start(MockKms::start(MONTH, 86_400), &oidc)
}

#[test]
fn a_jwt_gives_the_rights_of_its_scope_and_is_named_in_the_audit_log() {
    let issuer = Issuer::start();
    let site = start(&issuer, "leeway_s = 0");
    let bearer = |scope: &str, expiry: u64| {
        let token = issuer.sign(json!({ "sub": "as-1", "scope": scope, "exp": expiry }));
        Api::new(site.deployment.api().url(), &token, None).unwrap()
    };
    let key = json!({ "key": "11".repeat(16), "rand": "22".repeat(16) });
    for (api, reads, writes) in [
        (bearer("mcx:write", now() - 1), 401, 401),
        (bearer("3gpp:mcptt:ptt_server", now() + 3600), 403, 403),
        (bearer("mcx:read", now() + 3600), 200, 403),
        (bearer("mcx:write", now() + 3600), 200, 201),
    ] {
        answers(api.request(Method::GET, "/v1/keys"), reads, "");
        answers(
            api.request(Method::PUT, "/v1/keys/30000001").json(&key),
            writes,
            "",
        );
    }
    assert!(
        site.audit().contains(r#""by":"oidc:as-1""#),
        "{}",
        site.audit()
    );
    let description = site.deployment.api().get("/openapi.json").unwrap();
    assert!(description["paths"]["/v1/login"]["put"].is_object());

    // The stream ends with its token.
    eventually(|| {
        let events = bearer("mcx:read", now() + 2)
            .request(Method::GET, "/v1/events")
            .send();
        events.unwrap().text().unwrap().contains("events follow")
    });
}

#[test]
fn a_users_token_must_be_that_of_the_signer() {
    let issuer = Issuer::start();
    let site = start(&issuer, "require_user_token = true");
    eventually(|| site.metric("mcx_kms_successes_total") > 0.0);
    let with = |user: &str, expiry: u64| {
        let claims = json!({ "mcptt_id": user, "scope": "3gpp:mcptt:ptt_server", "exp": expiry });
        site.upload(USER)
            .header("MCX-User-Token", issuer.sign(claims))
    };
    answers(site.upload(USER), 403, "MCX-User-Token");
    answers(with(USER, now() - 60), 403, "expired");
    answers(
        with("sip:ladder-2@example.org", now() + 3600),
        403,
        "not by sip:ladder-2",
    );
    let named = with(MANAGER, now() + 3600).query(&[("user", USER)]);
    answers(named, 403, "is that of sip:gms");
    assert_eq!(
        site.deployment.api().get("/v1/keys").unwrap()["keys"],
        json!([])
    );
    answers(with(USER, now() + 3600), 201, USER);
}

/// Runs `mcx keyctl login`, and gives it the answer as a browser would, or by pasting.
fn log_in(site: &Site, redirect_uri: &str, pasted: bool) {
    let mut command = Command::new(MCX);
    command
        .args(["keyctl", "login"])
        .current_dir(site.deployment.folder());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let mut login = command.spawn().unwrap();
    let mut prompts = BufReader::new(login.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let url = prompts.find(|line| line.starts_with("https://")).unwrap();
    let state = url
        .split('&')
        .find(|pair| pair.starts_with("state="))
        .unwrap();
    if pasted {
        writeln!(
            login.stdin.as_ref().unwrap(),
            "{redirect_uri}?code=1&{state}"
        )
        .unwrap();
    } else {
        let browser = Api::new(redirect_uri, "none", None).unwrap();
        answers(browser.request(Method::GET, "?code=1&state=stray"), 404, "");
        answers(
            browser.request(Method::GET, &format!("?code=1&{state}")),
            200,
            "terminal",
        );
    }
    let output = login.wait_with_output().unwrap();
    assert_eq!(
        output.stdout,
        b"The sidecar is logged in as control-room.\n",
        "{:?}",
        Vec::from_iter(prompts)
    );
}

#[test]
fn one_login_keys_a_running_sidecar_and_outlives_restarts() {
    let issuer = Issuer::start();
    let free = TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap();
    let redirect_uri = format!("http://{free}/callback");
    let more = format!("grant = \"refresh_token\"\nredirect_uri = {redirect_uri:?}");
    let mut site = start(&issuer, &more);
    site.event(&["kms_failed", "mcx keyctl login"]);
    site.event(&["token_failed"]);
    answers(site.upload(USER), 503, "KMS");

    log_in(&site, &redirect_uri, false);
    site.event(&["kms_recovered"]);
    site.event(&["token_recovered"]);
    answers(site.upload(USER), 201, USER);
    log_in(&site, &redirect_uri, true);
    assert_eq!(site.audit().matches("logged_in").count(), 2);

    for number in [3, 4] {
        site.kms.state().token = Some(format!("access-{number}"));
        site.deployment.restart_keyctl().unwrap();
        eventually(|| site.metric("mcx_kms_successes_total") > 0.0);
        assert_eq!(issuer.state().issued, number);
    }
    assert!(!site.deployment.keyctl.log().contains("refresh-"));
}
