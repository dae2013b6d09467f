//! The web console, in a real browser and by keyboard alone.

mod browser;

use std::time::Instant;

use self::browser::{Browser, DOWN, ENTER, ESCAPE, UP};
use crate::harness::*;
use crate::kms::mock::{Issuer, now};

const CALL_LINKS: &str = "table[aria-label=Calls] a";
const LEG_ROWS: &str = "table[aria-label=Legs] tbody tr";
const BURST_ROWS: &str = "table[aria-label='Latest talk bursts'] tbody tr";
const NO_COMPLAINTS: [&str; 0] = [];

fn signed_in(site: &Site, token: &str) -> Browser {
    let browser = Browser::start();
    browser.open(&format!("{}/console/#token={token}", site.api.url()));
    browser.shows("h1", &["Calls"]);
    browser
}

#[track_caller]
fn lists(browser: &Browser, calls: &[&str]) {
    wait_until(&format!("the calls {calls:?}"), || {
        browser.texts(CALL_LINKS) == calls
    });
}

#[test]
#[ignore = "needs chromium and chromium-driver; run by scripts/outside-checks"]
fn an_operator_finds_a_call_grants_revokes_and_ends_a_leg() {
    let mut site = Site::running(Backend::Auto);
    let gmk = site.group_key(FIRE);
    let [mut engine, mut ladder, mut medic] = site.radios(&gmk);
    ladder.options["queueing"] = true.into();
    let call = site.call(
        "incident",
        json!({}),
        [&mut engine, &mut ladder, &mut medic],
    );
    let stranger =
        json!({ "user": "sip:tanker@example.org", "rtp": "127.0.0.1:9", "floor": "127.0.0.1:11" });
    site.put(&call.leg_path("tanker"), stranger);
    site.put("/v1/calls/harbour", json!({ "group": POLICE }));
    // Before the console is open, so it has to find this in the history of events.
    medic.takes_the_floor();
    medic.reaches([&engine, &ladder]);
    medic.leaves_the_floor();

    let browser = Browser::start();
    browser.open(&format!("{}/console", site.api.url()));
    browser.shows("button", &["Sign in"]);
    browser.press(&format!("wrong{ENTER}"));
    browser.shows("[role=alert]", &["not that of api.token_file"]);
    browser.press(&format!("{}{ENTER}", site.token));
    lists(&browser, &["harbour", "incident"]);
    browser.press("/LADDER@");
    lists(&browser, &["incident"]);
    browser.press(&format!("{DOWN}{ENTER}"));

    let addresses = medic.rtp.address().to_string();
    browser.shows(
        LEG_ROWS,
        &[&medic.user, &addresses, &gmk.id.to_string(), "0.0 %"],
    );
    browser.shows(LEG_ROWS, &["no CSK of sip:tanker@example.org has arrived"]);
    browser.shows(BURST_ROWS, &["medic", "finished"]);
    browser.shows(".lane:has(rect.talk)", &["medic"]);

    browser.tab_to("Grant the floor to engine");
    browser.press(DOWN);
    assert_eq!(browser.focused(), "Grant the floor to ladder");
    browser.press(&format!("{UP}{ENTER}"));
    engine.gets(Kind::Granted);
    engine.reaches([&ladder, &medic]);
    ladder.press();
    browser.shows(".floor", &["Talkingengine", "Queue1. ladder"]);
    browser.shows(".lane:has(rect.wait)", &["ladder"]);
    assert_eq!(
        browser.focused(),
        "Grant the floor to engine",
        "after refreshes"
    );

    browser.tab_to("Revoke the floor of engine");
    browser.press(ENTER);
    engine.gets(Kind::Revoke);
    engine.release();
    ladder.gets(Kind::Granted);
    ladder.reaches([&engine, &medic]);
    browser.shows(BURST_ROWS, &["engine", "revoked by a dispatcher"]);

    // Neither Escape nor a second Enter confirms.
    browser.tab_to("End the leg medic");
    for refusal in [ESCAPE, ENTER] {
        browser.press(ENTER);
        browser.shows("dialog", &["End the leg medic?"]);
        browser.press(refusal);
        wait_until("the dialog to go", || browser.texts("dialog").is_empty());
    }
    ladder.reaches([&medic]);
    browser.press(ENTER);
    browser.tab_to("End leg");
    browser.press(ENTER);
    browser.shows("h2", &["3 legs"]);
    assert_eq!(
        site.ask(Method::GET, &call.leg_path("medic"), &Value::Null)
            .0,
        404
    );

    browser.press("2");
    browser.shows(
        "tr",
        &[
            &gmk.id.to_string(),
            "Group master key",
            FIRE,
            "active",
            "never",
        ],
    );
    browser.press("3");
    browser.shows("tr:has(meter)", &["serving", &site.ip.to_string()]);
    browser.press("4");
    browser.shows("tr", &["floor revoked", "incident", &engine.user]);

    site.kill_keyctl();
    browser.shows("header", &["no answer from the sidecar"]);
    site.start();
    browser.shows("tr", &["events lost"]);
    browser.shows("header", &["relay connected"]);

    browser.tab_to("Sign out");
    browser.press(ENTER);
    browser.shows("button", &["Sign in"]);
    assert_eq!(
        browser.value("sessionStorage.length + localStorage.length"),
        0
    );
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

#[test]
#[ignore = "needs chromium and chromium-driver; run by scripts/outside-checks"]
fn the_timeline_has_past_emergencies_and_talk_without_floor_control() {
    let site = Site::running(Backend::Auto);
    let [mut engine, mut ladder, mut medic, mut rescue] = site.radios(&site.group_key(FIRE));
    engine.options["emergency"] = true.into();
    site.call("incident", json!({}), [&mut engine, &mut ladder]);
    let open = json!({ "floor_control": "none" });
    site.call("open", open, [&mut medic, &mut rescue]);
    let mut events = site.events();
    engine.takes_the_floor();
    engine.reaches([&ladder]);
    site.leave(&engine);
    events.expect("burst_ended", json!({ "leg": "engine" }));
    medic.reaches([&rescue]);
    events.expect("burst_ended", json!({ "leg": "medic" }));

    let browser = signed_in(&site, &site.token);
    for (call, words) in [
        ("incident", &["engine", "emergency", "left the call"][..]),
        ("open", &["medic", "finished"]),
    ] {
        browser.open(&format!("{}/console/#/call?id={call}", site.api.url()));
        browser.shows(BURST_ROWS, words);
        assert_eq!(browser.texts(BURST_ROWS).len(), 1);
    }
    assert_eq!(browser.texts("main button"), ["End", "End"]);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

#[test]
#[ignore = "needs chromium and chromium-driver; run by scripts/outside-checks"]
fn names_stay_text_on_every_page() {
    let site = Site::running(Backend::Auto);
    let call = "<img src=x onerror=window.broken=1>/../?a=b&c#d %41+";
    let leg = "\"><script>window.broken=1</script>\u{202e}";
    let leg_shown = "\"><script>window.broken=1</script>\\u{202e}";
    let user = "javascript:window.broken=1//<b>u</b>";
    let group = "sip:<u>fire</u>@example.org";
    site.key(KeyType::Gmk, json!({ "group": group }));
    site.key(KeyType::Csk, json!({ "user": user }));
    let escaped: String = call.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let path = format!("/v1/calls/{escaped}");
    let ports = [(); 4].map(|()| site.port(site.host(1)));
    let [rtp, floor, other_rtp, other_floor] = ports.each_ref().map(Port::address);
    let legs = json!({
        leg: { "user": user, "alias": "<i>chief</i>", "rtp": rtp, "floor": floor },
        "__proto__": { "user": "<s>x</s>", "rtp": other_rtp, "floor": other_floor },
    });
    site.put(&path, json!({ "group": group, "legs": legs }));

    let browser = signed_in(&site, &site.token);
    assert_eq!(
        browser.value("location.hash"),
        "#/calls",
        "the token is gone"
    );
    let shows_as_text = |selector: &str, words: &[&str]| {
        browser.shows(selector, words);
        let markup = "main :is(img, script, b, i, u, s), a:not([href^='#/'])";
        assert_eq!(browser.texts(markup), NO_COMPLAINTS);
        assert_eq!(browser.value("window.broken"), Value::Null);
    };
    shows_as_text("tr", &[call, group]);
    browser.press(&format!("/&c#d %41+{DOWN}"));
    browser.tab_to(call);
    browser.press(ENTER);
    shows_as_text("h1", &[call]);
    shows_as_text(LEG_ROWS, &[leg_shown, user, "<i>chief</i>"]);
    shows_as_text(LEG_ROWS, &["__proto__", "no CSK of <s>x</s>"]);

    browser.tab_to(&format!("Grant the floor to {leg_shown}"));
    browser.press(ENTER);
    shows_as_text(".lane", &[leg_shown]);
    assert_eq!(site.get(&path)["status"]["talkers"], json!([leg]));
    browser.tab_to(&format!("End the leg {leg_shown}"));
    browser.press(ENTER);
    shows_as_text("dialog", &[leg_shown]);
    browser.tab_to("End leg");
    browser.press(ENTER);
    shows_as_text(".outcome", &["Ended the leg", leg_shown]);
    assert_eq!(site.get(&path)["leg_count"], 1);

    browser.press("2");
    shows_as_text("tr", &["Client-server key", user]);
    browser.press("4");
    shows_as_text("tr", &["floor granted", call, leg_shown, user]);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);

    // The policy is in force, and a violation of it would have been noticed.
    browser.value("setTimeout(() => document.body.innerHTML = '<b>markup</b>')");
    wait_until("the browser to refuse markup", || {
        browser.complaints().concat().contains("TrustedHTML")
    });
}

#[test]
#[ignore = "needs chromium and chromium-driver; run by scripts/outside-checks"]
fn a_token_that_only_reads_gets_no_buttons_and_one_that_expires_signs_out() {
    let issuer = Issuer::start();
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["oidc"] = json!({
        "issuer": issuer.server.url(), "ca_file": issuer.server.ca_file(), "leeway_s": 0,
    });
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.call("incident", json!({}), [&mut engine, &mut ladder]);
    let token = |scope: &str, seconds: u64| {
        issuer.sign(json!({ "sub": "night-shift", "scope": scope, "exp": now() + seconds }))
    };
    let browser = signed_in(&site, &token("mcx:read", 3600));
    let leg_buttons = || {
        lists(&browser, &["incident"]);
        browser.press(&format!("{DOWN}{ENTER}"));
        browser.shows(LEG_ROWS, &[&engine.user]);
        browser.texts("main button")
    };
    browser.shows("header", &["night-shift", "read only"]);
    assert_eq!(leg_buttons(), NO_COMPLAINTS);

    let sign_in =
        |token: String| browser.open(&format!("{}/console/#token={token}", site.api.url()));
    sign_in(token("mcx:write", 3600));
    wait_until("the new rights", || {
        !browser.texts("header").concat().contains("read only")
    });
    assert_eq!(leg_buttons(), ["Grant", "Revoke", "End"].repeat(2));

    sign_in(token("mcx:read", 3));
    browser.shows("[role=alert]", &["expired"]);
    assert_eq!(browser.texts("table"), NO_COMPLAINTS);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}

/// With `MCX_CONSOLE_CALLS=10000` it makes so many calls, and prints how long each step took.
#[test]
#[ignore = "needs chromium and chromium-driver; run by scripts/outside-checks"]
fn many_calls_are_paged_and_searched_by_the_sidecar() {
    let count = std::env::var("MCX_CONSOLE_CALLS").map_or(120, |text| text.parse().unwrap());
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["media"]["ports"] = "1100-32700".into();
    site.start();
    let id = |number: usize| format!("call-{number:05}");
    std::thread::scope(|scope| {
        for first in 0..16 {
            let api = &site.api;
            scope.spawn(move || {
                for number in (first..count).step_by(16) {
                    let mut call =
                        json!({ "group": FIRE, "floor_control": "none", "rtp_port_only": true });
                    for leg in 0..10 {
                        call["legs"][format!("leg-{leg}")] = json!({
                            "user": format!("sip:unit-{number}-{leg}@example.org"),
                            "rtp": format!("127.0.0.1:{}", 5000 + 2 * leg),
                        });
                    }
                    api.put_call(&id(number), &call).unwrap();
                }
            });
        }
    });

    let report = |what: &str, began: Instant| {
        if count >= 1000 {
            note(&format!("{what}, of {count} calls: {:?}", began.elapsed()));
        }
    };
    for (query, found) in [("limit=50", 50), ("search=nobody", 0)] {
        let began = Instant::now();
        let page = site.get(&format!("/v1/calls?{query}"));
        report(&format!("the API's answer to {query}"), began);
        assert_eq!(page["calls"].as_array().unwrap().len(), found);
    }

    let browser = signed_in(&site, &site.token);
    let timed = |what: &str, keys: &str, first: usize, rows: usize| {
        let began = Instant::now();
        browser.press(keys);
        let ids: Vec<_> = (first..first + rows).map(id).collect();
        wait_until(what, || browser.texts(CALL_LINKS) == ids);
        report(what, began);
    };
    browser.press("3");
    browser.shows("h1", &["Nodes"]);
    timed("the first page", "1", 0, 50);
    browser.tab_to("Next");
    timed("the second page", ENTER, 50, 50);
    browser.press(&format!("/unit-{}-9", count - 1));
    timed("a search for the last user", "@", count - 1, 1);
    assert_eq!(browser.complaints(), NO_COMPLAINTS);
}
