//! Inspection and repair of data files.
