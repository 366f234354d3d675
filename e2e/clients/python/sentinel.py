"""Writes through Sentinel before and after the primary dies."""

import sys

from redis.backoff import ConstantBackoff
from redis.retry import Retry
from redis.sentinel import Sentinel

sentinel = Sentinel([("127.0.0.1", int(port)) for port in sys.argv[1:]])
primary = sentinel.master_for("main", retry=Retry(ConstantBackoff(0.2), 600))

for number in range(100):
    assert primary.set(f"before:{number}", number)

print("paused", flush=True)
sys.stdin.read()

for number in range(100):
    assert primary.set(f"after:{number}", number)
    assert primary.get(f"before:{number}") == str(number).encode()
