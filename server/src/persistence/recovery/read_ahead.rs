//! Reading and decoding on one thread while another applies.

use std::sync::mpsc;

/// A smaller file is not worth a thread.
const MIN_FILE_BYTES: u64 = 4 << 20;
const DEPTH: usize = 8;

/// Passes each piece from `produce`, which refills the piece that it is given and returns false after the last one, to
/// `consume`. Stops at the first error.
pub fn pipe<T: Default + Send, E: Send>(
    file_bytes: u64,
    mut produce: impl FnMut(&mut T) -> Result<bool, E> + Send,
    mut consume: impl FnMut(&mut T) -> Result<(), E>,
) -> Result<(), E> {
    if file_bytes < MIN_FILE_BYTES {
        let mut piece = T::default();
        loop {
            let has_more = produce(&mut piece)?;
            consume(&mut piece)?;
            if !has_more {
                return Ok(());
            }
        }
    }
    std::thread::scope(|scope| {
        let (send_full, full) = mpsc::sync_channel(DEPTH);
        let (send_used, used) = mpsc::channel();
        scope.spawn(move || {
            loop {
                let mut piece = used.try_recv().unwrap_or_default();
                let result = produce(&mut piece);
                let has_more = matches!(result, Ok(true));
                if send_full.send(result.map(|_| piece)).is_err() || !has_more {
                    return;
                }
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
