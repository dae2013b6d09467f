//! Too much of something is refused by name, and running calls do not notice.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;

use rustix::process::{Resource, Signal};
use socket2::{Domain, Socket, Type};

use crate::harness::sandbox::limited;
use crate::harness::*;

on_both_backends!(
    wrong_keys_with_fresh_ssrcs_leave_memory_flat_and_the_call_unharmed,
    a_member_who_sends_too_fast_is_limited_alone,
    what_the_kernel_drops_is_counted,
);

fn resident_kib(daemon: &Daemon) -> u64 {
    status_number(daemon, "VmRSS:")
}

fn status_number(daemon: &Daemon, name: &str) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.id())).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(name));
    line.unwrap()
        .split_whitespace()
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn wrong_keys_with_fresh_ssrcs_leave_memory_flat_and_the_call_unharmed(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder, mut medic, mut trunk] = site.radios(&site.group_key(FIRE));
    trunk.options["trunk"] = true.into();
    let call = site.open_call([&mut engine, &mut ladder, &mut medic, &mut trunk]);
    let (mut packet, stranger) = (medic.speech(b"wrong key"), site.port(site.host(1)));
    let guk_id = packet.len() - 7..packet.len() - 4;
    let mut flood = |packets: usize| {
        for number in 1..=packets {
            rand::fill(&mut packet[8..12]);
            rand::fill(&mut packet[guk_id.clone()]);
            [&medic.rtp, &trunk.rtp, &stranger][number % 3].send(&packet, call.rtp);
            if number.is_multiple_of(100) {
                engine.reaches([&ladder]);
            }
        }
    };

    flood(5_000);
    let before = resident_kib(site.relay());
    flood(100_000);
    // Ten bytes for each packet would be more.
    assert!(resident_kib(site.relay()) < before + 900);
    assert_eq!(site.metric("mcx_packets_dropped_total"), 105_000);
    assert_eq!(site.leg_status(&trunk)["streams"], json!([]));
}

fn a_member_who_sends_too_fast_is_limited_alone(backend: Backend) {
    let mut site = Site::new(backend);
    site.relay_settings["limits"]["leg_packets_per_second"] = 25.into();
    site.start();
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder, &mut medic]);

    let began = std::time::Instant::now();
    let mut passed = 0;
    for _ in 0..10 {
        (0..100).for_each(|_| drop(medic.say(b"too fast")));
        let behind = engine.say(b"calmly");
        passed += std::iter::repeat_with(|| ladder.rtp.receive())
            .take_while(|p| *p != behind)
            .count() as u64;
    }
    let allowed = 50 + 25 * (began.elapsed().as_secs() + 1);
    assert!((50..=allowed).contains(&passed), "{passed} passed");
    assert_eq!(
        site.leg_status(&medic)["drops"],
        json!({ "rate_limited": 1000 - passed })
    );
}

fn what_the_kernel_drops_is_counted(backend: Backend) {
    let site = Site::running(backend);
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let flooded = site.call("flooded", json!({}), []);
    site.open_call([&mut engine, &mut ladder]);

    site.relay().signal(Signal::STOP);
    let stranger = site.port(site.host(2));
    (0..20_000).for_each(|_| stranger.send(&[0x80; 1000], flooded.rtp));
    engine.say(b"in a queue of its own");
    site.relay().signal(Signal::CONT);

    ladder.hears(&engine, b"in a queue of its own");
    wait_until("every drop", || {
        site.metric("mcx_packets_dropped_total") == 20_000
    });
    assert!(site.dropped("socket_overflow") > 0);
}

/// Makes calls until one is refused, beside a running one, and then shows that there is room again.
#[track_caller]
fn assert_calls_run_out(site: &Site, limit: &str) {
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    site.open_call([&mut engine, &mut ladder]);
    under_load(&mut engine, &[&ladder], |_| {
        let put = |number| {
            site.ask(
                Method::PUT,
                &format!("/v1/calls/{number}"),
                &json!({ "group": FIRE }),
            )
        };
        let (status, problem) = (0..200).map(put).find(|reply| reply.0 != 201).unwrap();
        assert_eq!(status, 503);
        assert_mentions(&problem.to_string(), &[limit]);
        assert_eq!(site.relay_status("/healthz"), Some(200));
        site.delete("/v1/calls/0");
        assert_eq!(put(200).0, 201);
    });
}

#[test]
fn out_of_ports() {
    let mut site = Site::new(Backend::Auto);
    site.relay_settings["media"]["ports"] = "4000-4029".into();
    assert_calls_run_out(&site.started(), "media.ports");
}

#[test]
fn out_of_descriptors() {
    let mut site = Site::new(Backend::Auto);
    site.adjust = Box::new(|command| limited(command, Resource::Nofile, 256));
    assert_calls_run_out(&site.started(), "open files");
}

#[test]
fn out_of_room_for_keys() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["limits"]["keys"] = 3.into();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let refusal = site.api.put_group_key(&Key::random(KeyType::Gmk), POLICE);
    assert_mentions(&refusal.unwrap_err().to_string(), &["503", "limits.keys"]);
    site.open_call([&mut engine, &mut ladder]);
    engine.reaches([&ladder]);
}

/// Asks for the events on a connection of its own with a small buffer, and gives the status line.
fn open_events(site: &Site) -> (String, BufReader<TcpStream>) {
    let address: SocketAddr = site.api.url()["http://".len()..].parse().unwrap();
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_recv_buffer_size(64 << 10).unwrap();
    // The sender sizes its buffer by the segments.
    socket.set_tcp_mss(1000).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.connect(&address.into()).unwrap();
    let (mut stream, token) = (TcpStream::from(socket), &site.token);
    let request =
        format!("GET /v1/events HTTP/1.1\r\nHost: mcx\r\nAuthorization: Bearer {token}\r\n\r\n");
    stream.write_all(request.as_bytes()).unwrap();
    let (mut status, mut reader) = (String::new(), BufReader::new(stream));
    reader.read_line(&mut status).expect("an answer");
    (status, reader)
}

