//! Making small values without the cost of the memory limit, under which mlua guards each one with a protected call.

use mlua::{Lua, Result};

const SMALL_BYTES: usize = 4 << 10;
/// Far more than the values of that many bytes can take.
const MARGIN_BYTES: usize = 1 << 20;

/// Runs `make`, which turns `bytes` of input into values and runs no Lua code. The limit is lifted meanwhile if it is
/// out of reach, even if Lua's table of strings should double.
pub fn making<T>(lua: &Lua, bytes: usize, make: impl FnOnce() -> Result<T>) -> Result<T> {
    if bytes > SMALL_BYTES {
        return make();
    }
    let limit = lua.set_memory_limit(0)?;
    if lua.used_memory() + MARGIN_BYTES > limit / 2 {
        lua.set_memory_limit(limit)?;
    }
    let made = make();
    lua.set_memory_limit(limit)?;
    made
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_limit_holds_for_large_input_when_near_and_afterwards() {
        let lua = Lua::new();
        let too_large = || lua.create_string(vec![0; 9 << 20]).map(drop);
        for (limit, bytes, is_lifted) in [(8 << 20, 10, true), (8 << 20, SMALL_BYTES + 1, false), (2 << 20, 10, false)]
        {
            lua.set_memory_limit(limit).unwrap();
            assert_eq!(making(&lua, bytes, too_large).is_ok(), is_lifted, "{limit} {bytes}");
            lua.gc_collect().unwrap();
            assert!(too_large().is_err());
        }
    }
}
