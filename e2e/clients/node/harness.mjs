// What the programs that live through a failover have in common.

import { once } from "node:events";
import { Cluster } from "ioredis";

/** A client of the ports on the command line, which waits out an election. */
export function connect() {
  const nodes = process.argv
    .slice(2)
    .map((port) => ({ host: "127.0.0.1", port: Number(port) }));
  return new Cluster(nodes, { maxRedirections: 1000 });
}

/** Lets the test kill a primary. */
export async function pause() {
  console.log("paused");
  await once(process.stdin.resume(), "end");
}
