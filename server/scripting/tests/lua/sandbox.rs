//! What a script cannot reach or change, and that it can always be stopped.

use std::sync::Mutex;

use perdure_harness::Reply;
use perdure_scripting::{LogLevel, Scripting};

use crate::hosts::{Counter, assert_fails, eval, eval_on, scripting};

#[test]
fn nothing_leads_outside() {
    let mut scripting = scripting();
    for name in "io debug package require module dofile loadfile print getfenv setfenv newproxy".split(' ') {
        assert_fails(&mut scripting, &format!("return {name}"), "nonexistent global variable");
        assert_fails(&mut scripting, &format!("return loadstring('return {name}')()"), "nonexistent global variable");
    }
    assert_fails(&mut scripting, "os.getenv('HOME')", "attempt to call field 'getenv'");
}

#[test]
fn bytecode_is_refused() {
    let mut scripting = scripting();
    let dump = "local code = string.dump(function() return 1 end) ";
    for load in ["loadstring(code)", "load(function() local piece = code code = nil return piece end)"] {
        let reply = eval(&mut scripting, &format!("{dump} return select(2, {load})"));
        assert_eq!(reply, Reply::bulk("attempt to load a binary chunk"));
    }
    let bytecode = eval(&mut scripting, &format!("{dump} return code"));
    assert!(scripting.scripts.load(bytecode.bytes()).is_err());
}

#[test]
fn no_script_changes_what_the_next_one_sees() {
    let mut scripting = scripting();
    let tables = "_G server cjson cmsgpack struct bit os math string table coroutine getmetatable(_G) \
                  getmetatable('') getmetatable('').__index select(2,pairs(math))";
    for table in tables.split_whitespace() {
        for change in ["t.x = 1", "rawset(t, 'x', 1)", "table.insert(t, 1)", "setmetatable(t, nil)"] {
            assert_fails(&mut scripting, &format!("local t = {table} {change}"), "Attempt to modify a readonly table");
        }
    }
}

#[test]
fn a_kill_cannot_be_caught() {
    let mut scripting = scripting();
    for body in [
        "spin()",
        "pcall(spin)",
        "pcall(pcall, spin)",
        "xpcall(spin, spin)",
        "xpcall(error, spin)",
        "coroutine.resume(coroutine.create(spin))",
        "pcall(coroutine.wrap(spin))",
        "load(spin)",
        "pcall(table.sort, {1, 2}, spin)",
        "local function tree(n) if n > 0 then for i = 1, 9 do coroutine.wrap(tree)(n - 1) end end end tree(20)",
        "pcall(cjson.encode, shared)",
        "pcall(cmsgpack.pack, shared)",
        "do return shared end",
    ] {
        let source = format!(
            "local function spin() while true do end end
             local shared = {{}} for i = 1, 15 do shared = {{shared, shared, shared, shared}} end
             while true do {body} redis.call('ping') end"
        );
        let mut host = Counter::killing_at(3);
        let reply = eval_on(&mut scripting, &mut host, &source);
        assert!(reply.is_error_starting("ERR Script killed by user with SCRIPT KILL"), "{body}: {reply:?}");
        assert_eq!((host.polls, host.calls_after_kill), (3, 0), "{body}");
        assert_eq!(eval(&mut scripting, "return pcall(error) or 'alive'"), Reply::bulk("alive"));
    }
}

#[test]
fn the_host_decides_acl_checks() {
    let mut scripting = scripting();
    let reply = eval(&mut scripting, "return {redis.acl_check_cmd('get', 'mine'), redis.acl_check_cmd('get', 'x')}");
    assert_eq!(reply, Reply::Array(vec![Reply::Integer(1), Reply::Null]));
    assert_fails(&mut scripting, "redis.acl_check_cmd('nothing')", "Invalid command passed to server.acl_check_cmd()");
}

#[test]
fn scripts_and_loading_libraries_write_to_the_log() {
    static LINES: Mutex<Vec<(LogLevel, Vec<u8>)>> = Mutex::new(Vec::new());
    let mut scripting = Scripting::new(|level, line| LINES.lock().unwrap().push((level, line.to_vec())));
    eval(&mut scripting, "redis.log(redis.LOG_WARNING, 'disk', 99)");
    let library = b"#!lua name=a\nredis.log(redis.LOG_DEBUG, 'loading') redis.register_function('f', function() end)";
    scripting.functions.load(library, false).unwrap();
    let expected = [(LogLevel::Warning, b"disk 99".to_vec()), (LogLevel::Debug, b"loading".to_vec())];
    assert_eq!(*LINES.lock().unwrap(), expected);
}
