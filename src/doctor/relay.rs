//! Whether the host gives the relay what its settings ask for.

use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::time::Duration;

use mcx_dataplane::{BackendTrial, HostRequirements};
use mcx_loadgen::lab::{Api, Metrics};
use rustix::process::{Resource, getrlimit};

use super::Report;
use super::host::sysctl;

/// What the relay asks for on each socket, and the kernel's ceiling on that.
const BUFFERS: [(&str, u64, &str); 2] = [
    ("net.core.rmem_max", 512 << 10, "a burst is dropped sooner"),
    (
        "net.core.wmem_max",
        8 << 20,
        "a large group can lose packets",
    ),
];

/// Gives the link's socket.
pub fn check(file: &Path, report: &mut Report) -> Option<PathBuf> {
    let survey = HostRequirements::of(&report.settings(file, crate::relay::load(file))?);
    addresses(&survey, report);
    networks(&survey, report);
    ports(&survey, report);
    backend(&survey, report);
    xdp(&survey, report);
    workers(&survey, report);
    descriptors(&survey, report);
    buffers(report);
    marks(&survey, report);
    Some(survey.link_socket)
}

fn addresses(survey: &HostRequirements, report: &mut Report) {
    for &ip in &survey.listen {
        let advice = "set media.listen to an address of this host that clients can reach; behind a \
                      NAT, put the outer one in media.advertise";
        match UdpSocket::bind((ip, 0)) {
            Err(error) => report.fail("address", format_args!("cannot use {ip}: {error}"), advice),
            Ok(_) if ip.is_loopback() => {
                report.warn(
                    "address",
                    format_args!("{ip} serves this host only"),
                    advice,
                );
            }
            Ok(_) => report.ok("address", ip),
        }
    }
    if !survey.metrics.ip().is_loopback() {
        let found = format_args!("{} needs no token", survey.metrics);
        report.warn("metrics", found, "let only Prometheus reach it");
    }
}

fn networks(survey: &HostRequirements, report: &mut Report) {
    for network in &survey.networks {
        let section = &network.section;
        let advice = format!("set {section}.listen to an address of this host");
        for (&ip, advertised) in network.listen.iter().zip(&network.advertised) {
            match UdpSocket::bind((ip, 0)) {
                Err(error) => {
                    let found = format_args!("{section}: cannot use {ip}: {error}");
                    report.fail("network", found, &advice);
                }
                Ok(_) if !HostRequirements::host_has(ip) => {
                    let found = format_args!("{section}: this host does not have {ip} now");
                    report.warn("network", found, &advice);
                }
                Ok(_) => {
                    let found = format_args!("{section}: {ip}, and legs are told {advertised}");
                    report.ok("network", found);
                }
            }
        }
    }
}

fn calls(survey: &HostRequirements) -> u64 {
    let first = u64::from(*survey.ports.start()).next_multiple_of(2);
    (u64::from(*survey.ports.end()) + 1 - first) / 3
}

fn ports(survey: &HostRequirements, report: &mut Report) {
    let (first, last) = (*survey.ports.start(), *survey.ports.end());
    match sysctl("net.ipv4.ip_local_port_range")[..] {
        [low, high] if u64::from(first) <= high && low <= u64::from(last) => report.warn(
            "ports",
            format_args!("the kernel gives {low}-{high} to any program, so a call may lose its ports in a restart"),
            format_args!("move media.ports, or set net.ipv4.ip_local_reserved_ports={first}-{last}"),
        ),
        _ => report.ok("ports", format_args!("{first}-{last} hold {} calls", calls(survey))),
    }
}

fn backend(survey: &HostRequirements, report: &mut Report) {
    let advice = "io_uring needs Linux 6.1, kernel.io_uring_disabled=0 and, in a container, a \
                  seccomp profile that admits it; media.io = \"mmsg\" does without";
    match &survey.backend {
        Ok(BackendTrial {
            name,
            uring_error: None,
            ..
        }) => report.ok("io", format_args!("the {name} back end works")),
        Ok(BackendTrial {
            name,
            uring_error: Some(error),
            ..
        }) => {
            let found = format_args!("io_uring is refused, so {name} is used: {error}");
            report.warn("io", found, advice);
        }
        Err(error) => report.fail("io", error, advice),
    }
}

