//! Reads hex as people and their tools write it.
//!
//! The digits may be in either case, and white space may stand anywhere among them. A colon, a
//! hyphen or a comma may stand between two bytes, and `0x` before any byte. So `0A1B`, `0a:1b`,
//! `0a 1b`, `0x0a1b` and `0x0a, 0x1b` are the same. `a:1b` is refused, since a digit is missing.

use zeroize::Zeroizing;

/// Why text is not hex. It never repeats the text, which may be most of a key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidHex {
    #[error("it is not hex")]
    Character,
    #[error("it has an odd number of hex digits")]
    HalfByte,
    #[error("it has the wrong number of hex digits")]
    Length,
}

/// The bytes that `text` spells. They are wiped on drop, and no other copy is made.
pub fn decode(text: &str) -> Result<Zeroizing<Vec<u8>>, InvalidHex> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len() / 2));
    let mut high_digit = None;
    let mut has_half_byte = false;
    let mut characters = text.trim_start_matches('\u{feff}').chars().peekable();
    while let Some(character) = characters.next() {
        let is_prefix = character == '0' && characters.next_if(|c| "xX".contains(*c)).is_some();
        let is_separator = ":-,".contains(character) && (!bytes.is_empty() || high_digit.is_some());
        if is_prefix || is_separator {
            has_half_byte |= high_digit.is_some();
        } else if !character.is_whitespace() {
            let digit = character.to_digit(16).ok_or(InvalidHex::Character)? as u8;
            match high_digit.take() {
                Some(high) => bytes.push(high << 4 | digit),
                None => high_digit = Some(digit),
            }
        }
    }
    if has_half_byte || high_digit.is_some() {
        return Err(InvalidHex::HalfByte);
    }
    Ok(bytes)
}

/// As [`decode`], for text that must spell exactly as many bytes as `output` holds.
pub fn decode_to_slice(text: &str, output: &mut [u8]) -> Result<(), InvalidHex> {
    let bytes = decode(text)?;
    if bytes.len() != output.len() {
        return Err(InvalidHex::Length);
    }
    output.copy_from_slice(&bytes);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{KeyId, Rand, Tgk};

    #[test]
    fn every_usual_spelling_gives_the_same_bytes() {
        for text in [
            "0a1b00ff",
            "0A:1B:00:FF",
            "0A-1B-00-FF",
            " 0a 1b\t00\u{a0}ff\r\n",
            "0a1\r\n  b00ff",
            "0a:1b:\n    00:ff",
            "0x0a1b00ff",
            "\u{feff}0X0A1B00FF",
            "0x0a, 0x1b, 0x00, 0xff,",
        ] {
            assert_eq!(*decode(text).unwrap(), [0x0a, 0x1b, 0, 0xff], "{text:?}");
            assert_eq!(text.parse(), Ok(KeyId(0x0a1b_00ff)), "{text:?}");
            let four_times = [text.trim_start_matches('\u{feff}'); 4].join("\n");
            let bytes: [u8; 16] = [0x0a, 0x1b, 0, 0xff].repeat(4).try_into().unwrap();
            assert_eq!(four_times.parse(), Ok(Tgk::new(bytes)), "{text:?}");
            assert_eq!(Rand::try_from(four_times), Ok(bytes.into()), "{text:?}");
        }
    }

    #[test]
    fn a_missing_digit_is_not_guessed() {
        for text in ["a1b", "a:b", "0xa 0xb", "0a:1:b"] {
            assert_eq!(decode(text), Err(InvalidHex::HalfByte), "{text}");
        }
        for text in ["0g", "-0a", "+0a", "x0a", "ARoF", "abc+"] {
            assert_eq!(decode(text), Err(InvalidHex::Character), "{text}");
        }
        assert_eq!(decode_to_slice("0a", &mut [0; 2]), Err(InvalidHex::Length));
    }
}
