//! Text as people write it: file encodings, quoted arguments and misspelt names.

mod arguments;
mod encoding;
mod spelling;

pub(crate) use arguments::next_argument;
pub use arguments::{UnbalancedQuotes, quote, split, split_in_place, write_escaped, write_quoted};
pub use encoding::{decode, decoding};
pub use spelling::nearest;
