//! Checks a page of a listing before object_store reads it.
//!
//! Its parser takes any XML, even a proxy's HTML page, for a listing of nothing, and ignores `IsTruncated`.

use quick_xml::Reader;
use quick_xml::events::Event;

/// `root` is the outermost element that the page must have.
pub(super) fn check(root: &str, page: &[u8]) -> Result<(), &'static str> {
    const FOREIGN: &str = "the answer is not a listing; check the endpoint, and any proxy on the way";
    let mut reader = Reader::from_reader(page);
    let (mut is_inside, mut is_truncated, mut has_token) = (false, false, false);
    loop {
        match (reader.read_event().map_err(|_| FOREIGN)?, is_inside) {
            (Event::Start(first), false) if first.local_name().as_ref() == root.as_bytes() => is_inside = true,
            (Event::Start(_) | Event::Empty(_) | Event::Eof, false) => return Err(FOREIGN),
            (Event::Start(field), _) => {
                let text = reader.read_text(field.name()).map_err(|_| FOREIGN)?;
                match field.local_name().as_ref() {
                    b"IsTruncated" => is_truncated = text.trim_ascii().eq_ignore_ascii_case(b"true"),
                    b"NextContinuationToken" => has_token = !text.trim_ascii().is_empty(),
                    _ => {}
                }
            }
            (Event::End(_), _) if is_truncated && !has_token => {
                return Err("the listing is truncated, and the server gives no token for the rest");
            }
            (Event::End(_), _) => return Ok(()),
            (Event::Eof, _) => return Err("the listing breaks off"),
            _ => {}
        }
    }
}
