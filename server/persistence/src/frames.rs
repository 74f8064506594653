//! Reading an increment back, record by record, while it may still grow.

use std::io::{self, Read};
use std::ops::ControlFlow;
use std::path::Path;

use perdure_formats::aof::{Frame, NoFrame};

use crate::disk::{self, Disk, Doing};

const READ_BYTES: usize = 256 << 10;

/// Shows `visit` each whole record from the file position `position` on, with its bytes, until it breaks or they end.
/// Returns the position after the last one that it saw.
pub fn visit(
    disk: &dyn Disk,
    path: &Path,
    mut position: u64,
    mut visit: impl FnMut(Frame, &[u8]) -> io::Result<ControlFlow<()>>,
) -> disk::Result<u64> {
    let (mut reader, mut buffer, mut used) = (disk.reader(path, position)?, Vec::new(), 0);
    loop {
        match Frame::parse(&buffer[used..]) {
            Ok((frame, len)) => {
                let flow = visit(frame, &buffer[used..used + len]).doing("copy from", path)?;
                (used, position) = (used + len, position + len as u64);
                if flow.is_break() {
                    return Ok(position);
                }
            }
            Err(NoFrame::Incomplete(needed)) => {
                buffer.drain(..std::mem::take(&mut used));
                let wanted = needed.saturating_sub(buffer.len()).max(READ_BYTES);
                if reader.by_ref().take(wanted as u64).read_to_end(&mut buffer).doing("read", path)? == 0 {
                    return Ok(position);
                }
            }
            Err(NoFrame::Damaged) => {
                return Err(io::Error::other(format!("it is damaged at byte offset {position}"))).doing("read", path);
            }
        }
    }
}
