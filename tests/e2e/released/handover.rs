//! The test plays a released relay from its recording, and a real relay takes over from it.

use std::io::{IoSlice, Read};
use std::mem::MaybeUninit;
use std::net::{IpAddr, SocketAddr, TcpListener, UdpSocket};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{UnixListener, UnixStream};

use mcx_floor::MAX_MESSAGE_LEN;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags};
use rustix::time::{ClockId, clock_gettime};

use super::json::{assert_keeps, difference, with_unknown_fields};
use super::{Recorded, Release, nat_address, read_frame, write_frame};
use crate::harness::*;

/// The recorded handover, as if it happened now.
fn recording(release: &Release, site: &Site) -> Vec<Recorded> {
    let mut transcript = release.transcript("handover.txt", site);
    let recorded_at = transcript.remove(0).frame.as_i64().expect("the clock");
    let shift = clock_gettime(ClockId::Monotonic).tv_sec - recorded_at;
    for recorded in &mut transcript {
        shift_times(&mut recorded.frame, shift);
    }
    transcript
}

/// Times are readings of `CLOCK_MONOTONIC`, where 0 stands for "never".
fn shift_times(value: &mut Value, seconds: i64) {
    if let Some(time @ 1..) = value["secs"].as_i64() {
        value["secs"] = (time + seconds).max(1).into();
    }
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| shift_times(item, seconds)),
        Value::Object(fields) => fields
            .values_mut()
            .for_each(|item| shift_times(item, seconds)),
        _ => {}
    }
}

fn send_descriptors(stream: &UnixStream, descriptors: &[OwnedFd]) {
    let descriptors: Vec<_> = descriptors.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(6))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    assert!(control.push(SendAncillaryMessage::ScmRights(&descriptors)));
    rustix::net::sendmsg(
        stream,
        &[IoSlice::new(&[0])],
        &mut control,
        SendFlags::empty(),
    )
    .unwrap();
}

fn sockets_of(call: &Value, site: &Site) -> Vec<OwnedFd> {
    let bind = |channel: &Value| {
        let port = &call["ports"][channel.as_str().unwrap().to_lowercase()];
        let socket = UdpSocket::bind((site.ip, port.as_u64().unwrap() as u16)).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket.into()
    };
    call["channels"]
        .as_array()
        .unwrap()
        .iter()
        .map(bind)
        .collect()
}

/// The recorded request to take over, for the marks of `site`'s relay, which made the `real` one.
fn request(recording: &[Recorded], site: &Site, real: &Value) -> Value {
    let marks = std::fs::metadata(site.path("run/relay.marks")).unwrap();
    let mut request = recording[0].frame.clone();
    request["ask"]["marks"] = json!([marks.dev(), marks.ino()]);
    if let Some(table) = request["ask"].get_mut("marks_table") {
        *table = real["ask"]["marks_table"].clone();
    }
    request
}

/// Starts `site`'s relay, and hands it the recorded calls with each message changed by `change`.
/// Returns the request with which another relay would take over from it.
fn give(recording: &[Recorded], site: &mut Site, change: fn(&Value) -> Value) -> Value {
    std::fs::create_dir(site.path("run")).unwrap();
    let upgrade = UnixListener::bind(site.path("run/relay.next")).unwrap();
    upgrade.set_nonblocking(true).unwrap();
    let http = site.relay_settings["metrics"]["listen"].as_str().unwrap();
    let listeners = [
        UnixListener::bind(site.path("run/relay.sock"))
            .unwrap()
            .into(),
        upgrade.try_clone().unwrap().into(),
        TcpListener::bind(http).unwrap().into(),
    ];
    site.relay = Some(site.spawn_successor());
    // Its first connection only shows it that a relay is running.
    let [_, stream] = [(); 2].map(|()| wait_for("the new relay", || upgrade.accept().ok()).0);
    let first = read_frame(&stream);
    let request = request(recording, site, &first);
    assert_keeps(&request, &first);
    for Recorded { sender, frame } in &recording[1..] {
        match sender.as_str() {
            "new" => assert_keeps(frame, &read_frame(&stream)),
            "old" => write_frame(&stream, &change(frame)),
            _ => {}
        }
        if frame.get("listeners").is_some() {
            send_descriptors(&stream, &listeners);
        } else if let Some(call) = frame.get("call") {
            send_descriptors(&stream, &sockets_of(call, site));
        }
    }
    wait_until("the relay to be ready", || site.relay_http.is_ready());
    request
}

/// All that the relay sends to a successor, which breaks off at the last moment.
fn handed_on(request: &Value, site: &Site) -> Vec<Value> {
    let mut stream = UnixStream::connect(site.path("run/relay.next")).unwrap();
    write_frame(&stream, request);
    let mut frames = Vec::new();
    loop {
        let frame = read_frame(&stream);
        if frame.get("listeners").is_some() || frame.get("call").is_some() {
            // A plain read discards the descriptors that come with this byte.
            stream.read_exact(&mut [0]).unwrap();
        } else if frame == "end" {
            if frames.contains(&frame) {
                return frames;
            }
            write_frame(&stream, &json!("ready"));
        }
        frames.push(frame);
    }
}

