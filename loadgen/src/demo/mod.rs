//! `mcx demo`: a whole secured group call on loopback, explained as it runs.

mod incident;
mod narrator;
mod script;
mod shift;
mod speaker;

use std::net::Ipv4Addr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};

use self::incident::{CALL, FIRE, Incident};
use self::narrator::Narrator;
use self::shift::Shift;
use crate::command::summary;
use crate::interrupt;
use crate::lab::{Deployment, KEYCTL_FILE, Launch, TOKEN_FILE};
use crate::scenario::{Calls, Churn, Keying, Scenario};
use crate::text::{count, quoted, say, time};
use crate::traffic::Load;

const RECORDS_FILE: &str = "records.jsonl";

/// Run a secured group call on this host, explained as it goes
#[derive(Debug, clap::Args)]
pub struct DemoArgs {
    /// Keep an incident going afterwards, until Ctrl-C, and print the web console's address
    #[arg(long)]
    stay: bool,
}

/// Runs `mcx demo`.
pub fn demo(args: DemoArgs) -> Result<()> {
    interrupt::catch();
    let mut narrator = Narrator::new();
    let binary = std::env::current_exe()?;
    narrator.title("A secured push-to-talk call, with real processes and real packets on loopback");
    narrator.chapter("Starting the relay and its key sidecar")?;
    let mut deployment = Deployment::start(&Launch {
        keyctl_settings: format!("records.file = {RECORDS_FILE:?}"),
        ..Launch::new(&binary)
    })?;
    let result = show(&mut deployment, &mut narrator, &binary, args.stay);
    // A process that died explains more than the step that then failed.
    let result = deployment.check_running().and(result);
    drop(deployment);
    say!("\nStopped both processes and removed their folder.");
    if result.is_ok() && !args.stay {
        say!(
            "Next: `mcx demo --stay` for the web console, or `mcx loadgen capacity` to find the limit."
        );
    }
    result
}

fn show(
    deployment: &mut Deployment,
    narrator: &mut Narrator,
    binary: &Path,
    stay: bool,
) -> Result<()> {
    describe(deployment, narrator)?;
    let mut incident = Incident::key(deployment, narrator)?;
    incident.talk_across_groups(narrator)?;
    incident.forge_and_replay(deployment, narrator)?;
    incident.queue_and_preempt(narrator)?;
    measure(deployment, narrator)?;
    if !stay {
        return Ok(());
    }
    let mut chatter = || -> Result<()> {
        let mut shift = Shift::start(deployment)?;
        suggest(deployment, narrator, binary)?;
        loop {
            deployment.check_running()?;
            shift.check()?;
            interrupt::sleep(Duration::from_millis(200))?;
        }
    };
    // Ctrl-C is how this part is meant to end.
    chatter().or_else(|error| {
        if interrupt::requested() {
            Ok(())
        } else {
            Err(error)
        }
    })
}

fn describe(deployment: &Deployment, narrator: &Narrator) -> Result<()> {
    let metrics = deployment.relay_metrics()?;
    let io = match metrics.sum("mcx_io_backend", &[("backend", "uring")]) {
        Some(1.0..) => "io_uring",
        _ => "recvmmsg and sendmmsg, as io_uring is not to be had here",
    };
    let relay = deployment.relay.id();
    let keyctl = deployment.keyctl.id();
    narrator.fact(&format!(
        "mcx relay (process {relay}) carries the packets, on {io}"
    ))?;
    let url = deployment.api().url();
    narrator.fact(&format!(
        "mcx keyctl (process {keyctl}) holds the keys, with its API at {url}"
    ))
}

fn measure(deployment: &Deployment, narrator: &mut Narrator) -> Result<()> {
    let calls = Calls {
        count: 8,
        listeners: 25,
        second_group: 10,
        floor_control: true,
    };
    let load = Load {
        duration: Duration::from_secs(3),
        burst: Duration::from_secs(1),
        pause: Duration::from_millis(50),
        ..Load::default()
    };
    let churn = Churn {
        joins: 10.0,
        ..Churn::default()
    };
    narrator.chapter("A busy shift")?;
    narrator.aside(&format!(
        "{} calls of {} radios in two groups take turns for {} s, while others join late.\n\
         Every listener decrypts and checks every packet.",
        calls.count,
        calls.listeners + 1,
        load.duration.as_secs(),
    ));
    let api = deployment.api();
    let lab = deployment.lab();
    let mut scenario = Scenario::new(api, lab, Keying::Direct, Ipv4Addr::LOCALHOST.into());
    scenario.add(calls, &|_, _| ())?;
    let cpu_before = deployment.relay.cpu_time()?;
    let outcome = scenario.run(&load, &churn, &mut |_, _| ())?;
    let cpu = deployment.relay.cpu_time()? - cpu_before;
    let report = &outcome.traffic;
    interrupt::check()?;
    report.check_intact()?;
    ensure!(report.packets.received > 0, "no listener heard anything");
    scenario.remove()?;

    let [heard, lost] = [report.packets.received, report.lost].map(|n| count(n as f64));
    let each = time(cpu.as_secs_f64() * 1e6 / report.packets.received as f64);
    narrator.fact(&format!("{heard} packets heard, {lost} lost, none corrupt"))?;
    narrator.fact(&format!(
        "The relay used {each} of CPU for each packet that it delivered"
    ))?;
    say!();
    summary::delays(&outcome)
        .iter()
        .for_each(|line| say!("   {line}"));
    if let Some(warning) = summary::generator_warning(&outcome) {
        narrator.aside(&warning);
    }
    if cfg!(debug_assertions) {
        narrator.aside("This is a debug build; one made with --release is several times faster.");
    }
    Ok(())
}

fn suggest(deployment: &Deployment, narrator: &mut Narrator, binary: &Path) -> Result<()> {
    let api = deployment.api().url();
    let folder = deployment.folder();
    let token_file = folder.join(TOKEN_FILE);
    let token = std::fs::read_to_string(&token_file)?;
    narrator.chapter("Your turn")?;
    narrator.aside("Three calls go on until Ctrl-C. Watch them in the console:\n");
    say!("     {api}/console/#token={}", token.trim());
    narrator.aside("\nIn another terminal, listen, talk, record, or try the API:\n");
    let mcx = quoted(binary);
    let settings = quoted(&folder.join(KEYCTL_FILE));
    let radio = format!("{mcx} radio join {CALL} --config {settings}");
    let commands = [
        format!("{radio} --hear heard.wav --seconds 20"),
        format!("{radio} --play heard.wav --priority 9"),
        format!("{mcx} record --group {FIRE} --folder recordings --keyctl {settings}"),
        format!("tail -f {}", quoted(&folder.join(RECORDS_FILE))),
        format!(
            "auth=\"Authorization: Bearer $(cat {})\"",
            quoted(&token_file)
        ),
        format!("curl -H \"$auth\" {api}/v1/calls/{CALL}"),
        format!("curl -H \"$auth\" -N {api}/v1/events"),
        format!("curl {}/metrics", deployment.relay_url()),
        format!("{mcx} loadgen run --lab {}", quoted(folder)),
    ];
    commands.iter().for_each(|command| say!("     {command}"));
    if !speaker::can_speak() {
        narrator.aside("\nThe radios hum their words. With espeak-ng installed, they speak them.");
    }
    narrator.aside(&format!("\nSettings and logs are in {}.", folder.display()));
    Ok(())
}
