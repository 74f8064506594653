//! Turns the value that a script returns into a reply. Metatables play no part, so no Lua code runs.

use mlua::{LuaString, Result, Table, Value};
use perdure_formats::resp::{Protocol, ReplyBuffer, write_length};

use crate::MAX_DEPTH;
use crate::arguments::{number, truncate};
use crate::failure::reply_error;
use crate::host::Budget;

/// The keys that make a table something other than an array. They are interned once, as every table is asked for them.
pub struct Tags {
    err: LuaString,
    ok: LuaString,
    double: LuaString,
    big_number: LuaString,
    verbatim_string: LuaString,
    map: LuaString,
    set: LuaString,
}

impl Tags {
    pub fn new(lua: &mlua::Lua) -> Result<Self> {
        Ok(Self {
            err: lua.create_string("err")?,
            ok: lua.create_string("ok")?,
            double: lua.create_string("double")?,
            big_number: lua.create_string("big_number")?,
            verbatim_string: lua.create_string("verbatim_string")?,
            map: lua.create_string("map")?,
            set: lua.create_string("set")?,
        })
    }
}

pub struct ReplyWriter<'a> {
    pub tags: &'a Tags,
    pub reply: &'a mut ReplyBuffer,
    /// What the script chose with `setresp`, which decides what its booleans mean.
    pub script_protocol: Protocol,
    pub budget: Budget,
    /// The length of the buffer before this reply.
    pub start: usize,
}

impl ReplyWriter<'_> {
    /// Writes a value that is inside `depth` aggregates. An error reply that is inside none is returned, not written.
    pub fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        self.budget.step(self.reply.len() - self.start)?;
        match value {
            Value::String(text) => self.reply.bulk(&text.as_bytes()),
            Value::Integer(integer) => self.reply.integer(*integer),
            Value::Number(number) => self.reply.integer(truncate(*number)),
            Value::Boolean(boolean) => self.boolean(*boolean),
            Value::Table(_) if depth >= MAX_DEPTH => self.reply.error("ERR reached lua stack limit"),
            Value::Table(table) if self.tagged_scalar(table, depth)? => {}
            Value::Table(table) => self.aggregate(table, depth + 1)?,
            _ => self.reply.null(),
        }
        Ok(())
    }

    fn boolean(&mut self, boolean: bool) {
        match (self.script_protocol, self.reply.protocol()) {
            (Protocol::Resp3, Protocol::Resp3) => self.reply.raw(if boolean { b"#t\r\n" } else { b"#f\r\n" }),
            (Protocol::Resp2, _) if !boolean => self.reply.null(),
            _ => self.reply.integer(boolean.into()),
        }
    }

    /// Writes a table if it stands for a single value, and says whether it does.
    fn tagged_scalar(&mut self, table: &Table, depth: usize) -> Result<bool> {
        if let Value::String(text) = table.raw_get(&self.tags.err)? {
            let text = one_line(before_nul(&text.as_bytes()));
            if depth == 0 {
                return Err(reply_error(String::from_utf8_lossy(&text)));
            }
            self.line(b'-', &text);
        } else if let Value::String(text) = table.raw_get(&self.tags.ok)? {
            self.line(b'+', &one_line(before_nul(&text.as_bytes())));
        } else if let Some(double) = number(&table.raw_get(&self.tags.double)?) {
            self.reply.double(double);
        } else if let Value::String(digits) = table.raw_get(&self.tags.big_number)? {
            match self.reply.protocol() {
                Protocol::Resp2 => self.reply.bulk(&one_line(&digits.as_bytes())),
                Protocol::Resp3 => self.line(b'(', &one_line(&digits.as_bytes())),
            }
        } else if let Value::Table(fields) = table.raw_get(&self.tags.verbatim_string)?
            && let (Value::String(format), Value::String(text)) = (fields.raw_get("format")?, fields.raw_get("string")?)
        {
            self.verbatim(before_nul(&format.as_bytes()), &text.as_bytes());
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn line(&mut self, marker: u8, text: &[u8]) {
        self.reply.raw(&[marker]);
        self.reply.raw(text);
        self.reply.raw(b"\r\n");
    }

    fn verbatim(&mut self, format: &[u8], text: &[u8]) {
        if self.reply.protocol() == Protocol::Resp2 {
            return self.reply.bulk(text);
        }
        let mut header = Vec::new();
        write_length(&mut header, b'=', text.len() + 4);
        header.extend(format.iter().chain(b"   ").take(3));
        self.reply.raw(&header);
        self.line(b':', text);
    }

    fn aggregate(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Value::Table(map) = table.raw_get(&self.tags.map)? {
            self.reply.map(count_entries(&map)?);
            // Not `for_each`, which is a C call: Lua allows only 200 of those inside each other.
            map.pairs().try_for_each(|entry| {
                let (key, value) = entry?;
                self.value(&key, depth)?;
                self.value(&value, depth)
            })
        } else if let Value::Table(set) = table.raw_get(&self.tags.set)? {
            self.reply.set(count_entries(&set)?);
            set.pairs::<Value, Value>().try_for_each(|entry| self.value(&entry?.0, depth))
        } else {
            let header = self.reply.deferred();
            let mut len = 0;
            for element in table.sequence_values() {
                self.value(&element?, depth)?;
                len += 1;
            }
            self.reply.finish_array(header, len);
            Ok(())
        }
    }
}

fn count_entries(table: &Table) -> Result<usize> {
    table.pairs::<Value, Value>().try_fold(0, |count, entry| entry.map(|_| count + 1))
}

fn before_nul(text: &[u8]) -> &[u8] {
    text.split(|&byte| byte == 0).next().unwrap_or(text)
}

fn one_line(text: &[u8]) -> Vec<u8> {
    text.iter().map(|&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }).collect()
}
