//! Writing a string that comes in pieces, with no copy of the whole.
//!
//! Pieces that were compressed one by one make a compressed string together. Its length stands first, so a first pass
//! measures it. That pass keeps its results for as long as they take little room, and the second repeats the others.

use super::codes;
use super::encoder::push_length;
use crate::lzf::{self, Compressor};

const MAX_KEPT_BYTES: usize = 2 << 20;

enum Piece<P> {
    /// Compression would not shorten it.
    Plain(P),
    /// It is to be compressed again.
    Measured(P),
    Compressed {
        bytes: Vec<u8>,
        plain_len: usize,
    },
}

/// Calls `spill` after each piece, which is dropped by then.
pub(super) fn write<P: AsRef<[u8]>, E>(
    out: &mut Vec<u8>,
    mut compressor: Option<&mut Compressor>,
    pieces: impl IntoIterator<Item = P>,
    mut spill: impl FnMut(&mut Vec<u8>) -> Result<(), E>,
) -> Result<(), E> {
    let (mut len, mut compressed_len) = (0, 0);
    let mut room = MAX_KEPT_BYTES;
    let measure = |piece: P| {
        let plain_len = piece.as_ref().len();
        let compressed = compressor.as_mut().and_then(|compressor| compressor.compress(piece.as_ref()));
        len += plain_len;
        compressed_len += compressed.map_or(lzf::literals_len(plain_len), <[u8]>::len);
        match compressed {
            None => Piece::Plain(piece),
            Some(bytes) if bytes.len() > room => Piece::Measured(piece),
            Some(bytes) => {
                room -= bytes.len();
                Piece::Compressed { bytes: bytes.to_vec(), plain_len }
            }
        }
    };
    let pieces: Vec<_> = pieces.into_iter().map(measure).collect();
    let mut compressor = compressor.filter(|_| compressed_len + lzf::MIN_SAVING <= len);
    if compressor.is_some() {
        out.push(codes::STRING_LZF);
        push_length(out, compressed_len as u64);
    }
    push_length(out, len as u64);
    for piece in pieces {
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