fn xdp(survey: &HostRequirements, report: &mut Report) {
    let Some(trial) = &survey.xdp else {
        return;
    };
    let interface = &trial.interface;
    if !trial.has_interface {
        let found = format_args!("there is no interface {interface:?}");
        return report.fail(
            "xdp",
            found,
            "set media.xdp.interface to a name from `ip link`",
        );
    }
    match &trial.program {
        None => report.ok("xdp", format_args!("{interface:?} is there")),
        Some(Ok(())) => report.ok(
            "xdp",
            format_args!("{interface:?} is there, and the program loads"),
        ),
        // The relay's unit may have capabilities that this process lacks.
        Some(Err(error)) => report.warn(
            "xdp",
            error,
            "receiving needs Linux 6.1, CAP_BPF and CAP_NET_ADMIN; run this as root to be sure",
        ),
    }
}

fn workers(HostRequirements { workers, .. }: &HostRequirements, report: &mut Report) {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let found = format!("{workers} for {cores} CPUs");
    if *workers > cores {
        report.warn(
            "workers",
            found,
            "lower media.workers: they would wait for each other",
        );
    } else {
        report.ok("workers", found);
    }
}

fn descriptors(survey: &HostRequirements, report: &mut Report) {
    const SPARE: u64 = 4096;
    let further = survey.networks.iter().map(|network| network.listen.len());
    let addresses = survey.listen.len() + further.sum::<usize>();
    let needed = calls(survey) * 3 * addresses as u64 + SPARE;
    // The relay raises its soft limit by itself.
    match getrlimit(Resource::Nofile).maximum {
        Some(limit) if limit < needed => report.warn(
            "descriptors",
            format_args!(
                "the hard limit here, {limit}, is too low for {} calls",
                calls(survey)
            ),
            format_args!("allow {needed}, by `ulimit -Hn` or LimitNOFILE="),
        ),
        _ => report.ok("descriptors", "enough for the whole port range"),
    }
}

/// What only a running relay knows: whether its marks are kept, and whether it has SRTCP indexes.
fn marks(survey: &HostRequirements, report: &mut Report) {
    let Some(metrics) = scrape(survey) else {
        return;
    };
    let is_set = |name: &str| metrics.sum(name, &[]).map(|value| value > 0.0);
    match is_set("mcx_marks_unsaved") {
        Some(true) => report.warn(
            "marks",
            "the relay cannot write marks.file, so a reboot would lose records",
            "make room on its disk, or thaw it; the relay's log has the cause",
        ),
        Some(false) => report.ok("marks", "the relay saves them to marks.file"),
        None => {}
    }
    if is_set("mcx_marks_volatile") == Some(true) {
        report.warn(
            "marks",
            "they are in no tmpfs, so a crash of the relay would lose records",
            "make room in /dev/shm, or put link.socket in a tmpfs; then reload the relay",
        );
    }
    if is_set("mcx_relay_keys_without_indexes") == Some(true) {
        report.fail(
            "floor",
            "keys in use have no SRTCP indexes, so their members get no floor messages",
            "start the sidecar, and see that it can write to its store",
        );
    }
}

/// The metrics of the relay, if it runs.
fn scrape(survey: &HostRequirements) -> Option<Metrics> {
    let relay = Api::new(&format!("http://{}", survey.metrics), "none", None).ok()?;
    let request = relay.request("GET".parse().ok()?, "/metrics");
    let reply = request.timeout(Duration::from_secs(5)).send().ok()?;
    Some(Metrics(reply.text().ok()?))
}

fn buffers(report: &mut Report) {
    for (name, wanted, harm) in BUFFERS {
        let advice = format!("sysctl -w {name}={wanted}");
        match sysctl(name)[..] {
            [limit] if limit >= wanted => report.ok("buffers", format_args!("{name} is {limit}")),
            [limit] => report.warn(
                "buffers",
                format_args!("{name} is {limit}, so {harm}"),
                advice,
            ),
            _ => report.warn("buffers", format_args!("{name} cannot be read"), advice),
        }
    }
}
