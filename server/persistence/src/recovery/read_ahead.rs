//! Reading and decoding on one thread while another applies.

use std::collections::VecDeque;
use std::sync::mpsc;

/// A smaller file is not worth a thread.
const MIN_FILE_BYTES: u64 = 4 << 20;
const DEPTH: usize = 8;
/// The producer waits while the pieces on their way weigh more.
const MAX_WEIGHT: usize = 6 << 20;

pub trait Piece: Default + Send {
    /// The memory that it holds beside the data that stays.
    fn weight(&self) -> usize;
}

/// Passes a piece on, and leaves one to refill in its place. It returns false once the consumer has failed.
pub type Pass<'a, T> = dyn FnMut(&mut T) -> bool + 'a;

/// Passes each piece from `produce`, which refills the piece that it is given and returns false after the last one, to
/// `consume`. `produce` may also pass pieces on by itself. Stops at the first error.
pub fn pipe<T: Piece, E: Send>(
    file_bytes: u64,
    produce: impl FnMut(&mut T, &mut Pass<T>) -> Result<bool, E> + Send,
    mut consume: impl FnMut(&mut T) -> Result<(), E>,
) -> Result<(), E> {
    if file_bytes < MIN_FILE_BYTES {
        let mut consumed = Ok(());
        let produced = produce_all(produce, &mut |piece| {
            consumed = std::mem::replace(&mut consumed, Ok(())).and_then(|()| consume(piece));
            consumed.is_ok()
        });
        return consumed.and(produced);
    }
    std::thread::scope(|scope| {
        let (send_full, full) = mpsc::sync_channel(DEPTH);
        let (send_used, used) = mpsc::channel();
        scope.spawn(move || {
            let mut weights = VecDeque::new();
            let produced = produce_all(produce, &mut |piece: &mut T| {
                weights.push_back(piece.weight());
                let ahead = weights.iter().sum();
                let is_taken = send_full.send(Ok(std::mem::take(piece))).is_ok();
                let mut reuse = |spare| {
                    *piece = spare;
                    weights.pop_front();
                    weights.iter().sum::<usize>()
                };
                let mut weight = used.try_recv().map_or(ahead, &mut reuse);
                while weight > MAX_WEIGHT
                    && let Ok(spare) = used.recv()
                {
                    weight = reuse(spare);
                }
                is_taken
            });
            if let Err(error) = produced {
                let _ = send_full.send(Err(error));
            }
        });
        for piece in full {
            let mut piece = piece?;
            consume(&mut piece)?;
            // The producer is gone after its last piece.
            let _ = send_used.send(piece);
        }
        Ok(())
    })
}

fn produce_all<T: Piece, E>(
    mut produce: impl FnMut(&mut T, &mut Pass<T>) -> Result<bool, E>,
    pass: &mut Pass<T>,
) -> Result<(), E> {
    let mut piece = T::default();
    loop {
        let has_more = produce(&mut piece, pass)?;
        if !pass(&mut piece) || !has_more {
            return Ok(());
        }
    }
}
