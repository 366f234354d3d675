// Uses hashes, transactions and scripts with ioredis, before and after a primary dies.

import assert from "node:assert/strict";
import { connect, pause } from "./harness.mjs";

const cluster = connect();
const keys = Array.from({ length: 200 }, (_, number) => `user:${number}`);

await Promise.all(keys.map((key) => cluster.hset(key, { name: key })));
await cluster.multi().rpush("{b}list", "a", "b").zadd("{b}z", 1, "a").exec();

await pause();

for (const key of keys) {
  assert.deepEqual(await cluster.hgetall(key), { name: key });
}
assert.deepEqual(await cluster.blpop("{b}list", 1), ["{b}list", "a"]);
const script = "return redis.call('zincrby', KEYS[1], 2, 'a')";
assert.equal(await cluster.eval(script, 1, "{b}z"), "3");

cluster.disconnect();