#[test]
fn out_of_api_connections() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["limits"]["connections"] = 8.into();
    site.start();
    let mut readers = Vec::new();
    let refused = loop {
        match open_events(&site) {
            (status, reader) if status.contains("200") => readers.push(reader),
            refused => break refused,
        }
        assert!(readers.len() <= 8);
    };
    assert_mentions(&refused.0, &["503"]);
    let mut rest = refused.1.lines().map_while(Result::ok);
    assert!(rest.any(|line| line.contains("limits.connections")));

    readers.clear();
    wait_until("room", || open_events(&site).0.contains("200"));
}

#[test]
fn a_storm_of_mikey_messages_is_refused_beyond_its_queue() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["limits"]["mikey_queue"] = 2.into();
    site.start();
    let [mut engine, mut ladder, mut medic] = site.radios(&site.group_key(FIRE));
    let call = site.open_call([&mut engine, &mut ladder]);
    let message = site
        .lab
        .client_message(&Key::random(KeyType::Csk), &medic.user)
        .unwrap();
    let post = || {
        let request = site.api.request(Method::POST, "/v1/mikey");
        let reply = request.body(message.clone()).send().unwrap();
        (reply.status().as_u16(), reply.text().unwrap())
    };

    under_load(&mut engine, &[&ladder], |_| {
        let (status, problem) = wait_for("a refusal", || {
            thread::scope(|scope| {
                let storm = Vec::from_iter((0..24).map(|_| scope.spawn(post)));
                site.join(&call, &mut medic);
                let mut replies = storm.into_iter().map(|thread| thread.join().unwrap());
                replies.find(|(status, _)| *status >= 300)
            })
        });
        assert_eq!(status, 503);
        assert_mentions(&problem, &["limits.mikey_queue"]);
    });
    assert!(post().0 < 300);
}

#[test]
fn a_stalled_event_reader_holds_nobody_up_and_is_told_what_it_lost() {
    let mut site = Site::new(Backend::Auto);
    site.keyctl_settings["limits"]["event_history"] = 4.into();
    site.start();
    let (_, stalled) = open_events(&site);
    let mut prompt = site.events();

    // Each event names all these groups, so together they are more than a socket buffers.
    let groups = Vec::from_iter((0..500).map(|number| format!("sip:{number:0220}@example.org")));
    for _ in 0..8 {
        let key = site.key(KeyType::Gmk, json!({ "groups": groups }));
        prompt.expect("key_added", json!({ "key_id": key.id }));
        site.revoke(&key);
    }
    let mut lines = stalled.lines().map_while(Result::ok).take(2000);
    assert!(lines.any(|line| line.contains("events_lost")));
}

#[test]
fn a_thousand_calls_come_and_go_and_everything_levels_off() {
    assert_levels_off(1, 2);
}

#[test]
#[ignore = "needs a minute; run by scripts/outside-checks"]
fn ten_thousand_calls_come_and_go_and_everything_levels_off() {
    assert_levels_off(6, 20);
}

/// Compares the two processes after two numbers of rounds. A round has 500 calls without media,
/// and one with.
fn assert_levels_off(warm: usize, rounds: usize) {
    const AT_ONCE: usize = 25;
    let mut site = Site::new(Backend::Auto);
    // Each call leaves an event. The history must be full before its size can level off.
    site.keyctl_settings["limits"]["event_history"] = 256.into();
    site.start();
    let [mut engine, mut ladder] = site.radios(&site.group_key(FIRE));
    let mut churn = |rounds: std::ops::Range<usize>| {
        for round in rounds {
            thread::scope(|scope| {
                for caller in 0..AT_ONCE {
                    let site = &site;
                    scope.spawn(move || {
                        (0..20).for_each(|number| {
                            come_and_go(site, &format!("{round}-{caller}-{number}"))
                        })
                    });
                }
            });
            let call = site.open_call([&mut engine, &mut ladder]);
            engine.reaches([&ladder]);
            site.delete(&call.path);
        }
    };
    let memory = || [site.relay(), site.keyctl()].map(resident_kib);
    let counts = || {
        let series =
            [&site.relay_http, &site.api].map(|api| api.metrics().unwrap().0.lines().count());
        let descriptors = [site.relay(), site.keyctl()].map(|d| status_number(d, "FDSize:") > 256);
        (
            series,
            descriptors,
            site.metric("mcx_relay_free_calls"),
            site.metric("mcx_relay_calls"),
        )
    };

    churn(0..warm);
    let (memory_before, counts_before) = (memory(), counts());
    churn(warm..rounds);
    assert_eq!(counts(), counts_before);
    assert_eq!(counts_before.1, [false; 2], "descriptors");
    // In the long run, 300 bytes for each call would be more.
    for (before, after) in memory_before.into_iter().zip(memory()) {
        assert!(after < before + 2000, "from {before} to {after} KiB");
    }
}

fn come_and_go(site: &Site, id: &str) {
    let path = format!("/v1/calls/{id}");
    // Without a CSK this leg is sent nothing.
    let leg =
        json!({ "user": format!("sip:{id}@example.org"), "rtp": format!("{}:3000", site.ip) });
    site.put(
        &path,
        json!({ "group": format!("sip:group-{id}@example.org"), "legs": { "a": leg } }),
    );
    site.delete(&path);
}
