//! What the differential test sends, family by family.
//!
//! Nothing here may depend on the clock. Deadlines are long past or centuries away, and a relative
//! one lives only inside a transaction, where time stands still. The key `chance` takes the writes
//! whose effect is random, and is compared only with the replica's.

pub const KEYS: &[&str] =
    &["string", "bits", "hash", "list", "set", "zset", "stream", "geo", "hll"];

#[rustfmt::skip]
pub const POOLS: &[(&str, &str)] = &[
    ("member", "a b c d e aa ab 1 2 3 10 -5 007 "),
    ("value", "a hello ohmytext mynewtext 0 1 -7 10 3.25 1e3 007 9223372036854775807 -9223372036854775808 "),
    ("int", "0 1 -1 2 5 -3 100 9223372036854775807 -9223372036854775808"),
    ("index", "0 0 1 2 3 5 -1 -1 -2 -4 17 150 -150 1000 -1000"),
    ("count", "0 1 1 2 3 5 140 -1"),
    ("skip", "0 0 1 2 5 130"),
    ("float", "0 1 -1 0.1 2.5 -3.75 1e2 1.0e-3 5e17 inf nan"),
    ("score", "0 0 1 1 2 3 -1 -0 0.1 2.5 1e17 1e-7 1.5e300 inf +inf -inf nan"),
    ("bound", "-inf -inf +inf +inf 0 1 (1 2 (3 2.5 100 (200 ("),
    ("lex", "- - + + [a (a [b (c [e [aa (1 [ c"),
    ("seconds", "-1 0 1 100 1000000 9223372036854775 9223372036854775807 x"),
    ("at", "1 -1 32503680000 32503680001 42503680000"),
    ("millis", "1 -1 32503680000000 32503680000499 42503680000500"),
    ("offset", "0 1 7 8 13 64 100 1000 -1"),
    ("field", "i1 u1 u4 i5 u8 i8 i16 u31 i32 u63 i64 u64"),
    // Near the lowest integer, Valkey saturates at the wrong end.
    ("amount", "0 1 -1 5 -3 100 -200 70000 9223372036854775807 -4611686018427387904"),
    ("place", "0 3 8 61 #0 #1 #5"),
    ("glob", "* a* ? [a-c]* [^a]* *1 s*[01] \\a"),
    ("id", "0-0 1-0 1-1 2-0 2-1 3-0 3-1 4-0 5-0 6-0 7-0 9-0"),
    ("new", "1-* 2-* 2-* 3-* 3-* 4-* 5-* 6 7-0 9-* 0-0"),
    ("edge", "- - + + 0 2 3-1 (2-0 (5 7 (- 18446744073709551615"),
    ("last", "$ 0 0 2-0 5"),
    ("group", "g g g h"),
    ("reader", "ann bob"),
    ("town", "rome paris oslo quito suva nowhere"),
    ("unit", "km km m mi ft KM"),
    ("radius", "0 500 1500 12000 3000000 -1"),
    ("timeout", "0 0.5 1 -1 x"),
];

pub const STRINGS: &[&str] = &[
    "SET $string $value|$value|$long [ NX|XX ] [ GET ] [ KEEPTTL|EXAT+$at|PXAT+$millis ]",
    "GET|GETDEL|STRLEN|INCR|DECR $string",
    "SETNX|GETSET|APPEND $string $value",
    "GETEX $string [ PERSIST|EXAT+$at|PXAT+$millis ]",
    "INCRBY|DECRBY $string $int",
    "INCRBYFLOAT $string $float",
    "GETRANGE|SUBSTR $string $index $index",
    "SETRANGE $string $offset $value",
    "MSET|MSETNX { $string $value }",
    "MGET { $key }",
    "LCS $string $string [ LEN|IDX ] [ MINMATCHLEN $count ] [ WITHMATCHLEN ]",
    "MULTI; PERSIST $string; SETEX|PSETEX $same $seconds v; PTTL $same; PERSIST $same; EXEC",
    "MULTI; PERSIST $string; SET $same v EX|PX $seconds; TTL $same; PERSIST $same; EXEC",
    "MULTI; PERSIST $string; GETEX $same EX|PX $seconds; PTTL $same; PERSIST $same; EXEC",
];

