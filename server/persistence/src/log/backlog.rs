//! The latest bytes of the log, in memory, from which replicas are fed.

use std::collections::VecDeque;

use perdure_formats::aof::LogOffset;

const BLOCK: usize = 64 << 10;

pub struct Backlog {
    /// All but the last are full.
    blocks: VecDeque<Vec<u8>>,
    start: LogOffset,
}

impl Backlog {
    pub fn new(start: LogOffset) -> Self {
        Self { blocks: VecDeque::new(), start }
    }

    pub fn start(&self) -> LogOffset {
        self.start
    }

    pub fn memory(&self) -> usize {
        self.blocks.len() * BLOCK
    }

    pub fn push(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            match self.blocks.back_mut().filter(|block| block.len() < BLOCK) {
                Some(block) => {
                    let (fitting, rest) = bytes.split_at(bytes.len().min(BLOCK - block.len()));
                    block.extend_from_slice(fitting);
                    bytes = rest;
                }
                None => self.blocks.push_back(Vec::with_capacity(BLOCK)),
            }
        }
    }

    /// Drops whole blocks that lie before `offset`.
    pub fn trim(&mut self, offset: LogOffset) {
        while self.start + BLOCK as u64 <= offset && self.blocks.pop_front_if(|block| block.len() == BLOCK).is_some() {
            self.start += BLOCK as u64;
        }
    }

    /// The first of the bytes from `from` to `to`. None if they are no longer here.
    pub fn read(&self, from: LogOffset, to: LogOffset) -> Option<&[u8]> {
        let index = from.0.checked_sub(self.start.0)? as usize;
        let rest = self.blocks.get(index / BLOCK).and_then(|block| block.get(index % BLOCK..)).unwrap_or_default();
        Some(&rest[..rest.len().min(to.0.saturating_sub(from.0) as usize)])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_come_back_across_blocks_until_they_are_trimmed() {
        let bytes: Vec<_> = (0..3 * BLOCK + 5).map(|index| (index % 251) as u8).collect();
        let (mut backlog, end) = (Backlog::new(LogOffset(7)), LogOffset(7 + bytes.len() as u64));
        bytes.chunks(1000).for_each(|chunk| backlog.push(chunk));
        backlog.trim(LogOffset(7 + 2 * BLOCK as u64 - 1));
        assert_eq!(backlog.read(LogOffset(6 + BLOCK as u64), end), None);
        let mut read = Vec::new();
        while let Some(piece @ [_, ..]) = backlog.read(backlog.start() + read.len() as u64, end) {
            read.extend_from_slice(piece);
        }
        assert_eq!(read, bytes[BLOCK..]);
    }
}
