// A BullMQ application: `jobs.js produce|work|report PORT GATE`. The test that runs it describes the three roles.

const { existsSync } = require("node:fs");
const { setTimeout } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");

const HELD_JOB = 10;

const [role, port, gate] = process.argv.slice(2);
const connection = { host: "127.0.0.1", port: Number(port) };
const complain = (error) => console.error(`error: ${error.message}`);

async function perform(job) {
  console.log(`started ${job.data.number}`);
  do {
    await setTimeout(40);
  } while (job.data.number === HELD_JOB && !existsSync(gate));
  if (job.data.number % 7 === 0 && job.attemptsMade === 0) {
    throw new Error("every seventh job needs a second attempt");
  }
  return job.data.number;
}

async function produce() {
  const queue = new Queue("jobs", { connection }).on("error", complain);
  for (let number = 0, afterGate = 0; afterGate < 10; number++, afterGate += Number(existsSync(gate))) {
    const kind = [{}, { priority: 5 }, { delay: 50 }][number % 3];
    await queue.add("job", { number }, { attempts: 3, backoff: 10, ...kind }).then(
      () => console.log(`acknowledged ${number}`),
      () => console.log(`refused ${number}`),
    );
    await setTimeout(10);
  }
  await queue.close();
}

// A job whose hand-over was cut off by the kill waits for its lock to lapse, which by default takes 30 seconds.
function work() {
  const recovery = { lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 100, runRetryDelay: 100 };
  new Worker("jobs", perform, { connection, concurrency: 4, ...recovery }).on("error", complain);
}

async function report() {
  const queue = new Queue("jobs", { connection });
  for (const job of await queue.getCompleted()) {
    console.log(`finished ${job.returnvalue}`);
  }
  await queue.close();
}

({ produce, work, report })[role]();