pub const BITMAPS: &[&str] = &[
    "SETBIT $bits $offset 0|1|1",
    "GETBIT $bits $offset",
    "SET $bits $value",
    "BITCOUNT $bits [ $index $index BIT|BYTE ]",
    "BITCOUNT $bits $index $index",
    "BITPOS $bits 0|1 [ $index ] [ $index ]",
    "BITPOS $bits 0|1 $index $index|$index|x BIT|BYTE|x",
    "BITOP AND|OR|XOR|NOT $bits { $bits }",
    "BITFIELD $bits { [ OVERFLOW WRAP|SAT ] SET|INCRBY $field $place $amount }",
    // Valkey tells nobody when a write that fails has made the string longer.
    "SETBIT $bits 400 1; BITFIELD $same OVERFLOW FAIL { SET|INCRBY $field $place $amount }",
    "BITFIELD|BITFIELD_RO $bits { GET $field $place }",
];

pub const HASHES: &[&str] = &[
    "HSET|HMSET $hash { $member $value }",
    "HSET $hash $many|$member+$long",
    "HSETNX $hash $member $value",
    "HGET|HEXISTS|HSTRLEN $hash $member",
    "HMGET|HDEL $hash { $member }",
    "HGETALL|HKEYS|HVALS|HLEN $hash",
    "HINCRBY $hash $member $int",
    "HINCRBYFLOAT $hash $member $float",
    "HRANDFIELD $hash [ $index ] [ WITHVALUES ]",
    "HSCAN $hash 0 COUNT 100000 [ MATCH $glob ] [ NOVALUES ]; PING",
];

pub const LISTS: &[&str] = &[
    "LPUSH|RPUSH|LPUSHX|RPUSHX $list { $member }",
    "LPUSH|RPUSH $list $many|$long|$member|$member",
    "LPOP|RPOP $list [ $count ]",
    "LLEN $list",
    "LINDEX $list $index",
    "LRANGE|LRANGE|LTRIM $list $index $index",
    "LSET|LREM $list $index $member",
    "LINSERT $list BEFORE|AFTER $member $member|$long",
    "LPOS $list $member [ RANK $index ] [ COUNT $count ] [ MAXLEN $count ]",
    "LMOVE $list $list LEFT|RIGHT LEFT|RIGHT",
    "RPOPLPUSH $list $list",
    "LMPOP 2 $list $list LEFT|RIGHT [ COUNT $count ]",
    "MULTI; BLPOP|BRPOP { $list } $timeout; BRPOPLPUSH $list $list $timeout; EXEC",
    "MULTI; BLMOVE $list $list LEFT|RIGHT LEFT|RIGHT $timeout; EXEC",
    "MULTI; BLMPOP $timeout 2 $list $list LEFT|RIGHT [ COUNT $count ]; EXEC",
    "SORT|SORT_RO $list [ ALPHA ] [ DESC ] [ LIMIT $index $index ] [ GET #|string*|hash*->a ]",
    "SORT $list [ BY string*|nosort|hash*->a ] [ DESC ] [ GET string* ] STORE $list",
];

pub const SETS: &[&str] = &[
    "SADD|SADD|SREM|SMISMEMBER $set { $member }",
    "SADD|SREM $set $many|$long|$index",
    "SCARD|SMEMBERS $set",
    "SISMEMBER $set $member",
    "SMOVE $set $set $member",
    "SINTER|SUNION|SDIFF { $set }",
    "SINTERSTORE|SUNIONSTORE|SDIFFSTORE $set { $set }",
    "SINTERCARD 2 $set $set [ LIMIT $count ]",
    "SRANDMEMBER $set [ $index ]",
    "SPOP $set 0|-1|100000; PING",
    "SUNIONSTORE chance $set; SPOP chance [ $count ]; SCARD chance",
    "SSCAN $set 0 COUNT 100000 [ MATCH $glob ]; PING",
    "SORT $set ALPHA [ DESC ] [ LIMIT $index $index ]",
];

