//! Comparisons with real Redis and Valkey.