/// Splits a list of index blocks, whose order means nothing, into a message for each.
fn items(frame: &Value) -> Vec<Value> {
    match frame["indexes"].as_array() {
        Some(blocks) => blocks
            .iter()
            .map(|block| json!({ "indexes": block }))
            .collect(),
        None => vec![frame.clone()],
    }
}

#[track_caller]
fn assert_hands_on_what_it_took(change: fn(&Value) -> Value) {
    for release in Release::all() {
        let mut site = Site::new(Backend::Auto);
        let recording = recording(&release, &site);
        let request = give(&recording, &mut site, change);
        let frames = handed_on(&change(&request), &site);
        let written: Vec<_> = frames.iter().flat_map(items).collect();
        let given = recording
            .iter()
            .filter(|recorded| recorded.sender == "old" && recorded.frame != "go");
        for old in given.flat_map(|recorded| items(&recorded.frame)) {
            let differences: Option<Vec<_>> =
                written.iter().map(|new| difference(&old, new)).collect();
            assert_eq!(differences, None, "no message is like {old}");
        }

        let mistaken = UnixStream::connect(site.path("run/relay.next")).unwrap();
        write_frame(
            &mistaken,
            &json!({ "ask": { "version": 1, "marks": [0, 0] } }),
        );
        assert!(read_frame(&mistaken)["refuse"].is_string());
    }
}

#[test]
fn what_a_release_hands_over_is_handed_on_in_the_same_form() {
    assert_hands_on_what_it_took(Value::clone);
}

#[test]
fn unknown_fields_in_a_handover_are_passed_over() {
    assert_hands_on_what_it_took(with_unknown_fields);
}

/// A client of the recorded calls, which are in clear.
struct Client {
    rtp: Port,
    floor: Port,
    ssrc: u32,
}

impl Client {
    fn new(ip: IpAddr, rtp_port: u16, ssrc: u32) -> Self {
        let bind = |port| Port::from(UdpSocket::bind((ip, port)).unwrap());
        Self {
            rtp: bind(rtp_port),
            floor: bind(rtp_port + 2),
            ssrc,
        }
    }

    fn say(&self, call: &Call) -> Vec<u8> {
        let header = [0x80, 96, 0, 9, 0, 0, 9, 0];
        let packet = [&header[..], &self.ssrc.to_be_bytes(), b"speech"].concat();
        self.rtp.send(&packet, call.rtp);
        packet
    }

    fn signal(&self, call: &Call, kind: Kind) {
        let mut buffer = [0; MAX_MESSAGE_LEN];
        let len = Message::new(kind, self.ssrc).encode(&mut buffer).unwrap();
        self.floor.send(&buffer[..len], call.floor.unwrap());
    }

    /// Waits for a floor message of this kind, passing over others.
    #[track_caller]
    fn gets(&self, kind: Kind) {
        loop {
            let packet = self.floor.receive();
            let mut messages = mcx_floor::messages(&packet, mcx_floor::Release::default());
            if messages.any(|message| message.unwrap().kind == kind) {
                return;
            }
        }
    }
}

fn recorded_call(recording: &[Recorded], site: &Site, id: &str) -> Call {
    let mut calls = recording.iter().map(|recorded| &recorded.frame["call"]);
    let ports = &calls.find(|call| call["id"] == id).unwrap()["ports"];
    let address = |name: &str| SocketAddr::new(site.ip, ports[name].as_u64().unwrap() as u16);
    Call {
        path: format!("/v1/calls/{id}"),
        rtp: address("rtp"),
        rtcp: Some(address("rtcp")),
        floor: Some(address("floor")),
    }
}

/// The ports and SSRCs are those of `put_talking_calls` in `capture.py`.
#[test]
fn talker_queue_trunk_external_floor_and_learnt_address_go_on() {
    for release in Release::all() {
        let mut site = Site::new(Backend::Auto);
        let recording = recording(&release, &site);
        give(&recording, &mut site, Value::clone);

        let call = recorded_call(&recording, &site, "incident");
        let talker = Client::new(site.ip, 15_000, 1);
        let queued = Client::new(site.ip, 15_010, 2);
        let trunk = Client::new(site.ip, 15_030, 3);
        let moved = Client::new(nat_address(&site), 15_025, 4);
        queued.say(&call);
        site.drops("not_permitted", 1);
        let speech = talker.say(&call);
        for listener in [&queued, &trunk, &moved] {
            assert_eq!(listener.rtp.receive(), speech);
        }
        talker.signal(&call, Kind::Release);
        queued.gets(Kind::Granted);
        queued.signal(&call, Kind::Release);
        trunk.gets(Kind::Granted);

        let call = recorded_call(&recording, &site, "external");
        let talker = Client::new(site.ip, 15_050, 5);
        let listener = Client::new(site.ip, 15_060, 6);
        let server = Client::new(site.ip, 15_070, 9);
        listener.say(&call);
        site.drops("not_permitted", 2);
        let speech = talker.say(&call);
        assert_eq!(listener.rtp.receive(), speech);
        talker.signal(&call, Kind::Release);
        server.gets(Kind::Release);
    }
}
