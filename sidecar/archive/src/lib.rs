//! The backup repository: layout, targets and restore planning.
