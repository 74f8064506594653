//! The same scripts and libraries, here and in a real Valkey.

use perdure_formats::resp::Protocol;
use perdure_harness::{Kind, Reply, Server};
use perdure_scripting::RestorePolicy;

use crate::hosts::{Forwarder, reply_of, run, scripting, with_stated_stack};

const PROTOCOLS: [Protocol; 2] = [Protocol::Resp2, Protocol::Resp3];

const MULTI_LINE_SCRIPTS: &[&str] = &[
    "#!lua",
    "#!ruby\nreturn 1",
    "#!\nreturn 1",
    "#!lua \"open\nreturn 1",
    "#!lua colour=red\nreturn 1",
    "#!lua flags=no-writes,fast\nreturn 1",
    "#!lua flags=no-writes,\nreturn 1",
    "#!LUA flags=\nreturn 1",
    "#!lua flags=allow-oom,no-cluster\n\nerror('third')",
    "local function f()\n  return redis.call('incrby', 'k', 'x')\nend\nf()",
    "\n\nreturn redis.call('incrby', 'k', 'x')",
];

const LIBRARIES: &[&str] = &[
    "return 1",
    "#!lua name=a",
    "#!lua\n",
    "#!lua name=a name=b\n",
    "#!lua title=a\n",
    "#!lua name=a-b\n",
    "#!ruby name=a\n",
    "#!lua name=a\n",
    "#!lua name=a\nnot lua",
    "#!lua name=a\nlocal x = string",
    "#!lua name=a\nx = 1",
    "#!lua name=a\nredis.call('ping')",
    "#!lua name=a\nredis.register_function()",
    "#!lua name=a\nredis.register_function('f')",
    "#!lua name=a\nredis.register_function({}, function() end)",
    "#!lua name=a\nredis.register_function('f', 1)",
    "#!lua name=a\nredis.register_function('f g', function() end)",
    "#!lua name=a\nfor i = 1, 2 do redis.register_function('f', function() end) end",
    "#!lua name=a\nredis.register_function('g', function() end) redis.register_function('G', function() end)",
    "#!lua name=a\nredis.register_function{function_name = 'f'}",
    "#!lua name=a\nredis.register_function{callback = function() end}",
    "#!lua name=a\nredis.register_function{function_name = {}}",
    "#!lua name=a\nredis.register_function{description = {}}",
    "#!lua name=a\nredis.register_function{callback = 1}",
    "#!lua name=a\nredis.register_function{flags = 1}",
    "#!lua name=a\nredis.register_function{flags = {'fast'}}",
    "#!lua name=a\nredis.register_function{colour = 1}",
    "#!lua name=a\nredis.register_function('F', function(keys, args) return {keys, args, math.abs(-1)} end)",
    "#!lua name=a\nredis.register_function('f', function() return KEYS end)",
    "#!lua name=a\nredis.register_function('f', function()\nreturn redis.call('incrby', 'k', 'x') end)",
    "#!lua name=a\nlocal api = redis api.register_function('f', function() api.register_function('g', type) end)",
    "#!lua name=a\nlocal api = redis api.register_function('f', function() api.x = 1 end)",
    "#!LUA NAME=a\nserver.register_function{function_name = 'f', description = 'd', callback = function() return 1 end,
       flags = {'allow-stale', 'no-writes', 'allow-cross-slot-keys', 'allow-oom', 'no-cluster'}}",
];

#[derive(Default)]
struct Differences(Vec<String>);

impl Differences {
    fn compare(&mut self, source: &str, ours: Reply, theirs: Reply) {
        if ours != theirs {
            self.0.push(format!("{source}\n    ours: {ours:?}\n  theirs: {theirs:?}"));
        }
    }

    fn assert_none(self) {
        assert!(self.0.is_empty(), "{}", self.0.join("\n"));
    }
}

