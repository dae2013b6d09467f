//! Ways to run a process as an unfriendly host would. Each suits [`Site::adjust`](super::Site).

#![allow(unsafe_code)]

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;

use libc::{c_long, sock_filter};
use rustix::process::{Resource, Rlimit, setrlimit};

/// `command` as the last arguments of `wrapper`.
pub fn wrapped(wrapper: &[&str], command: &Command) -> Command {
    let mut outer = Command::new(wrapper[0]);
    outer.args(&wrapper[1..]).arg(command.get_program());
    outer.args(command.get_args());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => outer.env(name, value),
            None => outer.env_remove(name),
        };
    }
    outer
}

/// With a limit that the process cannot raise, and without root's exemption for locked memory.
pub fn limited(mut command: Command, resource: Resource, limit: u64) -> Command {
    const CAP_IPC_LOCK: libc::c_ulong = 14;
    let [current, maximum] = [Some(limit); 2];
    // SAFETY: the closure makes two system calls, and neither allocates nor locks.
    unsafe {
        command.pre_exec(move || {
            // This fails for a user who has no capabilities to lose.
            libc::prctl(libc::PR_CAPBSET_DROP, CAP_IPC_LOCK, 0, 0, 0);
            Ok(setrlimit(resource, Rlimit { current, maximum })?)
        })
    };
    command
}

/// What a seccomp filter does about a system call.
#[derive(Clone, Copy)]
pub enum Verdict {
    /// With this error number.
    Refuse(i32),
    Kill,
}

/// Under a seccomp filter for one system call, or only where the argument at a position, counted
/// from 0, has a value.
pub fn filtered(
    mut command: Command,
    call: c_long,
    argument: Option<(u32, u32)>,
    verdict: Verdict,
) -> Command {
    let step = |code: u32, k: u32, jf: u8| sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let unless = |test, value, skip| step(libc::BPF_JMP | test | libc::BPF_K, value, skip);
    let give = |action| step(libc::BPF_RET | libc::BPF_K, action, 0);
    let first_argument = if cfg!(target_endian = "big") { 20 } else { 16 };
    let (test, (position, value)) =
        argument.map_or((libc::BPF_JGE, (0, 0)), |a| (libc::BPF_JEQ, a));
    let mut steps = [
        load(0),
        unless(libc::BPF_JEQ, call as u32, 3),
        load(first_argument + 8 * position),
        unless(test, value, 1),
        give(match verdict {
            Verdict::Refuse(error) => libc::SECCOMP_RET_ERRNO | error as u32,
            Verdict::Kill => libc::SECCOMP_RET_KILL_PROCESS,
        }),
        give(libc::SECCOMP_RET_ALLOW),
    ];
    // SAFETY: the closure makes two system calls, and the kernel copies `steps` during the second.
    unsafe {
        command.pre_exec(move || {
            let program = libc::sock_fprog {
                len: steps.len() as u16,
                filter: steps.as_mut_ptr(),
            };
            rustix::thread::set_no_new_privs(true)?;
            match libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) {
                0 => Ok(()),
                _ => Err(io::Error::last_os_error()),
            }
        })
    };
    command
}
