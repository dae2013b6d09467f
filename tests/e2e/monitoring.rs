//! The dashboards, the alert rules and their page, against what the processes really export.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, SystemTime};

use mcx_loadgen::lab::Api;

use crate::cluster::member::Member;
use crate::harness::*;

const BOARDS: [&str; 3] = [
    "dashboards/overview.json",
    "dashboards/keys.json",
    "dashboards/store.json",
];

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    fs::read_to_string(path(name)).unwrap()
}

fn scrape(site: &Site) -> [String; 2] {
    let text = |api: &Api| api.request(Method::GET, "/metrics").send()?.text();
    [&site.relay_http, &site.api].map(|api| text(api).unwrap())
}

fn names_in(text: &str) -> BTreeSet<&str> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let names = words.filter(|word| word.starts_with("mcx_"));
    BTreeSet::from_iter(names.map(|name| name.trim_end_matches("_bucket")))
}

#[test]
fn boards_rules_and_manual_name_the_series_that_exist_from_the_start() {
    let scraped = scrape(&Site::running(Backend::Auto)).concat();
    let declared = scraped
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE "));
    let exported = BTreeSet::from_iter(declared.flat_map(names_in));
    let (manual, rules) = (read("docs/monitoring.md"), read("dashboards/alerts.yml"));
    let differing = Vec::from_iter(names_in(&manual).symmetric_difference(&exported).copied());
    assert_eq!(
        differing, [""; 0],
        "either not exported or not in docs/monitoring.md"
    );
    let boards = BOARDS.map(read).concat();
    let recorder = read("docs/recorder.md");
    let known = &exported | &names_in(&recorder);
    for text in [&rules, &boards] {
        assert_eq!(names_in(text).difference(&known).next(), None);
    }
    let needs_panel = |name: &&str| {
        ["mcx_store", "mcx_cluster", "mcx_trouble"]
            .iter()
            .any(|start| name.starts_with(start))
    };
    let unshown = &exported - &names_in(&boards);
    assert_eq!(unshown.into_iter().find(needs_panel), None);

    let after = |text: &str, start: &str| {
        let rests = text
            .lines()
            .filter_map(|line| line.trim().strip_prefix(start));
        Vec::from_iter(rests.map(|rest| rest.split('"').next().unwrap().to_owned()))
    };
    let reasons = after(&scraped, "mcx_packets_dropped_total{reason=\"");
    let alerts = after(&rules, "- alert: ");
    assert!(!reasons.is_empty() && !alerts.is_empty());
    for reason in reasons {
        assert!(manual.contains(&format!("| `{reason}` |")), "{reason}");
    }
    assert_eq!(after(&manual, "### "), alerts);
    assert_eq!(
        after(&read("dashboards/alerts.test.yml"), "- alertname: "),
        alerts
    );
}

#[test]
#[ignore = "needs prometheus; run by scripts/outside-checks"]
fn promtool_passes_the_metrics_the_rules_and_their_tests() {
    let site = Site::running(Backend::Auto);
    for (name, text) in ["relay.txt", "keyctl.txt"].into_iter().zip(scrape(&site)) {
        fs::write(site.path(name), text).unwrap();
        let mut check = Command::new("promtool");
        check
            .args(["check", "metrics"])
            .stdin(fs::File::open(site.path(name)).unwrap());
        let output = check.output().unwrap();
        assert!(output.status.success(), "{output:?}");
    }
    for words in ["check config prometheus.yml", "test rules alerts.test.yml"] {
        let mut promtool = Command::new("promtool");
        promtool
            .args(words.split(' '))
            .current_dir(path("dashboards"));
        let (code, said) = finish(promtool);
        assert_eq!(code, Some(0), "{said}");
    }
}

/// With our example settings, at the sites' addresses and a faster pace.
fn prometheus(sites: &[&Site]) -> (Daemon, Api) {
    let targets = |address: fn(&Site) -> &Value| {
        let addresses = sites.iter().map(|site| address(site).to_string());
        addresses.collect::<Vec<_>>().join(", ")
    };
    let relays = targets(|site| &site.relay_settings["metrics"]["listen"]);
    let sidecars = targets(|site| &site.keyctl_settings["api"]["listen"]);
    let settings = read("dashboards/prometheus.yml")
        .replace("\"127.0.0.1:9464\"", &relays)
        .replace("\"127.0.0.1:8470\"", &sidecars)
        .replace("10s", "1s");
    let site = sites[0];
    fs::write(site.path("prometheus.yml"), settings).unwrap();
    fs::copy(path("dashboards/alerts.yml"), site.path("alerts.yml")).unwrap();
    let listen = format!("{}:19090", site.ip);
    let mut command = Command::new("prometheus");
    command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=series"]);
    command
        .args(["--web.listen-address", &listen])
        .current_dir(site.path(""));
    let api = Api::new(&format!("http://{listen}"), "none", None).unwrap();
    (site.spawn(command), api)
}