#[test]
fn scripts_reply_as_in_valkey() {
    with_stated_stack(|| {
        let valkey = Server::new(Kind::Valkey).with("save", "").started();
        let (mut host, mut scripting, mut differences) = (Forwarder::to(&valkey), scripting(), Differences::default());
        for protocol in PROTOCOLS {
            for source in include_str!("scripts.txt").lines().chain(MULTI_LINE_SCRIPTS.iter().copied()) {
                host.ask(&[b"FLUSHALL"], protocol);
                let theirs = host.ask(&[b"EVAL", source.as_bytes(), b"1", b"key", b"a\0\xff", b""], protocol);
                host.ask(&[b"FLUSHALL"], protocol);
                let ours = reply_of(protocol, |reply| {
                    scripting.scripts.evaluate(source.as_bytes())?.run(&[b"key"], &[b"a\0\xff", b""], &mut host, reply)
                });
                differences.compare(source, ours, theirs);
            }
        }
        differences.assert_none();
    });
}

#[test]
fn libraries_load_list_and_run_as_in_valkey() {
    let valkey = Server::new(Kind::Valkey).started();
    let (mut host, mut differences) = (Forwarder::to(&valkey), Differences::default());
    for (protocol, source) in PROTOCOLS.into_iter().flat_map(|protocol| LIBRARIES.iter().map(move |s| (protocol, s))) {
        let mut functions = scripting().functions;
        host.ask(&[b"FUNCTION", b"FLUSH"], protocol);
        let ours = reply_of(protocol, |reply| {
            functions.load(source.as_bytes(), false).map(|name| reply.bulk(name.as_bytes()))
        });
        differences.compare(source, ours, host.ask(&[b"FUNCTION", b"LOAD", source.as_bytes()], protocol));

        let Some(function) = functions.find(b"f") else { continue };
        let ours = reply_of(protocol, |reply| function.run(&[b"key"], &[b"arg"], &mut host, reply));
        differences.compare(source, ours, host.ask(&[b"FCALL", b"f", b"1", b"key", b"arg"], protocol));
        let ours = reply_of(protocol, |reply| {
            functions.write_list(Some(b"A*"), true, reply);
            Ok(())
        });
        let theirs = host.ask(&[b"FUNCTION", b"LIST", b"LIBRARYNAME", b"A*", b"WITHCODE"], protocol);
        differences.compare(source, ours, theirs);
        let ours = reply_of(protocol, |reply| {
            functions.write_engines(reply);
            Ok(())
        });
        differences.compare(source, ours, host.ask(&[b"FUNCTION", b"STATS"], protocol).into_pairs().remove(1).1);
    }
    differences.assert_none();
}

#[test]
fn function_dumps_go_to_and_from_the_real_servers() {
    for kind in [Kind::Redis, Kind::Valkey] {
        let server = Server::new(kind).started();
        let mut client = server.client();
        let mut ours = scripting().functions;
        for name in ["one", "two"] {
            let padding = "-- compressible\n".repeat(20);
            let source = format!(
                "#!lua name={name}\n{padding}redis.register_function('{name}', function() return '{name}' end)"
            );
            ours.load(source.as_bytes(), false).unwrap();
        }
        assert_eq!(client.call(&[&b"FUNCTION"[..], b"RESTORE", &ours.dump()]), Reply::ok());
        assert_eq!(client.ask("FCALL two 0"), Reply::bulk("two"));

        let mut restored = scripting().functions;
        restored.restore(client.ask("FUNCTION DUMP").bytes(), RestorePolicy::Append).unwrap();
        assert!(restored.sources().eq(ours.sources()));
        assert_eq!(run(&restored.find(b"one").unwrap()), Reply::bulk("one"));

        client.run("FUNCTION FLUSH");
        restored.restore(client.ask("FUNCTION DUMP").bytes(), RestorePolicy::Flush).unwrap();
        assert_eq!(restored.library_count(), 0);
    }
}
