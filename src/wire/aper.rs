//! Length determinants of aligned PER (ITU-T X.691 11.9), fragmented ones included.

use super::Octets;

/// From this length on, a value is cut into fragments.
pub const BLOCK: usize = 16_384;
const FRAGMENT: u8 = 0xc0;

/// Room in which fragmented values are joined.
pub struct Scratch<'a>(pub &'a mut [u8]);

/// Reads an open type or an unconstrained OCTET STRING. Only a fragmented one is copied.
#[inline(always)]
pub fn take<'a>(input: &mut Octets<'a>, scratch: &mut Scratch<'a>) -> Option<&'a [u8]> {
    let start = *input;
    if let Some(value) = take_short(input) {
        return Some(value);
    }
    let (value, rest) = join(start, scratch)?;
    *input = rest;
    Some(value)
}

#[inline(always)]
pub fn take_short<'a>(input: &mut Octets<'a>) -> Option<&'a [u8]> {
    let len = match input.u8()? {
        len @ ..0x80 => usize::from(len),
        high @ ..FRAGMENT => usize::from(high & 0x3f) << 8 | usize::from(input.u8()?),
        _ => {
            std::hint::cold_path();
            return None;
        }
    };
    input.take(len)
}

/// Passes over a value without joining it.
#[inline(always)]
pub fn skip(input: &mut Octets<'_>) -> Option<()> {
    while let blocks @ 0xc1..=0xc4 = *input.0.first()? {
        std::hint::cold_path();
        input.take(1 + usize::from(blocks & 7) * BLOCK)?;
    }
    take_short(input).map(drop)
}

/// Gives the value, and what follows it.
#[cold]
fn join<'a>(mut input: Octets<'a>, scratch: &mut Scratch<'a>) -> Option<(&'a [u8], Octets<'a>)> {
    let mut len = 0;
    loop {
        let (piece, last) = match input.0.first()? {
            0xc1..=0xc4 => {
                (input.u8().and_then(|blocks| input.take(usize::from(blocks & 7) * BLOCK))?, false)
            }
            _ => (take_short(&mut input)?, true),
        };
        scratch.0.get_mut(len..len + piece.len())?.copy_from_slice(piece);
        len += piece.len();
        if last {
            return scratch.0.split_off_mut(..len).map(|joined| (&*joined, input));
        }
    }
}

/// The octets that a value of `len` takes with its length.
#[inline(always)]
pub fn wrapped_len(len: usize) -> usize {
    match len {
        ..128 => len + 1,
        128..BLOCK => len + 2,
        _ => {
            std::hint::cold_path();
            len + (len / BLOCK).div_ceil(4) + if len % BLOCK < 128 { 1 } else { 2 }
        }
    }
}

/// Appends the `len` octets that `content` writes, with their length.
#[inline(always)]
pub fn wrap(out: &mut Vec<u8>, len: usize, content: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    if len < 128 {
        out.push(len as u8);
    } else if len < BLOCK {
        out.extend_from_slice(&(0x8000 | len as u16).to_be_bytes());
    }
    content(out);
    if len >= BLOCK {
        fragment(out, start);
    }
}

/// Puts lengths into what `out` has from `at` on.
#[cold]
fn fragment(out: &mut Vec<u8>, mut at: usize) {
    while out.len() - at >= BLOCK {
        let blocks = ((out.len() - at) / BLOCK).min(4);
        out.insert(at, FRAGMENT | blocks as u8);
        at += 1 + blocks * BLOCK;
    }
    // An exact multiple ends in a length of zero.
    let len = out.len() - at;
    let octets = (0x8000 | len as u16).to_be_bytes();
    out.splice(at..at, octets.into_iter().skip(usize::from(len < 128)));
}

/// Appends an unconstrained OCTET STRING.
#[inline(always)]
pub fn put_string(out: &mut Vec<u8>, octets: &[u8]) {
    wrap(out, octets.len(), |out| out.extend_from_slice(octets));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_at_each_boundary() {
        for (len, first, last) in [
            (0, 0x00, 0x00),
            (127, 0x7f, 7),
            (128, 0x80, 7),
            (16_383, 0xbf, 7),
            (16_384, 0xc1, 0x00),
            (49_153, 0xc3, 7),
            (81_920, 0xc4, 0x00),
        ] {
            let (value, mut out, mut room) = (vec![7; len], Vec::new(), vec![0; len]);
            put_string(&mut out, &value);
            assert_eq!(
                (out.len(), out[0], out[out.len() - 1]),
                (wrapped_len(len), first, last),
                "{len}"
            );
            assert_eq!(take(&mut Octets(&out), &mut Scratch(&mut room)), Some(&value[..]));
            assert_eq!(take(&mut Octets(&out[..out.len() - 1]), &mut Scratch(&mut room)), None);
        }
    }
}
