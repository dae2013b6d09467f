//! Files from packets: their bytes, their time, and what ffmpeg makes of them.

use std::io::{Cursor, Write};
use std::process::{Command, Stdio};
use std::time::Duration;

use mcx_audio::g711::Law;
use mcx_audio::wav::{Error, Sound};
use mcx_audio::{Format, RtpMap, Track, amr};
use mcx_link::AmrPacking::{BandwidthEfficient, OctetAligned};
use mcx_link::Codec;

const FRAME: Duration = Duration::from_millis(20);
const MU: Format = Format::G711(Law::Mu);

fn rtp(payload_type: u8, seq: u16, timestamp: u32, payload: &[u8]) -> Vec<u8> {
    let fields: [&[u8]; 5] = [
        &[0x80, payload_type],
        &seq.to_be_bytes(),
        &timestamp.to_be_bytes(),
        &[0, 0, 0, 7],
        payload,
    ];
    fields.concat()
}

/// Sends a payload every 20 ms, across the wrap of both counters. Frames 50 to 74 are lost, and in
/// frames 75 to 99 the sender is silent. Two packets change places, and one comes twice.
fn troubled_track(format: Format, payloads: &[Vec<u8>]) -> Track {
    let mut order: Vec<u32> = (0..50).chain(100..150).collect();
    order.swap(10, 11);
    order.insert(20, 18);
    let mut track = Track::default();
    for frame in order {
        let sent = if frame < 100 { frame } else { frame - 25 };
        let seq = (65_500 + sent) as u16;
        let timestamp = (frame * format.clock_rate() / 50).wrapping_sub(5_000);
        let packet = rtp(96, seq, timestamp, &payloads[frame as usize]);
        track.push(FRAME * frame, &packet);
    }
    track
}

#[test]
fn loss_and_silence_keep_their_time_and_speech_its_order() {
    let payloads: Vec<_> = (0..150).map(|frame| vec![frame; 160]).collect();
    let file = troubled_track(MU, &payloads).to_file(MU).unwrap();
    assert_eq!((file.packets, file.lost), (100, 25));
    assert_eq!(file.duration, Duration::from_secs(3));
    let mut expected = payloads.concat();
    expected[50 * 160..100 * 160].fill(0xff);
    assert!(file.bytes.ends_with(&expected));
    assert_eq!(Sound::from_wav(&file.bytes).unwrap().samples.len(), 24_000);
}

#[test]
fn both_packings_of_amr_give_the_same_file_and_are_recognised() {
    // Speech at 6.6 kbit/s, and then a silence descriptor.
    let speech = [&[0xa5; 16][..], &[0xa0]].concat();
    let aligned = [&[0xf0, 0x84, 0x4c][..], &speech, &[1; 5]].concat();
    let mut efficient = vec![0; 40];
    let len = amr::repack(Codec::AmrWb, OctetAligned, &aligned, &mut efficient).unwrap();
    for (packing, payload) in [
        (OctetAligned, &aligned[..]),
        (BandwidthEfficient, &efficient[..len]),
    ] {
        let mut track = Track::default();
        track.push(FRAME, &rtp(96, 1, 0, payload));
        track.push(FRAME, &rtp(101, 2, 0, &[1, 2, 3, 4]));
        track.push(FRAME, &rtp(96, 3, 640, &payload[1..]));
        track.push(FRAME, &rtp(96, 4, 960, payload));
        assert_eq!(track.guess_format(), Some(Format::AmrWb(packing)));
        let file = track.to_file(Format::AmrWb(packing)).unwrap();
        let parts: [&[u8]; 5] = [
            b"#!AMR-WB\n\x04",
            &speech,
            b"\x7c\x7c\x04",
            &speech,
            b"\x7c",
        ];
        assert_eq!(file.bytes, parts.concat());
        assert_eq!((file.packets, file.lost, file.malformed), (2, 0, 1));
    }
}

#[test]
fn a_recording_keeps_speech_that_is_not_in_the_signalled_format() {
    let recording = |payload: &[u8]| {
        let mut track = Track::default();
        track.push(FRAME, &rtp(96, 1, 0, payload));
        track.to_recording(Some(Format::AmrWb(BandwidthEfficient)))
    };
    let narrowband = [&[0xf0, 0x04][..], &[0xa0; 12]].concat();
    let amr = recording(&narrowband).unwrap();
    assert_eq!(amr.bytes, [b"#!AMR\n", &narrowband[1..]].concat());
    let unknown = recording(b"another codec").unwrap();
    assert_eq!(unknown.extension, "rtpdump");
    assert!(unknown.bytes.ends_with(&rtp(96, 1, 0, b"another codec")));
    assert_eq!(recording(b""), None);
}

#[test]
fn no_label_leads_out_of_the_folder() {
    let stem = mcx_audio::file_stem(Duration::from_millis(86_400_007), "../é 1", 42);
    assert_eq!(stem, "19700102T000000.007Z_-----1_0000002a");
}

