"""Stores and reads strings in every shard with redis-py at its default settings."""

import sys

from redis.cluster import RedisCluster

cluster = RedisCluster(host="127.0.0.1", port=int(sys.argv[1]))
keys = [f"python:{number}" for number in range(500)]

for key in keys:
    assert cluster.set(key, key, ex=3600)

pipeline = cluster.pipeline()
for key in keys:
    pipeline.get(key)
assert pipeline.execute() == [key.encode() for key in keys]

assert set(cluster.scan_iter(match="python:*")) == {key.encode() for key in keys}
assert cluster.incrby("python-counter", 5) == 5
assert cluster.delete(*keys) == len(keys)
