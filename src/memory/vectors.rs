//! Fills vectors with one test for room.

use std::vec::Drain;

/// As `to.extend(from.take(count))`, in one copy.
#[inline(always)]
pub fn move_front<T>(from: &mut Drain<'_, T>, count: usize, to: &mut Vec<T>) {
    let front = &from.as_slice()[..count];
    to.reserve(count);
    // SAFETY: there is room for the values, and they are forgotten where they came from.
    unsafe {
        std::ptr::copy_nonoverlapping(front.as_ptr(), to.as_mut_ptr().add(to.len()), count);
        std::hint::assert_unchecked(count <= from.len());
        (0..count).for_each(|_| std::mem::forget(from.next().unwrap_unchecked()));
        to.set_len(to.len() + count);
    }
}

/// Makes `to` hold these parts, one after the other.
#[inline(always)]
pub fn concatenate<const N: usize>(parts: [&[u8]; N], to: &mut Vec<u8>) {
    to.clear();
    to.reserve(parts.iter().fold(0, |len: usize, part| len.strict_add(part.len())));
    let (start, mut len) = (to.as_mut_ptr(), 0);
    // SAFETY: there is room for all parts, and none can lie in a vector that is borrowed mutably.
    unsafe {
        for part in parts {
            std::ptr::copy_nonoverlapping(part.as_ptr(), start.add(len), part.len());
            len += part.len();
        }
        to.set_len(len);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::rc::Rc;

    #[test]
    fn parts_take_the_place_of_what_was_there() {
        let mut octets = vec![9];
        concatenate([b"ab", b"", &[b'c'; 100]], &mut octets);
        assert_eq!(octets, [&b"ab"[..], &[b'c'; 100]].concat());
    }

    #[test]
    fn each_value_is_moved_or_dropped_once() {
        let values = [1, 2, 3].map(Rc::new);
        let (mut from, mut to) = (values.to_vec(), Vec::new());
        move_front(&mut from.drain(..), 2, &mut to);
        assert_eq!(to, values[..2]);
        assert_eq!(values.each_ref().map(Rc::strong_count), [2, 2, 1]);
    }
}
