//! The XDP program, which the kernel runs on every frame that the interface receives.
//!
//! ```text
//! not UDP, or not to this interface's addresses and a call's port   pass to the kernel
//! a datagram that only the kernel can judge                         divert
//! the call is diverted, or is being flooded                         divert
//! the lane from this queue to the call's worker has no room         divert, or drop if it is shedding
//! otherwise                                                         stamp it and send it down the lane
//! ```
//!
//! To *divert* is to pass the frame to the kernel, and with it all later ones of its call, until
//! the worker has emptied the call's sockets. So no frame overtakes a datagram in a socket.

use std::mem::offset_of;
use std::ops::Range;
use std::os::fd::AsFd;

use super::assembler::Comparison::{Above, AtLeast, Equal, NotEqual};
use super::assembler::Operation::{Add, And, ShiftRight, Subtract};
use super::assembler::Register::{R0, R1, R2, R3, R4, R6, R7, R8, R9, Stack};
use super::assembler::Width::{U8, U16, U32, U64};
use super::assembler::{Assembler, Function, Instruction, Label, Register};
use super::maps::{AddressKey, CallState, LaneState, Maps, Port, PortKey, Stamp};
use crate::io::xdp::frame::FRAME_LEN;

/// The offset of a field, as an instruction takes it.
macro_rules! at {
    ($type:ty, $field:ident) => {
        offset_of!($type, $field) as i16
    };
}

const XDP_DROP: i32 = 1;
const XDP_PASS: i32 = 2;
const XDP_REDIRECT: i32 = 4;

// The fields of `struct xdp_md`.
const FRAME_START: i16 = 0;
const FRAME_END: i16 = 4;
const INTERFACE: i16 = 12;
const QUEUE: i16 = 16;

// The registers that outlast a call. Three of them have a second use once their first is over.
const CONTEXT: Register = R6;
const LANE: Register = R6;
const FRAME: Register = R7;
const END: Register = R8;
const PORT: Register = R8;
const NEEDS_KERNEL: Register = R9;
const CALL: Register = R9;

// The stack: a `PortKey`, an `AddressKey`, the time, and two indexes into arrays.
//
// Without `CAP_PERFMON`, Linux 6.1 refuses a short store into eight bytes whose start has had one
// before. So such eight bytes are filled from their end, and only once.
const DESTINATION: i16 = -24;
const SOURCE: i16 = -48;
const NOW: i16 = -56;
const CALL_INDEX: i16 = -64;
const LANE_INDEX: i16 = -72;

/// Where the IP header starts.
const IP: i16 = 14;
const UDP_LEN: i16 = 8;
/// The kernel keeps 256 bytes free at the start of a buffer.
const LONGEST_FRAME: i16 = FRAME_LEN as i16 - 256;
/// A call's datagrams are counted in periods of 2^24 ns, which is 17 ms.
const PERIOD_BITS: i32 = 24;
/// More than this in a period, or 30,000 a second, is a flood. It is left to fill the call's own
/// socket buffers, and not the lane that other calls need.
const FLOOD: i32 = 512;

/// A 16-bit field of a packet, as a load gives it.
const fn on_wire(value: u16) -> i32 {
    value.to_be() as i32
}

/// The program for workers that have these `queues` of the card, one each.
pub(super) fn assemble(maps: &Maps, queues: Range<u32>) -> Vec<Instruction> {
    let mut code = Assembler::default();
    let mut writer = Writer {
        pass: code.label(),
        divert: code.label(),
        code,
        maps,
    };
    writer.read_headers();
    writer.find_port();
    writer.check_call();
    writer.find_lane(queues);
    writer.steer();
    writer.finish()
}

/// Writes the program's steps, each of which runs on into the next.
struct Writer<'a> {
    code: Assembler,
    maps: &'a Maps,
    pass: Label,
    divert: Label,
}

