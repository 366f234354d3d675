// A BullMQ queue with two workers, whose primary dies while they are busy.

import assert from "node:assert/strict";
import { setTimeout as sleep } from "node:timers/promises";
import { Queue, Worker } from "bullmq";
import { connect, pause } from "./harness.mjs";

const place = { prefix: "{b}" };
// A job whose reply went down with the primary is taken up again once its lock lapses.
const recovery = {
  lockDuration: 3000,
  stalledInterval: 1000,
  maxStalledCount: 100,
};
const queue = new Queue("squares", { ...place, connection: connect() });
queue.on("error", console.error);

for (let workers = 0; workers < 2; workers++) {
  const square = async (/** @type {{ data: number }} */ job) => {
    await sleep(20);
    return job.data ** 2;
  };
  const options = { ...place, ...recovery, connection: connect() };
  new Worker("squares", square, options).on("error", console.error);
}

/** @param {number} first */
function addHundred(first) {
  const jobs = Array.from({ length: 100 }, (_, index) => ({
    name: "square",
    data: first + index,
    opts: { jobId: `job${first + index}`, delay: index % 10 === 0 ? 100 : 0 },
  }));
  return Promise.all(
    jobs.map(({ name, data, opts }) => queue.add(name, data, opts)),
  );
}

await addHundred(0);
await pause();
await addHundred(100);

while ((await queue.getCompletedCount()) < 200) {
  await sleep(50);
}
const jobs = await queue.getCompleted();
assert.equal(new Set(jobs.map((job) => job.data)).size, 200);
assert.ok(jobs.every((job) => job.returnvalue === job.data ** 2));
process.exit(0);
