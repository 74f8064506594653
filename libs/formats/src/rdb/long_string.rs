//! Writing a string that comes in pieces, with no copy of the whole.
//!
//! Pieces that were compressed one by one make a compressed string together. Its length stands first, so a first pass
//! measures it. That pass keeps its results for as long as they take little room, and the second repeats the others.
//!
//! Writers of the string wait for the pieces that they have replaced to be written. So once they have replaced many, the
//! first pass is given up, and the string goes out uncompressed.

use super::codes;
use super::encoder::push_length;
use crate::lzf::{self, Compressor};

const MAX_KEPT_BYTES: usize = 2 << 20;
const MAX_STALE_BYTES: usize = 2 << 20;
/// The first pass counts the stale bytes after each run of this many pieces.
const RUN: usize = 64;

enum Piece<P> {
    /// Compression would not shorten it, or was not tried.
    Plain(P),
    /// It is to be compressed again.
    Measured(P),
    Compressed {
        bytes: Vec<u8>,
        plain_len: usize,
    },
}

impl<P: AsRef<[u8]>> Piece<P> {
    fn held(&self) -> Option<&P> {
        if let Self::Plain(piece) | Self::Measured(piece) = self { Some(piece) } else { None }
    }
}

/// Returns the compressed length, unless too many pieces have become stale.
fn measure<P: AsRef<[u8]>>(
    pieces: &mut Vec<Piece<P>>,
    rest: &mut std::vec::IntoIter<P>,
    compressor: &mut Compressor,
    is_stale: impl Fn(&P) -> bool,
) -> Option<usize> {
    let (mut compressed_len, mut room) = (0, MAX_KEPT_BYTES);
    while let Some(piece) = rest.next() {
        let (plain_len, compressed) = (piece.as_ref().len(), compressor.compress(piece.as_ref()));
        compressed_len += compressed.map_or(lzf::literals_len(plain_len), <[u8]>::len);
        pieces.push(match compressed {
            None => Piece::Plain(piece),
            Some(bytes) if bytes.len() > room => Piece::Measured(piece),
            Some(bytes) => {
                room -= bytes.len();
                Piece::Compressed { bytes: bytes.to_vec(), plain_len }
            }
        });
        if pieces.len().is_multiple_of(RUN) {
            let held = pieces.iter().filter_map(Piece::held).chain(rest.as_slice());
            let stale: usize = held.filter(|piece| is_stale(piece)).map(|piece| piece.as_ref().len()).sum();
            (stale <= MAX_STALE_BYTES).then_some(())?;
        }
    }
    Some(compressed_len)
}

/// Calls `spill` after each piece, which is dropped by then. A piece is stale if it is kept only to be written.
pub(super) fn write<P: AsRef<[u8]>, E>(
    out: &mut Vec<u8>,
    mut compressor: Option<&mut Compressor>,
    pieces: Vec<P>,
    is_stale: impl Fn(&P) -> bool,
    mut spill: impl FnMut(&mut Vec<u8>) -> Result<(), E>,
) -> Result<(), E> {
    let len: usize = pieces.iter().map(|piece| piece.as_ref().len()).sum();
    let (mut measured, mut rest) = (Vec::new(), pieces.into_iter());
    let compressed_len =
        compressor.as_mut().and_then(|it| measure(&mut measured, &mut rest, it, is_stale)).unwrap_or(len);
    let mut compressor = compressor.filter(|_| compressed_len + lzf::MIN_SAVING <= len);
    if compressor.is_some() {
        out.push(codes::STRING_LZF);
        push_length(out, compressed_len as u64);
    }
    push_length(out, len as u64);
    for piece in measured.into_iter().chain(rest.map(Piece::Plain)) {
        match (piece, &mut compressor) {
            (Piece::Plain(piece), Some(_)) => lzf::push_literals(out, piece.as_ref()),
            (Piece::Measured(piece), Some(compressor)) => {
                out.extend_from_slice(compressor.compress(piece.as_ref()).expect("it compressed before"));
            }
            (Piece::Compressed { bytes, .. }, Some(_)) => out.extend_from_slice(&bytes),
            (Piece::Plain(piece) | Piece::Measured(piece), None) => out.extend_from_slice(piece.as_ref()),
            (Piece::Compressed { bytes, plain_len }, None) => {
                let start = out.len();
                out.resize(start + plain_len, 0);
                lzf::decompress(&bytes, &mut out[start..]).expect("it was compressed here");
            }
        }
        spill(out)?;
    }
    Ok(())
}
