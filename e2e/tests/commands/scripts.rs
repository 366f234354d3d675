//! Lua: its sandbox, its limits, and stopping it.

use slotwise_e2e::{Client, Server, needs_peer, wait_until};

use crate::talk::{Talk, show};

fn eval(client: &mut Client, script: &str) -> String {
    show(&client.call(&["EVAL", script, "0"]))
}

#[track_caller]
fn fails(client: &mut Client, script: &str, cause: &str) {
    let reply = eval(client, script);
    assert!(reply.starts_with('-') && reply.contains(cause), "{script} gave {reply}");
}

/// Leaves a client in a command, and returns it when the others have begun to get BUSY.
fn busy_in(server: &Server, command: &str) -> Client {
    let (mut runner, mut other) = (server.client(), server.client());
    runner.does("CONFIG SET busy-reply-threshold 10");
    runner.tell(command);
    wait_until("the server is busy", || other.ask("GET key").starts_with("-BUSY"));
    runner
}

#[test]
fn scripts_reach_no_files_and_load_no_bytecode() {
    let server = Server::ours().start();
    let mut client = server.client();
    for name in ["io", "dofile", "loadfile", "require", "package", "debug", "print", "newproxy"] {
        fails(&mut client, &format!("return {name}"), "nonexistent global variable");
    }
    assert_eq!(eval(&mut client, "return loadstring(string.dump(function() end)) == nil"), ":1");
    fails(&mut client, "\x1bLua", "bytecode");
    fails(&mut client, "return redis.call('CONFIG', 'GET', 'dir')", "not allowed from script");
}

#[test]
fn one_script_cannot_change_what_the_next_sees() {
    let server = Server::ours().start();
    let mut client = server.client();
    for script in [
        "leak = 1",
        "redis.call = nil",
        "rawset(_G, 'leak', 1)",
        "rawset(getfenv(0), 'leak', 1)",
        "setmetatable(_G, nil)",
        "table.insert(cjson, 1)",
        "getmetatable('').__index.len = nil",
    ] {
        fails(&mut client, script, "readonly table");
    }
    let check = "return {redis.call('PING'), ('abc'):len(), rawget(_G, 'leak')}";
    for script in ["setfenv(0, {})", "setfenv(pcall, {})", "setfenv(1, {})"] {
        client.call(&["EVAL", script, "0"]);
        assert_eq!(eval(&mut client, &format!("{check} -- after {script}")), "[+PONG :3]");
    }
}

#[test]
fn endless_depth_or_range_is_an_error() {
    let server = Server::ours().start();
    let mut client = server.client();
    let cycle = "local t = {} t[1] = t";
    assert!(
        eval(&mut client, &format!("{cycle} return t")).contains("-ERR reached lua stack limit")
    );
    fails(&mut client, &format!("{cycle} return cjson.encode(t)"), "nesting");
    fails(&mut client, "return cjson.decode(string.rep('[', 1e5))", "nested");
    fails(&mut client, "return cmsgpack.unpack(string.rep('\\145', 1e5))", "");
    fails(&mut client, "local function f() return 1 + f() end return f()", "stack overflow");
    fails(&mut client, "local function f() string.gsub('a', 'a', f) end f()", "stack overflow");
    fails(&mut client, "return unpack({}, 0, 2^31 - 1)", "too many results");
    fails(&mut client, "table.insert({}, 1 - 2^31, 1)", "out of bounds");
    fails(&mut client, "return string.find('a', string.rep('a?', 1e5))", "too complex");
    assert_eq!(
        eval(&mut client, "return (string.find(string.rep('a', 5000), string.rep('a?', 5000)))"),
        ":1"
    );
}

#[test]
fn the_options_of_cjson_work_as_in_valkey() {
    let Some(valkey) = needs_peer("valkey-8.1") else { return };
    let servers = [Server::ours().start(), Server::of(&valkey).start()];
    for calls in [
        "cjson.encode_sparse_array()",
        "(pcall(cjson.encode, {[20] = 1}))",
        "cjson.encode_sparse_array(true, 3)",
        "cjson.encode({[20] = 1}), cjson.encode({[3] = 1})",
        "cjson.encode_number_precision(3), cjson.encode(1 / 3)",
        "(pcall(cjson.encode_number_precision, 15)), cjson.encode_number_precision()",
        "(pcall(cjson.encode, 1 / 0)), cjson.encode_invalid_numbers('null'), cjson.encode(1 / 0)",
        "cjson.decode('0x10'), cjson.decode_invalid_numbers(false), (pcall(cjson.decode, '0x10'))",
        "cjson.encode_max_depth(1), (pcall(cjson.encode, {{}})), cjson.encode({1})",
        "cjson.decode_max_depth(1), (pcall(cjson.decode, '[[]]')), (pcall(cjson.decode_max_depth, 0))",
        "cjson.encode_keep_buffer('off'), (pcall(cjson.encode_keep_buffer, 'maybe'))",
    ] {
        let script = format!("return {{{calls}}}");
        let [ours, theirs] = servers.each_ref().map(|server| eval(&mut server.client(), &script));
        assert!(ours == theirs && !ours.starts_with('-'), "{calls} gave {ours}, not {theirs}");
    }
}

