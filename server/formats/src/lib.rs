//! Redis's wire and file formats: bytes in, values out.
