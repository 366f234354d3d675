"""Uses every type with redis-py, before and after a primary dies."""

import sys

from redis.backoff import ConstantBackoff
from redis.cluster import ClusterNode, RedisCluster
from redis.retry import Retry

nodes = [ClusterNode("127.0.0.1", int(port)) for port in sys.argv[1:]]
cluster = RedisCluster(startup_nodes=nodes, retry=Retry(ConstantBackoff(0.2), 600))


def write(tag: str) -> None:
    cluster.hset(f"{{{tag}}}hash", mapping={"name": tag})
    cluster.sadd(f"{{{tag}}}set", 1, 2)
    cluster.zadd(f"{{{tag}}}scores", {"low": 0.5, "high": 2})
    cluster.xadd(f"{{{tag}}}stream", {"tag": tag})
    cluster.eval("return redis.call('rpush', KEYS[1], 'x')", 1, f"{{{tag}}}list")


def check(tag: str) -> None:
    assert cluster.hgetall(f"{{{tag}}}hash") == {b"name": tag.encode()}
    assert cluster.smembers(f"{{{tag}}}set") == {b"1", b"2"}
    assert cluster.zscore(f"{{{tag}}}scores", "low") == 0.5
    assert cluster.xlen(f"{{{tag}}}stream") == 1
    assert cluster.lrange(f"{{{tag}}}list", 0, -1) == [b"x"]


for number in range(50):
    write(f"before{number}")

print("paused", flush=True)
sys.stdin.read()

for number in range(50):
    check(f"before{number}")
    write(f"after{number}")
    check(f"after{number}")
