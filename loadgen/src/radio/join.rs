//! `mcx radio join`.

use std::net::IpAddr;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mcx_audio::g711::Law;
use mcx_audio::{Format, RtpMap};
use mcx_floor::Indicator;

use super::files::{Recording, read_speech};
use super::handset::News;
use super::membership::Membership;
use super::{Handset, Keys, PCMU, SAMPLE_RATE, Voice};
use crate::command::{address_towards, seconds};
use crate::interrupt;
use crate::lab::{Api, CallAddresses};
use crate::text::say;

const STEP: Duration = Duration::from_millis(4);
/// What is heard stays in memory until the radio leaves.
const MAX_RECORDING: Duration = Duration::from_secs(3600);

/// The options of `mcx radio join`.
#[derive(Debug, clap::Args)]
pub struct JoinArgs {
    /// The call's id
    call: String,
    /// Press, and play this WAV file once the floor is granted; - is standard input
    #[arg(long, value_name = "WAV")]
    play: Option<PathBuf>,
    /// Write what is heard to this new file, on leaving
    #[arg(long, value_name = "WAV")]
    hear: Option<PathBuf>,
    /// Leave after so long at the latest
    #[arg(long, value_parser = seconds)]
    seconds: Option<Duration>,
    /// Leave once somebody has been heard, and then nobody for so long
    #[arg(long, value_name = "SECONDS", value_parser = seconds)]
    until_quiet: Option<Duration>,
    /// If there is no such call, make it in this group
    #[arg(long, value_name = "URI")]
    group: Option<String>,
    /// The user whom others see talking [default: a made-up one]
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The floor priority to ask for; 255 is the highest
    #[arg(long, default_value_t = 0)]
    priority: u8,
    /// Declare an emergency, which pre-empts a talker
    #[arg(long)]
    emergency: bool,
    /// The radio's IP address [default: the one that leads to the relay]
    #[arg(long, value_name = "IP")]
    bind: Option<IpAddr>,
}

/// Runs `mcx radio join`.
pub fn join(args: &JoinArgs, api: &Api) -> Result<()> {
    let speech = args.play.as_deref().map(read_speech).transpose()?;
    interrupt::catch();
    let leg = format!("radio-{:08x}", rand::random::<u32>());
    let membership = Membership::open(api, &args.call, &leg, args.group.as_deref())?;
    let result = take_part(args, &membership, &leg, speech.as_deref());
    let left = membership.leave().context("cannot leave the call");
    result.and(left)
}

fn take_part(
    args: &JoinArgs,
    membership: &Membership<'_>,
    leg_id: &str,
    speech: Option<&[i16]>,
) -> Result<()> {
    let call = &membership.call;
    ensure!(
        call.media == "verified",
        "the call is encrypted end to end, so the relay cannot re-encrypt it for this radio"
    );
    let codec = call.codec.as_deref().unwrap_or(PCMU);
    let map = RtpMap::parse(codec).with_context(|| format!("cannot read the codec {codec:?}"))?;
    let law = match map.format {
        Some(Format::G711(law)) => law,
        _ if speech.is_none() => Law::Mu,
        _ => bail!("the call's codec is {codec:?}, and the radio can play only PCMU and PCMA"),
    };
    let mut recording = match &args.hear {
        Some(path) => {
            let unknown = || format!("there is no file format for the call's codec {codec:?}");
            let format = map.format.with_context(unknown)?;
            Some(Recording::create(
                path,
                call.codec.is_some().then_some(format),
            )?)
        }
        None => None,
    };

    let ip = match args.bind {
        Some(ip) => ip,
        None => address_towards(call.rtp).context("cannot choose an address; give --bind")?,
    };
    let user = (args.user.clone()).unwrap_or_else(|| format!("sip:{leg_id}@example.org"));
    let mut handset = Handset::new(ip, Keys::gateway(&user), Voice::new(law, map.payload_type))?;
    handset.priority = args.priority;
    let mut leg = handset.leg(call.floor_control != "none")?;
    leg["emergency"] = args.emergency.into();
    let relay = membership.join(&leg)?;
    say!("Joined {:?} as {user}, in leg {leg_id}", args.call);

    if let Some(speech) = speech {
        let indicator = match args.emergency {
            true => Indicator::EMERGENCY,
            false => Indicator::NORMAL,
        };
        handset.say(speech, indicator);
    }
    let mut visit = Visit {
        args,
        handset,
        recording: recording.as_mut(),
        began: Instant::now(),
        unplayed: speech.map(|speech| speech.len() as f64 / f64::from(SAMPLE_RATE)),
        last_heard: None,
        last_line: String::new(),
    };
    let result = visit.run(relay, membership);
    // What was heard is worth keeping, however the visit ended.
    let written = recording.map_or(Ok(()), Recording::finish);
    result.and(written)
}

