//! The Internet checksum (RFC 1071).

/// Adds 32 bits at a time, which folds to the same as 16 at a time (RFC 1071 §2).
#[inline]
pub(super) fn sum(bytes: &[u8]) -> u64 {
    let (words, rest) = bytes.as_chunks();
    let last = match *rest {
        [a] => [a, 0, 0, 0],
        [a, b] => [a, b, 0, 0],
        [a, b, c] => [a, b, c, 0],
        _ => [0; 4],
    };
    let value = |word: &[u8; 4]| u64::from(u32::from_be_bytes(*word));
    words.iter().map(value).sum::<u64>() + value(&last)
}

/// Reduces a sum to 16 bits, by adding the carries back in.
#[inline]
pub(super) fn fold(sum: u64) -> u16 {
    // The upper half of a number plus its rotation is the sum of both halves with their carry.
    let half = (sum.wrapping_add(sum.rotate_left(32)) >> 32) as u32;
    (half.wrapping_add(half.rotate_left(16)) >> 16) as u16
}