/// Whether some series has a value, which an empty histogram's quantile does not.
fn has_data(prometheus: &Api, query: &str) -> bool {
    let request = prometheus.request(Method::GET, "/api/v1/query");
    let reply = request.query(&[("query", query)]).send();
    let reply: Value = reply.and_then(|reply| reply.json()).unwrap_or_default();
    assert_ne!(reply["errorType"], "bad_data", "{query}: {reply}");
    let mut series = reply["data"]["result"].as_array().into_iter().flatten();
    series.any(|series| series["value"][1] != "NaN")
}

fn queries(board: &str) -> Vec<String> {
    let board: Value = serde_json::from_str(&read(board)).unwrap();
    let variable = board["templating"]["list"][1]["query"].as_str().unwrap();
    let instances = variable.strip_prefix("label_values(").unwrap();
    let mut queries = vec![instances.strip_suffix(", instance)").unwrap().to_owned()];
    for panel in board["panels"].as_array().unwrap() {
        assert_eq!(panel["datasource"]["uid"], "${datasource}");
        for target in panel["targets"].as_array().unwrap() {
            let query = target["expr"].as_str().unwrap();
            assert_mentions(query, &["$instance"]);
            queries.push(
                query
                    .replace("$instance", ".+")
                    .replace("$__rate_interval", "1m"),
            );
        }
    }
    queries
}

#[test]
#[ignore = "needs prometheus; run by scripts/outside-checks"]
fn every_panel_has_data_under_load() {
    let site = Site::running(Backend::Auto);
    let (_daemon, prometheus) = prometheus(&[&site]);
    // A rate needs a sample from before the events.
    wait_until("both to be scraped", || {
        has_data(&prometheus, "sum(up) == 2")
    });

    let tomorrow = timestamp(SystemTime::now() + Duration::from_secs(80_000));
    site.key(KeyType::Gmk, json!({ "group": POLICE, "expiry": tomorrow }));
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.floor_call([&mut engine, &mut ladder]);
    engine.takes_the_floor();
    ladder.say(b"without the floor");
    under_load(&mut engine, &[&ladder], |_| {
        for query in BOARDS.into_iter().flat_map(queries) {
            wait_until(&query, || has_data(&prometheus, &query));
        }
        let expiring = r#"ALERTS{alertname="McxKeyExpiring",type="gmk"}"#;
        wait_until(expiring, || has_data(&prometheus, expiring));
    });
}

/// Waits until the first query of a panel gives a series with this value.
#[track_caller]
fn shows(prometheus: &Api, title: &str, value: u32) {
    let boards = BOARDS.map(|board| serde_json::from_str::<Value>(&read(board)).unwrap());
    let mut panels = boards
        .iter()
        .flat_map(|board| board["panels"].as_array().unwrap());
    let panel = panels.find(|panel| panel["title"] == title).unwrap();
    let query = panel["targets"][0]["expr"].as_str().unwrap();
    let query = format!("({}) == {value}", query.replace("$instance", ".+"));
    wait_until(&query, || has_data(prometheus, &query));
}

#[test]
#[ignore = "needs prometheus and etcd; run by scripts/outside-checks"]
fn two_nodes_count_their_keys_once_and_a_killed_one_shows() {
    let [mut first, mut second] = [(); 2].map(|()| Site::new(Backend::Auto));
    let etcd = Member::start(&first);
    for (site, name) in [(&mut first, "a"), (&mut second, "b")] {
        etcd.serve(site);
        site.keyctl_settings["cluster"] = json!({ "node": name, "lease_s": 4 });
        site.start();
    }
    let alone = Site::running(Backend::Auto);
    for site in [&first, &second, &alone] {
        site.group_key(&format!("sip:group@{}", site.ip));
    }
    first.put("/v1/calls/c", json!({ "group": FIRE }));
    let (_daemon, prometheus) = prometheus(&[&first, &second, &alone]);
    wait_until("both nodes to have both keys", || {
        has_data(&prometheus, r#"sum(mcx_keys{state="active"}) == 5"#)
    });
    for (title, value) in [
        ("Active keys by type", 3),
        ("Keys by state", 3),
        ("Stored calls", 1),
        ("Ready", 1),
        ("Sidecars down", 0),
        ("Live nodes", 2),
    ] {
        shows(&prometheus, title, value);
    }

    second.kill_relay();
    second.kill_keyctl();
    for title in [
        "Relays",
        "Sidecars",
        "Ready",
        "Sidecar connected",
        "Relay connected",
    ] {
        shows(&prometheus, title, 0);
    }
    for (title, value) in [
        ("Sidecars down", 1),
        ("Live nodes", 1),
        ("Active keys by type", 3),
    ] {
        shows(&prometheus, title, value);
    }
}