impl Writer<'_> {
    /// Fills in `DESTINATION`, `SOURCE` and `NEEDS_KERNEL`.
    fn read_headers(&mut self) {
        let [ipv6, done] = [(); 2].map(|()| self.code.label());
        self.code.set(CONTEXT, R1);
        self.code.load(FRAME, U32, CONTEXT, FRAME_START);
        self.code.load(END, U32, CONTEXT, FRAME_END);
        for offset in (SOURCE..0).step_by(8) {
            self.code.store(U64, Stack, offset, 0);
        }
        self.code.set(NEEDS_KERNEL, 0);
        self.pass_if_shorter_than(IP + 20 + UDP_LEN);
        self.code.load(R1, U16, FRAME, 12);
        self.code.jump_if(R1, Equal, on_wire(0x86dd), ipv6);
        self.code.jump_if(R1, NotEqual, on_wire(0x0800), self.pass);
        self.read_ipv4();
        self.code.jump(done);
        self.code.place(ipv6);
        self.read_ipv6();
        self.code.place(done);

        let fits = self.code.label();
        self.code.point(R1, FRAME, LONGEST_FRAME + 1);
        self.code.jump_if(R1, Above, END, fits);
        self.code.set(NEEDS_KERNEL, 1);
        self.code.place(fits);
    }

    fn read_ipv4(&mut self) {
        const VERSION_4_WITHOUT_OPTIONS: i32 = 0x45;
        const MORE_FRAGMENTS: u16 = 0x2000;
        const FRAGMENT_OFFSET: u16 = 0x1fff;
        let Self { code, pass, .. } = self;
        code.load(R1, U8, FRAME, IP);
        code.jump_if(R1, NotEqual, VERSION_4_WITHOUT_OPTIONS, *pass);
        code.load(R1, U8, FRAME, IP + 9);
        code.jump_if(R1, NotEqual, libc::IPPROTO_UDP, *pass);
        // Only the first fragment names a port.
        code.load(R1, U16, FRAME, IP + 6);
        code.set(NEEDS_KERNEL, R1);
        code.compute(NEEDS_KERNEL, And, on_wire(MORE_FRAGMENTS));
        code.compute(R1, And, on_wire(FRAGMENT_OFFSET));
        code.jump_if(R1, NotEqual, 0, *pass);
        self.read_addresses(IP + 12..IP + 20);
        self.read_udp(4, IP + 20);
    }

    fn read_ipv6(&mut self) {
        const FRAGMENT_OFFSET: u16 = 0xfff8;
        let [whole, done] = [(); 2].map(|()| self.code.label());
        self.pass_if_shorter_than(IP + 40 + UDP_LEN);
        self.read_addresses(IP + 8..IP + 40);
        self.code.load(R1, U8, FRAME, IP + 6);
        self.code.jump_if(R1, Equal, libc::IPPROTO_UDP, whole);
        self.code
            .jump_if(R1, NotEqual, libc::IPPROTO_FRAGMENT, self.pass);
        self.pass_if_shorter_than(IP + 48 + UDP_LEN);
        self.code.load(R1, U8, FRAME, IP + 40);
        self.code
            .jump_if(R1, NotEqual, libc::IPPROTO_UDP, self.pass);
        self.code.load(R1, U16, FRAME, IP + 42);
        self.code.compute(R1, And, on_wire(FRAGMENT_OFFSET));
        self.code.jump_if(R1, NotEqual, 0, self.pass);
        self.code.set(NEEDS_KERNEL, 1);
        self.read_udp(6, IP + 48);
        self.code.jump(done);
        self.code.place(whole);
        self.read_udp(6, IP + 40);
        self.code.place(done);
    }

    /// Copies the source and the destination, which lie at `both`, and leaves their sum in `R4`.
    fn read_addresses(&mut self, both: Range<i16>) {
        let code = &mut self.code;
        let len = (both.end - both.start) / 2;
        code.set(R4, 0);
        for (key, start) in [(SOURCE, both.start), (DESTINATION, both.start + len)] {
            for offset in (0..len).step_by(4).rev() {
                code.load(R1, U32, FRAME, start + offset);
                code.store(U32, Stack, key + offset, R1);
                code.compute(R4, Add, R1);
            }
        }
    }

    /// Completes both keys, and looks for a checksum that the sender has left to a network card.
    ///
    /// Such a datagram, from a container or a virtual machine on this host, holds only the sum of
    /// the pseudo-header. The kernel knows whether it never crossed a wire, and AF_XDP does not.
    fn read_udp(&mut self, ip_version: i32, udp: i16) {
        let code = &mut self.code;
        let is_complete = code.label();
        code.load(R1, U16, FRAME, udp + 2);
        code.store(U16, Stack, DESTINATION + at!(PortKey, port), R1);
        for key in [SOURCE, DESTINATION] {
            code.store(U16, Stack, key + at!(AddressKey, version), ip_version);
        }
        code.load(R1, U16, FRAME, udp + 4);
        code.compute(R4, Add, R1);
        code.compute(R4, Add, on_wire(libc::IPPROTO_UDP as u16));
        // Three folds bring a sum of 36 bits down to 16.
        for _ in 0..3 {
            code.set(R1, R4);
            code.compute(R1, ShiftRight, 16);
            code.compute(R4, And, 0xffff);
            code.compute(R4, Add, R1);
        }
        code.load(R1, U16, FRAME, udp + 6);
        code.jump_if(R1, NotEqual, R4, is_complete);
        code.set(NEEDS_KERNEL, 1);
        code.place(is_complete);
    }

    /// Sets `PORT`, if the frame is for this host and for a call.
    fn find_port(&mut self) {
        let found = self.code.label();
        let maps = self.maps;
        self.look_up(&maps.addresses, DESTINATION);
        self.code.jump_if(R0, Equal, 0, self.pass);
        for (width, offset) in [(U32, 0), (U16, 4)] {
            self.code.load(R1, width, FRAME, offset);
            self.code.load(R2, width, R0, offset);
            self.code.jump_if(R1, NotEqual, R2, self.pass);
        }
        // Whether a packet may claim to come from this host is for the kernel's settings to say.
        self.look_up(&maps.addresses, SOURCE);
        self.code.jump_if(R0, NotEqual, 0, self.pass);

        self.look_up(&maps.ports, DESTINATION);
        self.code.jump_if(R0, NotEqual, 0, found);
        // The socket may listen on all addresses.
        self.code.store(U64, Stack, DESTINATION, 0);
        self.code.store(U64, Stack, DESTINATION + 8, 0);
        self.look_up(&maps.ports, DESTINATION);
        self.code.jump_if(R0, Equal, 0, self.pass);
        self.code.place(found);
        self.code.set(PORT, R0);
    }

    /// Sets `NOW` and `CALL`, and diverts what the call's state asks for.
    fn check_call(&mut self) {
        self.code.call(Function::AtomicTime);
        self.code.store(U64, Stack, NOW, R0);
        self.code.load(R1, U32, PORT, at!(Port, call));
        self.code.store(U32, Stack, CALL_INDEX, R1);
        self.look_up(&self.maps.calls, CALL_INDEX);
        let code = &mut self.code;
        code.jump_if(R0, Equal, 0, self.pass);
        code.set(R1, NEEDS_KERNEL);
        code.set(CALL, R0);
        code.jump_if(R1, NotEqual, 0, self.divert);

        // Two queues may count at once and miss a few, which does no harm.
        let same_period = code.label();
        code.load(R1, U64, Stack, NOW);
        code.compute(R1, ShiftRight, PERIOD_BITS);
        code.load(R2, U64, CALL, at!(CallState, period));
        code.load(R3, U64, CALL, at!(CallState, count));
        code.jump_if(R1, Equal, R2, same_period);
        code.store(U64, CALL, at!(CallState, period), R1);
        code.set(R3, 0);
        code.place(same_period);
        code.compute(R3, Add, 1);
        code.store(U64, CALL, at!(CallState, count), R3);
        code.jump_if(R3, Above, FLOOD, self.divert);

        code.load(R1, U64, CALL, at!(CallState, diverted_at));
        code.jump_if(R1, NotEqual, 0, self.divert);
    }

    /// Sets `LANE` and `LANE_INDEX`. An AF_XDP socket takes frames only from the queue that it is bound to.
    fn find_lane(&mut self, queues: Range<u32>) {
        let code = &mut self.code;
        code.load(R1, U32, CONTEXT, QUEUE);
        code.compute(R1, Subtract, queues.start as i32);
        code.jump_if(R1, AtLeast, queues.len() as i32, self.divert);
        code.load(R2, U32, PORT, at!(Port, first_lane));
        code.compute(R1, Add, R2);
        code.store(U32, Stack, LANE_INDEX, R1);
        self.look_up(&self.maps.lanes, LANE_INDEX);
        let code = &mut self.code;
        code.jump_if(R0, Equal, 0, self.divert);
        code.load(R1, U32, CONTEXT, INTERFACE);
        code.set(LANE, R0);
        code.load(R2, U32, LANE, at!(LaneState, interface));
        code.jump_if(R1, NotEqual, R2, self.divert);
    }

    fn steer(&mut self) {
        let code = &mut self.code;
        let [has_limit, no_room] = [(); 2].map(|()| code.label());
        // The frame is counted before the limit is read. So a worker that lowers the limit and then
        // reads the count knows of every frame that is still to come.
        code.fetch_add(LANE, at!(LaneState, steered), 1);
        code.load(R2, U64, LANE, at!(LaneState, media_limit));
        code.load(R3, U32, PORT, at!(Port, is_floor));
        code.jump_if(R3, Equal, 0, has_limit);
        code.load(R2, U64, LANE, at!(LaneState, floor_limit));
        code.place(has_limit);
        code.jump_if(R1, AtLeast, R2, no_room);

        code.set_map(R1, &self.maps.lane_sockets);
        code.load(R2, U32, Stack, LANE_INDEX);
        code.set(R3, XDP_PASS);
        code.call(Function::RedirectToMapEntry);
        code.jump_if(R0, NotEqual, XDP_REDIRECT, no_room);
        code.load(R1, U64, Stack, NOW);
        code.store(U64, FRAME, at!(Stamp, arrived), R1);
        code.load(R1, U32, PORT, at!(Port, socket));
        code.store(U32, FRAME, at!(Stamp, socket), R1);
        code.exit_with(XDP_REDIRECT);

        code.place(no_room);
        code.fetch_add(LANE, at!(LaneState, steered), -1);
        code.load(R1, U32, PORT, at!(Port, is_floor));
        code.jump_if(R1, NotEqual, 0, self.divert);
        code.load(R1, U32, LANE, at!(LaneState, is_shedding));
        code.jump_if(R1, Equal, 0, self.divert);
        code.fetch_add(CALL, at!(CallState, shed), 1);
        code.fetch_add(LANE, at!(LaneState, shed), 1);
        code.exit_with(XDP_DROP);
    }

    fn finish(mut self) -> Vec<Instruction> {
        self.code.place(self.divert);
        self.code.load(R1, U64, Stack, NOW);
        self.code.store(U64, CALL, at!(CallState, diverted_at), R1);
        self.code.place(self.pass);
        self.code.exit_with(XDP_PASS);
        self.code.finish()
    }

    fn pass_if_shorter_than(&mut self, len: i16) {
        self.code.point(R1, FRAME, len);
        self.code.jump_if(R1, Above, END, self.pass);
    }

    /// Leaves in `R0` the address of the value for the key on the stack, or zero.
    fn look_up(&mut self, map: &impl AsFd, key: i16) {
        self.code.set_map(R1, map);
        self.code.point(R2, Stack, key);
        self.code.call(Function::LookUp);
    }
}
