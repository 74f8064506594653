//! The modules that scripts get beyond Lua's own.

mod bit;
mod json;
mod msgpack;
mod packing;
pub mod random;
pub mod server;

use std::time::Instant;

use mlua::{Lua, Result, Table};

use crate::settings::{Kind, Settings};

/// Each module, by the name of its global.
pub fn all(lua: &Lua, kind: Kind, settings: Settings) -> Result<Table> {
    lua.create_table_from([
        ("bit", bit::module(lua)?),
        ("cjson", json::module(lua, settings.memory_limit_bytes)?),
        ("cmsgpack", msgpack::module(lua, settings.memory_limit_bytes)?),
        ("os", os(lua)?),
        ("server", server::module(lua, kind, settings.log)?),
        ("struct", packing::module(lua, settings.memory_limit_bytes)?),
    ])
}

fn os(lua: &Lua) -> Result<Table> {
    let start = Instant::now();
    lua.create_table_from([("clock", lua.create_function(move |_, ()| Ok(start.elapsed().as_secs_f64()))?)])
}