/// A radio's time in a call.
struct Visit<'a> {
    args: &'a JoinArgs,
    handset: Handset,
    recording: Option<&'a mut Recording>,
    began: Instant,
    /// The seconds of the file to play, until all of it has been sent.
    unplayed: Option<f64>,
    last_heard: Option<Instant>,
    last_line: String,
}

impl Visit<'_> {
    fn run(&mut self, relay: CallAddresses, membership: &Membership<'_>) -> Result<()> {
        let ended = membership.watch();
        while !self.is_over() {
            for news in self.handset.step(relay)? {
                self.take(news)?;
            }
            if ended.try_recv().is_ok() {
                self.tell("Somebody has ended the call, or this leg".into());
                break;
            }
            thread::sleep(STEP);
        }
        ensure!(
            self.unplayed.is_none(),
            "the radio left before it had played the whole file"
        );
        Ok(())
    }

    fn is_over(&self) -> bool {
        let args = self.args;
        let elapsed = self.began.elapsed();
        let is_out_of_time = args.seconds.is_some_and(|most| elapsed >= most)
            || (args.hear.is_some() && elapsed >= MAX_RECORDING);
        let has_heard_enough = match args.until_quiet {
            Some(quiet) => self.last_heard.is_some_and(|at| at.elapsed() >= quiet),
            None => args.play.is_some() && args.hear.is_none(),
        };
        let has_said_all = self.unplayed.is_none() && self.handset.is_at_rest();
        interrupt::requested() || is_out_of_time || (has_said_all && has_heard_enough)
    }

    fn take(&mut self, news: News) -> Result<()> {
        let line = match news {
            News::Speech(rtp) => {
                self.last_heard = Some(Instant::now());
                if let Some(recording) = &mut self.recording {
                    recording.push(self.began.elapsed(), &rtp);
                }
                return Ok(());
            }
            News::Granted => "Granted the floor".into(),
            News::Queued { position: Some(at) } => format!("Queued in position {at}"),
            News::Queued { position: None } => "Queued".into(),
            News::Finished => format!("Played {:.2} s", self.unplayed.take().unwrap_or_default()),
            News::Taken { by: Some(user) } => format!("{} talks", user.escape_debug()),
            News::Taken { by: None } => "Somebody talks".into(),
            News::Idle => "The floor is idle".into(),
            News::Revoked { .. } if self.unplayed.is_none() => return Ok(()),
            News::Revoked { cause } => bail!("the floor was revoked: {}", why_revoked(cause)),
            News::Denied { cause } => bail!("the floor was denied: {}", why_denied(cause)),
            News::Unanswered => bail!(
                "the floor server does not answer; can this host and the relay reach each other \
                 by UDP?"
            ),
        };
        self.tell(line);
        Ok(())
    }

    /// The floor server repeats some messages, and the radio does not.
    fn tell(&mut self, line: String) {
        if line != self.last_line {
            say!("{:7.2} s  {line}", self.began.elapsed().as_secs_f64());
            self.last_line = line;
        }
    }
}

/// TS 24.380 §8.2.6.2.
fn why_denied(cause: Option<u16>) -> String {
    match cause {
        Some(1) => "somebody else is talking".into(),
        Some(3) => "nobody else is in the call".into(),
        Some(5) => "this user may only listen".into(),
        Some(7) => "the queue is full".into(),
        other => numbered(other),
    }
}

/// TS 24.380 §8.2.10.2.
fn why_revoked(cause: Option<u16>) -> String {
    match cause {
        Some(2) => "the file is longer than the call's floor_server.max_talk_ms".into(),
        Some(4) => "a more urgent talker has pre-empted this one".into(),
        None => "the server got no speech".into(),
        other => numbered(other),
    }
}

fn numbered(cause: Option<u16>) -> String {
    match cause {
        Some(255) => "a dispatcher has decided so".into(),
        Some(number) => format!("cause {number}"),
        None => "no cause was given".into(),
    }
}
