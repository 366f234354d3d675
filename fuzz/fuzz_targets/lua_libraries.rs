//! cjson, cmsgpack, struct and bit answer any input with a value or an error.

#![no_main]

use std::cell::RefCell;

use libfuzzer_sys::fuzz_target;
use slotwise_lua::{Compiled, Engine, Host, Invocation};
use slotwise_resp::Reply;

const SCRIPTS: [&str; 7] = [
    "return cjson.encode(cjson.decode(ARGV[1]))",
    "return cmsgpack.unpack(cmsgpack.pack(cjson.decode(ARGV[1])))",
    "return cjson.encode({cmsgpack.unpack(ARGV[1])})",
    "return cmsgpack.pack(cmsgpack.unpack_limit(ARGV[2], 3, tonumber(ARGV[1])))",
    "return struct.pack(ARGV[1], struct.unpack(ARGV[1], ARGV[2]))",
    "return {struct.size(ARGV[1]), struct.pack(ARGV[1], cmsgpack.unpack(ARGV[2]))}",
    "local a, b = ARGV[1], ARGV[2]
     return {bit.tohex(a, b), bit.rol(a, b), bit.arshift(a, b), bit.bxor(a, b), bit.bswap(a)}",
];

struct NoServer;

impl Host for NoServer {
    fn call(&mut self, _: &[&[u8]], _: bool, _: &mut Reply) {
        unreachable!("the scripts call no commands");
    }

    fn is_allowed(&mut self, _: &[&[u8]]) -> Result<bool, String> {
        Ok(false)
    }

    fn check_in(&mut self) -> Result<(), String> {
        Ok(())
    }
}

thread_local! {
    static ENGINE: RefCell<(Engine, [Compiled; 7])> = {
        let mut engine = Engine::default();
        engine.set_memory_limit(16 << 20);
        let scripts = SCRIPTS.map(|script| engine.compile_script(script.as_bytes()).unwrap());
        RefCell::new((engine, scripts))
    };
}

fuzz_target!(|input: &[u8]| {
    let [choice, cut, bytes @ ..] = input else { return };
    let choice = usize::from(*choice) % SCRIPTS.len();
    let cut = if choice < 3 { bytes.len() } else { bytes.len().min(usize::from(*cut)) };
    let arguments = [&bytes[..cut], &bytes[cut..]];
    let invocation =
        Invocation { name: "fuzz", keys: &[], arguments: &arguments, is_function: false };
    ENGINE.with_borrow_mut(|(engine, scripts)| {
        let _ = engine.run(&scripts[choice], &invocation, &mut NoServer, &mut Reply::default());
    });
});