#[test]
fn a_script_that_outgrows_its_memory_fails_alone() {
    let server = Server::ours().set("lua-memory-limit", "8mb").start();
    let mut client = server.client();
    fails(&mut client, "return #string.rep('x', 2^30)", "memory");
    fails(&mut client, "local t = {} for i = 1, 1e9 do t[i] = {} end", "memory");
    assert_eq!(eval(&mut client, "return #string.rep('x', 2^20)"), ":1048576");
}

#[test]
fn a_script_that_has_not_written_can_be_killed_whatever_it_catches() {
    let server = Server::ours().start();
    let spin = "function() while true do end end";
    for guarded in [format!("pcall({spin})"), format!("coroutine.resume(coroutine.create({spin}))")]
    {
        let mut runner = busy_in(&server, &format!("EVAL 'while true do {guarded} end' 0"));
        server.client().gets("SCRIPT KILL", "+OK");
        assert!(runner.hear().contains("killed by user"));
        runner.gets("SCRIPT KILL", "-NOTBUSY…");
    }
}

#[test]
fn a_script_that_has_written_yields_only_to_a_shutdown() {
    let mut server = Server::ours().start();
    let _runner = busy_in(&server, "EVAL \"redis.call('SET', 'key', 1) while true do end\" 0");
    let mut client = server.client();
    client.gets("SCRIPT KILL", "-UNKILLABLE…");
    client.tell("SHUTDOWN NOSAVE");
    assert!(server.wait_for_exit().success());
}

#[test]
fn functions_are_called_dumped_restored_and_killed() {
    let server = Server::ours().start();
    let mut client = server.client();
    let library = "#!lua name=tools
        redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)
        redis.register_function('spin', function() while true do end end)";
    assert_eq!(client.text(&["FUNCTION", "LOAD", library]), "tools");
    let dump = client.call(&["FUNCTION", "DUMP"]);
    client.does("FUNCTION FLUSH");
    client.gets("FCALL bump 1 count", "-ERR Function not found");
    client.ok(&[b"FUNCTION", &b"RESTORE"[..], dump.as_bytes().expect("a payload")]);
    client.gets("FCALL bump 1 count", ":1");
    client.gets("FCALL_RO bump 1 count", "-ERR Can not execute a script with write flag…");

    let mut runner = busy_in(&server, "FCALL spin 0");
    client.gets("FUNCTION KILL", "+OK");
    assert!(runner.hear().contains("killed by user"));
}

#[test]
fn the_cache_drops_old_scripts_unless_they_were_loaded() {
    let server = Server::ours().start();
    let mut client = server.client();
    let loaded = client.text(&["SCRIPT", "LOAD", "return 'kept'"]);
    for number in 0..600 {
        eval(&mut client, &format!("return {number}"));
    }
    assert_eq!(client.info("number_of_cached_scripts").as_deref(), Some("501"));
    assert_eq!(client.text(&["SCRIPT", "SHOW", &loaded]), "return 'kept'");
    client.gets("SCRIPT SHOW unknown", "-NOSCRIPT…");
}

#[test]
fn debug_can_open_itself_to_scripts_but_no_other_forbidden_command() {
    let server = Server::ours().set("enable-debug-command", "yes").start();
    let (mut client, script) =
        (server.client(), "return redis.call('DEBUG', 'PROTOCOL', 'integer')");
    fails(&mut client, script, "not allowed from script");
    client.does("DEBUG SET-DISABLE-DENY-SCRIPTS 1");
    assert_eq!(eval(&mut client, script), ":12345");
    let remarked = "redis.setresp(3) return redis.call('DEBUG', 'PROTOCOL', 'attrib')";
    assert!(eval(&mut client, remarked).starts_with("Some real reply"));
    fails(&mut client, "return redis.call('EVAL', 'return 1', 0)", "not allowed from script");
}

#[test]
fn a_script_may_give_a_function_other_globals() {
    let server = Server::ours().start();
    let script = "local function f() setfenv(1, {name = 'inner'}) return name end return f()";
    assert_eq!(eval(&mut server.client(), script), "inner");
}

#[test]
fn time_stands_still_in_a_script() {
    let server = Server::ours().start();
    let script = "local start = redis.call('TIME')[2]
        for i = 1, 1e5 do end
        return redis.call('TIME')[2] == start";
    assert_eq!(eval(&mut server.client(), script), ":1");
}
