//! Reads frames from pcap and pcapng, and writes them as pcapng.

use std::io::{self, Read, Write};
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::Block;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use pcap_file::pcapng::{PcapNgReader, PcapNgWriter};

use crate::Error;
use crate::compression::{peek, unpack};
use crate::error::with_causes;

/// Four times the largest snapshot length that libpcap uses.
const MAX_RECORD_LEN: usize = 1 << 20;
const MAX_INTERFACES: usize = 256;

/// One record of a capture file: a link-layer frame and its time.
pub(crate) struct Frame<'a> {
    pub link: DataLink,
    /// Since 1970.
    pub time: Duration,
    pub data: &'a [u8],
    pub original_len: u32,
}

/// What is wrong with the record at which reading ended early.
type Damage = Option<String>;

/// Gives each frame to `each`, up to the end of the file or the first damaged record.
pub(crate) fn read(
    input: impl Read,
    each: impl FnMut(Frame) -> Result<(), Error>,
) -> Result<Damage, Error> {
    let (magic, input) = peek(unpack(input)?).map_err(Error::Read)?;
    match magic[..] {
        [0x0a, 0x0d, 0x0d, 0x0a] => read_pcapng(input, each),
        [0xa1, 0xb2, _, _] | [_, _, 0xb2, 0xa1] => read_pcap(input, each),
        _ => Err(Error::NotACapture),
    }
}

fn read_pcap(
    input: impl Read,
    mut each: impl FnMut(Frame) -> Result<(), Error>,
) -> Result<Damage, Error> {
    let mut reader = PcapReader::with_capacity(input, MAX_RECORD_LEN)
        .map_err(|error| Error::Header(describe(&error)))?;
    let header = reader.header();
    let tick = match header.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(1),
        PcapTsResolution::NanoSecond => Duration::from_nanos(1),
    };
    // Raw, because tools write records that exceed their own snapshot length.
    while let Some(record) = reader.next_raw_packet() {
        let record = match record {
            Ok(record) => record,
            Err(error) => return Ok(Some(describe(&error))),
        };
        each(Frame {
            link: header.datalink,
            time: Duration::from_secs(record.ts_sec.into()) + tick * record.ts_frac,
            data: &record.data,
            original_len: record.orig_len,
        })?;
    }
    Ok(None)
}

fn read_pcapng(
    input: impl Read,
    mut each: impl FnMut(Frame) -> Result<(), Error>,
) -> Result<Damage, Error> {
    const PACKET_BLOCKS: [u32; 3] = [2, 3, 6];
    let mut reader = PcapNgReader::with_capacity(input, MAX_RECORD_LEN)
        .map_err(|error| Error::Header(describe(&error)))?;
    while let Some(block) = reader.next_raw_block() {
        let (block, state) = match block {
            Ok(block) => block,
            Err(error) => return Ok(Some(describe(&error))),
        };
        if state.interfaces().len() > MAX_INTERFACES {
            return Ok(Some(format!(
                "the file has more than {MAX_INTERFACES} interfaces"
            )));
        }
        if !PACKET_BLOCKS.contains(&block.type_) {
            continue;
        }
        let (interface, time, data, original_len) = match block.try_into_block(state) {
            Ok(Block::EnhancedPacket(b)) => (b.interface_id, b.timestamp, b.data, b.original_len),
            Ok(Block::Packet(b)) => (b.interface_id.into(), b.timestamp, b.data, b.original_len),
            Ok(Block::SimplePacket(b)) => (0, Duration::ZERO, b.data, b.original_len),
            Ok(_) => continue,
            Err(error) => return Ok(Some(describe(&error))),
        };
        let Some(interface) = state.interfaces().get(interface as usize) else {
            return Ok(Some(
                "a packet names an interface that the file lacks".into(),
            ));
        };
        each(Frame {
            link: interface.linktype,
            time,
            data: &data,
            original_len,
        })?;
    }
    Ok(None)
}

fn describe(error: &dyn std::error::Error) -> String {
    let io = error
        .source()
        .and_then(|cause| cause.downcast_ref::<io::Error>());
    match io.map(io::Error::kind) {
        Some(io::ErrorKind::UnexpectedEof) => {
            "the file ends inside a record, or the record is over the limit of 1 MiB".into()
        }
        _ => with_causes(error),
    }
}

/// Writes pcapng, with one interface for each link type.
pub(crate) struct Writer<W: Write> {
    inner: PcapNgWriter<W>,
    links: Vec<DataLink>,
}

impl<W: Write> Writer<W> {
    pub fn new(output: W) -> Result<Self, Error> {
        let inner = PcapNgWriter::new(output).map_err(write_error)?;
        Ok(Self {
            inner,
            links: Vec::new(),
        })
    }

    pub fn write(&mut self, frame: &Frame) -> Result<(), Error> {
        let block = EnhancedPacketBlock {
            interface_id: self.interface(frame.link)?,
            timestamp: frame.time.min(Duration::from_micros(u64::MAX)),
            original_len: frame.original_len.max(frame.data.len() as u32),
            data: frame.data.into(),
            options: Vec::new(),
        };
        self.inner
            .write_pcapng_block(block)
            .map(drop)
            .map_err(write_error)
    }

    pub fn finish(self) -> Result<(), Error> {
        self.inner.into_inner().flush().map_err(write_error)
    }

    fn interface(&mut self, link: DataLink) -> Result<u32, Error> {
        if let Some(at) = self.links.iter().position(|&other| other == link) {
            return Ok(at as u32);
        }
        if self.links.len() == MAX_INTERFACES {
            return Err(Error::Write(format!(
                "the input has more than {MAX_INTERFACES} link types"
            )));
        }
        self.inner
            .write_pcapng_block(InterfaceDescriptionBlock::new(link, 0))
            .map_err(write_error)?;
        self.links.push(link);
        Ok(self.links.len() as u32 - 1)
    }
}

fn write_error(error: impl std::error::Error) -> Error {
    Error::Write(with_causes(&error))
}
