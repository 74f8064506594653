//! LZF, the compression of strings in RDB files.
//!
//! ```text
//! 000LLLLL                     L + 1 literal bytes follow
//! LLLooooo oooooooo            copy L + 2 bytes from o + 1 bytes back
//! 111ooooo LLLLLLLL oooooooo   copy L + 9 bytes from o + 1 bytes back
//! ```

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 8192;
const MAX_MATCH: usize = 264;
const TABLE_BITS: u32 = 13;
/// What a compressed string must save to pay for its longer header.
pub(crate) const MIN_SAVING: usize = 4;

/// No input grows by more than this factor when decompressed.
pub const MAX_RATIO: usize = MAX_MATCH / 3;

/// The input is not LZF, or does not decompress to the stated length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the LZF data is malformed or does not have its stated length")]
pub struct Error;

/// Compresses one string after another. The result depends on that string alone.
#[derive(Debug, Default)]
pub struct Compressor {
    /// Where each hash was last seen, counted over all inputs so far, so that no call has to clear it.
    table: Vec<u32>,
    /// The count at which the next input starts. Lower entries are stale.
    base: u32,
    out: Vec<u8>,
}

impl Compressor {
    pub fn new() -> Self {
        Self::default()
    }

    /// The compressed form, or `None` if it would save less than four bytes.
    pub fn compress(&mut self, input: &[u8]) -> Option<&[u8]> {
        let base = self.claim(input.len())?;
        let table: &mut [u32; 1 << TABLE_BITS] = self.table.first_chunk_mut()?;
        let out = &mut self.out;
        out.clear();
        let (mut at, mut written, mut misses) = (0, 0, 0);
        while let Some(word) = word_at(input, at) {
            let seen = std::mem::replace(&mut table[slot(word)], base + at as u32);
            let from = seen.wrapping_sub(base) as usize;
            if seen < base || at - from > MAX_DISTANCE || word_at(input, from) != Some(word) {
                // Ever longer steps get through data that does not compress in a few probes.
                misses += 1;
                at += 1 + (misses >> 5);
                continue;
            }
            let end = input.len().min(at + MAX_MATCH);
            let len = 4 + common_prefix(&input[from + 4..], &input[at + 4..end]);
            push_literals(out, &input[written..at]);
            push_match(out, at - from, len);
            at += len;
            (written, misses) = (at, 0);
        }
        let rest = &input[written..];
        if out.len() + literals_len(rest.len()) + MIN_SAVING > input.len() {
            return None;
        }
        push_literals(out, rest);
        Some(out)
    }

    /// Takes `len` fresh positions, and returns the first.
    fn claim(&mut self, len: usize) -> Option<u32> {
        let len = u32::try_from(len).ok()?;
        if self.table.is_empty() || self.base.checked_add(len).is_none() {
            (self.table, self.base) = (vec![0; 1 << TABLE_BITS], 1);
        }
        let base = self.base;
        self.base = base.checked_add(len)?;
        Some(base)
    }
}

#[inline]
fn word_at(input: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*input.get(at..)?.first_chunk()?))
}

#[inline]
fn slot(word: u32) -> usize {
    (word.wrapping_mul(0x9e37_79b1) >> (32 - TABLE_BITS)) as usize
}

#[inline]
fn common_prefix(left: &[u8], right: &[u8]) -> usize {
    let mut len = 0;
    for (left, right) in left.as_chunks::<8>().0.iter().zip(right.as_chunks::<8>().0) {
        let difference = u64::from_le_bytes(*left) ^ u64::from_le_bytes(*right);
        if difference != 0 {
            return len + difference.trailing_zeros() as usize / 8;
        }
        len += 8;
    }
    len + left[len..].iter().zip(&right[len..]).take_while(|(left, right)| left == right).count()
}

/// The length of what [`push_literals`] appends.
pub(crate) fn literals_len(len: usize) -> usize {
    len + len.div_ceil(MAX_LITERALS)
}

