//! Lua scripts and functions, sandboxed.
