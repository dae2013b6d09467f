//! Unpacks a compressed capture as it is read. These are the formats that Wireshark reads.

use std::io::{self, BufRead, BufReader, Read};

use flate2::read::MultiGzDecoder;
use lz4_flex::frame::FrameDecoder as Lz4Decoder;
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

use crate::Error;

/// The bytes of the capture in `input`, whether it is compressed or not.
pub(crate) fn unpack<'a>(input: impl Read + 'a) -> Result<Box<dyn Read + 'a>, Error> {
    let (magic, input) = peek(input).map_err(Error::Read)?;
    let unpacked: Box<dyn Read + 'a> = match magic[..] {
        [0x1f, 0x8b, ..] => Box::new(MultiGzDecoder::new(input)),
        [0x28, 0xb5, 0x2f, 0xfd] => Box::new(Zstd {
            input: BufReader::new(input),
            decoder: FrameDecoder::new(),
        }),
        [0x04, 0x22, 0x4d, 0x18] => Box::new(Lz4(Lz4Decoder::new(BufReader::new(input)))),
        // xz, bzip2 and zip.
        [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
            return Err(Error::Compressed);
        }
        _ => return Ok(Box::new(input)),
    };
    let (_, unpacked) = peek(unpacked).map_err(|_| Error::Compressed)?;
    Ok(Box::new(unpacked))
}

/// The first four bytes, or fewer if there are no more, and then all of `input`.
pub(crate) fn peek<R: Read>(mut input: R) -> io::Result<(Vec<u8>, impl Read + use<R>)> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    Ok((magic.clone(), io::Cursor::new(magic).chain(input)))
}

/// Reads one zstd frame after another.
struct Zstd<R> {
    input: R,
    decoder: FrameDecoder,
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        while self.decoder.can_collect() == 0 {
            if self.decoder.is_finished() {
                if self.input.fill_buf()?.is_empty() {
                    return Ok(0);
                }
                self.decoder
                    .reset(&mut self.input)
                    .map_err(io::Error::other)?;
            }
            let one_block = BlockDecodingStrategy::UptoBlocks(1);
            (self.decoder.decode_blocks(&mut self.input, one_block)).map_err(io::Error::other)?;
        }
        self.decoder.read(output)
    }
}

/// Reads one LZ4 frame after another. The decoder itself reports an end after each.
struct Lz4<R: Read>(Lz4Decoder<R>);

impl<R: BufRead> Read for Lz4<R> {
    fn read(&mut self, output: &mut [u8]) -> io::Result<usize> {
        loop {
            let len = self.0.read(output)?;
            if len > 0 || output.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(len);
            }
        }
    }
}