pub const SORTED_SETS: &[&str] = &[
    "ZADD $zset [ NX|XX ] [ GT|LT ] [ CH ] [ INCR ] $score $member",
    "ZADD $zset { $score $member }",
    "ZADD $zset $many|$score+$long",
    "ZINCRBY $zset $score $member",
    "ZREM|ZMSCORE $zset { $member }",
    "ZSCORE $zset $member",
    "ZCARD $zset",
    "ZRANK|ZREVRANK $zset $member [ WITHSCORE ]",
    "ZCOUNT|ZREMRANGEBYSCORE $zset $bound $bound",
    "ZREMRANGEBYRANK $zset $index $index",
    "ZRANGE|ZREVRANGE $zset $index $index [ REV ] [ WITHSCORES ]",
    "ZRANGE $zset $bound $bound BYSCORE [ REV ] [ LIMIT $skip $index ] [ WITHSCORES ]",
    "ZRANGEBYSCORE|ZREVRANGEBYSCORE $zset $bound $bound [ WITHSCORES ] [ LIMIT $skip $index ]",
    "ZRANGESTORE $zset $zset $index+$index|$bound+$bound+BYSCORE [ REV ] [ LIMIT $skip $count ]",
    // Ranges of names are defined only where all scores are equal.
    "ZADD flat { 0 $member }; ZLEXCOUNT|ZLEXCOUNT|ZREMRANGEBYLEX flat $lex $lex",
    "ZRANGEBYLEX|ZREVRANGEBYLEX flat $lex $lex [ LIMIT $index $index ]",
    "ZRANGE flat $lex $lex BYLEX [ REV ] [ LIMIT $count $count ] [ WITHSCORES ]",
    "ZPOPMIN|ZPOPMAX $zset [ $count ]",
    "ZMPOP 2 $zset $zset MIN|MAX [ COUNT $count ]",
    "MULTI; BZPOPMIN|BZPOPMAX { $zset } $timeout; BZMPOP $timeout 1 $zset MIN|MAX; EXEC",
    "ZUNION|ZINTER 2 $zset $zset|$set [ WEIGHTS $score $score ] [ AGGREGATE SUM|MIN|MAX ] [ WITHSCORES ]",
    "ZUNIONSTORE|ZINTERSTORE $zset 2 $zset $zset|$set [ WEIGHTS $score 2 ] [ AGGREGATE MIN|MAX ]",
    "ZDIFF 2 $zset $zset|$set [ WITHSCORES ]",
    "ZDIFFSTORE $zset 2 $zset $zset",
    "ZINTERCARD 2 $zset $zset [ LIMIT $count ]",
    "ZRANDMEMBER $zset [ $index ] [ WITHSCORES ]",
    "ZSCAN $zset 0 COUNT 100000 [ MATCH $glob ] [ NOSCORES ]; PING",
];

pub const STREAMS: &[&str] = &[
    "XADD $stream $new { $member $value }",
    "XADD $stream $new a b; XGROUP CREATE $same g 0; XREADGROUP GROUP g $reader STREAMS $same >",
    "XADD $stream [ NOMKSTREAM ] MAXLEN+$count|MINID+$id|MAXLEN+~+$count $new a $value",
    "XLEN $stream",
    "XRANGE|XREVRANGE $stream $edge $edge [ COUNT $count ]",
    "XDEL $stream { $id }",
    "XTRIM $stream MAXLEN+$count|MINID+=+$id|MAXLEN+~+$count|MINID+~+$id [ LIMIT $count ]",
    "XSETID $stream $id [ ENTRIESADDED $count ] [ MAXDELETEDID $id ]",
    "XREAD [ COUNT $count ] STREAMS $stream $stream $last $id",
    "XGROUP CREATE $stream $group $last [ MKSTREAM ] [ ENTRIESREAD $count ]",
    "XGROUP SETID $stream $group $last [ ENTRIESREAD $count ]",
    "XGROUP CREATECONSUMER|DELCONSUMER $stream $group $reader",
    "XGROUP DESTROY $stream h",
    "XREADGROUP GROUP $group $reader [ COUNT $count ] [ NOACK ] STREAMS $stream >|>|$last",
    "MULTI; XREAD BLOCK 0 STREAMS $stream $last; XREADGROUP GROUP g ann BLOCK 0 STREAMS $same >; EXEC",
    "XACK $stream $group { $id }",
    "XPENDING $stream $group",
    "XPENDING $stream $group [ IDLE 0|99999999 ] $edge $edge $count [ $reader ]; PING",
    "XCLAIM $stream $group $reader 0|0|99999999 { $id } [ RETRYCOUNT $count ] [ FORCE ] [ JUSTID ] [ LASTID $id ]",
    "XAUTOCLAIM $stream $group $reader 0|0|99999999 $edge [ COUNT $count ] [ JUSTID ]; PING",
    "XINFO STREAM $stream [ FULL ]",
    "XINFO GROUPS $stream",
    "XINFO CONSUMERS $stream $group",
];

