//! The headers that stand before an IP packet: those of links, and those of the tunnels through
//! which mirror ports and mobile networks carry packets.
//!
//! Each function is given what follows one header, and finds the next IP packet in it.

use pcap_file::DataLink;

use crate::datagram::Skip;

const GRE: u8 = 47;
const ETHERNET_HEADER_LEN: usize = 14;
const BRIDGED_ETHERNET: u16 = 0x6558;
const MPLS: u16 = 0x8847;
/// The most tags and labels before one IP packet.
const MAX_TAGS: usize = 16;

/// An IP packet, and those headers before it that must change if it gets shorter.
pub(crate) struct Inner<'a> {
    pub ip: &'a [u8],
    pub wrappers: Vec<Wrapper<'a>>,
}

/// A header whose fields depend on what follows it. Its slice begins where it does.
#[derive(Clone, Copy)]
pub(crate) enum Wrapper<'a> {
    Ip(&'a [u8]),
    Udp {
        udp: &'a [u8],
        ip: &'a [u8],
    },
    /// A length of 16 bits, as in GTP-U and PPPoE.
    Length(&'a [u8]),
    GreWithChecksum(&'a [u8]),
}

impl<'a> Inner<'a> {
    fn bare(ip: &'a [u8]) -> Option<Self> {
        Some(Self {
            ip,
            wrappers: Vec::new(),
        })
    }

    fn within(mut self, wrapper: Wrapper<'a>) -> Self {
        self.wrappers.insert(0, wrapper);
        self
    }
}

fn number(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The outermost IP packet of a frame.
pub(crate) fn in_frame(link: DataLink, frame: &[u8]) -> Result<Inner<'_>, Skip> {
    let typed =
        |type_at, header_len: usize| of_type(number(frame, type_at)?, frame.get(header_len..)?);
    let inner = match u32::from(link) {
        // Raw IP. Older systems number it 12 or 14.
        12 | 14 | 101 | 228 | 229 => Inner::bare(frame),
        // BSD loopback, whose address family numbers differ between systems.
        0 | 108 => frame.get(4..).and_then(Inner::bare),
        1 => of_type(BRIDGED_ETHERNET, frame),
        // Linux cooked, versions 1 and 2.
        113 => typed(14, 16),
        276 => typed(0, 20),
        _ => return Err(Skip::UnknownLink),
    };
    inner.ok_or(Skip::NotUdp)
}

/// The IP packet in `rest`, which is of this EtherType.
fn of_type(mut ether_type: u16, mut rest: &[u8]) -> Option<Inner<'_>> {
    for _ in 0..MAX_TAGS {
        let (next_type, header_len) = match ether_type {
            0x0800 | 0x86dd => return Inner::bare(rest),
            // PPPoE, with IPv4 or IPv6 in it.
            0x8864 if matches!(number(rest, 6)?, 0x21 | 0x57) => {
                return Some(Inner::bare(&rest[8..])?.within(Wrapper::Length(&rest[4..])));
            }
            BRIDGED_ETHERNET => (number(rest, 12)?, ETHERNET_HEADER_LEN),
            // VLAN tags, Cisco's VN-Tag, and provider backbone bridging.
            0x8100 | 0x88a8 | 0x9100 => (number(rest, 2)?, 4),
            0x8926 => (number(rest, 4)?, 6),
            0x88e7 => (BRIDGED_ETHERNET, 4),
            // Only the first four bits tell what follows the last MPLS label (RFC 4385).
            MPLS | 0x8848 => match (rest.get(2)? & 1 == 1, rest.get(4)? >> 4) {
                (false, _) => (MPLS, 4),
                (true, 4 | 6) => return Inner::bare(&rest[4..]),
                (true, 0) => (BRIDGED_ETHERNET, 8),
                (true, _) => (BRIDGED_ETHERNET, 4),
            },
            _ => return None,
        };
        ether_type = next_type;
        rest = rest.get(header_len..)?;
    }
    None
}

/// The IP packet that another one carries without UDP.
pub(crate) fn in_ip(protocol: u8, payload: &[u8]) -> Option<Inner<'_>> {
    match protocol {
        // IP in IP, EtherIP, and MPLS in IP.
        4 | 41 => Inner::bare(payload),
        97 => of_type(BRIDGED_ETHERNET, payload.get(2..)?),
        137 => of_type(MPLS, payload),
        GRE => in_gre(payload),
        _ => None,
    }
}

