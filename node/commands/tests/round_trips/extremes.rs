//! Commands with arguments at the edges of what they take.

use fastrand::Rng;

use crate::payloads;
use crate::ways::START;

/// A word in capitals stands for an argument, `a|b` for a choice, and `a+b` for two words.
/// Each seed keeps to one family and the commands for any key, so that its values grow complex.
#[rustfmt::skip]
pub const TEMPLATES: &[&[&str]] = &[
    &[
        "del KEY", "unlink KEY", "rename KEY KEY", "renamenx KEY KEY", "move KEY 1", "persist KEY",
        "copy KEY KEY |replace |db+1", "expire KEY INT |gt|lt", "pexpire KEY INT |nx|xx",
        "expireat KEY INT", "pexpireat KEY INT", "sort KEY |alpha |by+*|by+none |limit+INT+INT store KEY",
        "restore KEY 0|INT PAYLOAD replace |absttl |idletime+INT|freq+INT", "restore-asking KEY 0 PAYLOAD",
    ],
    &[
        "set KEY TEXT|INT|FLOAT |nx|xx |get |keepttl|ex+INT|px+INT|exat+INT|pxat+INT", "setnx KEY TEXT",
        "setex KEY INT TEXT", "psetex KEY INT TEXT", "getset KEY TEXT", "getdel KEY",
        "getex KEY persist|ex+INT|pxat+INT", "mset KEY TEXT KEY INT", "msetnx KEY TEXT KEY TEXT",
        "incr KEY", "decr KEY", "incrby KEY INT", "decrby KEY INT", "incrbyfloat KEY FLOAT",
        "append KEY TEXT", "setrange KEY INT TEXT", "setbit KEY INT 0|1",
        "bitop and|or|xor|not KEY KEY |KEY",
        "bitfield KEY overflow wrap|sat|fail set|incrby i64|u63|i1 INT|#1 INT",
    ],
    &[
        "pfadd KEY |TEXT|MANY", "pfcount KEY |KEY", "pfmerge KEY |KEY", "pfdebug todense|getreg KEY",
        "setrange KEY 4|8|15|16|17 TEXT", "append KEY TEXT",
    ],
    &[
        "lpush KEY TEXT|MANY", "rpush KEY TEXT|MANY", "lpushx KEY TEXT", "rpushx KEY TEXT",
        "lpop KEY |INT", "rpop KEY |INT", "blpop KEY KEY 0", "brpop KEY 0", "rpoplpush KEY KEY",
        "lmpop 2 KEY KEY left|right count INT", "blmpop 0 1 KEY left|right count INT",
        "lmove KEY KEY left|right left|right", "blmove KEY KEY left|right left|right 0",
        "brpoplpush KEY KEY 0", "lset KEY INT TEXT", "linsert KEY before|after TEXT TEXT",
        "lrem KEY INT TEXT", "ltrim KEY INT INT",
    ],
    &[
        "sadd KEY TEXT|INT|MANY", "sadd KEY INT INT", "srem KEY TEXT|INT|MANY", "smove KEY KEY TEXT|INT",
        "spop KEY |INT", "sinterstore KEY KEY KEY", "sunionstore KEY KEY KEY", "sdiffstore KEY KEY KEY",
    ],
    &[
        "hset KEY TEXT+TEXT|TEXT+INT|MANY", "hmset KEY TEXT FLOAT", "hsetnx KEY TEXT TEXT",
        "hdel KEY TEXT|MANY", "hincrby KEY TEXT INT", "hincrbyfloat KEY TEXT FLOAT",
    ],
    &[
        "zadd KEY |nx|xx|gt|lt |incr FLOAT TEXT", "zadd KEY FLOAT+TEXT+FLOAT+TEXT|MANY", "sadd KEY TEXT",
        "zincrby KEY FLOAT TEXT", "zrem KEY TEXT|MANY", "zpopmin KEY |INT", "zpopmax KEY |INT",
        "bzpopmin KEY 0", "bzpopmax KEY KEY 0", "zmpop 1 KEY min|max count INT", "bzmpop 0 1 KEY min|max",
        "zremrangebyrank KEY INT INT", "zremrangebyscore KEY FLOAT FLOAT", "zremrangebylex KEY -|[a [a|(c",
        "zrangestore KEY KEY INT+INT|FLOAT+FLOAT+byscore|-+[c+bylex |rev", "zdiffstore KEY 2 KEY KEY",
        "zunionstore KEY 2 KEY KEY weights FLOAT FLOAT aggregate sum|min|max",
        "zinterstore KEY 2 KEY KEY weights FLOAT FLOAT aggregate sum|min|max",
    ],
    &[
        "geoadd KEY |nx|xx PLACE TEXT", "zadd KEY FLOAT TEXT",
        "geosearchstore KEY KEY fromlonlat+PLACE|frommember+TEXT byradius+FLOAT|bybox+FLOAT+FLOAT km |count+1+any |storedist",
        "georadius KEY PLACE FLOAT km store|storedist KEY", "georadiusbymember KEY TEXT FLOAT km storedist KEY",
    ],
    &[
        "xadd KEY |maxlen+INT|minid+ID|maxlen+~+1 ID|*|1-* TEXT TEXT", "xadd KEY ID|* TEXT+TEXT|MANY",
        "xtrim KEY maxlen+INT|minid+ID|minid+~+ID+limit+INT", "xdel KEY ID",
        "xsetid KEY ID |entriesadded+INT |maxdeletedid+ID", "xgroup destroy KEY NAME",
        "xgroup create KEY NAME ID|$ mkstream |entriesread+INT", "xgroup setid KEY NAME ID|$ |entriesread+INT",
        "xgroup createconsumer KEY NAME NAME", "xgroup delconsumer KEY NAME NAME", "xack KEY NAME ID",
        "xreadgroup group NAME NAME |count+INT |noack |block+0 streams KEY >|>|0|ID",
        "xclaim KEY NAME NAME 0|INT ID ID |force |justid |idle+INT|time+INT |retrycount+INT |lastid+ID",
        "xautoclaim KEY NAME NAME 0|INT 0|ID |count+INT |justid", "restore KEY 0 STREAM replace",
    ],
];