pub const GEO: &[&str] = &[
    "GEOADD $geo [ NX|XX ] [ CH ] { 12.5+41.9+rome|2.35+48.85+paris|10.75+59.9+oslo|-78.5+-0.2+quito|178.4+-18.1+suva }; PING",
    "GEOADD $geo 12.5|181 41.9|86 rome",
    "GEOPOS|GEOHASH $geo { $town }",
    "GEODIST $geo $town $town [ $unit ]",
    "GEOSEARCH $geo FROMMEMBER+$town|FROMLONLAT+-179+3 BYRADIUS+$radius|BYBOX+$radius+$radius $unit ASC|DESC [ COUNT $count ] [ WITHCOORD ] [ WITHDIST ] [ WITHHASH ]",
    "GEOSEARCHSTORE near $geo FROMLONLAT 5 45 BYRADIUS $radius $unit [ COUNT $count ] [ STOREDIST ]",
    "GEORADIUS|GEORADIUS_RO $geo 5 45 $radius $unit ASC|DESC [ WITHDIST ] [ STORE|STOREDIST near ]",
    "GEORADIUSBYMEMBER|GEORADIUSBYMEMBER_RO $geo $town $radius $unit ASC [ COUNT $count ] [ WITHCOORD ]",
];

pub const HYPERLOGLOGS: &[&str] = &[
    "PFADD $hll [ $member ] [ $member|$many ]",
    "PFCOUNT { $hll }",
    "PFMERGE { $hll }",
    "GET $hll",
    "DEL torn; PFADD torn $member; APPEND torn x|0|xx; PFCOUNT torn $hll",
];

pub const GENERIC: &[&str] = &[
    "DEL|UNLINK|EXISTS|TOUCH { $key }",
    "TYPE|PERSIST|EXPIRETIME|PEXPIRETIME $key",
    "RENAME|RENAMENX $key $key",
    "COPY $key $key [ DB 0|1|16 ] [ REPLACE ]",
    "MOVE $key 0|1|16",
    "EXPIREAT $key $at [ NX|XX ] [ GT|LT ]",
    "PEXPIREAT $key $millis [ NX|XX|GT|LT ]",
    "MULTI; PERSIST $key; EXPIRE|PEXPIRE $same $seconds [ NX|XX|GT|LT ]; PTTL $same; PERSIST $same; EXEC",
    "KEYS $glob",
    "SCAN 0 COUNT 100000 [ MATCH $glob ] [ TYPE string|list|zset ]; DBSIZE",
    "SELECT 1; SET $string $value; SWAPDB 0 0|0|1|16; SELECT 0",
    "ECHO|PING $value",
    "WATCH $string; APPEND|SETNX $string x; MULTI; INCR $string; LPUSH $list [ a ]; EXEC|EXEC|DISCARD",
    "EXEC|DISCARD|UNWATCH",
];

pub const SCRIPTS: &[&str] = &[
    "EVAL|EVAL_RO return(redis.pcall(unpack(ARGV))) 0 GET+$string|INCR+$string|LPOP+$list|RPUSH+$list+$value|ZSCORE+$zset+$member|ZPOPMIN+$zset|HMGET+$hash+a+b; PING",
    "EVAL redis.setresp(3)return(redis.call(unpack(ARGV))) 0 GET+$string|ZSCORE+$zset+$member|ZPOPMAX+$zset+2|TYPE+$key; PING",
    "EVAL return{KEYS,ARGV,tonumber(ARGV[1]),true,false} 0|1|2|3|-1 $index $index; PING",
    "EVAL return(cjson.encode{ARGV[1],tonumber(ARGV[2]),{}}) 0 $value $index; PING",
    "EVAL return(cmsgpack.pack(ARGV,tonumber(ARGV[1]))) 0 $value; PING",
    "EVAL return{struct.pack(ARGV[1],ARGV[2]),bit.tohex(ARGV[2])} 0 >i2|<I4|b|d|s $index; PING",
];

/// Each is run with the generic commands mixed in, and then all are run together.
pub const FAMILIES: &[&[&str]] =
    &[STRINGS, BITMAPS, HASHES, LISTS, SETS, SORTED_SETS, STREAMS, GEO, HYPERLOGLOGS, SCRIPTS];