/// Appends bytes as they are, in the compressed form.
#[inline]
pub(crate) fn push_literals(out: &mut Vec<u8>, literals: &[u8]) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

#[inline]
fn push_match(out: &mut Vec<u8>, distance: usize, len: usize) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len - 2 {
        short @ 0..7 => out.extend_from_slice(&[((short as u8) << 5) | high, low]),
        long => out.extend_from_slice(&[0xe0 | high, (long - 7) as u8, low]),
    }
}

/// Decompresses `input`, which must fill `out` exactly.
pub fn decompress(input: &[u8], out: &mut [u8]) -> Result<(), Error> {
    expand(input, out, 0, |_, _| true).filter(|&(_, len)| len == out.len()).map(drop).ok_or(Error)
}

/// Decompresses a string a part at a time.
pub(crate) struct Expander {
    /// What later runs may refer to, and then what has yet to be taken.
    window: Vec<u8>,
    taken: usize,
    end: usize,
}

impl Expander {
    const FULL: usize = 64 << 10;

    pub(crate) fn new() -> Self {
        Self { window: vec![0; Self::FULL + MAX_MATCH], taken: 0, end: 0 }
    }

    /// Whether all that was decompressed has been taken.
    pub(crate) fn is_empty(&self) -> bool {
        self.taken == self.end
    }

    pub(crate) fn take(&mut self, most: usize) -> &[u8] {
        let start = self.taken;
        self.taken = self.end.min(start + most);
        &self.window[start..self.taken]
    }

    /// Fills an empty expander from the start of `input`, and returns how much of that it used. `input` is either the
    /// last of the string, or long enough to hold any run.
    pub(crate) fn fill(&mut self, input: &[u8], is_last: bool) -> Result<usize, Error> {
        self.taken = self.end.min(MAX_DISTANCE);
        self.window.copy_within(self.end - self.taken..self.end, 0);
        let goes_on = |unused, at| at < Self::FULL && (is_last || unused > MAX_LITERALS);
        let unused;
        (unused, self.end) = expand(input, &mut self.window, self.taken, goes_on).ok_or(Error)?;
        if self.is_empty() { Err(Error) } else { Ok(input.len() - unused) }
    }
}

/// Writes from `at` on, while `goes_on` accepts the length of the unused input and the place in `out`. Returns those two.
///
/// Where there is room, short runs are copied as blocks of a fixed size, whose excess the next run overwrites.
fn expand(
    mut input: &[u8],
    out: &mut [u8],
    mut at: usize,
    goes_on: impl Fn(usize, usize) -> bool,
) -> Option<(usize, usize)> {
    const BLOCK: usize = 32;
    while let Some((&control, rest)) = input.split_first().filter(|_| goes_on(input.len(), at)) {
        let control = usize::from(control);
        if control < MAX_LITERALS {
            let len = control + 1;
            match (rest.first_chunk::<MAX_LITERALS>(), out[at..].first_chunk_mut()) {
                (Some(block), Some(room)) => *room = *block,
                _ => out.get_mut(at..at + len)?.copy_from_slice(rest.get(..len)?),
            }
            (input, at) = (&rest[len..], at + len);
            continue;
        }
        let (len, low);
        (len, low, input) = match (control >> 5, rest) {
            (7, [more, low, rest @ ..]) => (usize::from(*more) + 9, *low, rest),
            (short @ 0..7, [low, rest @ ..]) => (short + 2, *low, rest),
            _ => return None,
        };
        let distance = (((control & 0x1f) << 8) | usize::from(low)) + 1;
        let (from, end) = (at.checked_sub(distance)?, at + len);
        if len <= BLOCK.min(distance) && at + BLOCK <= out.len() {
            out.copy_within(from..from + BLOCK, at);
            at = end;
        } else if end > out.len() {
            return None;
        }
        // A match that overlaps itself repeats a pattern, and each pass doubles what can be copied.
        while at < end {
            let run = (end - at).min(at - from);
            out.copy_within(from..from + run, at);
            at += run;
        }
    }
    Some((input.len(), at))
}