/// RFC 2890, and Cisco's ERSPAN inside it.
fn in_gre(gre: &[u8]) -> Option<Inner<'_>> {
    const CHECKSUM: u8 = 0x80;
    const KEY: u8 = 0x20;
    const SEQUENCE: u8 = 0x10;
    let flags = *gre.first()?;
    let optional_words = (flags & (CHECKSUM | KEY | SEQUENCE)).count_ones() as usize;
    let rest = gre.get(4 + 4 * optional_words..)?;
    let mirrored = |header_len: usize| of_type(BRIDGED_ETHERNET, rest.get(header_len..)?);
    let inner = match number(gre, 2)? {
        // ERSPAN type I, II, and III with or without its optional part.
        0x88be if flags & SEQUENCE == 0 => mirrored(0),
        0x88be => mirrored(8),
        0x22eb if rest.get(11)? & 1 == 1 => mirrored(20),
        0x22eb => mirrored(12),
        ether_type => of_type(ether_type, rest),
    }?;
    Some(match flags & CHECKSUM {
        0 => inner,
        _ => inner.within(Wrapper::GreWithChecksum(gre)),
    })
}

/// The IP packet in a UDP payload of `len` bytes, of which the capture may hold only the start.
///
/// Tunnels are often moved to other ports, so their first bytes decide wherever they can. RTP and
/// RTCP begin with 0x80 to 0xbf, so media on a tunnel's port is still media.
pub(crate) fn in_udp(port: u16, payload: &[u8], len: usize) -> Option<Inner<'_>> {
    let length_at = |at| number(payload, at).map(usize::from);
    match (port, payload) {
        // Geneve (RFC 8926).
        (6081, [options @ ..0x40, ..]) => of_type(
            number(payload, 2)?,
            payload.get(8 + 4 * usize::from(*options)..)?,
        ),
        (_, [0x30..0x38, 0xff, ..]) => in_gtp(payload),
        // VXLAN with its generic protocol extension, and then without (RFC 7348).
        (_, [0x0c..0x10, _, _, 1 | 2, ..]) => Inner::bare(payload.get(8..)?),
        (_, [0x08..0x10, ..]) | (4789 | 8472, [0x88, ..]) => {
            of_type(BRIDGED_ETHERNET, payload.get(8..)?)
        }
        (37008, [1, 0 | 1, 0, 1, tags @ ..]) => in_tzsp(tags),
        (_, [0x80..0xc0, ..]) => None,
        // GRE and MPLS in UDP (RFC 8086, RFC 7510).
        (4754, _) => in_gre(payload),
        (6635, _) => of_type(MPLS, payload),
        // Whole IP packets, as a broadcast centre gets them (MB2-U).
        (_, [0x45..0x50, ..]) if length_at(2)? == len => Inner::bare(payload),
        (_, [0x60..0x70, ..]) if length_at(4)? + 40 == len => Inner::bare(payload),
        _ => None,
    }
}

/// GTP-U (TS 29.281 5), which carries a phone's packets through a mobile network.
fn in_gtp(gtp: &[u8]) -> Option<Inner<'_>> {
    const HAS_EXTENSION: u8 = 0x04;
    const HAS_OPTIONAL_FIELDS: u8 = 0x07;
    let mut len = if gtp[0] & HAS_OPTIONAL_FIELDS == 0 {
        8
    } else {
        12
    };
    // Each header ends in the type of the next, and an extension begins with its length in words.
    while gtp[0] & HAS_EXTENSION != 0 && *gtp.get(len - 1)? != 0 {
        match *gtp.get(len)? {
            0 => return None,
            words => len += 4 * usize::from(words),
        }
    }
    Some(Inner::bare(gtp.get(len..)?)?.within(Wrapper::Length(&gtp[2..])))
}

/// TZSP, in which MikroTik routers mirror Ethernet frames behind a list of tags.
fn in_tzsp(mut tags: &[u8]) -> Option<Inner<'_>> {
    loop {
        tags = match tags {
            [0, rest @ ..] => rest,
            [1, frame @ ..] => return of_type(BRIDGED_ETHERNET, frame),
            [_, len, rest @ ..] => rest.get(usize::from(*len)..)?,
            _ => return None,
        };
    }
}
