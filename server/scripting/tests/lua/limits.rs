//! Each stated limit gives an error, and leaves an interpreter that works.

use perdure_formats::resp::{Protocol, ReplyBuffer};
use perdure_harness::Reply;
use perdure_scripting::Scripting;

use crate::hosts::{Counter, assert_fails, eval, scripting, with_stated_stack};

#[test]
fn deep_nesting_never_overflows_the_native_stack() {
    with_stated_stack(|| {
        let mut scripting = scripting();
        for (source, error) in [
            ("cjson.encode_max_depth(1e9) local t = {} t.t = t cjson.encode(t)", "excessive nesting (1001)"),
            ("cjson.decode_max_depth(1e9) cjson.decode(('{\"a\":'):rep(1e5))", "too many nested data structures"),
            ("cmsgpack.unpack(('\\145'):rep(1e5))", "nested more than 1000 deep"),
            ("string.find(('a'):rep(1e6), ('a?'):rep(1e6))", "pattern too complex"),
            ("('a'):gsub(('a*'):rep(1e6), '')", "pattern too complex"),
            ("unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
            ("assert(loadstring(('('):rep(1e5)))", "too many syntax levels"),
            ("local function f() ('a'):gsub('a', f) end f()", "C stack overflow"),
            ("local function f() coroutine.wrap(f)() end f()", "C stack overflow"),
            // The deepest recursion of Rust on top of the deepest of C.
            (
                "local t = {} t.t = t
                 local function f(n) if n == 0 then cjson.encode(t) end ('a'):gsub('a', function() f(n - 1) end) end
                 f(190)",
                "excessive nesting",
            ),
        ] {
            assert_fails(&mut scripting, source, error);
        }
        assert_eq!(eval(&mut scripting, "return #('a'):rep(5000):match(('a?'):rep(5000))"), Reply::Integer(5000));
    });
}

#[test]
fn a_reply_that_contains_itself_ends_in_an_error() {
    with_stated_stack(|| {
        for (source, level) in [("local t = {} t[1] = t", "*1\r\n"), ("local t = {} t.map = {t}", "*2\r\n:1\r\n")] {
            let script = scripting().scripts.evaluate(format!("{source} return t").as_bytes()).expect("it compiles");
            let mut reply = ReplyBuffer::new(Protocol::Resp2);
            script.run(&[], &[], &mut Counter::default(), &mut reply).expect("it runs");
            assert_eq!(
                String::from_utf8_lossy(reply.as_bytes()),
                level.repeat(1000) + "-ERR reached lua stack limit\r\n"
            );
        }
    });
}

#[test]
fn memory_is_limited_and_comes_back() {
    let mut scripting = Scripting::with_memory_limit(|_, _| {}, 4 << 20);
    let shared = "local s = ('x'):rep(1e5) local t = {} for i = 1, 100 do t[i] = s end";
    for source in [
        "local t = {} for i = 1, 1e9 do t[i] = {i} end",
        "local s = 'x' while true do s = s .. s end",
        "local t = {} for i = 1, 1e9 do t[i] = cjson.decode('[1, {\"a\": 2}]') end",
        "local t = {} for i = 1, 1e9 do t[i] = {redis.call('ping'), redis.status_reply('a')} end",
        &format!("{shared} return t"),
        &format!("{shared} cjson.encode(t)"),
        &format!("{shared} cmsgpack.pack(t)"),
        &format!("{shared} struct.pack(('s'):rep(100), unpack(t))"),
    ] {
        assert_fails(&mut scripting, source, "not enough memory");
        assert_eq!(eval(&mut scripting, "return #('x'):rep(5e5)"), Reply::Integer(500_000), "after {source}");
    }
}

#[test]
fn too_many_values_at_once_are_an_error() {
    let mut scripting = scripting();
    let fill = "local t = {} for i = 1, ... do t[i] = 's' .. i end";
    let mut refused = 0;
    for count in 7960..8002 {
        let source = format!("{} return redis.call(unpack(t))", fill.replace("...", &count.to_string()));
        match eval(&mut scripting, &source) {
            Reply::Error(text) if text.contains("too many") => refused += 1,
            reply => assert_eq!((reply, refused), (Reply::Integer(count), 0)),
        }
    }
    assert!((1..40).contains(&refused), "{refused} were refused");
    assert_fails(&mut scripting, "cmsgpack.unpack(('\\161a'):rep(9000))", "too many values");
    assert_fails(&mut scripting, "cmsgpack.unpack(('\\1'):rep(9000))", "too many values");
    assert_fails(&mut scripting, "struct.unpack(('c'):rep(9000), ('a'):rep(9000))", "too many values");
}

#[test]
fn keys_and_arguments_have_no_such_limit() {
    let script = scripting().scripts.evaluate(b"return #KEYS + #ARGV").unwrap();
    let (many, mut reply) = (vec![&b"word"[..]; 20_000], ReplyBuffer::new(Protocol::Resp2));
    script.run(&many, &many, &mut Counter::default(), &mut reply).unwrap();
    assert_eq!(reply.as_bytes(), b":40000\r\n");
}