#[rustfmt::skip]
pub const NAMES: &[&str] = &["", "a", "c", "0", "-0", "007", "-128", "2147483648", "maxlen", "\r\n*", "\0"];

#[rustfmt::skip]
const INTS: &[i64] = &[
    i64::MIN, i64::MIN + 1, -2, -1, 0, 0, 1, 1, 2, 3, 255, 99_999, 1 << 31, 1 << 32, START, START + 500,
    i64::MAX / 1000, i64::MAX - START - 100_000, i64::MAX - 1, i64::MAX, i64::MAX,
];

#[rustfmt::skip]
const FLOATS: &[&str] = &[
    "0", "-0", "1", "-1", "0.1", "5e-324", "1e-4000", "1e4000", "1.7976931348623157e308", "-1e308",
    "inf", "inf", "-inf", "nan", "9007199254740993", "4503599627370496", "9223372036854775808", "30000",
];

#[rustfmt::skip]
const IDS: &[&str] = &[
    "0-0", "0-1", "1-0", "1-1", "1-1", "3-1", "3-3", "1-18446744073709551615", "9223372036854775807-1",
    "9223372036854775808-9223372036854775808", "18446744073709551615-0",
    "18446744073709551615-18446744073709551615",
];

const PLACES: &[&str] =
    &["0+0", "180+0", "-180+0", "180+85.05112878", "-180+-85.05112878", "10+30", "-170+-30"];

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub struct Extremes {
    rng: Rng,
    family: &'static [&'static str],
}

impl Extremes {
    pub fn new(seed: u64) -> Extremes {
        // Streams have the most state, so they get every other seed.
        let families = &TEMPLATES[1..];
        let index = if seed.is_multiple_of(2) { families.len() - 1 } else { seed as usize / 2 };
        Extremes { rng: Rng::with_seed(seed), family: families[index % families.len()] }
    }

    /// Milliseconds to pass before the next command.
    pub fn pause(&mut self) -> i64 {
        pick(&mut self.rng, &[0, 0, 1, 300])
    }

    pub fn command(&mut self) -> Vec<Vec<u8>> {
        let family = if self.rng.u8(..8) == 0 { TEMPLATES[0] } else { self.family };
        let mut command = Vec::new();
        for choices in pick(&mut self.rng, family).split(' ') {
            let choice = pick(&mut self.rng, &choices.split('|').collect::<Vec<_>>());
            choice.split_terminator('+').for_each(|word| self.expand(word, &mut command));
        }
        command
    }

    fn expand(&mut self, word: &str, command: &mut Vec<Vec<u8>>) {
        let rng = &mut self.rng;
        match word {
            "KEY" => command.push(pick(rng, &["k", "k", ""]).into()),
            "NAME" => command.push(pick(rng, &["g", "g", ""]).into()),
            // Around the sizes at which a length or a value changes its encoding.
            "TEXT" if rng.u8(..8) == 0 => {
                command.push(vec![b'x'; pick(rng, &[63, 64, 126, 4096, 8192, 16_378, 16_384])])
            }
            "TEXT" => command.push(pick(rng, NAMES).into()),
            "MANY" => command.extend((0..260).map(|number| number.to_string().into())),
            "INT" => command.push(pick(rng, INTS).to_string().into()),
            "FLOAT" => command.push(pick(rng, FLOATS).into()),
            "ID" => command.push(pick(rng, IDS).into()),
            "PLACE" => command.extend(pick(rng, PLACES).split('+').map(Vec::from)),
            "PAYLOAD" => command.push(payloads::any(rng)),
            "STREAM" => command.push(payloads::stream(rng)),
            _ => command.push(word.into()),
        }
    }
}
