//! The resource types, with their validation and defaults.