#[test]
fn a_timestamp_that_jumps_gives_way_to_the_time_of_arrival() {
    for jump in [1 << 30, u32::MAX - 100_000] {
        let mut track = Track::default();
        track.push(FRAME, &rtp(0, 1, 0, &[1; 160]));
        track.push(FRAME * 6, &rtp(0, 2, jump, &[1; 160]));
        track.push(FRAME * 6, &rtp(0, 3, jump + 160, &[1; 160]));
        assert_eq!(track.to_file(MU).unwrap().duration, FRAME * 7);
    }
}

#[test]
fn any_bytes_give_a_bounded_file_or_none() {
    let mut state = 1u32;
    let mut random = || {
        state = state.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
        state >> 8
    };
    for codec in ["AMR", "AMR-WB octet-align=1", "opus/48000/2", "PCMA"] {
        let format = RtpMap::parse(&format!("96 {codec}")).unwrap().format;
        let mut track = Track::default();
        for seq in 0..500 {
            let payload: Vec<_> = (0..random() % 40).map(|_| random() as u8).collect();
            track.push(FRAME, &rtp(96, seq, u32::from(seq) * 40_000, &payload));
            track.push(FRAME, &payload);
        }
        let file = track.to_file(format.unwrap());
        assert!(file.is_none_or(|file| file.duration < Duration::from_secs(100)));
    }
}

#[test]
fn a_wav_file_is_read_back_and_a_cut_one_is_named() {
    let sound = Sound {
        sample_rate: 16_000,
        samples: vec![100, 300, -5, -7],
    };
    let file = sound.to_wav();
    assert_eq!(Sound::from_wav(&file).as_ref(), Ok(&sound));
    assert_eq!(sound.resample(8_000).samples, [200, -6]);
    assert_eq!(Sound::from_wav(&file[..30]), Err(Error::Missing("fmt ")));
    assert_eq!(Sound::from_wav(&file[..40]), Err(Error::Missing("data")));
    assert_eq!(Sound::from_wav(b"ID3"), Err(Error::NotWav));
}

/// What ffmpeg writes for `input`. It must have no complaint.
fn ffmpeg(arguments: &str, input: &[u8]) -> Vec<u8> {
    let mut child = Command::new("ffmpeg")
        .args(format!("-v error {arguments} -").split(' '))
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .expect("ffmpeg is installed");
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "", "{arguments}");
    output.stdout
}

/// Three seconds of a tone from ffmpeg's encoders, in payloads of 20 ms.
fn tone(format: Format) -> Vec<Vec<u8>> {
    let rate = format.clock_rate();
    let encode = |how| ffmpeg(&format!("-f lavfi -i sine=440:r={rate}:d=3.1 {how}"), &[]);
    let amr_payloads = |codec, packing, frames: std::slice::Chunks<'_, u8>| {
        let payloads = frames.map(|frame| {
            let mut payload = [&[0xf0], frame].concat();
            if packing == BandwidthEfficient {
                let len = amr::repack(codec, OctetAligned, &payload.clone(), &mut payload);
                payload.truncate(len.unwrap());
            }
            payload
        });
        payloads.collect()
    };
    match format {
        Format::Amr(packing) => {
            let file = encode("-c:a libopencore_amrnb -b:a 12200 -f amr");
            amr_payloads(Codec::Amr, packing, file[6..].chunks(32))
        }
        Format::AmrWb(packing) => {
            let file = encode("-c:a libvo_amrwbenc -b:a 12650 -f amr");
            amr_payloads(Codec::AmrWb, packing, file[9..].chunks(33))
        }
        Format::Opus => {
            let mut reader = ogg::PacketReader::new(Cursor::new(encode("-c:a libopus -f ogg")));
            let packets = std::iter::from_fn(|| reader.read_packet().unwrap());
            packets.skip(2).map(|packet| packet.data).collect()
        }
        Format::G711(law) => {
            let file = encode("-ar 44100 -ac 2 -c:a pcm_s24le -f wav");
            let sound = Sound::from_wav(&file).unwrap().resample(8_000);
            let frames = sound.samples.chunks(160);
            let coded = |frame: &[i16]| frame.iter().map(|&sample| law.encode(sample)).collect();
            frames.map(coded).collect()
        }
    }
}

#[test]
#[ignore = "needs ffmpeg with its AMR encoders"]
fn ffmpeg_plays_every_format_with_its_pause_in_place() {
    let packings = [OctetAligned, BandwidthEfficient];
    let others = [Format::Opus, MU, Format::G711(Law::A)];
    for format in [
        &packings.map(Format::Amr)[..],
        &packings.map(Format::AmrWb),
        &others,
    ]
    .concat()
    {
        let file = troubled_track(format, &tone(format)).to_file(format);
        let played = ffmpeg("-i - -ar 8000 -f wav", &file.unwrap().bytes);
        let samples = Sound::from_wav(&played).unwrap().samples;
        assert_eq!(samples.len(), 24_000, "{format:?}");
        let is_loud = samples.chunks(8_000).map(|second| {
            let middle = &second[2_400..7_200];
            middle.iter().any(|sample| sample.unsigned_abs() > 500)
        });
        assert_eq!(
            is_loud.collect::<Vec<_>>(),
            [true, false, true],
            "{format:?}"
        );
    }
}
