//! What the kernel says of itself.

use super::Report;

/// The numbers of a setting such as `net.core.rmem_max`; none if it cannot be read.
pub fn sysctl(name: &str) -> Vec<u64> {
    let text = std::fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/")));
    let text = text.unwrap_or_default();
    Vec::from_iter(text.split_whitespace().filter_map(|word| word.parse().ok()))
}

pub fn check_clock(report: &mut Report) {
    let advice = "run an NTP client such as chrony: CSKs from clients are refused if the clocks \
                  differ by keys.csk_freshness_s, and keys activate and expire by this clock";
    match is_synchronised() {
        Some(true) => report.ok("clock", "synchronised"),
        Some(false) => report.warn("clock", "not synchronised", advice),
        None => report.warn("clock", "the kernel does not say how it is kept", advice),
    }
}

#[allow(unsafe_code)]
fn is_synchronised() -> Option<bool> {
    // SAFETY: `timex` is plain data, for which all zeros are valid. With `modes` at zero the call
    // sets nothing, and only writes to `state`, which outlives it.
    let result = unsafe {
        let mut state: libc::timex = std::mem::zeroed();
        libc::adjtimex(&mut state)
    };
    (result >= 0).then_some(result != libc::TIME_ERROR)
}
