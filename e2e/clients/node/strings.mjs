// Stores and reads strings in every shard with ioredis at its default settings.

import assert from "node:assert/strict";
import { Cluster } from "ioredis";

const port = Number(process.argv[2]);
const cluster = new Cluster([{ host: "127.0.0.1", port }]);
const keys = Array.from({ length: 500 }, (_, number) => `node:${number}`);

await Promise.all(keys.map((key) => cluster.set(key, key, "EX", 3600)));
assert.deepEqual(await Promise.all(keys.map((key) => cluster.get(key))), keys);

await cluster.mset("{node}a", "1", "{node}b", "2");
assert.deepEqual(await cluster.mget("{node}a", "{node}b"), ["1", "2"]);
assert.equal(await cluster.incrby("{node}a", 4), 5);
await cluster.quit();
