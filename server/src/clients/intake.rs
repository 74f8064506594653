//! A client's input while an I/O thread receives and parses into it.

use perdure_formats::resp::Limits;

use super::{BATCH, Input};

pub struct Intake {
    input: Input,
    /// None for a stranger, whose limits change with AUTH, and for a primary, which sends no requests.
    limits: Option<Limits>,
    received: usize,
}

impl Intake {
    pub fn new(input: Input, limits: Option<Limits>) -> Self {
        Self { input, limits, received: 0 }
    }

    /// The input, and how many bytes it has received.
    pub(super) fn finish(self) -> (Input, usize) {
        (self.input, self.received)
    }

    pub fn space(&mut self) -> &mut [u8] {
        self.input.space()
    }

    /// This many bytes were put at the start of [`Intake::space`].
    pub fn received(&mut self, len: usize) {
        self.input.received(len);
        self.received += len;
        if let Some(limits) = &self.limits {
            self.input.parse(limits, BATCH);
        }
    }
}
